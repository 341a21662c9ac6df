"""A target's uncertainty and resolution misfit as functions of η, from one solve.

The Krylov space of LSQR does not depend on η, and a larger η only converges sooner. So the
tridiagonal matrix behind one solve gives both figures at every larger η, by Gauss quadrature.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from distinv.arrays import Array, column_dots
from distinv.backus_gilbert.system import SolaSystem
from distinv.krylov.lockstep import LockstepState, RowAccuracy, Solved, Task, solve_in_lockstep
from distinv.krylov.quadrature import Tridiagonal
from distinv.operators.kernels.sweep import WIDTH
from distinv.targets import Targets


class TargetAccuracy(RowAccuracy):
    """For tasks from `task_of`. The row of a contrast holds no x₀."""

    def __init__(self, system: SolaSystem, tol: float) -> None:
        super().__init__(tol)
        self._least_variance = system.least_variance

    def allowed(self, state: LockstepState) -> Array:
        absent = self._least_variance * np.array([task.tag[0] == 0 for task in state.tasks])
        return self.tol * np.sqrt(state.variance() - absent)


def task_of(system: SolaSystem, wanted: Array, eta: float, tag: Any) -> Task:
    """For one scaled target. The task's tag is c, and then `tag`."""
    total = float(system.totals(wanted))
    return Task((total, tag), wanted - total * system.base_kernel, eta)


class Curve:
    def __init__(self, solved: Solved, least_variance: float) -> None:
        task = solved.task
        total, (self.index, self._target_square) = task.tag
        self.least_eta, self.converged = task.eta, solved.converged and len(solved.runs) <= 2
        self._least_variance, self._rhs_square = total * least_variance, task.rhs @ task.rhs
        steps, gradients = np.reshape(solved.runs[0], (-1, 2)).T
        self._matrix = Tridiagonal.of_cg(steps, gradients)

    def at(self, eta: float) -> tuple[float, float]:
        """The standard deviation and the resolution misfit, for η of at least `least_eta`."""
        gain, variance, _ = self._matrix.at(eta**2 - self.least_eta**2)
        misfit = max(self._rhs_square - gain - eta**2 * variance, 0.0)
        return np.sqrt(self._least_variance + variance), misfit / self._target_square


def curves(
    system: SolaSystem,
    targets: Targets,
    indices: Array,
    least_eta: float,
    tol: float,
    wants_stop: Callable[[], bool],
    max_iter: int | None = None,
) -> Iterator[Curve]:
    """The curves of these targets, as they finish. Collective, with the rows left split."""

    def tasks() -> Iterator[Task]:
        for index in indices:
            wanted = system.widened(targets.scaled_rows(np.array([index]))).toarray()[0]
            yield task_of(system, wanted, least_eta, (index, wanted @ wanted))

    accuracy = TargetAccuracy(system, tol)
    for solved in solve_in_lockstep(system, tasks(), accuracy, wants_stop, max_iter):
        yield Curve(solved, system.least_variance)


def figures_at(
    system: SolaSystem,
    targets: Targets,
    indices: Array,
    eta: float,
    tol: float,
    wants_stop: Callable[[], bool],
    max_iter: int | None = None,
) -> tuple[Array, Array, bool]:
    """The standard deviations and misfits at one η, and whether all converged. Collective.

    With other fields Ĝ depends on η, so no solve serves a second value.
    """
    system, accuracy = system.at(eta), TargetAccuracy(system, tol)
    figures, converged = np.empty((2, len(indices))), True
    for first in range(0, len(indices), WIDTH):
        wanted = system.widened(targets.scaled_rows(indices[first : first + WIDTH])).toarray().T
        tasks = (task_of(system, row, eta, lane) for lane, row in enumerate(wanted.T))
        z = np.empty_like(wanted)
        for solved in solve_in_lockstep(system, tasks, accuracy, wants_stop, max_iter):
            z[:, solved.task.tag[1]], converged = solved.z, converged and solved.converged
        kernels, variances = system.gram(system.constrained(z, system.totals(wanted.T)))
        misses = (kernels - wanted) ** 2
        variances += misses[system.prior_std > 0].sum(axis=0) / eta**2
        misfits = misses[system.cells].sum(axis=0) / column_dots(wanted, wanted)
        figures[:, first : first + WIDTH] = np.sqrt(variances), misfits
    std, misfit = system.comm.broadcast_in_place(figures)
    return std, misfit, converged
