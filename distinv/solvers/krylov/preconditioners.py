"""Approximate inverses of a system's Hessian."""

import numpy as np
from scipy import linalg, sparse

from distinv.arrays import Array
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.solvers.krylov.local_inverse import local_inverse
from distinv.solvers.krylov.system import Preconditioner, System

_MOST_DENSE_CELLS = 4096  # the factor then takes 134 MB on each rank
_FLOPS_PER_NONZERO = 40  # what BLAS gets done while a pass handles one nonzero
_PASS_OVERHEAD = 100_000  # Python's share of a pass, in nonzeros


def diagonal_inverse(diagonal: Array, free: Array | None = None) -> Preconditioner:
    """Jacobi's. Unknowns that are not `free`, or that nothing depends on, never move."""
    usable = diagonal > 0 if free is None else (diagonal > 0) & free
    inverse = usable / np.where(usable, diagonal, 1.0)
    return lambda vector: inverse * vector


def _unit_scale(diagonal: Array, free: Array | None) -> Array:
    """What makes the Hessian's diagonal one; zero for the unknowns that never move."""
    return np.sqrt(diagonal_inverse(diagonal, free)(np.ones(diagonal.size)))


def cheap_inverse(
    system: System, diagonal: Array, free: Array | None = None, *, local: bool = False
) -> Preconditioner:
    """For the Hessian's `diagonal`: Jacobi's, or with `local` a local inverse. Collective.

    With plain damping, and fewer data than unknowns that they dominate, the whole null space is one
    eigenvalue. A preconditioner would spread it out, so there is none.
    """
    damping = system.diagonal
    is_plain = free is None and not system.rows and damping.min() == damping.max() > 0
    is_wide = np.count_nonzero(diagonal > 2 * damping) > system.matrix.shape[0]
    if system.matrix.comm.any(is_plain and is_wide):
        return diagonal_inverse(damping)
    inverse = local_inverse(system, _unit_scale(diagonal, free)) if local else None
    return inverse or diagonal_inverse(diagonal, free)


def can_factor(matrix: RowBlockMatrix) -> bool:
    return matrix.has_entries and matrix.shape[1] <= _MOST_DENSE_CELLS


def cholesky_cost(system: System) -> float:
    """About how many iterations `cholesky_inverse` takes to set up; infinite if it does not fit."""
    matrix = system.matrix
    rows, cells = matrix.shape
    if not can_factor(matrix) or not system.has_sparse_rows:
        return np.inf
    own = matrix.nnz / matrix.comm.size
    per_row = matrix.nnz / rows
    gram = own * (per_row / 2 if per_row < cells / 2 else 2 * cells / _FLOPS_PER_NONZERO)
    return (gram + 10 * cells**2 + cells**3 / 3 / _FLOPS_PER_NONZERO) / (own + _PASS_OVERHEAD) + 5


def cholesky_inverse(system: System, free: Array | None = None) -> Preconditioner:
    """The Hessian's own factor, for small problems on which Jacobi's is too weak. Collective."""
    hessian = system.matrix.gram(system.weights)
    for operator, _ in system.rows:
        entries = sparse.coo_array(operator.T @ operator)
        np.add.at(hessian, entries.coords, entries.data)
    diagonal = hessian.diagonal() + system.diagonal
    scale = _unit_scale(diagonal, free)
    hessian *= scale
    hessian *= scale[:, None]
    np.fill_diagonal(hessian, 1 + 1e-11)  # definite in spite of rounding and of null spaces
    factor, info = linalg.lapack.dpotrf(hessian.T, lower=False, overwrite_a=True, clean=False)
    if system.matrix.comm.any(info):
        return diagonal_inverse(diagonal, free)

    def apply(vector: Array) -> Array:
        half = linalg.blas.dtrsv(factor, scale * vector, trans=1)
        return scale * linalg.blas.dtrsv(factor, half, overwrite_x=True)

    return apply
