"""Moving rows into panels, and out again."""

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel
from distinv.operators.lanes import prefetch
from distinv.operators.sweep_kernels import HEIGHT, SlabArrays

_SPENT = 1 << 62


@kernel
def _head(columns: Array, cursor: int, end: int) -> np.int64 | int:
    column = np.int64(columns[uint64(min(cursor, columns.size - 1))])
    return column if cursor < end else _SPENT


@kernel
def fill_panels(plain: SlabArrays, panels: SlabArrays) -> None:
    """Merge each group's sorted rows. A padding column repeats the one before it, with zeros.

    Which row advances is unpredictable, so the merge selects and never branches.
    """
    starts, columns, values, _, _ = plain
    panel_starts, panel_columns, panel_values, rows, _ = panels
    cursor, end = np.zeros(HEIGHT, np.int64), np.zeros(HEIGHT, np.int64)
    for panel in range(panel_starts.size - 1):
        for lane in range(HEIGHT):
            row = rows[panel * HEIGHT + lane]
            cursor[lane], end[lane] = (starts[row], starts[row + 1]) if row >= 0 else (0, 0)
            coming = max(rows[min((panel + 1) * HEIGHT + lane, rows.size - 1)], 0)
            for k in range(starts[coming], starts[coming + 1], 8):
                prefetch(values, k)
                prefetch(columns, k)
        column = 0
        for k in range(panel_starts[panel], panel_starts[panel + 1]):
            heads = (
                _head(columns, cursor[0], end[0]),
                _head(columns, cursor[1], end[1]),
                _head(columns, cursor[2], end[2]),
                _head(columns, cursor[3], end[3]),
            )
            least = min(heads[0], heads[1], heads[2], heads[3])
            column = column if least == _SPENT else least
            panel_columns[uint64(k)] = column
            for lane in range(HEIGHT):
                hit = np.int64(heads[lane] == column)
                value = values[uint64(min(cursor[lane], values.size - 1))]
                panel_values[uint64(k * HEIGHT + lane)] = value * hit
                cursor[lane] += hit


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
