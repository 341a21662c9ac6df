"""Lower bounds on the least F, which certify how close a model is.

By Fenchel's inequality, any y and q give, for every z,

    F(z) ≥ −Σρ*(y) − b·y − ‖q‖²/4 − max over z′ of (v·z′ − λΣψ(W z′)),    v = −Aᵀy − Rᵀq.

Solvers offer their weighted residual as y. It is scaled until the conjugates are finite.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.objective.objective import Objective, Point

_ROUNDING = 8 * np.finfo(float).eps
_MOST_REGIONS = 64


def relative_gap(value: float, bound: float | None) -> float | None:
    """(F − bound)/F, or None where there is no bound."""
    if bound is None:
        return None
    return float(max(1 - bound / value, 0.0) + _ROUNDING) if value != 0 else 0.0


class _Dual(NamedTuple):
    y: Array
    rough: Array
    """q/2."""
    pull: Array
    """The argument of the penalty's conjugate, times λ."""
    bound_term: float = 0.0
    """What the bounds add to that conjugate, where they are not part of it."""


class Certificate:
    """The best lower bound so far. `offer` is collective."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self.bound = 0.0
        self.dual: Array | None = None
        """This rank's rows of the y that gave the bound."""
        bounds, differences = objective.bounds, objective.differences
        if differences is not None:
            confined = objective.lam > 0 and differences.regions.max() < _MOST_REGIONS
        else:
            confined = objective.lam > 0 or (bounds is not None and bool(np.isfinite(bounds).all()))
        self.exists = objective.is_convex and confined

    @property
    def proven(self) -> float | None:
        return self.bound if self.exists else None

    def gap(self, value: float) -> float | None:
        return relative_gap(value, self.proven)

    def offer(
        self, point: Point, y: Array, adjoint: Array | None = None, flow: Array | None = None
    ) -> None:
        """Try y, an estimate of ρ′ at the optimum, from near `point`.

        `adjoint` is Aᵀy if the caller has it, and y must then lie within the slope's limit or be
        content with scaling. `flow` estimates ψ′, which total variation needs.
        """
        if not self.exists:
            return
        objective = self._objective
        if adjoint is None:
            y = objective.misfit.nearest_dual(y)
            adjoint = objective.matrix.adjoint(y)
        dual = _Dual(y, point.rough, -adjoint - objective.smoothing_gradient(point))
        if objective.differences is not None:
            assert flow is not None
            dual = self._balanced(dual, point, objective.lam * objective.penalty.nearest_dual(flow))
        for scale in self._scales(dual, point):
            if (bound := self._bound_at(dual, scale)) > self.bound:
                self.bound, self.dual = bound, scale * dual.y

    def _scales(self, dual: _Dual, point: Point) -> list[float]:
        """The largest feasible scale; and for a steep conjugate, the one that keeps it moderate."""
        objective = self._objective
        excess = [objective.misfit.dual_excess(dual.y), 0.0]
        if objective.lam > 0:
            slope = self._unopposed(dual.pull) / objective.lam
            excess[0] = max(excess[0], objective.penalty.dual_excess(slope))
            if 1 < objective.penalty.growth < 1.5 and point.penalised.any():
                steepest = np.abs(objective.penalty.slope(point.penalised)).max()
                excess[1] = np.abs(slope).max() / steepest
        hard, soft = objective.comm.max(excess)
        scale = 1 / (hard * (1 + _ROUNDING)) if hard > 1 else 1.0
        return [scale, 1 / soft] if soft * scale > 1 else [scale]

    def _unopposed(self, pull: Array) -> Array:
        """The pull on the unknowns that no bound stops."""
        if self._objective.bounds is None or self._objective.differences is not None:
            return pull
        return pull * np.isinf(np.where(pull > 0, *self._objective.bounds[::-1]))

    def _bound_at(self, dual: _Dual, scale: float) -> float:
        objective = self._objective
        y = scale * dual.y
        with np.errstate(over="ignore", invalid="ignore"):
            data = objective.misfit.conjugate(y).sum() + objective.data @ y
            model = self._penalty_conjugate(scale * dual.pull) + scale * dual.bound_term
        bound = -float(objective.reduce(data, model + scale**2 * (dual.rough @ dual.rough)))
        return bound if np.isfinite(bound) else 0.0

    def _penalty_conjugate(self, pull: Array) -> float:
        objective = self._objective
        lam, penalty = objective.lam, objective.penalty
        if objective.bounds is None or objective.differences is not None:
            return lam * float(penalty.conjugate(pull / lam).sum())
        best = penalty.inverse_slope(pull / lam) if lam > 0 else np.copysign(np.inf, pull)
        best = objective.feasible(best)
        return float(pull @ best) - lam * penalty.total(best)

    def _balanced(self, dual: _Dual, point: Point, flow: Array) -> _Dual:
        """Correct y and the flow until Wᵀflow, with the bounds' reaction, is exactly the pull."""
        objective, differences = self._objective, self._objective.differences
        assert differences is not None
        excess = dual.pull - differences.matrix.T @ flow
        bound_term = 0.0
        if objective.bounds is not None:
            lower, upper = objective.bounds
            held = np.where(excess > 0, point.z >= upper, point.z <= lower)
            bound_term = float(excess[held] @ point.z[held])
            excess = excess * ~held
        images, returns, inverse = self._region_responses
        totals = np.bincount(differences.regions, excess)
        amounts = inverse @ totals
        excess = excess - returns @ amounts
        left = np.abs(np.bincount(differences.regions, excess)).max()
        unbalanced = left > 1e-9 * (np.abs(dual.pull).sum() + np.abs(flow).sum())
        flow = flow + differences.least_flow(excess)
        return _Dual(
            dual.y + images @ amounts, dual.rough, flow, np.inf if unbalanced else bound_term
        )

    @cached_property
    def _region_responses(self) -> tuple[Array, Array, Array]:
        """A N, AᵀA N and (NᵀAᵀA N)⁺, where N holds the constants that W cannot see."""
        matrix, differences = self._objective.matrix, self._objective.differences
        assert differences is not None
        constants = (differences.regions[:, None] == np.unique(differences.regions)).astype(float)
        images = matrix.forward(constants)
        returns = matrix.adjoint(images)
        return images, returns, np.linalg.pinv(constants.T @ returns, hermitian=True)
