"""LSQR for many right-hand sides, which share each pass over the matrix.

Each lane minimises ‖ĜᵀPx − b‖² + η²‖x‖² over LSQR's Krylov space. The iterates are LSQR's, from
the short recurrences of CGLS. Every x in that space is PĜz, so the recurrences are carried on z:
no vector has the length of the data, and what Ĝ cannot see never has to converge.

Recurrences drift, so a lane that seems done spends one pass on its true residual. If that does not
bear it out, it starts again from there, until a restart no longer changes the answer.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.deflation import Deflation
from distinv.backus_gilbert.system import SolaSystem, Stopped, column_dots
from distinv.operators.sweep_kernels import WIDTH

_MOST_RESTARTS = 8


class Task(NamedTuple):
    tag: Any
    rhs: Array
    eta: float
    goal: float = np.nan
    """A number for the caller's own test of convergence."""


class Solved(NamedTuple):
    task: Task
    z: Array
    converged: bool
    runs: list[list[tuple[float, float]]]
    """For each start, and each iteration: the step length, and the squared gradient before it."""

    @property
    def iterations(self) -> int:
        return sum(map(len, self.runs))


class Accuracy(Protocol):
    """Two tests, each with an answer for every lane."""

    def is_met(self, state: "LockstepState") -> Array:
        """By `error` or `residual`."""

    def is_negligible(self, state: "LockstepState", dz: Array, dx: Array) -> Array:
        """Whether a change of dz in z, and of the length dx in x, does not count."""


class LockstepState:
    """The state of the tasks under way, one in each column. `error` bounds ‖x − x*‖."""

    def __init__(self, system: SolaSystem, tasks: list[Task], deflation: Deflation | None) -> None:
        self._system, self._deflation = system, deflation
        self.tasks = list(tasks)
        self.runs: list[list[list[tuple[float, float]]]] = [[] for _ in tasks]
        self.checking = np.zeros(len(tasks), bool)
        """The lanes whose next pass finds their true residual."""
        self._vectors = np.zeros((7, system.matrix.shape[1], len(tasks)))
        self._scalars = np.zeros((6, len(tasks)))
        self._name_parts()
        for lane, task in enumerate(tasks):
            self.start(lane, task)

    def _name_parts(self) -> None:
        self.rhs, self.z, self.residual, self._direction, self._image = self._vectors[:5]
        self._first_z, self._first_residual = self._vectors[5:]
        self.eta, self.goal, self.error, self._gradient, self._radau, self._floor = self._scalars

    def start(self, lane: int, task: Task) -> None:
        self.tasks[lane], self.runs[lane] = task, []
        self.z[:, lane] = 0.0
        self.rhs[:, lane] = self.residual[:, lane] = task.rhs
        self.eta[lane], self.goal[lane] = task.eta, task.goal
        self.restart(lane)

    def restart(self, lane: int) -> None:
        self.runs[lane].append([])
        self.checking[lane] = False
        self._direction[:, lane] = self._image[:, lane] = 0.0
        self._first_z[:, lane] = self.z[:, lane]
        self._first_residual[:, lane] = residual = self.residual[:, lane]
        rounding = np.finfo(float).eps * self._system.frobenius_norm * np.linalg.norm(residual)
        self._scalars[2:, lane] = np.inf, np.inf, 1.0, rounding**2

    def keep_only(self, lanes: list[int]) -> None:
        self.tasks, self.runs = [self.tasks[k] for k in lanes], [self.runs[k] for k in lanes]
        self._vectors = np.ascontiguousarray(self._vectors[:, :, lanes])
        self._scalars, self.checking = self._scalars[:, lanes], self.checking[lanes]
        self._name_parts()

    def variance(self) -> Array:
        """‖x₀ + x‖², from the recurrences."""
        image = self.rhs - self.residual - self.eta**2 * self.z
        return self._system.least_variance + np.maximum(column_dots(self.z, image), 0.0)

    def change(self) -> tuple[Array, Array]:
        """Of z since the last start; and a bound on that of x, if the residual is the true one."""
        dz = self.z - self._first_z
        energy = column_dots(dz, self._first_residual - self.residual - self.eta**2 * dz)
        return dz, np.sqrt(np.abs(energy))

    def advance(self) -> Array:
        """Take one step in every lane, and return those whose gradient is lost in rounding."""
        checking, shift = self.checking, self.eta**2
        operand = np.where(checking, self.z, self.residual) if checking.any() else self.residual
        back, gradient = self._system.projected_gram(operand)
        for lane in np.flatnonzero(checking):
            true = self.rhs[:, lane] - back[:, lane] - shift[lane] * self.z[:, lane]
            self.error[lane] += np.linalg.norm(true - self.residual[:, lane]) / 2 / self.eta[lane]
            self.residual[:, lane], back[:, lane], gradient[lane] = true, 0.0, 0.0
        exhausted = gradient <= self._floor
        descent = self.residual
        if self._deflation is not None:
            descent, back, gradient = self._deflation.apply(descent, back, gradient, self.eta)
        carried = gradient / self._gradient
        self._direction *= carried
        self._direction += descent
        self._image *= carried
        self._image += back
        change = np.multiply(self._direction, shift, out=back)
        change += self._image
        curvature = column_dots(self._image, change)
        moves = ~exhausted & (curvature > 0)
        step = np.divide(gradient, curvature, out=np.zeros_like(gradient), where=moves)
        change *= step
        self.residual -= change
        self.z += np.multiply(self._direction, step, out=change)
        # No eigenvalue lies below η², so Gauss-Radau quadrature bounds the error from above.
        self._radau /= self._radau + carried
        bound = np.sqrt(np.abs(self._radau / shift - step) * gradient / shift)
        np.copyto(self.error, bound, where=~checking)
        self._gradient[:] = np.where(moves, gradient, np.inf)
        for lane in np.flatnonzero(moves):
            self.runs[lane][-1].append((step[lane], gradient[lane]))
        return ~moves


