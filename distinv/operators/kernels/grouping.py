"""Finding rows that share their columns, with no knowledge of where the cells lie.

Under a random renumbering of the columns, two rows have the same least column with a probability
equal to their overlap (min-wise hashing). Sorting by a few such minima brings similar rows
together, and the share of all the minima that agree ranks the candidates.
"""

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel
from distinv.operators.kernels.sweep import HEIGHT
from distinv.operators.lanes import count_equal, lower_to, prefetch

_HASHES = 32
_SORTS = 8
_REACH = 3
"""Candidates on each side of a row, in each sorted order."""


def group_similar_rows(starts: Array, columns: Array, column_count: int) -> tuple[Array, Array]:
    """The rows in groups of HEIGHT (−1 fills the last), and the count of each group's columns."""
    hashes = np.random.default_rng(0).integers(
        1 << 16, size=(column_count, _HASHES), dtype=np.uint16
    )
    minima = np.full((starts.size - 1, _HASHES), 0xFFFF, np.uint16)
    _find_minima(starts, columns, hashes, minima)
    links = np.empty((len(minima), _SORTS, 2), np.int32)
    keys, row_bits = np.empty((_SORTS, len(minima)), np.uint64), len(minima).bit_length()
    _pack_keys(minima, row_bits, keys)
    for sort, own in enumerate(keys):
        own.sort()
        order = (own & np.uint64((1 << row_bits) - 1)).astype(np.int32)
        _link(order, links, sort)
    del keys, own
    rows = np.full(-(-len(minima) // HEIGHT) * HEIGHT, -1, np.int32)
    _gather_groups(order, minima, links, rows)
    widths = np.zeros(rows.size // HEIGHT, np.int64)
    _count_columns(starts, columns, rows, np.full(column_count, -1, np.int32), widths)
    return rows, widths


@kernel
def _find_minima(starts: Array, columns: Array, hashes: Array, minima: Array) -> None:
    for row in range(starts.size - 1):
        for k in range(uint64(starts[row]), uint64(starts[row + 1])):
            lower_to(minima, row * _HASHES, hashes, columns[k] * _HASHES, _HASHES)


@kernel
def _pack_keys(minima: Array, row_bits: int, keys: Array) -> None:
    """For each sort, the low bits of its minima and then the row: one integer sorts quickly."""
    count = _HASHES // _SORTS
    bits = min((63 - row_bits) // count, 16)
    for row in range(len(minima)):
        for sort in range(_SORTS):
            key = 0
            for k in range(sort * count, (sort + 1) * count):
                key = key << bits | minima[row, k] & (1 << bits) - 1
            keys[sort, row] = key << row_bits | row


@kernel
def _link(order: Array, links: Array, sort: int) -> None:
    """Join the rows in a ring, by `order`."""
    for place in range(order.size):
        prefetch(links, order[min(place + 16, order.size - 1)] * 2 * _SORTS)
        links[order[place], sort, 0] = order[place - 1]
        links[order[place - 1], sort, 1] = order[place]


@kernel
def _gather_groups(seeds: Array, minima: Array, links: Array, rows: Array) -> None:
    """Give each unused seed the most similar of its unused neighbours in the rings."""
    taken = np.zeros(seeds.size, np.bool_)
    candidates = np.zeros(2 * _SORTS * _REACH, np.int32)
    scores = np.zeros(candidates.size, np.int32)
    filled = 0
    for seed in seeds:
        if taken[seed]:
            continue
        for index in range(candidates.size):
            sort, side = index // 2 % _SORTS, index % 2
            nearer = seed if index < 2 * _SORTS else candidates[index - 2 * _SORTS]
            candidates[index] = links[nearer, sort, side]
            prefetch(minima, candidates[index] * _HASHES)
        for index in range(candidates.size):
            scores[index] = count_equal(
                minima, seed * _HASHES, minima, candidates[index] * _HASHES, _HASHES
            )
        row = seed
        for _ in range(HEIGHT):
            taken[row], rows[filled] = True, row
            filled += 1
            for sort in range(_SORTS):
                before, after = links[row, sort, 0], links[row, sort, 1]
                links[before, sort, 1], links[after, sort, 0] = after, before
            best = -1
            for index in range(candidates.size):
                if scores[index] > best and not taken[candidates[index]]:
                    best, row = scores[index], candidates[index]
            if best < 0:  # fewer than HEIGHT rows were left
                break


@kernel
def _count_columns(
    starts: Array, columns: Array, rows: Array, last_panel: Array, widths: Array
) -> None:
    for slot in range(starts.size - 1):
        row, panel, width = rows[slot], slot // HEIGHT, 0
        coming = rows[min(slot + 2 * HEIGHT, starts.size - 2)]
        prefetch(starts, rows[min(slot + 4 * HEIGHT, starts.size - 2)])
        for k in range(starts[coming], starts[coming + 1], 32):
            prefetch(columns, k)
        for k in range(uint64(starts[row]), uint64(starts[row + 1])):
            width += last_panel[columns[k]] != panel
            last_panel[columns[k]] = panel
        widths[panel] += width
