"""What `factorize` returns."""

from dataclasses import dataclass, field
from typing import Any

from scipy import sparse

from distinv.arrays import Array
from distinv.parallel.communicator import Communicator


@dataclass(frozen=True, eq=False)
class Factorization:
    """A ≈ left @ middle @ right. `left` is split by rows like A; all else is whole on every rank.

    kind           left             middle     right
    svd            U                diag(σ)    Vᵀ
    qb             Q                identity   B = QᵀA
    id             A[:, columns]    identity   coefficients
    two-sided-id   coefficients     A[rows, columns]    coefficients
    cur            A[:, columns]    U          A[rows, :]

    Columns and rows of A are SciPy CSR arrays, and the other factors NumPy arrays.
    """

    kind: str
    rank: int
    error: float
    """‖A − left @ middle @ right‖ / ‖A‖, in the Frobenius norm."""
    error_is_estimate: bool
    converged: bool
    """False if a tolerance was given and could not be met."""
    passes: int
    """Readings of the matrix, one for each vector."""
    seconds: float
    left: Any = field(repr=False)
    middle: Array = field(repr=False)
    right: Any = field(repr=False)
    local_rows: slice = field(repr=False)
    """The rows of A that this rank's `left` stands for."""
    singular_values: Array | None = field(repr=False)
    columns: Array | None = field(repr=False)
    rows: Array | None = field(repr=False)
    _comm: Communicator = field(repr=False)

    def whole_left(self) -> Any:
        """All rows of `left`, on every rank. Collective."""
        left, join = self.left, self._comm.join_rows
        if not sparse.issparse(left):
            return join(left)
        ends = join(left.indptr[1:].astype("int64") - left.indptr[:-1]).cumsum()
        parts = join(left.data), join(left.indices.astype("int64")), [0, *ends.tolist()]
        return sparse.csr_array(parts, shape=(len(ends), self.rank))
