"""A run of sparse rows, stored the way that the kernels like it.

Neighbouring paths cross nearly the same cells. Four such rows make a panel that lists each column
once, with four values, so the kernels work on whole vectors and follow a quarter of the indices.
Rows that have too little in common stay as plain CSR.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators.kernels import packing
from distinv.operators.kernels.grouping import group_similar_rows
from distinv.operators.kernels.sweep import HEIGHT
from distinv.operators.lanes import aligned_zeros

SLAB_NONZEROS = 1 << 24
"""Rows are read and packed this many nonzeros at a time, which bounds the memory on the way."""

_FEWEST_TO_PACK = 100_000
_LEAST_FILL = 0.45


class Slab(NamedTuple):
    starts: Array
    """Where each row, or each panel, begins in `columns`."""
    columns: Array
    values: Array
    """One for each entry of `columns`, or HEIGHT in panels."""
    rows: Array
    """The row in each lane of each panel, −1 for none. Empty for plain CSR."""
    scale: Array
    """The factor on each row, in the order of storage."""

    @property
    def height(self) -> int:
        return HEIGHT if self.rows.size else 1

    @property
    def row_count(self) -> int:
        spare_lanes = int(np.count_nonzero(self.rows[-HEIGHT:] < 0))
        return self.scale.size - spare_lanes

    def unstored(self, stored: Array) -> Array:
        """A value for each row, taken from the order of storage to the rows' first order."""
        if not self.rows.size:
            return stored
        values = np.empty(self.row_count, stored.dtype)
        values[self.rows[: values.size]] = stored[: values.size]
        return values

    def with_scale(self, scale: Array) -> "Slab":
        """With this factor on each row, in their first order."""
        stored = np.where(self.rows < 0, 0.0, scale[self.rows]) if self.rows.size else scale.copy()
        return self._replace(scale=stored)


def pack(piece: sparse.csr_array, scale: Array) -> Slab:
    """The slab for canonical CSR rows, whose values it may keep without a copy."""
    index_type = np.uint16 if piece.shape[1] <= 1 << 16 else np.uint32
    starts = piece.indptr.astype(np.int64)
    columns = piece.indices.astype(index_type)
    plain = Slab(starts, columns, piece.data, np.empty(0, np.int32), scale)
    if piece.nnz < _FEWEST_TO_PACK:
        return plain
    rows, widths = group_similar_rows(starts, columns, piece.shape[1])
    if piece.nnz < _LEAST_FILL * HEIGHT * (widths + widths % 2).sum():
        return plain
    # Widths are multiples of four, so that the kernels need no loop for a remainder.
    panel_starts = np.concatenate([[0], np.cumsum(widths + -widths % 4)])
    panels = Slab(
        panel_starts,
        np.empty(panel_starts[-1], index_type),
        aligned_zeros(HEIGHT * panel_starts[-1], dtype=piece.dtype),
        rows,
        np.where(rows < 0, 0.0, scale[rows]),
    )
    packing.fill_panels(tuple(plain), tuple(panels), np.empty(piece.shape[1], np.int32))
    return panels


def unpack(slab: Slab, column_count: int) -> tuple[sparse.csr_array, Array]:
    """The rows as CSR in their first order, and their scale. Do not write to either."""
    csr: Any = (slab.values, slab.columns, slab.starts)
    scale = slab.unstored(slab.scale)
    if slab.height > 1:
        csr = packing.empty_panels(tuple(slab), slab.row_count)
    values, columns, starts = csr
    index_type = np.int32 if max(starts[-1], column_count) < 1 << 31 else np.int64
    shape = (scale.size, column_count)
    return sparse.csr_array(
        (values, columns.astype(index_type), starts.astype(index_type)), shape
    ), scale
