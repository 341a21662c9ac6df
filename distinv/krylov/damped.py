"""Rough solutions of one damped least-squares system, for several right-hand sides."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from distinv.arrays import Array, column_dots, ratios
from distinv.krylov.cg import cg
from distinv.krylov.factors import can_factor
from distinv.krylov.preconditioners import Preconditioning
from distinv.krylov.system import (
    KrylovState,
    ModelRows,
    Preconditioner,
    StoppingRule,
    System,
)
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.watch import Stopped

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
        self.matrix, self.roughness = matrix, roughness
        self.wants_stop: Callable[[], bool] = lambda: False
        """Any rank may end a solve early."""
        self._preconditioning = Preconditioning()
        self._may_factor = can_factor(matrix) and not hasattr(roughness, "matvec")
        self._preconditioning.is_factored = self._may_factor and matrix.shape[1] <= _FEW_COLUMNS

    def set(
        self, damping: Array, weights: Array | None = None, squares: Array | None = None
    ) -> None:
        """Take the diagonals of D and W. Give that of AᵀWA + RᵀR, if known, to save a pass."""
        self.damping, self._weights = damping, weights
        self._diagonal = None if squares is None else squares + damping
        self._inverse: Preconditioner | None = None

    def improved(self, start: Solution, error: float, c: Array | float = 0.0) -> Solution:
        """The minimiser for the b of `start`, to about `error` in the sum of squares."""
        (x, residual), rough = start, self.roughness
        system = System(
            self.matrix,
            self._weights,
            residual if self._weights is None else self._weights * residual,
            self.damping,
            self.damping * x - np.sqrt(self.damping) * c,
            [] if rough is None else [ModelRows(rough, rough @ x)],
            half_precision=False,  # the rounding differs with the number of ranks
        )
        if self._inverse is None:
            self._inverse = self._preconditioning.inverse(system, diagonal=self._diagonal)
        levelled = _ErrorEstimate(error)
        until = StoppingRule(_MOST_ITERATIONS, 1e-9, lambda now: levelled(now) or self.wants_stop())
        state = cg(system, self._inverse, until)
        image = self.matrix.forward(state.step) if state.image is None else state.image
        found = Solution(x + state.step, residual + image)
        is_slow = state.iterations >= _MOST_ITERATIONS
        if is_slow and self._may_factor and not self._preconditioning.is_factored:
            self._preconditioning.is_factored, self._inverse = True, None
            return self.improved(found, error, c)
        return found

    def fitted(
        self, data: Array, models: Array, seen: Array | None, tol: float, single: bool = False
    ) -> tuple[Array, Array]:
        """The minimisers for b = `data` on each column's `seen` rows, and their ‖Ax − b‖².

        They start from `models`, and share each pass. It takes Jacobi's preconditioner from the
        `squares` of `set`, and stops when iterations gain less than `tol` of the objective.
        With `single`, the passes for several are in float32.
        """
        assert self._diagonal is not None and self._weights is None and self.roughness is None
        matrix, comm, damping = self.matrix, self.matrix.comm, self.damping[:, None]

        def normal_product(vectors: Array) -> Array:
            if seen is None:
                return matrix.sweep(vectors).adjoint
            images = matrix.forward(vectors.astype(np.float32) if single else vectors)
            images *= seen
            return matrix.adjoint(images)

        residuals = data[:, None] - matrix.forward(models)
        residuals *= True if seen is None else seen
        descent, models = matrix.adjoint(residuals) - damping * models, models.copy()
        value = comm.sum(column_dots(residuals, residuals)) + column_dots(models, damping * models)
        inverse = 1 / self._diagonal[:, None]
        direction = inverse * descent
        product, quiet = column_dots(descent, direction), 0
        for _ in range(100 + 10 * min(matrix.shape)):
            image = normal_product(direction) + damping * direction
            step = ratios(product, column_dots(direction, image))
            models += step * direction
            descent -= step * image
            value -= (gain := step * product)
            gaining, stop = comm.max(
                [float((gain > tol * np.abs(value)).any()), float(self.wants_stop())]
            )
            if stop:
                raise Stopped
            if (quiet := 0 if gaining else quiet + 1) == 2:
                break
            scaled, earlier = inverse * descent, product
            product = column_dots(descent, scaled)
            direction = scaled + ratios(product, earlier) * direction
        return models, value - column_dots(models, damping * models)


class _ErrorEstimate:
    """Hestenes and Stiefel's estimate of CG's error: what the last few iterations gained."""

    def __init__(self, error: float) -> None:
        self._error, self._decreases = error, [0.0]

    def __call__(self, state: KrylovState) -> bool:
        self._decreases[state.iterations :] = [state.decrease]
        if len(self._decreases) <= _DELAY:
            return False
        return 2 * (state.decrease - self._decreases[-1 - _DELAY]) <= self._error
