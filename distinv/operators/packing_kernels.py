"""Finding rows that share their columns, and moving them into panels and out again."""

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel
from distinv.operators.sweep_kernels import HEIGHT, SlabArrays

_SPENT = np.iinfo(np.int64).max


def group_similar_rows(starts: Array, columns: Array, column_count: int) -> tuple[Array, Array]:
    """The rows in groups of HEIGHT (−1 fills the last), and the count of each group's columns."""
    filled = np.minimum(starts[:-1], columns.size - 1)
    order = np.lexsort((columns[starts[1:] - 1], columns[filled]))
    rows = np.full(-(-order.size // HEIGHT) * HEIGHT, -1, np.int32)
    rows[: order.size] = order
    return rows, _count_columns(starts, columns, rows, column_count)


@kernel
def _count_columns(starts: Array, columns: Array, rows: Array, column_count: int) -> Array:
    widths = np.zeros(rows.size // HEIGHT, np.int64)
    last_panel = np.full(column_count, -1, np.int32)
    for slot in range(rows.size):
        row, panel = rows[slot], slot // HEIGHT
        if row >= 0:
            for k in range(uint64(starts[row]), uint64(starts[row + 1])):
                widths[panel] += last_panel[columns[k]] != panel
                last_panel[columns[k]] = panel
    return widths


@kernel
def fill_panels(plain: SlabArrays, panels: SlabArrays) -> None:
    """Merge each group's sorted rows. A padding column repeats the one before it, with zeros."""
    starts, columns, values, _, _ = plain
    panel_starts, panel_columns, panel_values, rows, _ = panels
    cursor, end = np.zeros(HEIGHT, np.int64), np.zeros(HEIGHT, np.int64)
    head = np.zeros(HEIGHT, np.int64)
    for panel in range(panel_starts.size - 1):
        for lane in range(HEIGHT):
            row = rows[panel * HEIGHT + lane]
            cursor[lane], end[lane] = (starts[row], starts[row + 1]) if row >= 0 else (0, 0)
            head[lane] = columns[cursor[lane]] if cursor[lane] < end[lane] else _SPENT
        for k in range(panel_starts[panel], panel_starts[panel + 1]):
            column = min(head[0], head[1], head[2], head[3])
            if column == _SPENT:
                panel_columns[k] = panel_columns[k - 1]
                break
            panel_columns[k] = column
            for lane in range(HEIGHT):
                if head[lane] == column:
                    panel_values[k * HEIGHT + lane] = values[cursor[lane]]
                    cursor[lane] += 1
                    head[lane] = columns[cursor[lane]] if cursor[lane] < end[lane] else _SPENT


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
