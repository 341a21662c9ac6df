"""One pass over a slab: per row, a dot product and then a scatter while the row is in cache.

Every kernel computes, for the rows aᵢ (times their scale) and as far as `mode` asks,

    DOT       uᵢ ← aᵢ·x + keep·uᵢ
    SCATTER   out += wᵢ uᵢ aᵢ

An empty `weights` means ones. The kernels for WIDTH right-hand sides take an empty `u` when it is
not wanted, and add Σ wᵢ uᵢ² to `energy`; the others return that sum. They work in the precision of
`x` and `out`.
"""

from typing import Any

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel
from distinv.operators.lanes import (
    add,
    add_to_lasts,
    gather,
    gather_firsts,
    load,
    load_as,
    multiply,
    multiply_add,
    prefetch,
    prefetch_run,
    scatter,
    splat,
    splat_as,
    store,
    total,
)

HEIGHT = 4
"""Rows in a panel."""
WIDTH = 16
"""Right-hand sides in a pass."""
FEWEST_FOR_WIDE = 4
"""For fewer, one pass for each is quicker."""

DOT, SCATTER = 1, 2
SQUARES = 4
"""Scatter wᵢ aᵢ², entry by entry, in place of wᵢ uᵢ aᵢ."""

RUN = 8
"""Entries of a plain row that are taken at once."""
FIRST_LANES = np.array([1, 0], np.float32).repeat(RUN)
"""The run that starts at RUN − n keeps the first n lanes."""

_AHEAD = 1536  # values
_ROWS_AHEAD = 8
_STRIDE = 4  # entries of a plain row in one turn of the wide loops

SlabArrays = tuple[Array, Array, Array, Array, Array]


@kernel
def height_of(slab: SlabArrays) -> int:
    starts, _, _, rows, _ = slab
    return rows.size // (starts.size - 1) if rows.size else 1


@kernel
def longest(starts: Array) -> int:
    most = 0
    for k in range(starts.size - 1):
        most = max(most, starts[k + 1] - starts[k])
    return most


