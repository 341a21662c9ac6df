"""A matrix whose rows are split over the ranks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.operators.block import Block
from distinv.parallel.communicator import Communicator


class Sweep(NamedTuple):
    adjoint: Array
    """AᵀW u."""
    energy: Any
    """uᵀW u, for each right-hand side."""
    votes: Array
    """For each vote, whether any rank cast it."""


class RowBlockMatrix:
    """Each rank holds a `Block`. Data-space vectors are split alike; models are whole on all ranks.

    Construction and all methods but `forward` are collective, with one Allreduce each. `passes`
    counts readings of the matrix, one for each right-hand side.
    """

    def __init__(self, block: Block, comm: Communicator) -> None:
        self.block, self.comm = block, comm
        layouts = comm.allgather((block.shape[0], block.nnz, block.has_entries))
        counts, nonzeros, explicit = zip(*layouts, strict=True)
        first = sum(counts[: comm.rank])
        self.rows = slice(first, first + block.shape[0])
        """This rank's rows, by their numbers in the whole matrix."""
        self.shape: tuple[int, int] = (sum(counts), block.shape[1])
        self.nnz: int = sum(nonzeros)
        self.has_entries = all(explicit)
        self.passes = 0
        self.gathered: Block | None = None
        """All ranks' rows, once `whole_block` has made them."""

    def _count(self, vectors: Array) -> None:
        self.passes += 1 if vectors.ndim == 1 else vectors.shape[1]

    def forward(self, x: Array) -> Array:
        """This rank's part of A x."""
        self._count(x)
        return self.block.forward(x)

    def adjoint(self, y: Array) -> Array:
        """Aᵀ y."""
        self._count(y)
        return self.comm.sum_in_place(np.ascontiguousarray(self.block.adjoint(y)))

    def sweep(
        self,
        x: Array,
        u: Array | None = None,
        keep: Any = 0.0,
        weights: Array | None = None,
        votes: Sequence[bool] = (),
    ) -> Sweep:
        """Set u ← A x + keep·u and multiply back by AᵀW, in one pass.

        `votes` ride in the same message, so a loop can agree to stop without a second collective.
        """
        self._count(x)
        adjoint, energy = self.block.sweep(x, u, keep, weights)
        buffer = np.concatenate([adjoint.ravel(), np.ravel(energy), votes])
        self.comm.sum_in_place(buffer)
        end = buffer.size - len(votes)
        energy = buffer[adjoint.size : end] if x.ndim > 1 else float(buffer[adjoint.size])
        return Sweep(buffer[: adjoint.size].reshape(adjoint.shape), energy, buffer[end:] > 0)

    def column_squares(self, weights: Array | None = None) -> Array:
        """The diagonal of AᵀWA."""
        self.passes += 1
        return self.comm.sum_in_place(self.block.column_squares(weights))

    def absolute_sums(self) -> tuple[Array, Array]:
        """The sums of |A| along this rank's rows, and along the columns; ones without entries."""
        if not self.has_entries:
            return np.ones(self.block.shape[0]), np.ones(self.shape[1])
        self.passes += 1
        rows, columns = [np.empty(0)], np.zeros(self.shape[1])
        for piece in map(abs, self.block.pieces()):
            rows.append(piece.sum(axis=1))
            columns += piece.sum(axis=0)
        return np.concatenate(rows), self.comm.sum_in_place(columns)

    def gram(self, weights: Array | None = None) -> Array:
        """AᵀWA as a dense array, of which only the lower triangle is to be trusted."""
        self.passes += 1
        gram = np.zeros((self.shape[1], self.shape[1]))
        self.block.add_gram_rows(gram, 0, weights)
        return self.comm.sum_in_place(gram)
