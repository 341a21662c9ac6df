"""A target's uncertainty and resolution misfit as functions of η, from one solve.

The Krylov space of LSQR does not depend on η, and a larger η only converges sooner. So the
tridiagonal matrix behind one solve gives both figures at every larger η, by Gauss quadrature.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import solve_banded

from distinv.arrays import Array
from distinv.backus_gilbert.lockstep import LockstepState, Solved, Task, solve_in_lockstep
from distinv.backus_gilbert.system import SolaSystem
from distinv.backus_gilbert.targets import Targets


class Curve:
    def __init__(self, solved: Solved, least_variance: float) -> None:
        task = solved.task
        self.index, self._target_square = task.tag
        self.least_eta, self.converged = task.eta, solved.converged
        self._least_variance, self._rhs_square = least_variance, task.rhs @ task.rhs
        steps, gradients = solved.steps.T
        carried = gradients[1:] / gradients[:-1]
        self._first_gradient = gradients[0] if steps.size else 0.0
        self._bands = np.zeros((3, steps.size))
        self._bands[1] = 1 / steps
        self._bands[1, 1:] += carried / steps[:-1]
        self._bands[0, 1:] = self._bands[2, :-1] = np.sqrt(carried) / steps[:-1]

    def at(self, eta: float) -> tuple[float, float]:
        """The standard deviation and the resolution misfit, for η of at least `least_eta`."""
        variance = gain = 0.0
        if self._first_gradient:
            bands = self._bands.copy()
            bands[1] += eta**2 - self.least_eta**2
            x = solve_banded((1, 1), bands, np.eye(1, bands.shape[1])[0])
            variance, gain = self._first_gradient * (x @ x), self._first_gradient * x[0]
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
            wanted = targets.scaled_rows(np.array([index])).toarray()[0]
            yield Task((index, wanted @ wanted), wanted - system.base_kernel, least_eta)

    def is_accurate(lanes: LockstepState) -> Array:
        return lanes.error <= tol * np.sqrt(lanes.variance())

    for solved in solve_in_lockstep(system, tasks(), is_accurate, wants_stop, max_iter):
        yield Curve(solved, system.least_variance)
