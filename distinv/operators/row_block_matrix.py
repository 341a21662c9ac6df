"""A matrix whose rows are split over the ranks."""

import copy
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.operators.block import Block, Costs, precision_of
from distinv.parallel.communicator import Communicator
from distinv.parallel.memory import available_memory

_FEWEST_TO_ROUND = 100_000  # nonzeros; below this, passes cost less than loading the kernels
_SINGLE_RANGE = 1e12  # each way; the spread of the entries may take the rest
_LONG_MESSAGE = 1 << 16  # entries; copying more into one message costs more than a second one


def mixes_precision() -> bool:
    """Whether iterations may use rounded products, which exact ones then check."""
    precision = os.environ.get("DISTINV_PRECISION") or "mixed"
    if precision not in ("mixed", "double"):
        raise InputError(f"DISTINV_PRECISION is {precision!r}. Give mixed or double.")
    return precision == "mixed"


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
        own = block.shape[0], block.nnz, block.has_rows, block.has_gram, block.has_slabs
        counts, nonzeros, *abilities = zip(*comm.allgather(own), strict=True)
        first = sum(counts[: comm.rank])
        self.rows = slice(first, first + block.shape[0])
        """This rank's rows, by their numbers in the whole matrix."""
        self.shape: tuple[int, int] = (sum(counts), block.shape[1])
        self.nnz: int = sum(nonzeros)
        self.has_rows, self.has_gram, self.has_slabs = map(all, abilities)
        self._passes = [0]  # in a list, which the half-precision copy shares
        self._is_rounded = False
        self._gathered = block if comm.size == 1 else None

    @property
    def passes(self) -> int:
        return self._passes[0]

    @passes.setter
    def passes(self, count: int) -> None:
        self._passes[0] = count

    @cached_property
    def half(self) -> "RowBlockMatrix | None":
        """The matrix rounded to half precision, made on first use; None where that does not pay.

        Its products are good to about three digits, take one vector at a time, and count among
        this matrix's passes. A rank that cannot make a copy joins in with its exact rows.
        """
        if self.nnz < _FEWEST_TO_ROUND:
            return None
        with self.comm.together():
            is_mixed = mixes_precision()
        # Half of what is free stays free, for the solver's vectors.
        room = available_memory(self.comm).bytes / self.comm.node.size / 2
        block = self.block.in_half_precision(room) if is_mixed else None
        if not self.comm.any(block is not None):
            return None
        rounded = copy.copy(self)
        rounded.block, rounded._is_rounded = block or self.block, True
        return rounded

    def gathered(self) -> Block:
        """All ranks' rows, once on each node, gathered on first use."""
        if self._gathered is None:
            self._gathered = self.block.gathered(self.comm)
        return self._gathered

    def costs(self) -> Costs:
        """With the Gram matrix of the smaller side, and only the gathering that is still to do."""
        costs = Costs(*self.comm.sum(np.array(self.block.costs(), float)).tolist())
        return costs._replace(
            gram_seconds=costs.gram_seconds * min(1.0, self.shape[0] / self.shape[1]),
            gathered_bytes=costs.gathered_bytes * (self._gathered is None),
        )

    def column_counts(self) -> Array | None:
        """The number of data that depend on each column, where that is cheap to know."""
        counts = self.block.column_counts()
        return None if self.comm.any(counts is None) else self.comm.sum(counts)

    def _count(self, vectors: Array) -> None:
        self.passes += 1 if vectors.ndim == 1 else vectors.shape[1]

    def forward(self, x: Array) -> Array:
        """This rank's part of A x."""
        self._count(x)
        return self.block.forward(x)

    def adjoint(self, y: Array) -> Array:
        """Aᵀ y, in the precision of y."""
        self._count(y)
        return self.comm.sum_in_place(np.ascontiguousarray(self.block.adjoint(y), precision_of(y)))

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
        return self._summed(x, *self.block.sweep(x, u, keep, weights), votes)

    def normal_product(
        self, weights: Array | None, add_more: Callable[[Array, Array], float] = lambda x, out: 0.0
    ) -> Callable[[Array, Sequence[bool]], Sweep]:
        """`sweep` as a function of x and the votes, for many products with the same weights.

        `add_more` adds a rank's share of further rows to its product, and returns their energy.
        """
        product = self.block.normal_product(weights)
        dtype: Any = np.float64  # of the next message

        def summed(x: Array, votes: Sequence[bool]) -> Sweep:
            adjoint, energy = product(x)
            return self._summed(x, adjoint, energy + add_more(x, adjoint), votes)

        def in_short_messages(x: Array, votes: Sequence[bool]) -> Sweep:
            """In float32, which holds all the digits, if the last product was in its range."""
            nonlocal dtype
            adjoint, _ = product(x)
            add_more(x, adjoint)
            size, buffer = np.linalg.norm(adjoint), np.empty(x.size + len(votes) + 1, dtype)
            buffer[: x.size] = adjoint
            buffer[x.size :] = *votes, size > 0 and not 1 / _SINGLE_RANGE < size < _SINGLE_RANGE
            self._count(x)
            adjoint[:] = self.comm.sum_in_place(buffer)[: x.size]
            dtype = np.float64 if buffer[-1] else np.float32
            return Sweep(adjoint, float(x @ adjoint), buffer[x.size : -1] > 0)

        is_long = self.comm.size > 1 and self.shape[1] >= _LONG_MESSAGE
        return in_short_messages if self._is_rounded and is_long else summed

    def _summed(self, x: Array, adjoint: Array, energy: Any, votes: Sequence[bool]) -> Sweep:
        self._count(x)
        if self.comm.size == 1 and x.ndim == 1:
            self.comm.sum_in_place(adjoint)  # which only counts, and so needs no joint message
            return Sweep(adjoint, float(energy), np.array(votes, bool))
        if x.ndim > 1 and adjoint.size >= _LONG_MESSAGE:
            # Ranks' blocks may be of kinds that differ in the precision they return.
            adjoint = self.comm.sum_in_place(np.ascontiguousarray(adjoint, precision_of(x)))
            numbers = self.comm.sum_in_place(np.concatenate([energy, votes]))
            return Sweep(adjoint, numbers[: len(energy)], numbers[len(energy) :] > 0)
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
        """The sums of |A| along this rank's rows and along the columns; ones, if rows are dear."""
        if not self.has_rows:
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
