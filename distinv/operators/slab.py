"""A run of sparse rows, stored the way that the kernels like it.

Neighbouring paths cross nearly the same cells. Four such rows make a panel that lists each column
once, with four values, so the kernels work on whole vectors and follow a quarter of the indices.
Rows that have too little in common stay as plain CSR. If the model is too large for the cache, they
are stored in an order that keeps neighbours together.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators.kernels import packing
from distinv.operators.kernels.grouping import group_similar_rows
from distinv.operators.kernels.ordering import order_by_place
from distinv.operators.kernels.sweep import HEIGHT
from distinv.operators.lanes import aligned_zeros

SLAB_NONZEROS = 1 << 24
"""Rows are read and packed this many nonzeros at a time, which bounds the memory on the way."""

_FEWEST_TO_PACK = 100_000
FEW_COLUMNS = 1 << 16  # they take 16 bits to number, and their vectors stay near the processor
# Of panels with nonzeros, from which they are quicker than CSR: with few columns, and with many.
_LEAST_FILL, _LEAST_FILL_OF_MANY = 0.45, 0.7
_TRIAL_RUNS, _TRIAL_SHARE = 4, 64  # runs of neighbours that try panels, each of this part of all
_NO_ROWS = np.empty(0, np.int32)


class Slab(NamedTuple):
    starts: Array
    """Where each row, or each panel, begins in `columns`."""
    columns: Array
    values: Array
    """One for each entry of `columns`, or HEIGHT in panels."""
    rows: Array
    """The row in each place or lane, −1 for none. Empty for plain rows in their first order."""
    scale: Array
    """The factor on each row, in the order of storage."""

    @property
    def height(self) -> int:
        return self.rows.size // (self.starts.size - 1) if self.rows.size else 1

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


def plain_slab(piece: sparse.csr_array, scale: Array) -> Slab:
    index_type = np.uint16 if piece.shape[1] <= FEW_COLUMNS else np.uint32
    starts, columns = piece.indptr.astype(np.int64), piece.indices.astype(index_type)
    return Slab(starts, columns, piece.data, _NO_ROWS, scale)


def pack(piece: sparse.csr_array, scale: Array) -> Slab:
    """The slab for canonical CSR rows, whose values it may keep without a copy."""
    plain, count = plain_slab(piece, scale), piece.shape[1]
    starts, columns = plain.starts, plain.columns
    if piece.nnz < _FEWEST_TO_PACK:
        return plain
    if count > FEW_COLUMNS:
        order = order_by_place(starts, columns, count)
        if _trial_fill(piece, order) < _LEAST_FILL_OF_MANY:
            del plain, columns
            return _reordered(piece, scale, order)
    rows, widths = group_similar_rows(starts, columns, count)
    if count <= FEW_COLUMNS and _fill(piece, widths) < _LEAST_FILL:
        return plain
    # Widths are multiples of four, so that the kernels need no loop for a remainder.
    panel_starts = np.concatenate([[0], np.cumsum(widths + -widths % 4)])
    panels = Slab(
        panel_starts,
        np.empty(panel_starts[-1], columns.dtype),
        aligned_zeros(HEIGHT * panel_starts[-1], dtype=piece.dtype),
        rows,
        np.where(rows < 0, 0.0, scale[rows]),
    )
    packing.fill_panels(tuple(plain), tuple(panels), np.empty(count, np.int32))
    return panels


def in_order_of_place(slab: Slab, column_count: int) -> Slab:
    """As plain rows, with neighbours together."""
    if slab.height == 1 and slab.rows.size:
        return slab
    piece, scale = unpack(slab, column_count)
    plain = plain_slab(piece, scale)
    is_small = piece.nnz < _FEWEST_TO_PACK
    every = np.arange(scale.size, dtype=np.int32)
    order = every if is_small else order_by_place(plain.starts, plain.columns, column_count)
    return _reordered(piece, scale, order)


def _reordered(piece: sparse.csr_array, scale: Array, order: Array) -> Slab:
    moved = piece[order]
    columns = moved.indices.astype(np.int32, copy=False).view(np.uint32)
    return Slab(moved.indptr.astype(np.int64), columns, moved.data, order, scale[order])


def _fill(piece: sparse.csr_array, widths: Array) -> float:
    return piece.nnz / max(HEIGHT * (widths + widths % 2).sum(), 1)


def _trial_fill(piece: sparse.csr_array, order: Array) -> float:
    """From a few neighbourhoods, as grouping all rows would cost ten passes."""
    runs = np.array_split(order, _TRIAL_SHARE)[:: _TRIAL_SHARE // _TRIAL_RUNS]
    some = piece[np.concatenate(runs)]
    arrays = some.indptr.astype(np.int64), some.indices.astype(np.uint32)
    return _fill(some, group_similar_rows(*arrays, piece.shape[1])[1])


def unpack(slab: Slab, column_count: int) -> tuple[sparse.csr_array, Array]:
    """The rows as CSR in their first order, and their scale. Do not write to either."""
    csr: Any = (slab.values, slab.columns, slab.starts)
    scale = slab.unstored(slab.scale)
    if slab.height > 1:
        csr = packing.empty_panels(tuple(slab), slab.row_count)
    values, columns, starts = csr
    index_type = np.int32 if max(starts[-1], column_count) < 1 << 31 else np.int64
    shape = (scale.size, column_count)
    rows = sparse.csr_array((values, columns.astype(index_type), starts.astype(index_type)), shape)
    if slab.height == 1 and slab.rows.size:
        rows = rows[slab.unstored(np.arange(scale.size))]
    return rows, scale
