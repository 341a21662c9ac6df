"""Passes over a slab whose values are float16, with float32 vectors.

`factors` has an entry for each row, in the order of storage. As far as `mode` asks,

    DOT             factorsᵢ ← aᵢ·x
    SCATTER         out += factorsᵢ aᵢ
    DOT | SCATTER   out += factorsᵢ (aᵢ·x) aᵢ
    SQUARES         out += factorsᵢ aᵢ², entry by entry
"""

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel
from distinv.operators.kernels.sweep import DOT, HEIGHT, SCATTER, SQUARES, SlabArrays
from distinv.operators.lanes import (
    add,
    fold,
    join,
    load,
    load_single,
    multiply,
    multiply_add,
    prefetch,
    splat,
    splat_single,
    store,
    total,
)

_PAIR = 2 * HEIGHT
_AHEAD = 2048  # values


@kernel
def round_panels(slab: SlabArrays, column_scale: Array, rounded: Array) -> None:
    """Write the values, times the scales of their rows and columns, as float16."""
    starts, columns, values, _, scale = slab
    for panel in range(starts.size - 1):
        scales = load(scale, panel * HEIGHT, HEIGHT)
        for k in range(starts[panel], starts[panel + 1]):
            prefetch(values, k * HEIGHT + _AHEAD)
            entries = multiply(load(values, k * HEIGHT, HEIGHT), scales)
            factor = splat(column_scale[columns[uint64(k)]], HEIGHT)
            store(rounded, k * HEIGHT, multiply(entries, factor))


@kernel
def round_rows(slab: SlabArrays, column_scale: Array, rounded: Array) -> None:
    starts, columns, values, _, scale = slab
    for row in range(starts.size - 1):
        for k in range(uint64(starts[row]), uint64(starts[row + 1])):
            store(rounded, k, splat(values[k] * scale[row] * column_scale[columns[k]], 1))


@kernel
def sweep_half_panels(
    starts: Array, columns: Array, values: Array, factors: Array, x: Array, out: Array, mode: int
) -> None:
    """`out` has one lane for each row of a panel."""
    # Fetching half of the coming values in each loop keeps memory busy throughout.
    pace = _PAIR if mode == DOT | SCATTER else 2 * _PAIR
    for panel in range(starts.size - 1):
        start, stop = starts[panel], starts[panel + 1]
        ahead = start * HEIGHT + _AHEAD
        for line in range(4):
            prefetch(columns, start + _AHEAD // HEIGHT + 32 * line)
        own = load_single(factors, panel * HEIGHT, HEIGHT)
        if mode & SQUARES:
            for j in range(start, stop):
                prefetch(values, j * HEIGHT + _AHEAD)
                entries, at = load_single(values, j * HEIGHT, HEIGHT), columns[uint64(j)] * HEIGHT
                squares = multiply(entries, entries)
                store(out, at, multiply_add(squares, own, load_single(out, at, HEIGHT)))
        if mode & DOT:
            # Two columns are converted at once. Each is then multiplied in all eight lanes, of
            # which four are wanted: that is quicker than shuffling two x into one vector.
            s0 = s1 = s2 = s3 = splat_single(0.0, _PAIR)
            for quad in range(uint64(start) >> uint64(2), uint64(stop) >> uint64(2)):
                prefetch(values, ahead)
                ahead += pace
                k, at = quad * uint64(4), np.int64(quad) * 4 * HEIGHT
                near, far = load_single(values, at, _PAIR), load_single(values, at + _PAIR, _PAIR)
                s0 = multiply_add(near, splat_single(x[columns[k]], _PAIR), s0)
                s1 = multiply_add(near, splat_single(x[columns[k + uint64(1)]], _PAIR), s1)
                s2 = multiply_add(far, splat_single(x[columns[k + uint64(2)]], _PAIR), s2)
                s3 = multiply_add(far, splat_single(x[columns[k + uint64(3)]], _PAIR), s3)
            images = fold(add(s0, s2), add(s1, s3))
            if mode == DOT:
                store(factors, panel * HEIGHT, images)
            own = multiply(own, images)
        if mode & SCATTER:
            for quad in range(uint64(start) >> uint64(2), uint64(stop) >> uint64(2)):
                prefetch(values, ahead)
                ahead += pace
                for step in range(4):
                    k = quad * uint64(4) + uint64(step)
                    entries = load_single(values, np.int64(k) * HEIGHT, HEIGHT)
                    at = columns[k] * HEIGHT
                    store(out, at, multiply_add(entries, own, load_single(out, at, HEIGHT)))


@kernel
def sweep_half_rows(
    starts: Array, columns: Array, values: Array, factors: Array, x: Array, out: Array, mode: int
) -> None:
    """`values` and `columns` are read four at a time, where a row has that many left."""
    one, two, three, four = uint64(1), uint64(2), uint64(3), uint64(4)
    for row in range(starts.size - 1):
        start, stop = uint64(starts[row]), uint64(starts[row + 1])
        own = factors[row]
        if mode & DOT:
            sums, k = splat_single(0.0, 4), start
            while k + four <= stop:
                prefetch(values, k + uint64(_AHEAD))
                prefetch(columns, k + uint64(_AHEAD))
                low = join(splat_single(x[columns[k]], 1), splat_single(x[columns[k + one]], 1))
                high = join(
                    splat_single(x[columns[k + two]], 1), splat_single(x[columns[k + three]], 1)
                )
                sums = multiply_add(load_single(values, k, 4), join(low, high), sums)
                k += four
            image = np.float32(total(sums))
            while k < stop:
                image += np.float32(total(load_single(values, k, 1))) * x[columns[k]]
                k += one
            if mode == DOT:
                factors[row] = image
                continue
            own *= image
        for k in range(start, stop):
            entry = np.float32(total(load_single(values, k, 1)))
            out[columns[k]] += own * (entry * entry if mode & SQUARES else entry)


@kernel
def take(vector: Array, places: Array, factor: float, out: Array) -> None:
    """out ← factor·vector[places], or zero for the place −1. No places stand for all, in order."""
    for k in range(out.size):
        place = places[k] if places.size else k
        out[k] = factor * vector[uint64(place)] if place >= 0 else 0.0


@kernel
def drain_half_lanes(lanes: Array, height: int, units: Array, size: float, out: Array) -> None:
    """Add each column's `height` lanes, times `units` and `size`, to `out`, and clear them."""
    if height == 1:
        for column in range(out.size):
            out[column] += lanes[column] * units[column] * size
    else:
        for column in range(out.size):
            first = lanes[uint64(HEIGHT * column)] + lanes[uint64(HEIGHT * column + 1)]
            second = lanes[uint64(HEIGHT * column + 2)] + lanes[uint64(HEIGHT * column + 3)]
            out[column] += (first + second) * units[column] * size
    for lane in range(height * out.size):
        lanes[lane] = 0.0


@kernel
def normalise(x: Array, units: Array, out: Array) -> float:
    """Write x·units to the float32 `out`, divided by the size that is returned."""
    highest = np.int64(0)  # positive floats are ordered as their bits, which vectorise
    for k in range(x.size):
        highest = max(highest, np.float64(abs(x[k] * units[k])).view(np.int64))
    size = max(np.int64(highest).view(np.float64), 1e-300)
    inverse = 1 / size
    for k in range(x.size):
        out[k] = x[k] * units[k] * inverse
    return size
