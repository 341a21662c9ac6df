"""Damped and smoothed least squares, by one run of a Krylov solver."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distinv.arrays import Array
from distinv.objective.duality import relative_gap
from distinv.objective.objective import Objective, Point
from distinv.solvers.krylov.inner import INNER_OPTIONS, inner_solver
from distinv.solvers.krylov.preconditioners import Preconditioning, diagonal_inverse
from distinv.solvers.krylov.system import (
    KrylovState,
    ModelRows,
    Preconditioner,
    StoppingRule,
    System,
)
from distinv.solvers.method import NOT_QUADRATIC, Method
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.stop_reason import StopReason
from distinv.watch import State


@dataclass(eq=False)
class KrylovMethod(Method):
    """Minimise ‖Az − b‖² + λ‖z‖² + ‖Rz‖². Collective.

    F exceeds its least value by at most ‖∇F‖²/4λ. The recurrences say when that should be small
    enough; a residual computed afresh has the last word, and the run goes on if it disagrees.
    With no damping or smoothing, the answer is the least-squares solution nearest the start.
    """

    inner: str = "lsqr"
    petsc_options: str | None = None
    precondition: bool = True

    refuses = NOT_QUADRATIC
    options: ClassVar = {**INNER_OPTIONS, "precondition": bool}
    tol = (1e-10, 1e-10)

    def __post_init__(self) -> None:
        self._solve = inner_solver(self.inner, self.petsc_options, self.comm)
        self._preconditioning = Preconditioning()

    def minimise(
        self, objective: Objective, start: Array, saved: State, monitor: Monitor
    ) -> Outcome:
        run = _ConvergenceTest(objective, monitor)
        z, restarts, best, choice = start, 0, np.inf, self._preconditioning
        # A preconditioner would pick another point of a null space.
        precondition = self.precondition and (objective.lam > 0 or objective.roughness is not None)
        while True:
            system = run.restart(objective.at(z))
            if restarts == 0:
                diagonal = system.hessian_diagonal()
                inverse = diagonal_inverse(
                    diagonal if precondition else np.full(z.size, diagonal.mean())
                )
                run.metric = inverse
            gap = run.gap(run.value, system.gradient)
            opinion = (
                monitor.observe(z, run.value, gap)
                if restarts == 0
                else monitor.revise(run.value, gap)
            )
            error = objective.agreed(system.gradient @ run.metric(system.gradient))
            if run.is_stationary(run.value, system.gradient):
                opinion = StopReason.STATIONARY
            elif run.claimed and error > best / 2:
                opinion = opinion or StopReason.STALLED
            if reason := monitor.agree(opinion or run.opinion, z=z):
                return Outcome(z, run.bound(run.value, system.gradient), reason)
            best = error if run.claimed else best

            if precondition and not restarts:
                choice.reset(local=_is_lightly_damped(objective, diagonal))
                inverse = choice.inverse(system, diagonal=diagonal)
            elif precondition and choice.patience(system) < np.inf:
                choice.escalate(system, np.inf)
                inverse = choice.inverse(system)
            patience = choice.patience(system) if precondition else np.inf
            most = int(min(patience, monitor.max_iter + 1 - monitor.observed)) + 1
            state = self._solve(system, inverse, StoppingRule(most, 0.0, run.done))
            if objective.comm.any(state.failure):
                monitor.watch.warn(f"the inner solver failed: {state.failure}")
                return Outcome(z, run.bound(run.value, system.gradient), StopReason.INNER_FAILED)
            run.finish(state, most)
            z, restarts = run.point.z + state.step, restarts + 1


def _is_lightly_damped(objective: Objective, diagonal: Array) -> bool:
    """Where damping outweighs the rest of the diagonal, a run is too short to repay any set-up."""
    return objective.agreed(diagonal.mean()) > 2 * objective.lam


class _ConvergenceTest:
    """Judges iterates, and relays those of the Krylov solver to the monitor."""

    point: Point
    value: float
    metric: Preconditioner

    def __init__(self, objective: Objective, monitor: Monitor) -> None:
        self._objective, self._monitor = objective, monitor
        self._data_energy = objective.comm.dot(objective.data, objective.data)
        self.opinion: StopReason | None = None
        self.claimed = False
        """Whether the last Krylov run ended because its recurrences saw convergence."""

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

    def done(self, state: KrylovState) -> bool:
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

    def finish(self, state: KrylovState, most: int) -> None:
        self.done(state)
        self.opinion = self.opinion or self._monitor.interruption()
        self.claimed = state.iterations < most and not self._objective.comm.any(self.opinion)
