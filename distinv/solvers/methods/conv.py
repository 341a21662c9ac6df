"""CONV-CG: nonlinear conjugate gradients on the objective smoothed by a Gaussian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distinv.arrays import Array
from distinv.krylov.cg import cg
from distinv.krylov.preconditioners import Preconditioning
from distinv.krylov.system import StoppingRule
from distinv.objective import thresholds
from distinv.objective.objective import Objective
from distinv.objective.smoothing import SMOOTH_ABSOLUTES
from distinv.solvers.method import FIRST_ORDER_TOL, Feature, Method
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.descent import Descent
from distinv.solvers.steps.first_order import Gradient, descend
from distinv.solvers.steps.products import Products
from distinv.solvers.steps.reweighting import newton_model
from distinv.solvers.steps.search import LINE_SEARCHES
from distinv.watch import State

_NEWTON_STOP = StoppingRule(max_iter=25, reduction=0.03)


def _polak_ribiere(run: Descent) -> Callable[[Gradient], Array]:
    last: Gradient | None = None
    heading = np.zeros(run.objective.size)

    def choose(gradient: Gradient) -> Array:
        nonlocal last, heading
        beta = 0.0
        if last is not None and not gradient.is_fresh and last.plain @ last.scaled > 0:
            beta = max(
                gradient.scaled @ (gradient.plain - last.plain) / (last.plain @ last.scaled), 0.0
            )
        downhill = beta * (gradient.plain @ heading) < gradient.plain @ gradient.scaled
        last, heading = (
            gradient,
            run.objective.broadcast(beta * downhill) * heading - gradient.scaled,
        )
        return heading

    return choose


def _steepest(_: Descent) -> Callable[[Gradient], Array]:
    return lambda gradient: -gradient.scaled


def _newton(run: Descent) -> Callable[[Gradient], Array]:
    """Some steps of linear CG on the Hessian, which is floored where its curvature vanishes."""

    def choose(_: Gradient) -> Array:
        system = newton_model(run.smooth, run.point, least_weight=0.03).system
        return cg(system, Preconditioning().inverse(system), _NEWTON_STOP).step

    return choose


DIRECTIONS = {"polak-ribiere": _polak_ribiere, "steepest": _steepest, "newton": _newton}


def _by_optimality(objective: Objective, z: Array, residual: Array) -> Array:
    """Zero where the misfit pulls by no more than λ."""
    pull = objective.matrix.adjoint(objective.misfit.slope(residual))
    return np.where(np.abs(pull) <= objective.lam, 0.0, z)


SHRINKS: dict[str, Callable[[Objective, Array, Array], Array]] = {
    "soft": lambda objective, z, _: thresholds.soft(z, objective.lam / 2),
    "hard": lambda objective, z, _: thresholds.hard(z, objective.lam / 2),
    "optimality": _by_optimality,
}

WIDTH_RULES: dict[str, Callable[[Descent], Callable[[Array], bool] | None]] = {
    "gap": lambda run: None,
    "geometric": lambda run: lambda _: run.narrow(0.8),
    "step": lambda run: (
        lambda change: run.narrow_to(
            0.8 * np.linalg.norm(change) / (np.linalg.norm(run.point.z) or 1.0), 0.0
        )
    ),
}


@dataclass(eq=False)
class Conv(Method):
    """Minimise F with each |t| convolved with a Gaussian of width σ, as σ falls. Collective.

    The defaults reach the minimiser of F. `shrink`, and the width rules other than "gap", are the
    published ones: they give a sparse model in a few iterations, and then stall.
    """

    direction: str = "polak-ribiere"
    smooth_abs: str = "gaussian"
    line_search: str = "newton"
    width_rule: str = "gap"
    shrink: str | None = None

    name = "conv"
    refuses = (Feature.BOUNDS,)
    options: ClassVar = {
        "direction": DIRECTIONS,
        "smooth_abs": SMOOTH_ABSOLUTES,
        "line_search": LINE_SEARCHES,
        "width_rule": WIDTH_RULES,
        "shrink": SHRINKS,
    }
    tol = FIRST_ORDER_TOL

    def minimise(
        self, objective: Objective, start: Array, saved: State, monitor: Monitor
    ) -> Outcome:
        run = Descent(objective, start, saved, monitor, self.smooth_abs, patience=3000)
        choose, search = DIRECTIONS[self.direction](run), LINE_SEARCHES[self.line_search]
        # The published rules change the objective at every step, which hides any drift.
        is_steady = self.width_rule == "gap" and self.shrink is None
        products = Products(run, half_precision=is_steady and objective.is_regularized)

        def step(gradient: Gradient) -> None:
            line = products.direction(choose(gradient))
            run.move(line, search(run.smooth, run.point, line))
            if self.shrink is not None:
                run.jump(SHRINKS[self.shrink](objective, run.point.z, run.point.residual))

        return descend(run, step, WIDTH_RULES[self.width_rule](run), products)
