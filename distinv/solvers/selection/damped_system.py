"""Rough solutions of one damped least-squares system, for several right-hand sides."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.solvers.krylov.cg import cg
from distinv.solvers.krylov.factors import can_factor
from distinv.solvers.krylov.preconditioners import Preconditioning
from distinv.solvers.krylov.system import (
    KrylovState,
    ModelRows,
    Preconditioner,
    StoppingRule,
    System,
)

_DELAY = 4  # iterations whose gain stands for the error that is left
_MOST_ITERATIONS = 300
_FEW_COLUMNS = 500


class Solution(NamedTuple):
    x: Array
    residual: Array
    """This rank's rows of A x − b."""


class DampedSystem:
    """Minimises ‖√W (A x − b)‖² + ‖√D x − c‖² + ‖R x‖², for statistics that need few digits.

    Nothing is proved about the answer. No choice depends on the number of ranks, so neither does
    the error. All methods are collective.
    """

    def __init__(self, matrix: RowBlockMatrix, roughness: Any = None) -> None:
        self._matrix, self._roughness = matrix, roughness
        self.wants_stop: Callable[[], bool] = lambda: False
        """Any rank may end a solve early."""
        self._preconditioning = Preconditioning()
        self._may_factor = can_factor(matrix) and not hasattr(roughness, "matvec")
        self._preconditioning.is_factored = self._may_factor and matrix.shape[1] <= _FEW_COLUMNS

    def set(
        self, damping: Array, weights: Array | None = None, squares: Array | None = None
    ) -> None:
        """Take the diagonals of D and W. Give that of AᵀWA + RᵀR, if known, to save a pass."""
        self._damping, self._weights = damping, weights
        self._diagonal = None if squares is None else squares + damping
        self._inverse: Preconditioner | None = None

    def improved(self, start: Solution, error: float, c: Array | float = 0.0) -> Solution:
        """The minimiser for the b of `start`, to about `error` in the sum of squares."""
        (x, residual), rough = start, self._roughness
        system = System(
            self._matrix,
            self._weights,
            residual if self._weights is None else self._weights * residual,
            self._damping,
            self._damping * x - np.sqrt(self._damping) * c,
            [] if rough is None else [ModelRows(rough, rough @ x)],
            half_precision=False,  # the rounding differs with the number of ranks
        )
        if self._inverse is None:
            self._inverse = self._preconditioning.inverse(system, diagonal=self._diagonal)
        levelled = _Levelled(error)
        until = StoppingRule(_MOST_ITERATIONS, 1e-9, lambda now: levelled(now) or self.wants_stop())
        state = cg(system, self._inverse, until)
        image = self._matrix.forward(state.step) if state.image is None else state.image
        found = Solution(x + state.step, residual + image)
        is_slow = state.iterations >= _MOST_ITERATIONS
        if is_slow and self._may_factor and not self._preconditioning.is_factored:
            self._preconditioning.is_factored, self._inverse = True, None
            return self.improved(found, error, c)
        return found


def own_generator(seed: int) -> np.random.Generator:
    """Not `default_rng(seed)`, with which the user may well have made a synthetic problem."""
    return np.random.default_rng([*b"distinv", seed])


def random_signs(count: int, seed: int = 0) -> Array:
    """±1, the same on every rank."""
    return own_generator(seed).choice([-1.0, 1.0], count)


class _Levelled:
    """Hestenes and Stiefel's estimate of CG's error: what the last few iterations gained."""

    def __init__(self, error: float) -> None:
        self._error, self._decreases = error, [0.0]

    def __call__(self, state: KrylovState) -> bool:
        self._decreases[state.iterations :] = [state.decrease]
        if len(self._decreases) <= _DELAY:
            return False
        return 2 * (state.decrease - self._decreases[-1 - _DELAY]) <= self._error
