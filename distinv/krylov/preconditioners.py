"""Approximate inverses of a system's Hessian, and the choice among them."""

from functools import cached_property
from typing import Literal

import numpy as np

from distinv.arrays import Array
from distinv.krylov.factors import (
    DenseCholesky,
    cholesky_cost,
    heavy_row_inverse,
    stencil_inverse,
    unit_scale,
)
from distinv.krylov.local_inverse import FactorPattern, find_pattern, local_inverse
from distinv.krylov.system import Preconditioner, System
from distinv.operators.slab import FEW_COLUMNS

# Iterations, from which a local inverse repays its set-up. For a model that overflows the cache,
# that takes as long as sixty passes.
_LONG_SOLVE, _LONG_SOLVE_OF_MANY = 25, 60
_MOST_USES, _MOST_CHANGE = 3, 2.0  # of a local inverse, and of the columns' scales meanwhile
_MOST_EXTRA_DAMPING = 30.0  # times the damping
_VERY_LONG_SOLVE = 100  # and those from which a factor of (more) heavy rows does
_FIRST_HEAVY_ROWS, _MOST_HEAVY_ROWS = 2000, 6000


class Preconditioning:
    """Climbs from Jacobi's to a local inverse to a Cholesky factor, as solves prove long.

    One object serves all systems on one matrix. All methods are collective.
    """

    def __init__(self) -> None:
        self._cholesky, self._has_stencil = DenseCholesky(), True
        self.reset()

    def reset(self, *, local: bool = False, stiff: Literal["model rows", "data", ""] = "") -> None:
        """Begin again with Jacobi's, or with `local` one step up.

        `stiff` names a part whose weights will span many decades, and so deserves a sparse factor.
        """
        self._stiff = stiff
        self._is_local, self.is_factored, self._heavy_rows = local, False, 0
        self._local: tuple[Preconditioner, Array] | None = None
        self._local_uses = 0

    def escalate(
        self, system: System, iterations: float, *, local: bool = True, factor: bool = True
    ) -> None:
        """Take each permitted step that costs less than the `iterations` that a solve took."""
        is_large = system.matrix.shape[1] > FEW_COLUMNS
        self._is_local |= local and iterations > (_LONG_SOLVE_OF_MANY if is_large else _LONG_SOLVE)
        if self._stiff == "data" and iterations > _VERY_LONG_SOLVE and self._heavy_rows >= 0:
            self._heavy_rows = int(1.25 * self._heavy_rows) or _FIRST_HEAVY_ROWS
        self.is_factored |= factor and iterations > cholesky_cost(system.matrix)

    def patience(self, system: System) -> float:
        """The iterations after which a solve should stop, so that it can go on with a factor."""
        return np.inf if self.is_factored else 2 * cholesky_cost(system.matrix)

    def inverse(
        self, system: System, free: Array | None = None, diagonal: Array | None = None
    ) -> Preconditioner:
        """Only `free` unknowns move. Give the Hessian's `diagonal`, if known, to save a pass."""
        if self.is_factored and (factor := self._cholesky.inverse(system, free)):
            system.half_precision = False  # a factor leaves few iterations, and needs every digit
            return factor
        self._matrix, damping = system.matrix, system.diagonal
        if diagonal is None:
            diagonal = system.hessian_diagonal(rough=not self._is_local)
        if system.field_inverses and system.rows and (own := _by_field(system, diagonal, free)):
            return own
        is_stiff = self._stiff == "model rows" and self._is_local
        if (is_stiff or (system.has_stiff_rows and self._has_stencil)) and system.has_sparse_rows:
            if factor := stencil_inverse(system, diagonal, free):
                return factor
            self._stiff, self._has_stencil = "" if is_stiff else self._stiff, False
        if self._heavy_rows > 0 and system.matrix.has_rows:
            if factor := heavy_row_inverse(
                system, diagonal, min(self._heavy_rows, _MOST_HEAVY_ROWS)
            ):
                return factor
            self._heavy_rows = -1
        # With plain damping, and fewer data than unknowns that they dominate, the whole null space
        # is one eigenvalue. A preconditioner would spread it out.
        is_plain = free is None and not system.rows and damping.min() == damping.max() > 0
        is_wide = np.count_nonzero(diagonal > 2 * damping) > system.matrix.shape[0]
        if system.matrix.comm.any(is_plain and is_wide):
            return diagonal_inverse(damping)
        pattern = self._pattern if self._is_local and system.has_sparse_rows else None
        if is_plain or (system.weights is None and not system.rows):
            diagonal = diagonal + _extra_damping(diagonal, damping, is_local=pattern is not None)
        if pattern is not None:
            return self._local_inverse(system, pattern, unit_scale(diagonal, free))
        return diagonal_inverse(diagonal, free)

    def _local_inverse(
        self, system: System, pattern: FactorPattern, scale: Array
    ) -> Preconditioner:
        """The last one, rescaled, while the weights have changed little; else a new one."""
        if self._local is not None and self._local_uses < _MOST_USES and not self._stiff:
            inverse, old = self._local
            change = scale / np.where(old > 0, old, 1.0)
            is_same_set = np.array_equal(scale > 0, old > 0) and scale.any()
            low, high = np.percentile(change[old > 0], [1, 99]) if is_same_set else (0.0, 1.0)
            if not system.matrix.comm.any(not high < _MOST_CHANGE * low):
                self._local_uses += 1
                return lambda vector: change * inverse(change * vector)
        inverse = local_inverse(system, pattern, scale)
        self._local, self._local_uses = (inverse, scale), 1
        return inverse

    @cached_property
    def _pattern(self) -> FactorPattern | None:
        return find_pattern(self._matrix)


def _by_field(system: System, diagonal: Array, free: Array | None) -> Preconditioner | None:
    """The fields' own, and Jacobi's for those that have none. They know nothing of bounds."""
    comm = system.matrix.comm
    if free is not None and comm.any(not free.all()):
        return None
    inverses = []
    for columns, make in system.field_inverses:
        if (inverse := make(system.diagonal[columns], diagonal[columns], comm)) is None:
            return None
        inverses.append((columns, inverse))
    jacobi = diagonal_inverse(diagonal)

    def apply(vector: Array) -> Array:
        out = jacobi(vector)
        for columns, inverse in inverses:
            out[columns] = inverse(vector[columns])
        return out

    return apply


def _extra_damping(diagonal: Array, damping: Array, *, is_local: bool) -> Array:
    """What a preconditioner should add, so as not to spread the eigenvalues that damping clusters.

    Evening out the well-sampled cells' eigenvalues scatters those of the poorly sampled ones. The
    best compromise grows as the geometric mean of the two; the factors fit global, regional and
    mantle problems.
    """
    seen = (diagonal > damping) & (damping > 0)
    ratio = np.median(diagonal[seen] / damping[seen]) - 1 if seen.any() else 0.0
    factor = 2 * (np.sqrt(ratio) - 1) if is_local else 6 * np.sqrt(ratio)
    return np.clip(factor, 0.0, _MOST_EXTRA_DAMPING) * damping


def diagonal_inverse(diagonal: Array, free: Array | None = None) -> Preconditioner:
    """Jacobi's. Unknowns that are not `free`, or that nothing depends on, never move."""
    usable = diagonal > 0 if free is None else (diagonal > 0) & free
    inverse = usable / np.where(usable, diagonal, 1.0)
    return lambda vector: inverse * vector
