"""Sparse rows, multiplied by the compiled kernels."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators.block import PER_GRAM_TERM, PER_NONZERO, Block, Costs, are_alike
from distinv.operators.compiled_block import CompiledBlock, writable
from distinv.operators.half_block import Rounding
from distinv.operators.kernels import sweep as kernels
from distinv.operators.kernels.checksum import checksum_panels, checksum_rows
from distinv.operators.kernels.coupling import add_gram_entries
from distinv.operators.kernels.gram import BAND, add_gram_of_panels, add_gram_of_rows
from distinv.operators.kernels.packing import count_entries
from distinv.operators.kernels.sweep import DOT, HEIGHT, SQUARES
from distinv.operators.lanes import aligned_zeros
from distinv.operators.row_selection import selected_rows
from distinv.operators.slab import SLAB_NONZEROS, Slab, pack, plain_slab, unpack
from distinv.parallel.communicator import Communicator
from distinv.parallel.partition import bounded_runs
from distinv.parallel.shared import gather_shared

_NONE = np.empty(0)
_SAMPLED_ENTRIES = 4096  # they give a share to 1 %


class SparseBlock(CompiledBlock):
    """Slabs, one under the other. Their arrays may lie in memory that processes share."""

    has_slabs = True

    def __init__(self, slabs: Iterable[Slab], column_count: int, nnz: int, dtype: Any) -> None:
        self.slabs = list(slabs)
        ends = np.cumsum([0] + [slab.row_count for slab in self.slabs]).tolist()
        self._spans = [slice(*ends[k : k + 2]) for k in range(len(self.slabs))]
        self.shape = (ends[-1], column_count)
        self.nnz = nnz
        self.dtype = np.dtype(dtype)
        heights = {slab.height for slab in self.slabs}
        self._lanes = aligned_zeros(column_count * (HEIGHT in heights), HEIGHT)
        self._pairs = aligned_zeros(2 * column_count * (1 in heights))
        self._rounding = Rounding(self.slabs)
        self._counts: Array | None = None
        self._squares: Array | None = None

    @classmethod
    def from_pieces(
        cls, pieces: Iterable[sparse.csr_array], scale: Array, column_count: int, dtype: Any
    ) -> "SparseBlock":
        """Pack canonical CSR pieces of type `dtype` one at a time, and take them over."""
        slabs, start, nnz = [], 0, 0
        for piece in pieces:
            slabs.append(pack(piece, scale[start : start + piece.shape[0]].copy()))
            start += piece.shape[0]
            nnz += int(piece.nnz)
            del piece  # before the next is read
        return cls(slabs, column_count, nnz, dtype)

    @classmethod
    def of(cls, block: Block) -> "SparseBlock":
        """With the rows of any block."""
        slabs, nnz = [], 0
        for piece, scale in block.stored_pieces():
            slabs.append(pack(piece.astype(block.dtype, copy=False), scale))
            nnz += int(piece.nnz)
        return cls(slabs, block.shape[1], nnz, block.dtype)

    @classmethod
    def of_rows(cls, rows: sparse.csr_array, scale: Array) -> "SparseBlock":
        """Take over rows that have been checked."""
        rows.sum_duplicates()
        runs = list(bounded_runs(rows.indptr, SLAB_NONZEROS))
        pieces = [rows] if len(runs) == 1 else (rows[run] for run in runs)
        return cls.from_pieces(pieces, scale, rows.shape[1], rows.dtype)

    @classmethod
    def of_plain_rows(cls, rows: sparse.csr_array) -> "SparseBlock":
        """For a pass or two, which would not repay packing."""
        rows.sum_duplicates()
        return cls([plain_slab(rows, np.ones(rows.shape[0]))], rows.shape[1], rows.nnz, rows.dtype)

    def detach_from(self, array: Array) -> None:
        """Copy the values that are still views of `array`, so that its owner may change it."""
        for number, slab in enumerate(self.slabs):
            if np.may_share_memory(slab.values, array):
                self.slabs[number] = slab._replace(values=slab.values.copy())

    def with_scale(self, scale: Array) -> Block:
        pairs = zip(self.slabs, self._spans, strict=True)
        slabs = [slab.with_scale(scale[span]) for slab, span in pairs]
        scaled = self._of(slabs)
        scaled._rounding, scaled._counts = self._rounding, self._counts
        return scaled

    def _of(self, slabs: list[Slab]) -> "SparseBlock":
        return SparseBlock(slabs, self.shape[1], self.nnz, self.dtype)

    def column_counts(self) -> Array:
        if self._counts is None:
            self._counts = np.zeros(self.shape[1], np.int64)
            for slab in self.slabs:
                count_entries(slab.columns, slab.values, slab.height, self._counts)
        return self._counts.copy()

    def column_squares(self, weights: Array | None = None) -> Array:
        if weights is not None:
            return self._run(SQUARES, None, None, 0.0, weights)[0]
        if self._squares is None:
            self._squares = self._run(SQUARES, None, None, 0.0, None)[0]
        return self._squares.copy()

    def in_half_precision(self, room: float) -> Block | None:
        return self._rounding.block(
            self, self.slabs, room, lambda slabs: self._of(slabs).column_squares()
        )

    def stored_pieces(self) -> Iterator[tuple[sparse.csr_array, Array]]:
        return (unpack(slab, self.shape[1]) for slab in self.slabs)

    def checksum(self, first: int) -> int:
        total = 0
        for slab, span in zip(self.slabs, self._spans, strict=True):
            arrays = slab.starts, slab.columns, slab.values
            if slab.rows.size:
                total += int(checksum_panels(*arrays, slab.rows, first + span.start))
            else:
                total += int(checksum_rows(*arrays, first + span.start))
        return total

    def add_gram_rows(self, out: Array, first: int = 0, weights: Array | None = None) -> None:
        sums = aligned_zeros(BAND * (first + len(out)))
        for slab, span in zip(self.slabs, self._spans, strict=True):
            own = _NONE if weights is None else weights[span]
            if slab.height > 1:
                add_gram_of_panels(tuple(slab), own, out, first, sums)
            else:
                add_gram_of_rows(tuple(slab), own, out, first)

    def gram_entries(self, pattern: sparse.csr_array, weights: Array | None = None) -> Array:
        """The entries of AᵀWA at the places of a strictly lower pattern, in its order."""
        places = pattern.indptr.astype(np.uint64), pattern.indices.astype(np.uint32)
        entries, row = np.zeros(pattern.nnz), aligned_zeros(self.shape[1] * HEIGHT)
        weights = _NONE if weights is None else writable(weights)
        for slab, span in zip(self.slabs, self._spans, strict=True):
            add_gram_entries(tuple(slab), weights[span], places, row, entries)
        return entries

    def costs(self) -> Costs:
        stored = sum(array.nbytes for slab in self.slabs for array in slab)
        gram = sum(map(_gram_terms, self.slabs)) * PER_GRAM_TERM
        return Costs(self.nnz * PER_NONZERO, gram, stored, 50 * self.nnz)

    def for_thread(self) -> Block:
        return self._of(self.slabs)

    def transposed(self, scale: Array, node: Communicator) -> tuple[Block, Array]:
        arrays: list[Array] = []
        if node.is_root:
            pieces, scales = zip(*self.stored_pieces(), strict=True)
            columns = sparse.vstack(pieces, format="csr").T.tocsr()
            arrays = [*pack(columns, scale), np.concatenate(scales)]
        *slab, row_scale = gather_shared(node, arrays)[0]
        return SparseBlock([Slab(*slab)], self.shape[0], self.nnz, self.dtype), row_scale

    def on_columns(self, kept: Array, node: Communicator) -> Block:
        if len(kept) == self.shape[1]:
            return self
        numbers = np.searchsorted(kept, np.arange(self.shape[1])).clip(max=len(kept) - 1)
        slabs = self.slabs if node.is_root else []
        own = [numbers.astype(slab.columns.dtype)[slab.columns] for slab in slabs]
        renumbered = zip(self.slabs, gather_shared(node, own)[0], strict=True)
        slabs = [slab._replace(columns=columns) for slab, columns in renumbered]
        return SparseBlock(slabs, len(kept), self.nnz, self.dtype)

    def gathered(self, comm: Communicator) -> Block:
        are_alike("sparse", comm)  # if they are not, the other ranks' rows become sparse
        return self.gathered_slabs(comm)

    def gathered_slabs(self, comm: Communicator) -> Block:
        fields = len(Slab._fields)
        slabs = [
            [Slab(*arrays[start : start + fields]) for start in range(0, len(arrays), fields)]
            for arrays in gather_shared(comm, [array for slab in self.slabs for array in slab])
        ]
        self.slabs[:] = slabs[comm.rank]  # frees this rank's private copy of the same numbers
        dtype = np.result_type(*comm.allgather(self.dtype))
        every = (slab for part in slabs for slab in part)
        return SparseBlock(every, self.shape[1], comm.sum(self.nnz), dtype)

    def selected(self, numbers: Array, scale: Array, comm: Communicator) -> Block:
        return SparseBlock.of_rows(selected_rows(self, numbers, comm), scale)

    def _run_one(
        self, mode: int, x: Array, u: Array | None, keep: float, weights: Array
    ) -> tuple[Array, float]:
        image = np.zeros(self.shape[0]) if u is None else u
        pairs = self._pairs
        if pairs.size:
            pairs[::2], pairs[1::2] = x if x.size else 0.0, 0.0
        energy = 0.0
        for slab, span in zip(self.slabs, self._spans, strict=True):
            own = weights[span]
            if slab.height > 1:
                lanes = self._lanes.reshape(-1)
                energy += kernels.sweep_panels(tuple(slab), own, x, image[span], keep, lanes, mode)
            else:
                energy += kernels.sweep_rows(tuple(slab), own, image[span], keep, pairs, mode)
        if mode == DOT:
            out, energy = _NONE, float(image @ image) if u is None else energy
        else:
            out = pairs[1::2].copy() if pairs.size else np.zeros(self.shape[1])
            if self._lanes.size:
                kernels.drain_lanes(self._lanes, out)
        return out, energy

    def _run_wide(
        self, mode: int, x: Array, u: Array, keep: Array, weights: Array, out: Array, energy: Array
    ) -> None:
        for slab, span in zip(self.slabs, self._spans, strict=True):
            kernels.sweep_wide(tuple(slab), weights[span], x, u[span], keep, out, energy, mode)


def _gram_terms(slab: Slab) -> float:
    """A row pairs each two of its entries. A panel pairs each with a whole band of columns."""
    lengths = np.diff(slab.starts).astype(float)
    pairs = float(lengths @ lengths) / 2
    if slab.height == 1:
        return pairs
    places = np.linspace(0, slab.columns.size - 2, _SAMPLED_ENTRIES).astype(int)
    return pairs * np.mean(slab.columns[places] // BAND != slab.columns[places + 1] // BAND)
