"""Damped and smoothed least squares, by one run of a Krylov solver."""

import numpy as np

from distinv.arrays import Array
from distinv.objective.duality import relative_gap
from distinv.objective.objective import Objective, Point
from distinv.solvers.krylov.lsqr import lsqr
from distinv.solvers.krylov.preconditioners import (
    cheap_inverse,
    cholesky_cost,
    cholesky_inverse,
    diagonal_inverse,
)
from distinv.solvers.krylov.system import (
    Goal,
    InnerSolver,
    Krylov,
    ModelRows,
    Preconditioner,
    System,
)
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.stop_reason import StopReason
from distinv.watch import State


def least_squares(
    objective: Objective,
    start: Array,
    saved: State,
    monitor: Monitor,
    *,
    inner: InnerSolver = lsqr,
    precondition: bool = True,
) -> Outcome:
    """Minimise ‖Az − b‖² + λ‖z‖² + ‖Rz‖². Collective.

    F exceeds its least value by at most ‖∇F‖²/4λ. The recurrences say when that should be small
    enough; a residual computed afresh has the last word, and the run goes on if it disagrees.
    With no damping or smoothing, the answer is the least-squares solution nearest the start.
    """
    run = _Run(objective, monitor)
    z, legs, best, factored = start, 0, np.inf, False
    # A preconditioner would pick another point of a null space.
    precondition = precondition and (objective.lam > 0 or objective.roughness is not None)
    while True:
        system = run.restart(objective.at(z))
        if legs == 0:
            diagonal = system.hessian_diagonal()
            inverse = diagonal_inverse(
                diagonal if precondition else np.full(z.size, diagonal.mean())
            )
            run.metric = inverse
        gap = run.gap(run.value, system.gradient)
        opinion = (
            monitor.observe(z, run.value, gap) if legs == 0 else monitor.revise(run.value, gap)
        )
        error = objective.agreed(system.gradient @ run.metric(system.gradient))
        if run.is_stationary(run.value, system.gradient):
            opinion = StopReason.STATIONARY
        elif run.claimed and error > best / 2:
            opinion = opinion or StopReason.STALLED
        if reason := monitor.agree(opinion or run.opinion, z=z):
            return Outcome(z, run.bound(run.value, system.gradient), reason)
        best = error if run.claimed else best

        # A cheap preconditioner gets as long as the factorization would take, where that fits.
        budget = cholesky_cost(system) if precondition and not factored else np.inf
        if legs and budget < np.inf:
            inverse, factored, budget = cholesky_inverse(system), True, np.inf
        elif precondition and not legs:
            inverse = cheap_inverse(system, diagonal, local=_is_lightly_damped(objective, diagonal))
        most = int(min(2 * budget, monitor.max_iter + 1 - monitor.observed)) + 1
        state = inner(system, inverse, Goal(most, 0.0, run.done))
        if objective.comm.any(state.failure):
            monitor.watch.warn(f"the inner solver failed: {state.failure}")
            return Outcome(z, run.bound(run.value, system.gradient), StopReason.INNER_FAILED)
        run.finish(state, most)
        z, legs = run.point.z + state.step, legs + 1


def _is_lightly_damped(objective: Objective, diagonal: Array) -> bool:
    """Where damping outweighs the rest of the diagonal, a run is too short to repay any set-up."""
    return objective.agreed(diagonal.mean()) > 2 * objective.lam


class _Run:
    """Judges iterates, and relays those of the Krylov solver to the monitor."""

    point: Point
    value: float
    metric: Preconditioner

    def __init__(self, objective: Objective, monitor: Monitor) -> None:
        self._objective, self._monitor = objective, monitor
        self._data_energy = objective.comm.dot(objective.data, objective.data)
        self.opinion: StopReason | None = None
        self.claimed = False
        """Whether the last leg ended because its recurrences saw convergence."""

    def restart(self, point: Point) -> System:
        """The system for the step from `point`. Its q is half of the change in F."""
        objective = self._objective
        self.point, self.value, self._seen = point, objective.value(point), 0
        rows = [] if objective.roughness is None else [ModelRows(objective.roughness, point.rough)]
        damping = np.full(objective.size, objective.lam)
        return System(objective.matrix, None, point.residual, damping, damping * point.z, rows)

    def bound(self, value: float, gradient: Array) -> float | None:
        lam = self._objective.lam
        return max(value - float(gradient @ gradient) / lam, 0.0) if lam > 0 else None

    def gap(self, value: float, gradient: Array) -> float | None:
        return relative_gap(value, self.bound(value, gradient))

    def is_stationary(self, value: float, gradient: Array) -> bool:
        """Without a bound, LSQR's own test: ‖Aᵀr‖ ≤ 0.001·√tol·‖A‖‖r‖, for columns of unit size."""
        if self._objective.lam > 0:
            return False
        allowed = 1e-6 * self._monitor.tol * max(value, 1e-8 * self._data_energy)
        return bool(gradient @ self.metric(gradient) <= allowed)

    def done(self, state: Krylov) -> bool:
        if state.iterations == self._seen:
            return bool(self._monitor.interruption())
        self._monitor.skip(state.iterations - self._seen - 1)  # PETSc shows only its last
        self._seen = state.iterations
        value = max(self.value - 2 * state.decrease, 1e-15 * self.value)
        # The margin spares a restart when the true residual is a little worse.
        gap = self.gap(value / 1.02, state.gradient)
        opinion = self._monitor.observe(self.point.z + state.step, value, gap)
        self.opinion = None if opinion == StopReason.GAP else opinion
        exhausted = state.energy < 1e-33 * self.value
        return opinion is not None or exhausted or self.is_stationary(value / 1.02, state.gradient)

    def finish(self, state: Krylov, most: int) -> None:
        self.done(state)
        self.opinion = self.opinion or self._monitor.interruption()
        self.claimed = state.iterations < most and not self._objective.comm.any(self.opinion)
