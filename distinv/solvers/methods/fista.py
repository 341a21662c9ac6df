"""FISTA: gradient steps on the misfit, each followed by the penalty's threshold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from distinv.arrays import Array
from distinv.objective import thresholds
from distinv.objective.duality import Certificate
from distinv.objective.objective import Objective
from distinv.solvers.method import NOT_PROXIMAL, Method
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.dual_repair import balance_dual
from distinv.solvers.steps.landweber import Landweber
from distinv.solvers.stop_reason import StopReason
from distinv.watch import State

_GAP_EVERY = 10
_SWEEP_ITERATIONS = 200
_PATIENCE = 5000

Shrink = Callable[[Array, Any, int], Array]
"""Takes the point after the gradient step, λ times the step length, and the iteration's number."""


def _shrinks(objective: Objective) -> dict[str | None, Shrink]:
    power = getattr(objective.penalty, "power", 1.0)
    return {
        None: lambda t, level, _: objective.penalty.prox(t, level) if objective.lam else t,
        "soft": lambda t, level, _: thresholds.soft(t, level),
        "hard": lambda t, level, _: thresholds.hard(t, level),
        "firm": lambda t, level, _: thresholds.firm(t, level),
        "p": lambda t, level, _: thresholds.p_threshold(t, level, power),
        "sweep": lambda t, level, count: thresholds.firm(t, level, count / _SWEEP_ITERATIONS),
    }


SHRINKS = ("soft", "hard", "firm", "p", "sweep")


@dataclass(eq=False)
class Fista(Method):
    """Minimise F for a misfit of bounded curvature; without momentum, this is ISTA. Collective.

    By default the threshold is the penalty's exact proximal map. Any other `shrink`, but for "soft"
    at penalty 1, leads to a fixed point that need not minimise F.
    """

    momentum: bool = True
    restart: bool = True
    precondition: bool = False
    shrink: str | None = None

    name = "fista"
    refuses = NOT_PROXIMAL
    options: ClassVar[Mapping[str, Any]] = {"restart": bool, "shrink": SHRINKS}

    def minimise(
        self, objective: Objective, start: Array, saved: State, monitor: Monitor
    ) -> Outcome:
        iteration = Landweber(objective, start, self.momentum, self.restart, self.precondition)
        certificate, threshold = Certificate(objective), _shrinks(objective)[self.shrink]
        exact = self.shrink is None or (
            self.shrink in ("soft", "p") and objective.penalty.is_convex
        )
        iteration.may_lengthen &= exact
        count, progress, next_proof = int(saved.get("count", 0)), np.inf, 0.0
        while True:
            point, value = iteration.point, objective.value(iteration.point)
            if count % _GAP_EVERY == 0 and exact:
                iteration.offer(certificate)
            gap = certificate.gap(value) if exact else None
            opinion = monitor.observe(point.z, value, gap, count=count)
            sweeping = self.shrink == "sweep" and count <= _SWEEP_ITERATIONS
            if progress <= 1e-8 * monitor.tol * value or count % _PATIENCE == _PATIENCE - 1:
                opinion = opinion or monitor.stall(_PATIENCE, objective.rounding(point))
            if gap is None and not sweeping and progress <= 1e-8 * monitor.tol * value:
                if not (exact and objective.is_convex):
                    opinion = StopReason.LOCAL_MINIMUM if exact else StopReason.FIXED_POINT
                elif count >= next_proof:
                    balance_dual(objective, point, certificate, count + 10)
                    next_proof = 1.5 * count
                    if certificate.is_within(point, value, monitor.tol):
                        opinion = StopReason.STATIONARY
            if reason := monitor.agree(opinion, z=point.z, count=count):
                return Outcome(point.z, None if gap is None else certificate.bound, reason)
            progress = iteration.step(lambda t, length: threshold(t, objective.lam * length, count))  # noqa: B023
            count += 1
