"""One pass over a slab: per row, a dot product and then a scatter while the row is in cache.

Every kernel computes, for the rows aᵢ (times their scale) and as far as `mode` asks,

    DOT       uᵢ ← aᵢ·x + keep·uᵢ
    SCATTER   out += wᵢ uᵢ aᵢ

An empty `weights` means ones. The kernels for WIDTH right-hand sides take an empty `u` when it is
not wanted, and add Σ wᵢ uᵢ² to `energy`; the others return that sum.
"""

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel
from distinv.operators.lanes import (
    add,
    gather,
    load,
    multiply,
    multiply_add,
    prefetch,
    scatter,
    splat,
    store,
)

HEIGHT = 4
"""Rows in a panel."""
WIDTH = 16
"""Right-hand sides in a pass."""

DOT, SCATTER = 1, 2
SQUARES = 4
"""Scatter wᵢ aᵢ², entry by entry, in place of wᵢ uᵢ aᵢ."""

_AHEAD = 1536  # values

SlabArrays = tuple[Array, Array, Array, Array, Array]


@kernel
def sweep_rows(
    slab: SlabArrays, weights: Array, x: Array, u: Array, keep: float, out: Array, mode: int
) -> float:
    starts, columns, values, _, scale = slab
    energy = 0.0
    one, two, three, four = uint64(1), uint64(2), uint64(3), uint64(4)
    for row in range(starts.size - 1):
        start, stop = uint64(starts[row]), uint64(starts[row + 1])
        weight = weights[row] if weights.size else 1.0
        if mode & SQUARES:
            for k in range(start, stop):
                out[columns[k]] += weight * (scale[row] * values[k]) ** 2
            continue
        if mode & DOT:
            s0 = s1 = s2 = s3 = 0.0
            k = start
            while k + four <= stop:
                prefetch(values, k + uint64(_AHEAD))
                prefetch(columns, k + uint64(_AHEAD))
                s0 += values[k] * x[columns[k]]
                s1 += values[k + one] * x[columns[k + one]]
                s2 += values[k + two] * x[columns[k + two]]
                s3 += values[k + three] * x[columns[k + three]]
                k += four
            while k < stop:
                s0 += values[k] * x[columns[k]]
                k += one
            u[row] = scale[row] * ((s0 + s1) + (s2 + s3)) + keep * u[row]
        if mode & SCATTER:
            energy += weight * u[row] ** 2
            factor = weight * u[row] * scale[row]
            for k in range(start, stop):
                out[columns[k]] += factor * values[k]
    return energy


