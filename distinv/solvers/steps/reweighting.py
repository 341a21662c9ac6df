"""The least-squares system whose solution is the next step on a smoothed objective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.krylov.system import KrylovState, ModelRows, System
from distinv.objective.norm import Norm
from distinv.objective.objective import Objective, Point
from distinv.solvers.steps.barrier import Barrier

_STEP_TO_LIMIT = 0.8
_NEGLIGIBLE = 0.05  # of the classic weight


class Slopes(NamedTuple):
    """Estimates of ρ′ and ψ′ at the optimum: the dual variables."""

    misfit: Array
    penalty: Array


class DualEstimate:
    """The dual variables, which move each weight from the classic one towards Newton's."""

    def __init__(self, objective: Objective) -> None:
        self._norms = objective.misfit, objective.penalty
        self.slopes = Slopes(np.zeros(1), np.zeros(1))
        self.least_weight = 0.1
        """The smallest fraction of the classic weight, adapted as Levenberg's damping is."""

    def update(self, slopes: Slopes, reach: float) -> None:
        """Take the last system's slopes, given what fraction of its step could be used."""
        self.slopes = Slopes(*map(self._inside, self._norms, self.slopes, slopes))
        if reach < 0.5:
            self.least_weight = min(3 * self.least_weight, 1.0)
        elif reach > 0.8:
            self.least_weight = max(self.least_weight / 3, 1e-10)

    def _inside(self, norm: Norm, old: Array, new: Array) -> Array:
        """As in an interior-point method, go only part of the way to the slope's limit."""
        if norm.is_quadratic:
            return new
        if norm.is_coupled:
            return old + _STEP_TO_LIMIT * (norm.nearest_dual(new) - old)
        limit = _STEP_TO_LIMIT * norm.slope_limit if norm.is_convex else np.inf
        return np.clip(new, (1 - _STEP_TO_LIMIT) * old - limit, (1 - _STEP_TO_LIMIT) * old + limit)


def _weights(norm: Norm, t: Array, dual: Array | None, least: float) -> tuple[Array, Array]:
    """The slope, and a weight between the classic ρ′(t)/t and Newton's ρ″(t).

    The classic weight is safe but converges linearly. Linearising y = w(t)·t in both t and y gives
    w + (y/ρ′)(ρ″ − w) instead: classic for y = 0, and Newton's once y has settled on ρ′.
    """
    slope, curvature = norm.derivatives(t)
    if norm.is_quadratic:
        return slope, curvature
    zero = t == 0
    classic = np.where(zero, curvature, slope / np.where(zero, 1.0, t))
    classic = np.maximum(classic, 1e-14 * classic.max(initial=0.0))
    if dual is None:
        return slope, classic
    agreement = np.clip(dual / np.where(slope == 0, np.inf, slope), 0.0, 1.0)
    return slope, np.maximum(
        classic + agreement * (np.maximum(curvature, 0.0) - classic), least * classic
    )


def _without_outliers(norm: Norm, t: Array, weights: Array) -> Array:
    """Newton's weight of zero for those that have nearly reached it, so that passes skip them."""
    return weights * ((weights >= _NEGLIGIBLE * norm.weight(t)) | (norm.curvature(t) != 0))


def step_system(
    objective: Objective,
    point: Point,
    misfit: tuple[Array, Array],
    penalty: tuple[Array, Array],
    rows: Sequence[ModelRows] = (),
    barrier: Barrier | None = None,
    adjoint: Array | None = None,
) -> System:
    """F's quadratic model at `point`, given the curvature and slope of two terms. Collective.

    `misfit` has them for each datum, and `penalty` for each cell, with any `rows` beside.
    """
    diagonal, slope = objective.merged(penalty[0], 2.0), objective.merged(penalty[1], 2 * point.z)
    rows = [*objective.rough_rows(point.rough, np.sqrt(2)), *rows]
    if barrier is not None:
        curvature, force = barrier.model(point.z, objective.barrier)
        diagonal, slope = diagonal + curvature, slope + force
    known = objective.regularization.preconditioning
    return System(objective.matrix, *misfit, diagonal, slope, list(rows), adjoint=adjoint, **known)


