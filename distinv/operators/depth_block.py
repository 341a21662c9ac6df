"""Rows of surface waves: a path's row on a map, times a kernel in depth."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.operators.block import PER_GRAM_TERM, PER_NONZERO, PIECE_ENTRIES, Block, Costs
from distinv.operators.compiled_block import CompiledBlock
from distinv.operators.composite import Composite
from distinv.operators.kernels.depth import (
    LINE,
    drain_cells,
    layer_sweep,
    sweep_maps,
    to_cells,
    widths_for,
)
from distinv.operators.kernels.depth_wide import AT_ONCE, sweep_layers_wide
from distinv.operators.kernels.sweep import DOT, SCATTER, WIDTH
from distinv.operators.lanes import LINE_BYTES, aligned_zeros
from distinv.operators.slab import in_order_of_place
from distinv.operators.sparse_block import SparseBlock
from distinv.parallel.communicator import Communicator
from distinv.parallel.partition import bounded_runs

_NONE = np.empty(0)
_MOST_LAYERS = 128  # beyond this, vectors of layers are far too long for the registers
_PATHS = 128  # that a wide pass takes at a time
_PER_CELL, _PER_DATUM = 1.5, 0.9  # nonzeros of sparse rows that take as long as a line of layers
_FAINT = 1e-3  # of a kernel's peak: a hundred such layers would not give a tenth of its delay
_WIDE_GAIN = 3  # of many right-hand sides in a pass, which the way by maps does not have


class DepthBlock(Composite, CompiledBlock):
    """Row i has factor[i] · kernels[kernel[i], layer] · paths[path of i, cell] in each cell.

    Its one part is the paths, and the data of a path follow each other. The factor `layers` is
    sparse, and marks the first column of each layer of each field. `kernel` and `factor` are
    `per_row`.
    """

    kind, shares_rows = "depth", True

    def __init__(self, parts: Sequence[Block], *others: Any) -> None:
        paths = parts[0] if isinstance(parts[0], SparseBlock) else SparseBlock.of(parts[0])
        # The layers fill the processor's vectors, so the padding of panels would only cost.
        slabs = (in_order_of_place(slab, paths.shape[1]) for slab in paths.slabs)
        self._paths = SparseBlock(slabs, paths.shape[1], paths.nnz, paths.dtype)
        super().__init__([self._paths], *others)
        layers = self.factors["layers"]
        self._kernels, self._starts = self.factors["kernels"] * layers.data, layers.indices
        self._kernel_of, self._cells = self.per_row["kernel"], self._paths.shape[1]
        known = np.isin(self._kernel_of, np.arange(len(self._kernels))).all()
        if not (
            known and self.uses[:1].all() and self._starts.max() + self._cells <= layers.shape[1]
        ):
            raise InputError("matrix: its factors do not fit. Build it again.")
        self._firsts = np.append(np.flatnonzero(self.uses), len(self.uses))
        self._scale, self._gains = np.ones(len(self.uses)), self.per_row["factor"]
        self.shape, self.has_rows = (len(self.uses), layers.shape[1]), False
        ways = _work(self.uses[:, 0], self._paths.row_work(), self._kernels.shape, self._cells)
        self._by_layers = bool(ways[0].sum() <= ways[1].sum())
        self.nnz = round(min(way.sum() for way in ways))
        self._has_wide_pass = self._by_layers
        count, width = self._kernels.shape
        self._padded = aligned_zeros(count, sum(widths_for(width)))
        self._padded[:, :width] = self._kernels
        self._by_cell: list[Array] = []  # work space, which the scaled copies share

    @classmethod
    def of(
        cls,
        paths: Block,
        path: Array,
        kernels: Array,
        kernel: Array,
        factor: Array,
        starts: Array,
        columns: int,
    ) -> "DepthBlock":
        """Each datum has a `path`, in rising order, a `kernel` and a `factor`."""
        count = len(starts)
        layers = sparse.csr_array((np.ones(count), starts, np.arange(count + 1)), (count, columns))
        uses = np.diff(path, prepend=-1)[:, None] > 0
        per_row = {"kernel": kernel.astype(np.int32), "factor": factor}
        return cls([paths], uses, {"kernels": kernels, "layers": layers}, per_row)

    @classmethod
    def work(cls, uses: Array, of_parts: Sequence[Array], factors: dict[str, Any]) -> Array:
        return min(_work(uses[:, 0], of_parts[0], factors["kernels"].shape, 0), key=np.sum)

    def with_scale(self, scale: Array) -> Block:
        scaled = copy.copy(self)
        scaled._scale, scaled._gains = scale, scale * self.per_row["factor"]
        return scaled

    def times(self, right: sparse.csr_array) -> Block:
        """`right` moves and scales whole fields."""
        factors = self.factors | {"layers": self.factors["layers"] @ right}
        return DepthBlock(self.parts, self.uses, factors, self.per_row).with_scale(self._scale)

    def for_thread(self) -> Block:
        own = copy.copy(self)
        own._by_cell = []
        return own

    def in_half_precision(self, room: float) -> None:
        """Arithmetic bounds a pass, and not memory. Single precision was no quicker."""

    def gathered(self, comm: Communicator) -> Block:
        return super().gathered(comm).with_scale(comm.join_rows(self._scale))

    def costs(self) -> Costs:
        paths, layers = self._paths.costs(), len(self._starts)
        pairs = self._paths.nnz**2 / max(self._paths.shape[0], 1)
        gram = (pairs * layers**2 + self.shape[1] ** 2) * PER_GRAM_TERM / 2
        held = paths.gathered_bytes + 32 * self.shape[0]
        return Costs(self.nnz * PER_NONZERO * (1 if self._by_layers else _WIDE_GAIN), gram, held)

    def _run_one(
        self, mode: int, x: Array, u: Array | None, keep: float, weights: Array
    ) -> tuple[Array, float]:
        is_filled = self.shape[0] and len(self._starts) * self._cells == self.shape[1]
        out = (np.empty if is_filled else np.zeros)(self.shape[1] if mode & SCATTER else 0)
        u = _NONE if u is None else u
        if not self.shape[0]:
            return out, 0.0
        if not self._by_layers:
            return out, self._run_by_maps(mode, x, u, keep, weights, out)
        shape = self._cells, self._padded.shape[1]
        self._by_cell[:] = model, sums = self._by_cell or [aligned_zeros(*shape) for _ in range(2)]
        if mode & DOT:
            to_cells(x, self._starts, model)
        run, slabs = layer_sweep(*widths_for(len(self._starts))), self._slabs_with_data(weights)
        energy = sum(run(*arrays, self._padded, model, u, keep, sums, mode) for arrays in slabs)
        if mode & SCATTER:
            drain_cells(sums, self._starts, out)
        return out, energy

    def _run_wide(
        self, mode: int, x: Array, u: Array, keep: Array, weights: Array, out: Array, energy: Array
    ) -> None:
        line = LINE_BYTES // x.itemsize
        sheets = np.add.outer(WIDTH * self._starts.astype(int), range(0, WIDTH, line)).ravel()
        sheets = np.resize(sheets, (-(-sheets.size // 2), 2))  # a repeated one gets only zeros
        most_data = np.diff(self._firsts).max(initial=0) + AT_ONCE
        shapes = (_PATHS, sheets.size * line), (most_data, WIDTH)
        work = tuple(aligned_zeros(*shape, dtype=x.dtype) for shape in shapes)
        kernels = np.ascontiguousarray(self._kernels, x.dtype)
        for arrays in self._slabs_with_data(weights):
            sweep_layers_wide(*arrays, kernels, sheets, (x, u, keep, out, energy), work, mode)

    def _slabs_with_data(self, weights: Array) -> Iterator[tuple[Any, Any]]:
        first = 0
        for slab in self._paths.slabs:
            yield tuple(slab), (self._firsts[first:], self._kernel_of, self._gains, weights)
            first += slab.row_count

    def _run_by_maps(
        self, mode: int, x: Array, u: Array, keep: float, weights: Array, out: Array
    ) -> float:
        columns = self._starts[:, None] + np.arange(self._cells)
        sums = np.zeros((len(self._kernels), self._cells))
        maps = self._kernels @ x[columns] if mode & DOT else sums
        slabs = self._slabs_with_data(weights)
        energy = sum(sweep_maps(*arrays, maps, u, keep, sums, mode) for arrays in slabs)
        if mode & SCATTER:
            out[columns] = self._kernels.T @ sums
        return energy

    def _path_pieces(self) -> Iterator[tuple[sparse.csr_array, Array]]:
        """The paths' rows, with the first datum of each and of the next."""
        first = 0
        for piece, _ in self._paths.stored_pieces():
            yield piece.astype(float, copy=False), self._firsts[first : first + piece.shape[0] + 1]
            first += piece.shape[0]

    def _by_kernel(self, firsts: Array, values: Array) -> sparse.csr_array:
        """A value of each datum, in a matrix of paths by kernels."""
        own = slice(firsts[0], firsts[-1])
        arrays = values[own], self._kernel_of[own], firsts - firsts[0]
        return sparse.csr_array(arrays, (len(firsts) - 1, len(self._kernels)))

    def _column_sums(
        self, of: Callable[[Array], Array], per_datum: Array, kernels: Array | None = None
    ) -> Array:
        """Of a function of the entries that is the product of its values for their factors."""
        sums, out = np.zeros((self._cells, len(self._starts))), np.zeros(self.shape[1])
        by_layer = of(self._kernels if kernels is None else kernels)
        for piece, firsts in self._path_pieces():
            paths = sparse.csr_array((of(piece.data), piece.indices, piece.indptr), piece.shape)
            sums += paths.T @ (self._by_kernel(firsts, per_datum) @ by_layer)
        out[self._starts + np.arange(self._cells)[:, None]] = sums
        return out

    def column_squares(self, weights: Array | None = None) -> Array:
        return self._column_sums(np.square, self._gains**2 * (1 if weights is None else weights))

    def column_counts(self) -> Array:
        """A kernel never quite ends, so a datum counts only in the layers that it senses."""
        sizes = abs(self._kernels)
        senses = sizes > _FAINT * sizes.max(axis=1, keepdims=True)
        counts = self._column_sums(
            lambda values: 1.0 * (values != 0), np.ones(self.shape[0]), senses
        )
        return counts.astype(np.int64)

    def column_totals(self) -> Array:
        return np.array([self.column_counts(), self._column_sums(abs, abs(self.per_row["factor"]))])

    def add_gram_rows(self, out: Array, first: int = 0, weights: Array | None = None) -> None:
        """Between two layers it is the paths' own, each weighted by its data's kernels there."""
        stop, squares = first + len(out), self._gains**2 * (1 if weights is None else weights)
        for piece, firsts in self._path_pieces():
            for layer, start in enumerate(self._starts):
                low, high = max(first, start), min(stop, start + self._cells)
                if low >= high:
                    continue
                crossing = piece[:, low - start : high - start].T.tocsr()
                pairs = self._by_kernel(firsts, squares) @ (
                    self._kernels * self._kernels[:, [layer]]
                )
                for left, pair in zip(self._starts, pairs.T, strict=True):
                    if left <= start:
                        block = ((crossing * pair).tocsr() @ piece).toarray()[:, : stop - left]
                        out[low - first : high - first, left : left + block.shape[1]] += block

    def stored_pieces(self) -> Iterator[tuple[sparse.csr_array, Array]]:
        layers = len(self._starts)
        for piece, firsts in self._path_pieces():
            path_of = np.arange(piece.shape[0]).repeat(np.diff(firsts))
            ends = np.append(0, np.cumsum(np.diff(piece.indptr)[path_of] * layers))
            for run in bounded_runs(ends, PIECE_ENTRIES):
                own, paths = slice(firsts[0] + run.start, firsts[0] + run.stop), piece[path_of[run]]
                depths = self._kernels[self._kernel_of[own]] * self.per_row["factor"][own, None]
                values = paths.data[:, None] * depths.repeat(np.diff(paths.indptr), axis=0)
                columns = paths.indices[:, None] + self._starts
                arrays = values.ravel(), columns.ravel(), paths.indptr * layers
                rows = sparse.csr_array(arrays, (len(depths), self.shape[1]))
                rows.eliminate_zeros()
                yield rows.sorted_indices(), self._scale[own]


def _work(
    is_first: Array, entries: Array, shape: tuple[int, int], cells: int
) -> tuple[Array, Array]:
    """Each datum's, in nonzeros of sparse rows, for the two ways to make a pass.

    Each path is integrated through all layers, which its data then weigh; or else each datum's path
    through the map of its kernel. That is quicker where few data share a path's row.
    """
    kernels, layers = shape
    own, lines = entries[np.cumsum(is_first) - 1], -(-layers // LINE)
    by_maps = own + kernels * lines * cells / max(len(own), 1)
    by_layers = lines * (_PER_CELL * own * is_first + _PER_DATUM)
    return by_layers if layers <= _MOST_LAYERS else by_maps + 1, by_maps
