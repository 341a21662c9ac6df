"""Some rows of a matrix, held by one process. Nothing here communicates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators.kernels.checksum import checksum_of

_PROBES = 16


def by_row(factors: Array, like: Array) -> Array:
    """One factor per row, shaped to multiply a vector or a matrix."""
    return factors if like.ndim == 1 else factors[:, None]


class Block(ABC):
    """The rows A = diag(scale) · stored rows.

    Vectors are float64 and may have a second axis for several right-hand sides. `weights` are the
    diagonal of W, and None means ones.
    """

    shape: tuple[int, int]
    nnz: int
    """The entries that a product touches."""
    dtype: np.dtype[Any]
    """How values are stored. Sums are float64 regardless."""
    has_entries = True
    """False where only products are cheap."""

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
        """The diagonal of AᵀWA. Without entries it is estimated, to about a quarter."""
        weights = np.ones(self.shape[0]) if weights is None else weights
        if self.shape[1] <= 2 * _PROBES:
            return weights @ self.forward(np.eye(self.shape[1])) ** 2
        random = np.random.default_rng(0)
        squares = np.zeros(self.shape[1])
        for _ in range(2):
            probes = np.sqrt(weights)[:, None] * random.standard_normal((weights.size, _PROBES))
            squares += np.mean(self.adjoint(probes) ** 2, axis=1) / 2
        return squares

    def column_counts(self) -> Array:
        """The nonzeros in each column of the stored rows."""
        counts = np.zeros(self.shape[1], np.int64)
        for piece, _ in self.stored_pieces():
            counts += np.bincount(piece.indices[piece.data != 0], minlength=counts.size)
        return counts

    @abstractmethod
    def stored_pieces(self) -> Iterator[tuple[sparse.csr_array, Array]]:
        """The stored rows and their scale, in order, in pieces of bounded size. Read only."""

    def checksum(self, first: int) -> int:
        """Of the stored rows, the first of which is row `first`. Modulo 2⁶⁴, blocks add up."""
        total = 0
        for piece, _ in self.stored_pieces():
            total += checksum_of(piece, first)
            first += piece.shape[0]
        return total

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
        for piece in self.pieces():
            rows = piece.toarray()
            left = rows[:, first:stop].copy()
            if weights is not None:
                left *= weights[start : start + len(rows), None]
            out[:, :stop] += left.T @ rows[:, :stop]
            start += len(rows)
