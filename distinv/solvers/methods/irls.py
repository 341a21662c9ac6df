"""IRLS-CG: iteratively reweighted least squares with a Krylov inner solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from distinv.arrays import Array
from distinv.krylov.inner import INNER_OPTIONS, inner_solver
from distinv.krylov.preconditioners import Preconditioning
from distinv.krylov.system import KrylovState, StoppingRule, System
from distinv.objective.objective import Objective, Point
from distinv.solvers.method import Feature, Method
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.descent import Descent
from distinv.solvers.steps.reweighting import DualEstimate, Reweighted, free_unknowns
from distinv.solvers.steps.search import newton_search, span_search
from distinv.solvers.steps.widths import Widths
from distinv.solvers.stop_reason import StopReason
from distinv.watch import State

# Steps are cut off at the bounds, which is quickest while it works. After this many that it spoilt,
# or this many in all, a barrier takes over.
_MOST_SPOILT, _MOST_PROJECTED = 3, 40
_REDUCTION = 0.15  # of the gradient, by an inner solve
_MARGIN = 0.6  # on the reduction that would just close the gap


@dataclass(eq=False)
class Irls(Method):
    """Minimise F with each |t| replaced by √(t² + ε²), as ε falls to what the tolerance needs.

    Collective. Each iteration solves a weighted least-squares problem roughly, and then searches
    the plane of that step and the one before.
    """

    inner: str = "cg"
    petsc_options: str | None = None
    inner_steps: int | None = None
    width_rule: str = "gap"
    reweighting: str = "newton"

    name = "irls"
    refuses = (Feature.ROOTED,)
    options: ClassVar = {
        **INNER_OPTIONS,
        "inner_steps": int,
        "width_rule": ("gap", "step", "surrogate"),
        "reweighting": ("newton", "classic"),
    }
    max_iter = 1000

    def __post_init__(self) -> None:
        self._solve = inner_solver(self.inner, self.petsc_options, self.comm)
        self._preconditioning = Preconditioning()
        self._left: tuple[Objective, Widths] | None = None

    def minimise(
        self, objective: Objective, start: Array, saved: State, monitor: Monitor
    ) -> Outcome:
        if self._left is not None and self._left[0] is objective:  # `auto` has come back
            saved = {**self._left[1].state, **saved}
        run = Descent(objective, start, saved, monitor, "hyperbola", patience=60)
        run.solves_for_proof, self._left = False, (objective, run.widths)
        duals, rule = DualEstimate(objective), WIDTH_RULES[self.width_rule](run)
        self._preconditioning.reset(stiff="" if objective.differences is None else "model rows")
        self._spent = self._last = spoilt = 0
        previous: list[Point] = []
        squares = 2 * objective.column_squares if objective.misfit.is_quadratic else None
        is_smooth, pull = _is_smooth(objective), None
        may_drop = is_smooth and self.inner == "cg"
        while not (reason := run.stop_reason()):
            smooth, point, barrier = run.smooth, run.point, run.barrier
            known = duals if self.reweighting == "newton" else None
            model = Reweighted(smooth, point, known, barrier, squares, pull, may_drop)
            free = barrier.free if barrier else free_unknowns(objective, point, model.system)
            state = self._step(model.system, free, run, is_smooth)
            if objective.comm.any(state.failure):
                monitor.watch.warn(f"the inner solver failed: {state.failure}")
                return run.outcome(StopReason.INNER_FAILED)
            full = objective.direction(state.step, state.image)
            slopes = model.slopes_after(full)
            reaction = barrier.update(point.z, full.z, smooth.barrier) if barrier else None
            if not is_smooth:
                adjoint = model.adjoint_after(state, slopes)
                ahead = point.moved(full, 1.0)
                run.certificate.offer(ahead, slopes.misfit, adjoint, slopes.penalty, reaction)
            if barrier:
                longest = objective.broadcast(barrier.longest(point.z, full.z))
                step = full.scaled(newton_search(smooth, point, full, longest=longest))
            elif objective.bounds is not None:
                step = _projected_step(smooth, point, full.z)
            else:
                step = span_search(smooth, point, [full, *previous], rounds=3)
            previous = run.take(step)
            if is_smooth:
                slope = objective.misfit.slope(run.point.residual)
                run.certificate.offer(run.point, slope, pull := objective.matrix.adjoint(slope))
            reach = objective.broadcast(np.linalg.norm(step.z) / (np.linalg.norm(full.z) or 1.0))
            duals.update(slopes, reach)
            # A rough inner solve sees only part of what is left to gain.
            rule(step, 3 * objective.broadcast(state.decrease))
            if objective.bounds is not None and objective.is_convex and not barrier:
                spoilt += reach < 0.5
                is_open = run.value - run.certificate.bound > monitor.tol * run.value
                if is_open and (spoilt >= _MOST_SPOILT or monitor.observed > _MOST_PROJECTED):
                    run.start_barrier(model.system.hessian_diagonal())
        return run.outcome(reason)

    def _step(
        self, system: System, free: Array | None, run: Descent, is_smooth: bool
    ) -> KrylovState:
        """Run the inner solver, with an effort that grows with the difficulty."""
        steps = self.inner_steps
        self._preconditioning.escalate(system, self._last, factor=steps is None)
        reduction = run.accuracy_for_proof or _REDUCTION
        if is_smooth and (gap := run.certificate.gap(run.value)):
            enough = _MARGIN * np.sqrt(run.monitor.tol / gap)
            reduction = min(enough, 0.5) if enough > _REDUCTION / 3 else reduction
        until = StoppingRule(steps) if steps else StoppingRule(50 + self._spent // 5, reduction)
        until = until._replace(done=lambda _: bool(run.monitor.interruption()))
        state = self._solve(system, self._preconditioning.inverse(system, free), until)
        self._last = state.iterations
        self._spent += state.iterations
        return state


def _is_smooth(objective: Objective) -> bool:
    """Whether the gap of a robust fit is the square of its gradient, which the next step needs."""
    misfit = objective.misfit
    is_robust = misfit.is_convex and not (misfit.is_quadratic or misfit.needs_smoothing)
    is_damped = objective.penalty.is_quadratic and objective.lam > 0
    return is_robust and is_damped and objective.bounds is None and objective.differences is None


def _projected_step(smooth: Objective, point: Point, step: Array) -> Point:
    """The step cut off at the bounds, shortened until the cutting no longer spoils it."""
    for _ in range(40):
        line = smooth.direction(smooth.feasible(point.z + step) - point.z)
        length = newton_search(smooth, point, line, longest=1.0)
        if length > 0.5 or not smooth.broadcast(float((line.z != step).any() and line.z.any())):
            break
        step = step / 2
    return line.scaled(length)


WidthRule = Callable[[Point, float], Any]
"""Told each step, and how much of the smoothed problem was unsolved before it."""


def _gap_rule(run: Descent) -> WidthRule:
    """Narrow ε whenever its bias is the larger part of the error."""
    return lambda _, unsolved: run.settle(unsolved)


def _step_rule(run: Descent) -> WidthRule:
    """ε ← min(ε, ‖Δx‖), both relative to the model, and by no more than half at a time."""

    def rule(step: Point, unsolved: float) -> None:
        run.settle(unsolved, None)
        change = np.linalg.norm(step.z) / (np.linalg.norm(run.point.z) or 1.0)
        run.narrow_to(float(change), unsolved)

    return rule


def _surrogate_rule(run: Descent) -> WidthRule:
    """ε ← min(ε, |ΔG|^(γ/2) + αⁿ) with G, the smoothed objective, relative to itself."""
    last, count = np.inf, 0
    # Convergence is proved for γ < 2/(4 − p²), which is at least 2/3 for p ≥ 1.
    gamma, alpha = 0.66, 0.5

    def rule(_: Point, unsolved: float) -> None:
        nonlocal last, count
        run.settle(unsolved, None)
        surrogate, count = run.smooth.value(run.point), count + 1
        run.narrow_to(abs(1 - last / (surrogate or 1.0)) ** (gamma / 2) + alpha**count, unsolved)
        last = run.smooth.value(run.point)

    return rule


WIDTH_RULES = {"gap": _gap_rule, "step": _step_rule, "surrogate": _surrogate_rule}
