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
                entry, end = starts[row], starts[row + 1]
                while entry + 4 <= end:  # four at a time, which spares loads and stores of the sums
                    v0, v1 = values[entry], values[entry + 1]
                    v2, v3 = values[entry + 2], values[entry + 3]
                    l0, l1 = gathered[columns[entry]], gathered[columns[entry + 1]]
                    l2, l3 = gathered[columns[entry + 2]], gathered[columns[entry + 3]]
                    for j in range(width):
                        sums[j] += (v0 * l0[j] + v1 * l1[j]) + (v2 * l2[j] + v3 * l3[j])
                    entry += 4
                for rest in range(entry, end):
                    value, line = values[rest], gathered[columns[rest]]
                    for j in range(width):
                        sums[j] += value * line[j]
                size, result = sizes[row], out[row, first:]
                for j in range(width):
                    result[j] = size * sums[j]
