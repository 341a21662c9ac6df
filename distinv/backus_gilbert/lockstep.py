"""LSQR for many right-hand sides, which share each pass over the matrix.

Each lane minimises ‖ĜᵀPx − b‖² + η²‖x‖² over LSQR's Krylov space. The iterates are LSQR's, from
the short recurrences of CGLS. Every x in that space is PĜz, so the recurrences are carried on z:
no vector has the length of the data, and what Ĝ cannot see never has to converge.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.deflation import Deflation
from distinv.backus_gilbert.system import SolaSystem, Stopped, column_dots
from distinv.operators.sweep_kernels import WIDTH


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
    steps: Array
    """For each iteration: the step length, and the squared gradient before it."""


class LockstepState:
    """The state of the tasks under way, one in each column. `error` bounds ‖x − x*‖."""

    def __init__(self, system: SolaSystem, tasks: list[Task], deflation: Deflation | None) -> None:
        self._system, self._deflation = system, deflation
        self.tasks = list(tasks)
        self.steps: list[list[tuple[float, float]]] = [[] for _ in tasks]
        self._vectors = np.zeros((5, system.matrix.shape[1], len(tasks)))
        self._scalars = np.zeros((6, len(tasks)))
        self._name_parts()
        for lane, task in enumerate(tasks):
            self.start(lane, task)

    def _name_parts(self) -> None:
        self.rhs, self.z, self.residual, self._direction, self._image = self._vectors
        self.eta, self.goal, self.error, self._gradient, self._radau, self._floor = self._scalars

    def start(self, lane: int, task: Task) -> None:
        self.tasks[lane], self.steps[lane] = task, []
        self._vectors[:, :, lane] = 0.0
        self.rhs[:, lane] = self.residual[:, lane] = task.rhs
        rounding = np.finfo(float).eps * self._system.frobenius_norm * np.linalg.norm(task.rhs)
        self._scalars[:, lane] = task.eta, task.goal, np.inf, np.inf, 1.0, rounding**2

    def keep_only(self, lanes: list[int]) -> None:
        self.tasks, self.steps = [self.tasks[k] for k in lanes], [self.steps[k] for k in lanes]
        self._vectors = np.ascontiguousarray(self._vectors[:, :, lanes])
        self._scalars = self._scalars[:, lanes]
        self._name_parts()

    def variance(self) -> Array:
        """‖x₀ + x‖², from the recurrences."""
        image = self.rhs - self.residual - self.eta**2 * self.z
        return self._system.least_variance + np.maximum(column_dots(self.z, image), 0.0)

    def advance(self) -> Array:
        """Take one step in every lane, and return those whose gradient is lost in rounding."""
        back, gradient = self._system.projected_gram(self.residual)
        exhausted = gradient <= self._floor
        descent = self.residual
        if self._deflation is not None:
            descent, back, gradient = self._deflation.apply(descent, back, gradient, self.eta)
        carried = gradient / self._gradient
        self._direction *= carried
        self._direction += descent
        self._image *= carried
        self._image += back
        shift = self.eta**2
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
        self.error[:] = np.sqrt(np.abs(self._radau / shift - step) * gradient / shift)
        self._gradient[:] = np.where(moves, gradient, np.inf)
        for lane in np.flatnonzero(moves):
            self.steps[lane].append((step[lane], gradient[lane]))
        return ~moves


def solve_in_lockstep(
    system: SolaSystem,
    tasks: Iterable[Task],
    is_accurate: Callable[[LockstepState], Array],
    wants_stop: Callable[[], bool],
    max_iter: int | None = None,
    deflation: Deflation | None = None,
) -> Iterator[Solved]:
    """Yield the tasks as they finish; a free lane takes the next. Collective over `system`."""
    waiting = iter(tasks)
    lanes = LockstepState(system, list(islice(waiting, WIDTH)), deflation)
    # Without reorthogonalisation, an ill-conditioned problem takes many times its order.
    limit = 100 + 50 * min(system.matrix.shape) if max_iter is None else max_iter
    while lanes.tasks:
        converged = lanes.advance() | is_accurate(lanes)
        spent = [len(steps) >= limit for steps in lanes.steps]
        votes = system.comm.max(np.concatenate([converged, spent, [wants_stop()]]).astype(float))
        converged, spent = votes[:-1].reshape(2, -1) > 0
        busy = []
        for lane, task in enumerate(lanes.tasks):
            if converged[lane] or spent[lane]:
                steps = np.reshape(lanes.steps[lane], (-1, 2))
                yield Solved(task, lanes.z[:, lane].copy(), bool(converged[lane]), steps)
                if votes[-1] or (following := next(waiting, None)) is None:
                    continue
                lanes.start(lane, following)
            busy.append(lane)
        if votes[-1]:
            raise Stopped
        if len(busy) < len(lanes.tasks):
            lanes.keep_only(busy)