class Reweighted:
    """A quadratic model of `smooth` at `point`: the classic one without `duals`. Collective.

    `squares` is the diagonal of the misfit's Hessian, where that never changes. `adjoint` is Aᵀ
    times the misfit's slope, if that is known. With `may_drop`, some weights may be zero.
    """

    def __init__(
        self,
        smooth: Objective,
        point: Point,
        duals: DualEstimate | None,
        barrier: Barrier | None = None,
        squares: Array | None = None,
        adjoint: Array | None = None,
        may_drop: bool = False,
    ) -> None:
        self._smooth = smooth
        dual, least = (duals.slopes, duals.least_weight) if duals else (None, 1.0)
        lam, penalty, t = smooth.lam, smooth.penalty, point.penalised
        slope, weights = _weights(smooth.misfit, point.residual, dual and dual.misfit, least)
        if may_drop and least <= _NEGLIGIBLE:
            weights = _without_outliers(smooth.misfit, point.residual, weights)
        rows = []
        if penalty.is_coupled:
            along = np.zeros(t.size) if dual is None else (1 - least) * dual.penalty
            self._slope = penalty.slope(t)
            self._root, inverse = (penalty.hessian_root(t, along, power) for power in (0.5, -0.5))
        else:
            self._slope, self._weights = _weights(penalty, t, dual and dual.penalty, least)
        if smooth.differences is None:
            diagonal, diagonal_slope = lam * self._weights, lam * self._slope
        else:
            if not penalty.is_coupled:
                self._root, inverse = (sparse.diags_array(self._weights**p) for p in (0.5, -0.5))
            operator = sparse.csr_array(np.sqrt(lam) * (self._root @ smooth.differences))
            rows.append(ModelRows(operator, np.sqrt(lam) * (inverse @ self._slope)))
            diagonal = diagonal_slope = np.zeros(smooth.size)[smooth.cells]
        model = diagonal, diagonal_slope
        self.system = step_system(smooth, point, (weights, slope), model, rows, barrier, adjoint)
        self.system.data_squares = squares

    def adjoint_after(self, state: KrylovState, slopes: Slopes) -> Array | None:
        """Aᵀ times the misfit's `slopes_after`, where that takes no pass. Collective.

        They must need no clipping, and the sum must not be far smaller than its terms.
        """
        system, comm = self.system, self._smooth.comm
        if state.image is None or state.back is None or not self._smooth.misfit.is_quadratic:
            return None
        before, after = comm.sum([part @ part for part in (system.slope, slopes.misfit)])
        return system.data_gradient + state.back if before <= 4 * after else None

    def slopes_after(self, step: Point) -> Slopes:
        """The model's slopes after the full step. They balance as well as the system was solved."""
        if self._smooth.differences is None:
            change = self._weights * step.penalised
        else:
            change = self._root @ (self._root @ step.penalised)
        system = self.system
        return Slopes(system.slope + system.weights * step.residual, self._slope + change)


def newton_model(
    smooth: Objective, point: Point, least_weight: float, adjoint: Array | None = None
) -> Reweighted:
    """Newton's model, with weights no less than that fraction of the classic. Collective."""
    duals = DualEstimate(smooth)
    duals.slopes = Slopes(
        smooth.misfit.slope(point.residual), smooth.penalty.slope(point.penalised)
    )
    duals.least_weight = least_weight
    return Reweighted(smooth, point, duals, adjoint=adjoint)


def free_unknowns(objective: Objective, point: Point, system: System) -> Array | None:
    """All but those that the gradient presses against a bound."""
    if objective.bounds is None:
        return None
    lower, upper = objective.bounds
    free = np.where(system.gradient > 0, point.z > lower, point.z < upper)
    return objective.comm.broadcast_in_place(free)
