"""The scores of a λ by cross-validation: generalized, or on groups that are held out."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from distinv.arrays import Array
from distinv.objective.objective import Objective
from distinv.solvers.minimiser import Fit, Minimiser
from distinv.solvers.selection.damped_system import DampedSystem, Solution, random_signs

_PROBE_ENTRIES = 20_000  # random signs in all, which fix the trace to about 1 %
_MOST_PROBES = 15


class ResidualFreedom:
    """The trace of one minus the hat matrix, where no single Krylov run gives it for all λ.

    It is the mean of the least F over data that are random signs. Calls are collective.
    """

    def __init__(self, objective: Objective) -> None:
        matrix = objective.matrix
        self._objective, self._system = objective, DampedSystem(matrix, objective.roughness)
        count = min(-(-_PROBE_ENTRIES // matrix.shape[0]), _MOST_PROBES)
        self._probes = [
            Solution(np.zeros(objective.size), random_signs(matrix.shape[0], seed)[matrix.rows])
            for seed in range(count)
        ]
        self._last = float(matrix.shape[0])

    def __call__(self, lam: float) -> float:
        objective = self._objective
        damping = replace(objective, lam=lam).diagonal
        self._system.set(damping)
        self._probes = [self._system.improved(one, 1e-5 * self._last) for one in self._probes]
        sums = []
        for x, residual in self._probes:
            rough = np.zeros(0) if objective.roughness is None else objective.roughness @ x
            sums.append(objective.reduce(residual @ residual, damping @ x**2 + rough @ rough))
        self._last = float(np.mean(sums))
        return self._last


class HeldOutMisfit:
    """The mean misfit of data that were left out of the fit. Calls are collective.

    `minimiser_of` makes the minimiser that sees only the flagged ones of all rows, and `finished`
    gets each of its fits.
    """

    def __init__(
        self,
        objective: Objective,
        folds: Sequence[tuple[Array, Array]],
        minimiser_of: Callable[[Array], Minimiser],
        start: Array,
    ) -> None:
        self._objective, self._start = objective, start
        self._folds = [(minimiser_of(rows), held[objective.matrix.rows]) for rows, held in folds]
        self._count = sum(np.count_nonzero(held) for _, held in folds)
        self._found: dict[float, list[Array]] = {}

    def __call__(self, lam: float, finished: Callable[[Fit], None]) -> float:
        objective, total, found = self._objective, 0.0, []
        nearest = min(self._found, key=lambda other: abs(np.log(other / lam)), default=0.0)
        starts = self._found.get(nearest, [self._start] * len(self._folds))
        for (minimiser, held), start in zip(self._folds, starts, strict=True):
            finished(fit := minimiser(lam, start))
            found.append(fit.point.z)
            total += objective.misfit.total(objective.at(fit.point.z).residual[held])
        self._found[lam] = found
        return float(objective.comm.sum(total)) / self._count
