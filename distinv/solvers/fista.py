"""ISTA and FISTA: gradient steps on the misfit, each followed by the penalty's threshold."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.objective import thresholds
from distinv.objective.duality import Certificate
from distinv.objective.objective import Objective, Point
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.result import StopReason
from distinv.solvers.spectral_norm import largest_eigenvalue
from distinv.watch import State

_GAP_EVERY = 10
_SWEEP_ITERATIONS = 200

Shrink = Callable[[Array, float, int], Array]
"""Takes the point after the gradient step, λ times the step length, and the iteration's number."""


def _shrinks(objective: Objective) -> dict[str | None, Shrink]:
    power = getattr(objective.penalty, "power", 1.0)
    return {
        None: lambda t, level, _: objective.penalty.prox(t, level) if level > 0 else t,
        "soft": lambda t, level, _: thresholds.soft(t, level),
        "hard": lambda t, level, _: thresholds.hard(t, level),
        "firm": lambda t, level, _: thresholds.firm(t, level),
        "p": lambda t, level, _: thresholds.p_threshold(t, level ** (1 / (2 - power)), power),
        "sweep": lambda t, level, count: thresholds.firm(t, level, count / _SWEEP_ITERATIONS),
    }


SHRINKS = ("soft", "hard", "firm", "p", "sweep")


class Landweber:
    """Gradient steps on the smooth part of F, with momentum, backtracking and restart. Collective.

    For a quadratic misfit the gradient is linear in z, so it is extrapolated along with z and a
    step costs one pass.
    """

    class _State(NamedTuple):
        point: Point
        adjoint: Array | None
        """Aᵀρ′(r), where it comes for free."""

    def __init__(self, objective: Objective, z: Array, momentum: bool, restart: bool) -> None:
        self._objective, self._momentum, self._restart = objective, momentum, restart
        self._now = self._before = self._evaluate(z)
        self._t = 1.0
        steepest = float(objective.misfit.curvature(np.zeros(1))[0])

        def product(vector: Array) -> Array:
            image = steepest * objective.matrix.sweep(vector).adjoint
            return image + objective.smoothing_gradient(objective.direction(vector, vector))

        self.lipschitz = largest_eigenvalue(product, objective.size, objective.comm) or 1.0

    @property
    def point(self) -> Point:
        return self._now.point

    def _evaluate(self, z: Array) -> _State:
        objective = self._objective
        if not objective.misfit.is_quadratic:
            return self._State(objective.at(z), None)
        residual = objective.data.copy()
        adjoint = 2 * objective.matrix.sweep(z, residual, -1.0).adjoint
        return self._State(objective.direction(z, residual), adjoint)

    def offer(self, certificate: Certificate) -> None:
        slope = self._objective.misfit.slope(self.point.residual)
        certificate.offer(self.point, slope, self._now.adjoint)

    def step(self, finish: Callable[[Array, float], Array]) -> float:
        """Move to finish(z − length·gradient, length). Return L‖Δz‖², a measure of the progress."""
        objective, (point, adjoint), before = self._objective, self._now, self._before
        t = (1 + np.sqrt(1 + 4 * self._t**2)) / 2
        carry = (self._t - 1) / t if self._momentum else 0.0
        stride = point.moved(before.point, -1.0)
        self.ahead = ahead = point.moved(stride, carry)
        slope = objective.misfit.slope(ahead.residual)
        if adjoint is None or before.adjoint is None:
            adjoint = objective.matrix.adjoint(slope)
        else:
            adjoint = adjoint + carry * (adjoint - before.adjoint)
        gradient = adjoint + objective.smoothing_gradient(ahead)
        while True:
            new = self._evaluate(objective.feasible(finish(ahead.z - gradient / self.lipschitz, 1 / self.lipschitz)))
            change = new.point.moved(ahead, -1.0)
            bend = (objective.misfit.slope(new.point.residual) - slope) @ change.residual
            bend, size, scale, against = objective.reduce(
                [bend, 0.0, 0.0, 0.0],
                [2 * change.rough @ change.rough, change.z @ change.z, ahead.z @ ahead.z, change.z @ (point.z - new.point.z)],
            )
            # Below the second term, the bend is the rounding of the residual.
            if not bend > self.lipschitz * (size + 1e-26 * scale):
                break
            self.lipschitz = 1.05 * bend / size if size > 0 else 2 * self.lipschitz
        self._before, self._now = self._now, new
        self._t = 1.0 if self._restart and against > 0 else t
        return float(self.lipschitz * size)


def fista(
    objective: Objective,
    start: Array,
    saved: State,
    monitor: Monitor,
    *,
    momentum: bool = True,
    restart: bool = True,
    shrink: str | None = None,
) -> Outcome:
    """Minimise F for a misfit of bounded curvature; without momentum, this is ISTA. Collective.

    By default the threshold is the penalty's exact proximal map. Any other `shrink`, but for "soft"
    at penalty 1, leads to a fixed point that need not minimise F.
    """
    iteration = Landweber(objective, start, momentum, restart)
    certificate, threshold = Certificate(objective), _shrinks(objective)[shrink]
    exact = shrink is None or (shrink in ("soft", "p") and objective.penalty.is_convex)
    certificate.exists &= exact
    settled = StopReason.STATIONARY if objective.is_convex else StopReason.LOCAL_MINIMUM
    settled = settled if exact else StopReason.FIXED_POINT
    floor = monitor.tol * objective.comm.sum(objective.misfit.total(objective.data))
    count, progress = int(saved.get("count", 0)), np.inf
    while True:
        z, value = iteration.point.z, objective.value(iteration.point)
        if count % _GAP_EVERY == 0:
            iteration.offer(certificate)
        opinion = monitor.observe(z, value, certificate.gap(value), count=count)
        sweeping = shrink == "sweep" and count <= _SWEEP_ITERATIONS
        if not (certificate.exists or sweeping) and progress <= 1e-8 * monitor.tol * max(value, floor):
            opinion = settled
        if reason := monitor.agree(opinion, z=z, count=count):
            return Outcome(z, certificate.proven, reason)
        progress = iteration.step(lambda t, length: threshold(t, objective.lam * length, count))  # noqa: B023
        count += 1
