"""Sparse rows times a symmetric matrix of which the lower strips are stored."""

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel

_WIDTH = 256  # columns at a time, so that the rows in use stay in the cache
_PADDING = 16


@kernel
def times_strips(
    memory: Array,
    row_starts: Array,
    strip_edges: Array,
    used: Array,
    rows: tuple[Array, Array, Array],
    sizes: Array,
    out: Array,
) -> None:
    """out = sizes · rows · M[used], for CSR `rows` whose columns count through `used`.

    Row i of M begins at `row_starts[i]` in `memory`, and runs to the end of its strip's tile.
    """
    starts, columns, values = rows
    gathered = np.empty((used.size, _WIDTH + _PADDING), memory.dtype)
    sums = np.empty(_WIDTH, memory.dtype)
    for strip in range(strip_edges.size - 1):
        above = np.searchsorted(used, strip_edges[strip])
        for first in range(strip_edges[strip], strip_edges[strip + 1], _WIDTH):
            width = uint64(min(_WIDTH, strip_edges[strip + 1] - first))
            for j in range(width):
                at = row_starts[first + np.int64(j)]
                for k in range(uint64(above)):
                    gathered[k, j] = memory[uint64(at + used[k])]
            for k in range(above, used.size):
                source, line = memory[row_starts[used[k]] + first :], gathered[k]
                for j in range(width):
                    line[j] = source[j]
            for row in range(out.shape[0]):
                for j in range(width):
                    sums[j] = 0
                for entry in range(starts[row], starts[row + 1]):
                    value, line = values[entry], gathered[columns[entry]]
                    for j in range(width):
                        sums[j] += value * line[j]
                size, result = sizes[row], out[row, first:]
                for j in range(width):
                    result[j] = size * sums[j]
