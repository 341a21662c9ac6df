"""Some rows of a matrix, held by one process. Only methods that take `comm` communicate."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators.kernels.checksum import checksum_of, row_keys
from distinv.parallel.communicator import Communicator

_PROBES = 16  # right-hand sides, which fill one pass
PIECE_ENTRIES = 1 << 21
"""Rows that must be worked out come this many entries at a time: 16 MB."""

# Seconds on one core of a recent server. Long runs of SOLA time the machine instead.
PER_FLOP = 1 / 45e9
PER_NONZERO = 3e-10
PER_GRAM_TERM = 3e-9


class Costs(NamedTuple):
    """Each adds up over blocks."""

    pass_seconds: float
    """For each of many right-hand sides."""
    gram_seconds: float
    """For AᵀA."""
    gathered_bytes: float
    """Of these rows in `gathered`."""
    transposing_bytes: float = 0.0


def by_row(factors: Array, like: Array) -> Array:
    """One factor per row, shaped to multiply a vector or a matrix."""
    return factors if like.ndim == 1 else factors[:, None]


def precision_of(x: Array | None) -> Any:
    """In which a pass for many right-hand sides is summed."""
    return np.float32 if x is not None and x.dtype == np.float32 and x.ndim > 1 else np.float64


def totals_of(entries: Iterable[tuple[Array, Array]], columns: int) -> Array:
    """`Block.column_totals` of runs of entries, each given by their columns and values."""
    totals = np.zeros((2, columns))
    for cells, values in entries:
        totals[0] += np.bincount(cells[values != 0], minlength=columns)
        totals[1] += np.bincount(cells, np.abs(values), columns)
    return totals


def are_alike(label: object, comm: Communicator) -> bool:
    """Whether all ranks give this label. Their plain blocks may be of different kinds."""
    return len(set(comm.allgather(label))) == 1


class Block(ABC):
    """The rows A = diag(scale) · stored rows.

    Vectors are float64 and may have a second axis for several right-hand sides. Those may be
    float32, and the product then may be too, which is much quicker. `weights` are the diagonal of
    W, and None means ones.
    """

    shape: tuple[int, int]
    nnz: int
    """The entries that a product touches."""
    dtype: np.dtype[Any]
    """How values are stored. Sums are float64 regardless."""
    has_rows = True
    """Whether `stored_pieces` costs about a pass. Any block can list its rows, at some cost."""
    has_gram = True
    """Whether AᵀWA and its diagonal are exact, and cost less than a product for each column."""
    has_slabs = False
    """Whether the rows are stored sparse, as `on_columns` and operators/coupling.py need."""
    structure = ""
    """What the ranks' blocks of one matrix must agree on."""

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """A x."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """Aᵀ y."""

    def with_scale(self, scale: Array) -> "Block":
        """The same stored rows, which are not copied, times another scale. For a problem's rows."""
        raise NotImplementedError

    def column_squares(self, weights: Array | None = None) -> Array:
        """The diagonal of AᵀWA. By default an estimate, to about a quarter."""
        weights = np.ones(self.shape[0]) if weights is None else weights
        if self.shape[1] <= 2 * _PROBES:
            return weights @ self.forward(np.eye(self.shape[1])) ** 2
        random = np.random.default_rng(0)
        squares = np.zeros(self.shape[1])
        for _ in range(2):
            probes = np.sqrt(weights)[:, None] * random.standard_normal((weights.size, _PROBES))
            squares += np.mean(self.adjoint(probes) ** 2, axis=1) / 2
        return squares

    def column_counts(self) -> Array | None:
        """The nonzeros in each column, unless the rows would have to be worked out for that."""
        return self.column_totals()[0].astype(np.int64) if self.has_rows else None

    def column_totals(self) -> Array:
        """Two rows: the nonzeros in each column of the stored rows, and the sum of their sizes."""
        pieces = ((piece.indices, piece.data) for piece, _ in self.stored_pieces())
        return totals_of(pieces, self.shape[1])

    def stored_pieces(self) -> Iterator[tuple[sparse.csr_array, Array]]:
        """The stored rows and their scale, in order, in pieces of bounded size. Read only."""
        raise NotImplementedError

    def checksum(self, first: int) -> int:
        """Of the stored rows, the first of which is row `first`. Modulo 2⁶⁴, blocks add up."""
        total = 0
        for piece, _ in self.stored_pieces():
            total += checksum_of(piece, first)
            first += piece.shape[0]
        return total

    def row_keys(self) -> Array:
        """A number for each stored row, which changes with any of its entries."""
        return np.concatenate([[], *(row_keys(piece) for piece, _ in self.stored_pieces())])

    def pieces(self) -> Iterator[sparse.csr_array]:
        """The rows of A in float64, in order, in pieces of bounded size."""
        for piece, scale in self.stored_pieces():
            values = piece.data * np.repeat(scale, np.diff(piece.indptr))
            yield sparse.csr_array((values, piece.indices, piece.indptr), piece.shape)

    def sweep(
        self, x: Array, u: Array | None = None, keep: Any = 0.0, weights: Array | None = None
    ) -> tuple[Array, Any]:
        """Set u ← A x + keep·u, and return AᵀW u and uᵀW u: in one pass, where the storage allows.

        Without `u` that is AᵀWA x. `keep` may have one value for each right-hand side.
        """
        image = self.forward(x)
        if u is not None:
            u *= keep
            u += image
            image = u
        weighted = image if weights is None else image * by_row(weights, image)
        return self.adjoint(weighted), np.einsum("i...,i...->...", weighted, image)

    def energy(self, x: Array) -> Any:
        """‖A x‖², for each right-hand side."""
        return self.sweep(x)[1]

    def normal_product(self, weights: Array | None) -> Callable[[Array], tuple[Array, Any]]:
        """`sweep` as a function of one vector x, for many products with the same weights."""
        return lambda x: self.sweep(x, weights=weights)

    def in_half_precision(self, room: float) -> "Block | None":
        """A rounded copy with quicker products, if there is one of at most `room` bytes."""
        return None

    def add_gram_rows(self, out: Array, first: int = 0, weights: Array | None = None) -> None:
        """Add rows `first` onwards of AᵀWA to `out`. Only the lower triangle is to be trusted."""
        stop, start = first + len(out), 0
        if not self.has_rows:
            own = self.for_thread()
            for top in range(0, len(out), _PROBES):
                units = np.eye(self.shape[1], len(out[top : top + _PROBES]), -first - top)
                out[top : top + _PROBES, :stop] += own.sweep(units, weights=weights)[0][:stop].T
            return
        for piece in self.pieces():
            rows = piece.toarray()
            left = rows[:, first:stop].copy()
            if weights is not None:
                left *= weights[start : start + len(rows), None]
            out[:, :stop] += left.T @ rows[:, :stop]
            start += len(rows)

    def costs(self) -> Costs:
        """By default, those of sparse rows with the Gram matrix found by products."""
        one_pass = self.nnz * PER_NONZERO
        return Costs(one_pass, self.shape[1] * one_pass, 12 * self.nnz)

    def row_work(self) -> Array:
        """About each row's share of `nnz`, by which rows are dealt out to the ranks."""
        return np.full(self.shape[0], self.nnz / max(self.shape[0], 1))

    def for_thread(self) -> "Block":
        """The same entries, with work space of their own."""
        return self

    def transposed(self, scale: Array, node: Communicator) -> tuple["Block", Array]:
        """A block T and a vector s with T·diag(s) = diag(scale)·Aᵀ. The node holds T once."""
        return _Transpose(self, scale), np.ones(self.shape[0])

    def on_columns(self, kept: Array, node: Communicator) -> "Block":
        """Without the empty columns outside `kept`. The ranks of `node` hold the same rows."""
        assert len(kept) == self.shape[1]
        return self

    # A problem's blocks have these too.

    def gathered(self, comm: Communicator) -> "Block":
        """The rows of all ranks, held once on each node."""
        raise NotImplementedError

    def selected(self, numbers: Array, scale: Array, comm: Communicator) -> "Block":
        """The stored rows that this rank asks for, by their numbers among all ranks' rows."""
        raise NotImplementedError


class _Transpose(Block):
    has_rows = False

    def __init__(self, block: Block, scale: Array) -> None:
        self._block, self._scale = block, scale
        self.shape, self.nnz, self.dtype = block.shape[::-1], block.nnz, block.dtype

    def forward(self, x: Array) -> Array:
        return self._block.adjoint(x) * by_row(self._scale, x)

    def adjoint(self, y: Array) -> Array:
        return self._block.forward(y * by_row(self._scale, y))

    def for_thread(self) -> Block:
        return _Transpose(self._block.for_thread(), self._scale)
