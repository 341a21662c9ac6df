"""Moving rows into panels, and out again."""

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel
from distinv.operators.kernels.sweep import HEIGHT, SlabArrays
from distinv.operators.lanes import prefetch

_SPENT = 1 << 62


@kernel
def _head(columns: Array, cursor: int, end: int) -> np.int64 | int:
    column = np.int64(columns[uint64(min(cursor, columns.size - 1))])
    return column if cursor < end else _SPENT


@kernel
def _span(starts: Array, row: int) -> tuple[int, int]:
    return (starts[row], starts[row + 1]) if row >= 0 else (0, 0)


@kernel
def fill_panels(plain: SlabArrays, panels: SlabArrays, places: Array) -> None:
    """Merge each group's sorted rows into values that start as zeros.

    Which row advances is unpredictable, so the merge selects and never branches. A padding column
    repeats the one before it. `places` is work space, with an entry for each column.
    """
    starts, columns, values, _, _ = plain
    panel_starts, panel_columns, panel_values, rows, _ = panels
    for panel in range(panel_starts.size - 1):
        first, start, stop = panel * HEIGHT, panel_starts[panel], panel_starts[panel + 1]
        for lane in range(HEIGHT):
            prefetch(starts, rows[min(first + 3 * HEIGHT + lane, rows.size - 1)])
            low, high = _span(starts, rows[min(first + HEIGHT + lane, rows.size - 1)])
            for k in range(low, high, 32):
                prefetch(columns, k)
        (k0, end0), (k1, end1) = _span(starts, rows[first]), _span(starts, rows[first + 1])
        (k2, end2), (k3, end3) = _span(starts, rows[first + 2]), _span(starts, rows[first + 3])
        column = 0
        for k in range(start, stop):
            h0, h1 = _head(columns, k0, end0), _head(columns, k1, end1)
            h2, h3 = _head(columns, k2, end2), _head(columns, k3, end3)
            least = min(min(h0, h1), min(h2, h3))
            k0, k1, k2, k3 = (
                k0 + (h0 == least),
                k1 + (h1 == least),
                k2 + (h2 == least),
                k3 + (h3 == least),
            )
            if least != _SPENT:
                column = least
                places[uint64(column)] = k - start
            panel_columns[uint64(k)] = column
            # The values arrive while the merge waits on itself.
            prefetch(values, k0 if k & 1 else k1)
            prefetch(values, k2 if k & 1 else k3)
            prefetch(panel_values, k * HEIGHT)
        for lane in range(HEIGHT):
            low, high = _span(starts, rows[first + lane])
            for k in range(uint64(low), uint64(high)):
                panel_values[uint64((start + places[columns[k]]) * HEIGHT + lane)] = values[k]


@kernel
def empty_panels(panels: SlabArrays, row_count: int) -> tuple[Array, Array, Array]:
    """Values, columns and row starts of the panels' nonzeros."""
    panel_starts, panel_columns, panel_values, rows, _ = panels
    starts = np.zeros(row_count + 1, np.int64)
    for slot in range(row_count):
        panel, lane = divmod(slot, HEIGHT)
        for k in range(panel_starts[panel], panel_starts[panel + 1]):
            starts[rows[slot] + 1] += panel_values[k * HEIGHT + lane] != 0
    for row in range(row_count):
        starts[row + 1] += starts[row]
    values = np.empty(starts[-1], panel_values.dtype)
    columns = np.empty(starts[-1], panel_columns.dtype)
    for slot in range(row_count):
        panel, lane = divmod(slot, HEIGHT)
        at = starts[rows[slot]]
        for k in range(panel_starts[panel], panel_starts[panel + 1]):
            if panel_values[k * HEIGHT + lane] != 0:
                values[at], columns[at] = panel_values[k * HEIGHT + lane], panel_columns[k]
                at += 1
    return values, columns, starts


@kernel
def count_entries(columns: Array, values: Array, height: int, counts: Array) -> None:
    """Add to `counts` the nonzeros of each column of a slab."""
    if height == 1:
        for k in range(columns.size):
            counts[columns[k]] += values[k] != 0
        return
    for k in range(columns.size):
        prefetch(values, k * HEIGHT + 2048)
        found = 0
        for lane in range(HEIGHT):
            found += values[uint64(k * HEIGHT + lane)] != 0
        counts[columns[k]] += found
