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
from distinv.solvers.steps.landweber import Landweber
from distinv.solvers.stop_reason import StopReason
from distinv.watch import State

_GAP_EVERY = 10
_SWEEP_ITERATIONS = 200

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
        certificate.exists &= exact
        iteration.may_lengthen &= exact
        settled = StopReason.STATIONARY if objective.is_convex else StopReason.LOCAL_MINIMUM
        settled = settled if exact else StopReason.FIXED_POINT
        floor = monitor.tol * objective.comm.sum(objective.misfit.total(objective.data))
        count, progress = int(saved.get("count", 0)), np.inf
        while True:
            z, value = iteration.point.z, objective.value(iteration.point)
            if count % _GAP_EVERY == 0:
                iteration.offer(certificate)
            opinion = monitor.observe(z, value, certificate.gap(value), count=count)
            sweeping = self.shrink == "sweep" and count <= _SWEEP_ITERATIONS
            if not (certificate.exists or sweeping) and progress <= 1e-8 * monitor.tol * max(
                value, floor
            ):
                opinion = settled
            if reason := monitor.agree(opinion, z=z, count=count):
                return Outcome(z, certificate.proven, reason)
            progress = iteration.step(lambda t, length: threshold(t, objective.lam * length, count))  # noqa: B023
            count += 1