def solve_in_lockstep(
    system: SolaSystem,
    tasks: Iterable[Task],
    accuracy: Accuracy,
    wants_stop: Callable[[], bool],
    max_iter: int | None = None,
    deflation: Deflation | None = None,
) -> Iterator[Solved]:
    """Yield the tasks as they finish; a free lane takes the next. Collective over `system`."""
    waiting = iter(tasks)
    state = LockstepState(system, list(islice(waiting, WIDTH)), deflation)
    # Without reorthogonalisation, an ill-conditioned problem takes many times its order.
    limit = 100 + 50 * min(system.matrix.shape) if max_iter is None else max_iter
    while state.tasks:
        stuck, done = state.advance(), accuracy.is_met(state)
        starts = np.array([len(runs) for runs in state.runs])
        if (restarted := state.checking & (starts > 1)).any():
            done |= restarted & accuracy.is_negligible(state, *state.change())
        done |= stuck & ~state.checking
        spent = (starts > _MOST_RESTARTS) & state.checking
        spent |= [sum(map(len, runs)) >= limit for runs in state.runs]
        votes = system.comm.max(np.concatenate([done, spent, [wants_stop()]]).astype(float))
        done, spent = votes[:-1].reshape(2, -1) > 0
        busy = []
        for lane, task in enumerate(state.tasks):
            if done[lane] and not state.checking[lane]:
                state.checking[lane] = True
            elif done[lane] or spent[lane]:
                yield Solved(task, state.z[:, lane].copy(), bool(done[lane]), state.runs[lane])
                if votes[-1] or (following := next(waiting, None)) is None:
                    continue
                state.start(lane, following)
            elif state.checking[lane]:
                state.restart(lane)
            busy.append(lane)
        if votes[-1]:
            raise Stopped
        if len(busy) < len(state.tasks):
            state.keep_only(busy)


class RowAccuracy:
    """A row x within `tol`·‖x‖ of the exact one."""

    def __init__(self, tol: float) -> None:
        self._tol = tol

    def allowed(self, state: LockstepState) -> Array:
        return self._tol * np.sqrt(state.variance())

    def is_met(self, state: LockstepState) -> Array:
        return state.error <= self.allowed(state)

    def is_negligible(self, state: LockstepState, dz: Array, dx: Array) -> Array:
        return dx <= self.allowed(state)
