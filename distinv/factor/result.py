"""What `factorize` returns."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.metadata import Metadata
from distinv.parallel.communicator import Communicator
from distinv.presentable import Presentable


@dataclass(frozen=True, eq=False)
class Factorization(Presentable):
    """A ≈ left @ middle @ right. `left` is split by rows like A; all else is whole on every rank.

    ============  =============  ================  ============
    kind          left           middle            right
    ============  =============  ================  ============
    svd           U              diag(σ)           Vᵀ
    qb            Q              identity          B = QᵀA
    id            A[:, columns]  identity          coefficients
    two-sided-id  coefficients   A[rows, columns]  coefficients
    cur           A[:, columns]  U                 A[rows, :]
    ============  =============  ================  ============

    Attributes
    ----------
    kind : str
        As given to `factorize`.
    rank : int
        The number of columns of `left`.
    error : float
        ‖A − left @ middle @ right‖ / ‖A‖, in the Frobenius norm.
    error_is_estimate : bool
        Whether `error` was measured with random vectors, and not exactly.
    converged : bool
        False if a tolerance was given and could not be met.
    passes : int
        Readings of the matrix, one for each vector.
    seconds : float
        The time that it took.
    left, middle, right : array
        The factors. Columns and rows of A are SciPy CSR arrays, and the others NumPy arrays.
    local_rows : slice
        The rows of A that this rank's `left` stands for.
    singular_values : array or None
        For "svd" and "qb": largest first, in the unit of A.
    columns, rows : array or None
        The numbers of the columns and rows of A that were picked, counted from 0.

    Examples
    --------
    >>> import distinv
    >>> found = distinv.factorize([[1, 2], [2, 4], [3, 6]], "id", rank=1)
    >>> found.columns.tolist(), found.right.round(6).tolist()
    ([1], [[0.5, 1.0]])
    """

    kind: str
    rank: int
    error: float
    error_is_estimate: bool
    converged: bool
    passes: int
    seconds: float
    left: Array | sparse.csr_array = field(repr=False)
    middle: Array = field(repr=False)
    right: Array | sparse.csr_array = field(repr=False)
    local_rows: slice = field(repr=False)
    singular_values: Array | None = field(repr=False)
    columns: Array | None = field(repr=False)
    rows: Array | None = field(repr=False)
    _comm: Communicator = field(repr=False)
    _metadata: Metadata = field(repr=False)
    _has_errors: bool = field(repr=False)

    def whole_left(self) -> Array | sparse.csr_array:
        """All rows of `left`, on every rank. Collective.

        Returns
        -------
        array or scipy.sparse.csr_array
            It has a row for each row of A, and `rank` columns.

        Examples
        --------
        >>> import distinv
        >>> distinv.factorize([[1, 2], [2, 4], [3, 6]], rank=1).whole_left().shape
        (3, 1)
        """
        left, join = self.left, self._comm.join_rows
        if isinstance(left, np.ndarray):
            return join(left)
        ends = join(left.indptr[1:].astype("int64") - left.indptr[:-1]).cumsum()
        parts = join(left.data), join(left.indices.astype("int64")), [0, *ends.tolist()]
        return sparse.csr_array(parts, shape=(len(ends), self.rank))
