"""An order of the rows in which each finds most of its columns still in the cache.

It needs no knowledge of where the cells lie. Random values that are averaged back and forth along
the rows become smooth over the model, and so serve as coordinates. The rows are then halved again
and again, each time across the direction in which their coordinates spread most.
"""

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel
from distinv.operators.lanes import (
    add,
    aligned_zeros,
    load_single,
    multiply,
    multiply_add,
    prefetch,
    splat_single,
    store,
    total,
)

# Rays in 206,240 cells miss a cache of 3,500 in 47 % of their steps with 4 axes and 4 rounds, and
# in 30 % with these. Their true places and directions would give 26 %.
_AXES, _ROUNDS = 16, 7
_HITS = 6  # of a column by the rows that are sampled for the coordinates, on average
_WITNESSES = 64  # rows from which a direction is found
_LEAF = 3
_AHEAD = 48  # entries


def order_by_place(starts: Array, columns: Array, column_count: int) -> Array:
    """The numbers of the rows, or of the panels, of a slab."""
    every = np.arange(starts.size - 1, dtype=np.int32)
    sample = every[:: max(1, min(columns.size // (_HITS * column_count), every.size // 1000))]
    places = np.random.default_rng(0).standard_normal((sample.size, _AXES), np.float32)
    of_columns = aligned_zeros(column_count, _AXES, dtype=np.float32)
    for rows in [sample] * (_ROUNDS - 1) + [every]:
        # Centring and whitening keep the coordinates from all becoming the smoothest one.
        places -= places.mean(axis=0)
        values, axes = np.linalg.eigh(places.T @ places)
        places = places @ (axes / np.sqrt(values.clip(1e-6 * values[-1] + 1e-30)))
        _average_by_column(starts, columns, sample, places, of_columns)
        places = aligned_zeros(rows.size, _AXES, dtype=np.float32)
        _average_by_row(starts, columns, rows, of_columns, places)
    places /= abs(places).max() or 1.0  # or their fourth powers would underflow
    _sort_by_halving(places, every)
    return every


@kernel
def _average_by_column(
    starts: Array, columns: Array, rows: Array, places: Array, out: Array
) -> None:
    hits = np.zeros(len(out), np.int32)
    out[:] = 0.0
    for number, row in enumerate(rows):
        place = load_single(places, number * _AXES, _AXES)
        for k in range(uint64(starts[row]), uint64(starts[row + 1])):
            at = columns[k] * _AXES
            store(out, at, add(load_single(out, at, _AXES), place))
            hits[columns[k]] += 1
    for column in range(len(out)):
        share = splat_single(1 / max(hits[column], 1), _AXES)
        store(out, column * _AXES, multiply(load_single(out, column * _AXES, _AXES), share))


@kernel
def _average_by_row(starts: Array, columns: Array, rows: Array, places: Array, out: Array) -> None:
    for number, row in enumerate(rows):
        sums = splat_single(0.0, _AXES)
        for k in range(starts[row], starts[row + 1]):
            prefetch(places, columns[uint64(min(k + _AHEAD, columns.size - 1))] * _AXES)
            sums = add(sums, load_single(places, columns[uint64(k)] * _AXES, _AXES))
        share = splat_single(1 / max(starts[row + 1] - starts[row], 1), _AXES)
        store(out, number * _AXES, multiply(sums, share))


@kernel
def _sort_by_halving(places: Array, order: Array) -> None:
    """Of each two halves, the one that is nearer to the row before them comes first."""
    runs = [(0, order.size)]
    while runs:
        low, high = runs.pop()
        if high - low <= _LEAF:
            continue
        witnesses = range(low * _AXES, high * _AXES, max((high - low) // _WITNESSES, 1) * _AXES)
        sums, count = splat_single(0.0, _AXES), 0
        for at in witnesses:
            sums, count = add(sums, load_single(places, at, _AXES)), count + 1
        back = multiply(sums, splat_single(-1 / count, _AXES))  # to the origin, from their mean
        axis = add(load_single(places, low * _AXES, _AXES), back)
        for _ in range(2):  # the power method
            sums = splat_single(0.0, _AXES)
            for at in witnesses:
                place = add(load_single(places, at, _AXES), back)
                sums = multiply_add(splat_single(total(multiply(place, axis)), _AXES), place, sums)
            length = np.sqrt(total(multiply(sums, sums))) + 1e-30
            axis = multiply(sums, splat_single(1 / length, _AXES))
        before = add(load_single(places, max(low - 1, 0) * _AXES, _AXES), back)
        axis = multiply(axis, splat_single(np.sign(total(multiply(before, axis))) or 1.0, _AXES))
        cut = low
        for k in range(low, high):
            place = load_single(places, k * _AXES, _AXES)
            store(places, k * _AXES, load_single(places, cut * _AXES, _AXES))
            store(places, cut * _AXES, place)
            order[uint64(k)], order[uint64(cut)] = order[uint64(cut)], order[uint64(k)]
            cut += total(multiply(add(place, back), axis)) > 0
        if low < cut < high:
            runs.append((cut, high))
            runs.append((low, cut))
