"""A symmetric positive definite matrix that is inverted in place, in steps.

Inversion is by the sweep operator, a symmetric Gauss-Jordan elimination. It costs order³
operations, as Cholesky's way to the inverse does, and each of its steps is the same even piece of
work. After the last step the lower triangle holds minus the inverse.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators.block import Block

RowsLike: TypeAlias = Array | sparse.csr_array


class SymmetricInverse(ABC):
    """All calls are collective, unless a subclass says otherwise."""

    name: ClassVar[str]
    """Of its strips in a checkpoint."""
    spans: list[slice]
    """The rows that each step eliminates."""
    dtype: np.dtype[Any]

    @abstractmethod
    def fill(self, block: Block, scale: Array) -> None:
        """Set the matrix to D AᵀA D + I, for the rows A of `block` and D = diag(scale)."""

    @abstractmethod
    def sweep(self, step: int) -> bool:
        """Eliminate one span. False, on some rank, if its pivot is not positive definite."""

    @abstractmethod
    def complete(self) -> None:
        """After the last step, prepare for `solve`."""

    @abstractmethod
    def solve(self, rows: RowsLike, factor: float) -> Array:
        """`factor` times this rank's `rows` times the inverse."""

    def solve_alike(self, rows: Array, factor: float) -> Array:
        """`solve` for a few full rows that all ranks have alike."""
        return self.solve(rows, factor)

    @abstractmethod
    def export(self, keep: Callable[[int, Array], None]) -> None:
        """Hand each strip of the lower triangle, with its first row, to `keep` on one rank."""

    @abstractmethod
    def restore(self, fetch: Callable[[int, tuple[int, ...]], Array | None]) -> None:
        """Take strips from `fetch`, by their first row and shape, until it has none."""

    def _scaled_into(self, out: Array, sums: Array, first: int, scale: Array) -> None:
        """From the rows of AᵀA that begin at `first`, those of D AᵀA D + I. It spends `sums`."""
        # Far below rounding, this keeps the inverse of a banded matrix clear of slow subnormals.
        floor = np.finfo(self.dtype).eps ** 2
        for row, line in enumerate(sums, first):
            line *= scale[row] * scale[: len(line)]
            line[row] += 1.0
            np.add(line, floor, out=out[row - first])

    def _nonzero_part(self, rows: RowsLike) -> tuple[Array, Array, Array]:
        """The columns in use; their entries, within single precision's range; and the sizes."""
        if isinstance(rows, np.ndarray):
            used = np.flatnonzero(rows.any(axis=0))
            entries = rows[:, used]
        else:
            used = np.unique(rows.indices).astype(np.int64)
            entries = rows[:, used].toarray()
        sizes = np.abs(entries).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
        return used, (entries / sizes).astype(self.dtype), sizes
