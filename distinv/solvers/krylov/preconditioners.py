"""Approximate inverses of a system's Hessian, and the choice among them."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from distinv.arrays import Array
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.solvers.krylov.local_inverse import FactorPattern, find_pattern, local_inverse
from distinv.solvers.krylov.system import Preconditioner, System

_MOST_DENSE_CELLS = 4096  # the factor then takes 134 MB on each rank
_FLOPS_PER_NONZERO = 40  # what BLAS gets done while a pass handles one nonzero
_PASS_OVERHEAD = 100_000  # Python's share of a pass, in nonzeros
_LONG_SOLVE = 25  # iterations, from which a local inverse repays its set-up


class Preconditioning:
    """Climbs from Jacobi's to a local inverse to a Cholesky factor, as solves prove long.

    One object serves all systems on one matrix. All methods are collective.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self, *, local: bool = False) -> None:
        """Begin again with Jacobi's, or with `local` one step up."""
        self._is_local, self.is_factored = local, False

    def escalate(
        self, system: System, iterations: float, *, local: bool = True, factor: bool = True
    ) -> None:
        """Take each permitted step that costs less than the `iterations` that a solve took."""
        self._is_local |= local and iterations > _LONG_SOLVE
        self.is_factored |= factor and iterations > cholesky_cost(system)

    def patience(self, system: System) -> float:
        """The iterations after which a solve should stop, so that it can go on with a factor."""
        return np.inf if self.is_factored else 2 * cholesky_cost(system)

    def inverse(
        self, system: System, free: Array | None = None, diagonal: Array | None = None
    ) -> Preconditioner:
        """Only `free` unknowns move. Give the Hessian's `diagonal`, if known, to save a pass."""
        if self.is_factored:
            return _cholesky_inverse(system, free)
        self._matrix, damping = system.matrix, system.diagonal
        diagonal = system.hessian_diagonal() if diagonal is None else diagonal
        # With plain damping, and fewer data than unknowns that they dominate, the whole null space
        # is one eigenvalue. A preconditioner would spread it out.
        is_plain = free is None and not system.rows and damping.min() == damping.max() > 0
        is_wide = np.count_nonzero(diagonal > 2 * damping) > system.matrix.shape[0]
        if system.matrix.comm.any(is_plain and is_wide):
            return diagonal_inverse(damping)
        if self._is_local and system.has_sparse_rows and self._pattern is not None:
            return local_inverse(system, self._pattern, _unit_scale(diagonal, free))
        return diagonal_inverse(diagonal, free)

    @cached_property
    def _pattern(self) -> FactorPattern | None:
        return find_pattern(self._matrix)


def diagonal_inverse(diagonal: Array, free: Array | None = None) -> Preconditioner:
    """Jacobi's. Unknowns that are not `free`, or that nothing depends on, never move."""
    usable = diagonal > 0 if free is None else (diagonal > 0) & free
    inverse = usable / np.where(usable, diagonal, 1.0)
    return lambda vector: inverse * vector


def _unit_scale(diagonal: Array, free: Array | None) -> Array:
    """What makes the Hessian's diagonal one; zero for the unknowns that never move."""
    return np.sqrt(diagonal_inverse(diagonal, free)(np.ones(diagonal.size)))


def can_factor(matrix: RowBlockMatrix) -> bool:
    return matrix.has_entries and matrix.shape[1] <= _MOST_DENSE_CELLS


def cholesky_cost(system: System) -> float:
    """About how many iterations a Cholesky factor takes to set up; infinite if it does not fit."""
    matrix = system.matrix
    rows, cells = matrix.shape
    if not can_factor(matrix) or not system.has_sparse_rows:
        return np.inf
    own = matrix.nnz / matrix.comm.size
    per_row = matrix.nnz / rows
    gram = own * (per_row / 2 if per_row < cells / 2 else 2 * cells / _FLOPS_PER_NONZERO)
    return (gram + 10 * cells**2 + cells**3 / 3 / _FLOPS_PER_NONZERO) / (own + _PASS_OVERHEAD) + 5


def _cholesky_inverse(system: System, free: Array | None = None) -> Preconditioner:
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
