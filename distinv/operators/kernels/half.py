"""Passes over a slab whose values are float16, with float32 vectors.

`factors` has an entry for each row, in the order of storage. As far as `mode` asks,

    DOT             factorsᵢ ← aᵢ·x
    SCATTER         out += factorsᵢ aᵢ
    DOT | SCATTER   out += factorsᵢ (aᵢ·x) aᵢ
    SQUARES         out += factorsᵢ aᵢ², entry by entry
"""

from typing import Any

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel, kernel_for
from distinv.operators.kernels.sweep import (
    DOT,
    FIRST_LANES,
    HEIGHT,
    RUN,
    SCATTER,
    SQUARES,
    SlabArrays,
)
from distinv.operators.lanes import (
    add,
    add_to_lasts,
    fold,
    gather_firsts,
    load,
    load_single,
    multiply,
    multiply_add,
    prefetch,
    prefetch_run,
    splat,
    splat_single,
    store,
    total,
)

_PAIR = 2 * HEIGHT
_AHEAD = 2048  # values
_ROWS_AHEAD = 6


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


def _panel_sweep(mode: int) -> Any:
    """The kernel for one mode. Testing the mode in each panel would cost a fifteenth."""
    # Fetching half of the coming values in each loop keeps memory busy throughout.
    pace = _PAIR if mode == DOT | SCATTER else 2 * _PAIR

    def sweep_half_panels(
        starts: Array, columns: Array, values: Array, factors: Array, x: Array, out: Array
    ) -> None:
        """`out` has one lane for each row of a panel."""
        for panel in range(starts.size - 1):
            start, stop = starts[panel], starts[panel + 1]
            first, last = uint64(start) >> uint64(2), uint64(stop) >> uint64(2)
            ahead = start * HEIGHT + _AHEAD
            for line in range(4):
                prefetch(columns, start + _AHEAD // HEIGHT + 32 * line)
            own = load_single(factors, panel * HEIGHT, HEIGHT)
            if mode & DOT:
                # Two columns are converted at once. Each is then multiplied in all eight lanes, of
                # which four are wanted: that is quicker than shuffling two x into one vector.
                s0 = s1 = s2 = s3 = splat_single(0.0, _PAIR)
                for quad in range(first, last):
                    prefetch(values, ahead)
                    ahead += pace
                    k, at = quad * uint64(4), np.int64(quad) * 4 * HEIGHT
                    near = load_single(values, at, _PAIR)
                    far = load_single(values, at + _PAIR, _PAIR)
                    s0 = multiply_add(near, splat_single(x[columns[k]], _PAIR), s0)
                    s1 = multiply_add(near, splat_single(x[columns[k + uint64(1)]], _PAIR), s1)
                    s2 = multiply_add(far, splat_single(x[columns[k + uint64(2)]], _PAIR), s2)
                    s3 = multiply_add(far, splat_single(x[columns[k + uint64(3)]], _PAIR), s3)
                images = fold(add(s0, s2), add(s1, s3))
                if mode == DOT:
                    store(factors, panel * HEIGHT, images)
                    continue
                own = multiply(own, images)
            for quad in range(first, last):
                prefetch(values, ahead)
                ahead += pace
                k, at = quad * uint64(4), np.int64(quad) * 4 * HEIGHT
                c0, c1 = columns[k] * HEIGHT, columns[k + uint64(1)] * HEIGHT
                c2, c3 = columns[k + uint64(2)] * HEIGHT, columns[k + uint64(3)] * HEIGHT
                v0 = load_single(values, at, HEIGHT)
                v1 = load_single(values, at + HEIGHT, HEIGHT)
                v2 = load_single(values, at + 2 * HEIGHT, HEIGHT)
                v3 = load_single(values, at + 3 * HEIGHT, HEIGHT)
                if mode == SQUARES:
                    v0, v1 = multiply(v0, v0), multiply(v1, v1)
                    v2, v3 = multiply(v2, v2), multiply(v3, v3)
                v0 = multiply_add(v0, own, load_single(out, c0, HEIGHT))
                v1 = multiply_add(v1, own, load_single(out, c1, HEIGHT))
                v2 = multiply_add(v2, own, load_single(out, c2, HEIGHT))
                v3 = multiply_add(v3, own, load_single(out, c3, HEIGHT))
                # Padding repeats the column before it, whose own sum must therefore be stored last.
                store(out, c3, v3)
                store(out, c2, v2)
                store(out, c1, v1)
                store(out, c0, v0)

    return kernel_for(mode, sweep_half_panels)


def _row_sweep(mode: int) -> Any:
    """The kernel for one mode, with the loops of `sweep_rows`. It skips factors of zero."""
    step = 2 if mode == DOT | SCATTER else 1  # x beside the sums, which are then in the cache too

    def sweep_half_rows(
        starts: Array, columns: Array, values: Array, factors: Array, x: Array, out: Array
    ) -> None:
        """`out` has `step` values for each column, of which the last is its sum."""
        one, apart = uint64(1), uint64(step)

        def entries_at(k: int) -> Any:  # Numba inlines this
            some = load_single(values, k, RUN)
            return multiply(some, some) if mode & SQUARES else some

        for column in range(x.size):
            out[step * column] = x[column]
        used, count = np.empty(factors.size + 1, np.uint32), 0
        for row in range(factors.size):
            used[uint64(count)] = row
            count += (factors[row] != 0) | (mode == DOT)
        for number in range(count):
            row, coming = used[number], used[min(number + _ROWS_AHEAD, count - 1)]
            for k in range(uint64(starts[coming]), uint64(starts[coming + one]), uint64(32)):
                prefetch(values, k)
                prefetch_run(columns, k, 32)
            start, stop, own = uint64(starts[row]), uint64(starts[row + one]), factors[row]
            if stop < start + uint64(RUN):
                dot = 0.0
                for k in range(start, stop):
                    dot += total(load_single(values, k, 1)) * out[apart * columns[k]]
                if mode == DOT:
                    factors[row] = dot
                    continue
                factor = own * dot if mode & DOT else own
                for k in range(start, stop):
                    entry = total(load_single(values, k, 1))
                    entry *= entry if mode & SQUARES else 1.0
                    out[apart * columns[k] + apart - one] += factor * entry
                continue
            lead = (stop - start - one) % uint64(RUN) + one
            first = multiply(entries_at(start), load_single(FIRST_LANES, uint64(RUN) - lead, RUN))
            if mode & DOT:
                sums = multiply(first, gather_firsts(out, columns, start, step, RUN))
                for k in range(start + lead, stop, uint64(RUN)):
                    cells = gather_firsts(out, columns, k, step, RUN)
                    sums = multiply_add(load_single(values, k, RUN), cells, sums)
                if mode == DOT:
                    factors[row] = total(sums)
                    continue
                own *= np.float32(total(sums))
            weights = splat_single(own, RUN)
            add_to_lasts(out, columns, start, step, multiply(first, weights))
            for k in range(start + lead, stop, uint64(RUN)):
                add_to_lasts(out, columns, k, step, multiply(entries_at(k), weights))

    return kernel_for(mode, sweep_half_rows)


_MODES = DOT, SCATTER, DOT | SCATTER, SQUARES
PANEL_SWEEPS = {mode: _panel_sweep(mode) for mode in _MODES}
ROW_SWEEPS = {mode: _row_sweep(mode) for mode in _MODES}


@kernel
def take(vector: Array, places: Array, factor: float, out: Array) -> None:
    """out ← factor·vector[places], or zero for the place −1. No places stand for all, in order."""
    for k in range(out.size):
        place = places[k] if places.size else k
        out[k] = factor * vector[uint64(place)] if place >= 0 else 0.0


@kernel
def drain_half_lanes(lanes: Array, step: int, units: Array, size: float, out: Array) -> None:
    """Add each column's sum, times `units` and `size`, to `out`, and clear its `step` lanes.

    It is in the last, or else in all HEIGHT together.
    """
    if step == 1:
        for column in range(out.size):
            out[column] += lanes[column] * units[column] * size
    elif step == 2:
        for column in range(out.size):
            out[column] += lanes[2 * column + 1] * units[column] * size
    else:
        for column in range(out.size):
            first = lanes[uint64(HEIGHT * column)] + lanes[uint64(HEIGHT * column + 1)]
            second = lanes[uint64(HEIGHT * column + 2)] + lanes[uint64(HEIGHT * column + 3)]
            out[column] += (first + second) * units[column] * size
    for lane in range(step * lanes.size // HEIGHT):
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