@kernel
def sweep_panels(
    slab: SlabArrays, weights: Array, x: Array, u: Array, keep: float, out: Array, mode: int
) -> float:
    """`out` has one lane for each row of a panel, which spares a sum across lanes per column."""
    starts, columns, values, rows, scale = slab
    energies = splat(0.0, HEIGHT)
    # Fetching half of the coming values in each loop keeps memory busy throughout.
    pace = HEIGHT if mode == DOT | SCATTER else 2 * HEIGHT
    for panel in range(starts.size - 1):
        start, stop = starts[panel], starts[panel + 1]
        first, ahead = panel * HEIGHT, start * HEIGHT + _AHEAD
        for line in range(3):
            prefetch(columns, start + _AHEAD // HEIGHT + 32 * line)
        coming = uint64(min(first + 8 * HEIGHT, rows.size - HEIGHT))
        for lane in range(HEIGHT):
            prefetch(u, rows[coming + uint64(lane)])
            if weights.size:
                prefetch(weights, rows[coming + uint64(lane)])
        scales, images = load(scale, first, HEIGHT), gather(u, rows, first, HEIGHT)
        factors = gather(weights, rows, first, HEIGHT) if weights.size else splat(1.0, HEIGHT)
        if mode & SQUARES:
            factors = multiply(factors, multiply(scales, scales))
            for k in range(start, stop):
                prefetch(values, k * HEIGHT + _AHEAD)
                entries, at = load(values, k * HEIGHT, HEIGHT), columns[uint64(k)] * HEIGHT
                squares = multiply(entries, entries)
                store(out, at, multiply_add(squares, factors, load(out, at, HEIGHT)))
        if mode & DOT:
            even = odd = splat(0.0, HEIGHT)
            for k in range(start, stop, 2):
                prefetch(values, ahead)
                ahead += pace
                left, right = columns[uint64(k)], columns[uint64(k + 1)]
                even = multiply_add(load(values, k * HEIGHT, HEIGHT), splat(x[left], HEIGHT), even)
                odd = multiply_add(
                    load(values, (k + 1) * HEIGHT, HEIGHT), splat(x[right], HEIGHT), odd
                )
            images = multiply_add(add(even, odd), scales, multiply(images, splat(keep, HEIGHT)))
            scatter(u, rows, first, images)
        if mode & SCATTER:
            factors = multiply(factors, images)
            energies = multiply_add(factors, images, energies)
            factors = multiply(factors, scales)
            for pair in range(start, stop, 2):
                prefetch(values, ahead)
                ahead += pace
                for k in (pair, pair + 1):
                    entries, at = load(values, k * HEIGHT, HEIGHT), columns[uint64(k)] * HEIGHT
                    store(out, at, multiply_add(entries, factors, load(out, at, HEIGHT)))
    by_lane = np.empty(HEIGHT)
    store(by_lane, 0, energies)
    return by_lane[0] + by_lane[1] + by_lane[2] + by_lane[3]


@kernel
def sweep_rows_wide(
    slab: SlabArrays,
    weights: Array,
    x: Array,
    u: Array,
    keep: Array,
    out: Array,
    energy: Array,
    mode: int,
) -> None:
    starts, columns, values, _, scale = slab
    total = load(energy, 0, WIDTH)
    for row in range(starts.size - 1):
        start, stop = uint64(starts[row]), uint64(starts[row + 1])
        image = splat(0.0, WIDTH)
        if mode & DOT:
            for k in range(start, stop):
                prefetch(values, k + uint64(_AHEAD))
                entry = splat(values[k], WIDTH)
                image = multiply_add(entry, load(x, columns[k] * WIDTH, WIDTH), image)
            image = multiply(image, splat(scale[row], WIDTH))
        if u.size:
            image = multiply_add(load(keep, 0, WIDTH), load(u, row * WIDTH, WIDTH), image)
            if mode & DOT:
                store(u, row * WIDTH, image)
        weighted = multiply(image, splat(weights[row] if weights.size else 1.0, WIDTH))
        total = multiply_add(weighted, image, total)
        if mode & SCATTER:
            factors = multiply(weighted, splat(scale[row], WIDTH))
            for k in range(start, stop):
                at = columns[k] * WIDTH
                store(out, at, multiply_add(splat(values[k], WIDTH), factors, load(out, at, WIDTH)))
    store(energy, 0, total)


@kernel
def sweep_panels_wide(
    slab: SlabArrays,
    weights: Array,
    x: Array,
    u: Array,
    keep: Array,
    out: Array,
    energy: Array,
    mode: int,
) -> None:
    starts, columns, values, rows, scale = slab
    total = load(energy, 0, WIDTH)
    images = np.zeros((HEIGHT, WIDTH))
    for panel in range(starts.size - 1):
        start, stop = starts[panel], starts[panel + 1]
        r0 = r1 = r2 = r3 = splat(0.0, WIDTH)
        if mode & DOT:
            for k in range(start, stop):
                cell, at = load(x, columns[uint64(k)] * WIDTH, WIDTH), k * HEIGHT
                r0 = multiply_add(splat(values[uint64(at)], WIDTH), cell, r0)
                r1 = multiply_add(splat(values[uint64(at + 1)], WIDTH), cell, r1)
                r2 = multiply_add(splat(values[uint64(at + 2)], WIDTH), cell, r2)
                r3 = multiply_add(splat(values[uint64(at + 3)], WIDTH), cell, r3)
        for lane, dots in enumerate((r0, r1, r2, r3)):
            row, row_scale = rows[panel * HEIGHT + lane], splat(scale[panel * HEIGHT + lane], WIDTH)
            image = multiply(dots, row_scale)
            if u.size and row >= 0:
                image = multiply_add(load(keep, 0, WIDTH), load(u, row * WIDTH, WIDTH), image)
                if mode & DOT:
                    store(u, row * WIDTH, image)
            weighted = multiply(image, splat(weights[row] if weights.size else 1.0, WIDTH))
            total = multiply_add(weighted, image, total)
            store(images, lane * WIDTH, multiply(weighted, row_scale))
        if mode & SCATTER:
            r0, r1 = load(images, 0, WIDTH), load(images, WIDTH, WIDTH)
            r2, r3 = load(images, 2 * WIDTH, WIDTH), load(images, 3 * WIDTH, WIDTH)
            for k in range(start, stop):
                target, at = columns[uint64(k)] * WIDTH, k * HEIGHT
                prefetch(values, at + _AHEAD)
                cell = load(out, target, WIDTH)
                cell = multiply_add(splat(values[uint64(at)], WIDTH), r0, cell)
                cell = multiply_add(splat(values[uint64(at + 1)], WIDTH), r1, cell)
                cell = multiply_add(splat(values[uint64(at + 2)], WIDTH), r2, cell)
                cell = multiply_add(splat(values[uint64(at + 3)], WIDTH), r3, cell)
                store(out, target, cell)
    store(energy, 0, total)


@kernel
def drain_lanes(lanes: Array, out: Array) -> None:
    """Add each column's lanes to `out`, and clear them for the next pass."""
    for column in range(out.size):
        out[column] += (lanes[column, 0] + lanes[column, 1]) + (lanes[column, 2] + lanes[column, 3])
        store(lanes, column * HEIGHT, splat(0.0, HEIGHT))