@kernel
def sweep_rows(
    slab: SlabArrays, weights: Array, u: Array, keep: float, pairs: Array, mode: int
) -> float:
    """`pairs` has x and then out for each column, so that the scatter finds all in the cache."""
    starts, columns, values, rows, scale = slab
    energy = 0.0
    one, two = uint64(1), uint64(2)
    for slot in range(starts.size - 1):
        row, row_scale = slot, scale[slot]
        if rows.size:
            row, coming = rows[slot], rows[min(slot + _ROWS_AHEAD, rows.size - 1)]
            prefetch(u, coming)
            prefetch(weights, min(coming, weights.size))
        start, stop = uint64(starts[slot]), uint64(starts[slot + 1])
        weight = weights[row] if weights.size else 1.0
        if mode & SQUARES:
            for k in range(start, stop):
                pairs[two * columns[k] + one] += weight * (row_scale * values[k]) ** 2
            continue
        # The first run may overlap the second, so that no loop is needed for a remainder.
        lead = (stop - start - one) % uint64(RUN) + one
        is_short, kept = stop < start + uint64(RUN), load(FIRST_LANES, uint64(RUN) - lead, RUN)
        if mode & DOT:
            dot = 0.0
            if is_short:
                for k in range(start, stop):
                    dot += values[k] * pairs[two * columns[k]]
            else:
                entries = multiply(load(values, start, RUN), kept)
                sums = multiply(entries, gather_firsts(pairs, columns, start, 2, RUN))
                for k in range(start + lead, stop, uint64(RUN)):
                    prefetch(values, k + uint64(_AHEAD))
                    prefetch(columns, k + uint64(_AHEAD))
                    cells = gather_firsts(pairs, columns, k, 2, RUN)
                    sums = multiply_add(load(values, k, RUN), cells, sums)
                prefetch(values, start + uint64(_AHEAD))
                dot = total(sums)
            u[row] = row_scale * dot + keep * u[row]
        if mode & SCATTER:
            energy += weight * u[row] ** 2
            factor = weight * u[row] * row_scale
            if is_short:
                for k in range(start, stop):
                    pairs[two * columns[k] + one] += factor * values[k]
                continue
            factors = splat(factor, RUN)
            entries = multiply(load(values, start, RUN), kept)
            add_to_lasts(pairs, columns, start, 2, multiply(entries, factors))
            for k in range(start + lead, stop, uint64(RUN)):
                add_to_lasts(pairs, columns, k, 2, multiply(load(values, k, RUN), factors))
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
def sweep_wide(
    slab: SlabArrays,
    weights: Array,
    x: Array,
    u: Array,
    keep: Array,
    out: Array,
    energy: Array,
    mode: int,
) -> None:
    """For panels and for plain rows. Each loop asks for the cells that the next one will use."""
    starts, columns, values, rows, scale = slab
    height = height_of(slab)
    entries = np.empty(longest(starts) * height, out.dtype)
    places = np.empty(longest(starts), np.int64)
    images = np.empty(HEIGHT * WIDTH, out.dtype)
    after_dot, after_scatter = out if mode & SCATTER else x, x if mode & DOT else out
    energies = load(energy, 0, WIDTH)

    def entry(k: int, lane: int) -> Any:  # Numba inlines this
        return splat_as(entries[uint64(k * HEIGHT + lane)], WIDTH, out)

    def place(k: Any, step: int) -> tuple[Any, Any]:
        """Of an entry of a plain row, with its value."""
        return places[k + uint64(step)], splat_as(entries[k + uint64(step)], WIDTH, out)

    for group in range(starts.size - 1):
        start, length = uint64(starts[group]), uint64(starts[group + 1] - starts[group])
        coming = uint64(min(starts[group + 1], starts[-1] - np.int64(length)))
        wanted = start if mode & SCATTER else coming
        whole = length - length % uint64(_STRIDE)
        r0 = r1 = r2 = r3 = splat_as(0.0, WIDTH, out)
        if height == 1:
            for k in range(start, start + length + uint64(RUN - 1), uint64(RUN)):
                prefetch(values, k + uint64(_AHEAD))
                prefetch(columns, k + uint64(_AHEAD))
            row_scale = scale[group]
            for k in range(length):
                entries[k] = row_scale * values[start + k]
                places[k] = columns[start + k] * WIDTH
            for k in range(uint64(0), whole if mode & DOT else uint64(0), uint64(_STRIDE)):
                for step in range(_STRIDE):
                    prefetch_run(after_dot, columns[wanted + k + uint64(step)] * WIDTH, WIDTH)
                    at, value = place(k, step)
                    r0, r1 = r1, multiply_add(value, load_as(x, at, WIDTH, out), r0)
            for k in range(whole, length if mode & DOT else whole):
                at, value = place(k, 0)
                r0 = multiply_add(value, load_as(x, at, WIDTH, out), r0)
            r0 = add(r0, r1)
        else:
            scales = load(scale, group * HEIGHT, HEIGHT)
            for k in range(length):
                stored = load(values, (start + k) * HEIGHT, HEIGHT)
                store(entries, k * HEIGHT, multiply(stored, scales))
            for k in range(length if mode & DOT else uint64(0)):
                prefetch(values, (coming + k) * HEIGHT)
                prefetch_run(after_dot, columns[wanted + k] * WIDTH, WIDTH)
                cell = load_as(x, columns[start + k] * WIDTH, WIDTH, out)
                r0, r1 = multiply_add(entry(k, 0), cell, r0), multiply_add(entry(k, 1), cell, r1)
                r2, r3 = multiply_add(entry(k, 2), cell, r2), multiply_add(entry(k, 3), cell, r3)
        for lane, dots in enumerate((r0, r1, r2, r3)):
            store(images, lane * WIDTH, dots)
        for slot in range(group * height, (group + 1) * height):
            row, at = slot, (slot - group * height) * WIDTH
            if rows.size:
                row, later = rows[slot], rows[min(slot + _ROWS_AHEAD, rows.size - 1)]
                prefetch_run(u, min(later, len(u)) * WIDTH, WIDTH)
                prefetch(weights, min(later, weights.size))
            image = load(images, at, WIDTH)
            if u.size and row >= 0:
                image = multiply_add(load(keep, 0, WIDTH), load(u, row * WIDTH, WIDTH), image)
                if mode & DOT:
                    store(u, row * WIDTH, image)
            weighted = multiply(image, splat(weights[row] if weights.size else 1.0, WIDTH))
            energies = multiply_add(weighted, image, energies)
            store(images, at, weighted)
        if not mode & SCATTER:
            continue
        r0, r1 = load_as(images, 0, WIDTH, out), load_as(images, WIDTH, WIDTH, out)
        r2, r3 = load_as(images, 2 * WIDTH, WIDTH, out), load_as(images, 3 * WIDTH, WIDTH, out)
        if height == 1:
            for k in range(uint64(0), whole, uint64(_STRIDE)):
                for step in range(_STRIDE):
                    prefetch_run(after_scatter, columns[coming + k + uint64(step)] * WIDTH, WIDTH)
                    at, value = place(k, step)
                    store(out, at, multiply_add(value, r0, load_as(out, at, WIDTH, out)))
            for k in range(whole, length):
                at, value = place(k, 0)
                store(out, at, multiply_add(value, r0, load_as(out, at, WIDTH, out)))
        else:
            for k in range(length):
                prefetch_run(after_scatter, columns[coming + k] * WIDTH, WIDTH)
                at = columns[start + k] * WIDTH
                cell = multiply_add(entry(k, 0), r0, load_as(out, at, WIDTH, out))
                cell = multiply_add(entry(k, 2), r2, multiply_add(entry(k, 1), r1, cell))
                store(out, at, multiply_add(entry(k, 3), r3, cell))
    store(energy, 0, energies)


@kernel
def drain_lanes(lanes: Array, out: Array) -> None:
    """Add each column's lanes to `out`, and clear them for the next pass."""
    for column in range(out.size):
        out[column] += (lanes[column, 0] + lanes[column, 1]) + (lanes[column, 2] + lanes[column, 3])
        store(lanes, column * HEIGHT, splat(0.0, HEIGHT))
