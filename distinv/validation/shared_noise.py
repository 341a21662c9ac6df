"""The noise that the periods of one path, wave and mode have in common.

Any two of a path's n periods have one correlation ρ, which belongs to the wave and the mode. Their
mean then has the variance of n / (1 + (n − 1)ρ) independent data (Kish 1965).
"""

from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.groups import DATA_SET, MODE, PATH, WAVE, combined
from distinv.krylov.damped import DampedSystem, Solution
from distinv.krylov.trace import random_signs
from distinv.parallel.communicator import Communicator
from distinv.problem import Problem

_SIGNS = 20_000  # in all probes together, which fix a trace to about 1 %
_MOST_PROBES = 30  # a class of data needs its own sum, and so more than a whole trace does
_LEAST_PATHS = 10  # with two periods or more, for a branch to have a correlation of its own


class Absorbed(NamedTuple):
    """What a fit takes out of noise of unit variance, for each datum."""

    variances: Array
    covariances: Array
    """Summed over the other periods of its path."""


def _originals(problem: Problem) -> Array:
    """For each datum, the first with its row and its value. Collective.

    Copies have one noise, which a fit takes up whole. Taken for measurements that agree, they would
    get ever smaller errors.
    """
    probe = np.random.default_rng(0).standard_normal(problem.shape[1])
    images = problem.comm.join_rows(problem.matrix.forward(probe)).astype(np.float32)
    _, firsts, same = np.unique(problem.data + 1j * images, return_index=True, return_inverse=True)
    return firsts[same]


class SharedNoise:
    def __init__(self, problem: Problem) -> None:
        def numbers(name: str) -> Array:
            found = problem.groups.get(name)
            return np.zeros(problem.shape[0], int) if found is None else found.index[:, 0] + 1

        self._branch = combined(map(numbers, (DATA_SET, WAVE, MODE)), problem.shape[0])
        paths = numbers(PATH)
        keys = np.where(paths, self._branch * (paths.max() + 1) + paths, -1 - np.arange(paths.size))
        self._cluster = np.unique(keys, return_inverse=True)[1]
        self._others = self._of_others(np.ones(paths.size))
        self.correlation = np.zeros(paths.size)
        self._models: dict[tuple[str, int], Array] = {}
        self._original = _originals(problem)

    @property
    def inflation(self) -> Array:
        return np.sqrt(1 + self._others * self.correlation)

    def _of_others(self, values: Array) -> Array:
        """For each datum, the sum over the other periods of its path."""
        return np.bincount(self._cluster, values)[self._cluster] - values

    def absorbed_by(self, system: DampedSystem, comm: Communicator) -> Absorbed:
        """By a `system` with inflated errors, as in Hutchinson's estimate. Collective.

        A residual is what the fit leaves of the noise, and what the damping leaves of the signal.
        Signs that are correlated as the noise is give the first, and independent ones the second.
        Only sums over many data are accurate.
        """
        matrix, inflation = system.matrix, self.inflation
        (rows, columns), sums = matrix.shape, np.zeros((2, len(inflation)))

        def residual(data: Array, name: tuple[str, int]) -> Array:
            """Over the scatter, of `data` over the errors. It starts from the last of its name."""
            x = self._models.get(name, np.zeros(columns))
            start = Solution(
                x, data[matrix.rows] + (matrix.forward(x) if name in self._models else 0)
            )
            found = system.improved(start, 1e-4 * comm.broadcast(data @ data))
            self._models[name] = found.x
            return comm.join_rows(found.residual) * inflation

        def products(first: Array, second: Array) -> Array:
            return first * np.array([second, self._of_others(second)])

        count, rho = min(-(-_SIGNS // rows), _MOST_PROBES), self.correlation
        for seed in range(count):
            own, common = random_signs(rows, seed), random_signs(rows, count + seed)[self._cluster]
            noise = (np.sqrt(1 - rho) * own + np.sqrt(rho) * common)[self._original]
            left = own_left = residual(own, ("own", seed))
            if not np.array_equal(noise, own):
                left = residual(noise / inflation, ("noise", seed))
            sums += products(noise, noise) - products(left, left)
            sums -= products(own * inflation - own_left, own_left)
        return Absorbed(*sums / count)

    def measure(self, scaled: Array, kept: Array, absorbed: Absorbed, comm: Communicator) -> float:
        """Set ρ from residuals over their scatter, and return its largest change. Collective."""
        scaled, pairs = scaled * kept, kept * self._of_others(kept.astype(float))
        products = scaled * self._of_others(scaled) + absorbed.covariances * kept
        squares = pairs * (scaled**2 + absorbed.variances)
        paths = (self._others > 0) / (self._others + 1)
        above, below, paths = (np.bincount(self._branch, x) for x in (products, squares, paths))
        pooled = above.sum() / (below.sum() or 1.0)
        found = np.divide(above, below, out=np.full(len(above), pooled), where=below > 0)
        found = np.where(paths >= _LEAST_PATHS, found, pooled).clip(0, 1)
        before = self.correlation
        self.correlation = comm.broadcast(found)[self._branch] * (self._others > 0)
        return float(np.abs(self.correlation - before).max())
