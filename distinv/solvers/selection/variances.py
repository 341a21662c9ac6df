"""The variances of the noise and of each family of fields that make the data most likely.

Each family's values are taken as independent, with zero mean and a deviation τ, and the noise as s
times the stated errors. At the maximum of the marginal likelihood (MacKay, 1992),

    τ² = ‖values‖² / their degrees of freedom,    s² = ‖residual‖² / the data's that are left,

where the values are those of least squares with the damping s²/τ². The two steps alternate.
"""

from collections.abc import Callable, Mapping

import numpy as np

from distinv.arrays import Array
from distinv.fields import Field
from distinv.grids.layers import layer_numbers, layer_spans
from distinv.krylov.damped import DampedSystem, Solution
from distinv.krylov.trace import Probes
from distinv.parallel.communicator import Communicator
from distinv.parallel.quantile import percentile
from distinv.problem import Problem
from distinv.solvers.outliers import OUTLIER

_ROUNDS = 20
_ROUNDS_AGAIN = 4  # for layers, whose τ go on trading off long after the residuals have settled
_SETTLED = 0.05  # the change in log τ over a round
_SOLVE_ERROR = 0.05  # in degrees of freedom, as a share of the smallest family's
_POOLED_LAYERS = 1.0  # the deviation of a Gaussian
_LEAST_NOISE = 1e-9  # of the data


class VarianceFit:
    """A fit of all fields, each damped as the data suggest. All methods are collective.

    `known` holds τ for some families. `weights` multiply this rank's squared residuals. With
    `by_layer`, each layer of a 3-D field has a τ of its own, and counts as a family below.
    """

    def __init__(
        self,
        problem: Problem,
        known: Mapping[str, float],
        weights: Array | None = None,
        by_layer: bool = False,
    ) -> None:
        self._problem, self._comm, fields = problem, problem.comm, problem.fields
        self.families = list(dict.fromkeys(field.family for field in fields))
        numbers = [self.families.index(field.family) for field in fields]
        layers = np.concatenate([_layers_of(field, by_layer) for field in fields])
        keys = np.repeat(numbers, [field.size for field in fields]) * (count := layers.max() + 1)
        keys, self._family = np.unique(keys + layers, return_inverse=True)
        self._whole = keys // count
        """For each layer, its family."""
        self._is_layer, self._rounds = np.bincount(self._whole)[self._whole] > 1, _ROUNDS
        self._pooling = _pooling(self._whole)
        self._known = np.array([known.get(one, np.nan) ** 2 for one in self.families])[self._whole]
        self._given_weights = np.ones(problem.local_data.size) if weights is None else weights
        self._inflation = problem.local_inflation
        self.system = DampedSystem(problem.matrix)
        self.solution = Solution(np.zeros(problem.shape[1]), -problem.scaled_data)
        self._probe = Probes(self.system, "model", 1)
        self._least_noise = 0.0
        scatter = self._reweight()
        self._least_noise = _LEAST_NOISE**2 * scatter
        self._squares = problem.matrix.column_squares(self.weights)
        reach = np.bincount(self._whole, self._totals(self._squares))
        # To begin with, the families explain equal shares of the data, and the noise a quarter.
        signal = scatter * problem.shape[0] / np.where(reach > 0, reach, 1.0) / reach.size
        self._signal = signal[self._whole]
        self._noise = scatter / 4
        self._shares = np.ones(keys.size)
        """Each family's degrees of freedom, over what they would be if no columns traded off."""

    def start_from(self, earlier: "VarianceFit") -> None:
        """Take over a fit to the same data, whose errors have since been set to about its noise."""
        assert earlier._problem.local_sigma is not None
        ratio, gain = earlier._problem.local_sigma / self._problem.local_sigma, earlier.noise
        self.solution = Solution(earlier.solution.x, ratio * earlier.solution.residual)
        self._probe.solutions = [
            Solution(gain * x, gain * ratio * image) for x, image in earlier._probe.solutions
        ]
        self._signal, self._shares, self._noise = earlier._signal, earlier._shares, self._reweight()
        self._squares = self._problem.matrix.column_squares(self.weights)
        self._rounds = _ROUNDS_AGAIN if self._is_layer.any() else _ROUNDS

    @property
    def noise(self) -> float:
        """s: the noise over the stated errors."""
        return float(np.sqrt(self._noise))

    @property
    def deviations(self) -> dict[str, float]:
        """τ, in each family's unit."""
        return dict(zip(self.families, np.sqrt(self._variances).tolist(), strict=True))

    @property
    def _variances(self) -> Array:
        # Without errors, a τ that the user gives goes with noise of 1, whatever the data's is.
        scale = self._noise if self._problem.local_sigma is None else 1.0
        return np.where(np.isnan(self._known), self._signal, scale * self._known)

    def _totals(self, values: Array) -> Array:
        return self._comm.broadcast(np.bincount(self._family, values))

    def _freedom(self, damping: Array) -> Array:
        alone = np.bincount(self._family, self._squares / (self._squares + damping))
        return self._shares * np.maximum(alone, 1e-12)

    def _reweight(self) -> float:
        """Weight outliers down, and return the mean square of the other residuals."""
        # Inflated errors count the noise that data share, which their residuals do not show.
        size = np.sqrt(self._given_weights) * np.abs(self.solution.residual) * self._inflation
        limit = outlier_limit(size, self._comm)
        self.weights = self._given_weights * (limit / np.maximum(size, limit)) ** 2
        kept = size[size <= limit]
        energy, count = self._comm.sum([kept @ kept, kept.size])
        return max(energy / count, self._least_noise) or 1.0

    def settle(self, wants_stop: Callable[[], bool] = lambda: False) -> bool:
        """Alternate until no τ changes, and say if that happened. Any rank may stop it."""
        rows, probed = self._problem.shape[0], np.zeros(0)
        self.system.wants_stop = wants_stop
        for step in range(self._rounds):
            ratios = self._noise / self._variances
            damping = ratios[self._family]
            self.system.set(damping, self.weights, self._squares)
            freedoms = np.bincount(self._whole, self._comm.broadcast(self._freedom(damping)))
            error = _SOLVE_ERROR * max(freedoms.min(), 10.0)
            rough = 0.0 if step else 0.04 * rows
            self.solution = self.system.improved(self.solution, self._noise * max(error, rough))
            if step and (not probed.size or np.maximum(ratios / probed, probed / ratios).max() > 2):
                self._measure_freedom(damping, error)
                probed = ratios
            if self._comm.any(wants_stop()):
                return False
            freedom = self._comm.broadcast(self._freedom(damping))
            before = self._noise, self._variances
            self._noise = self._reweight() * rows / max(rows - freedom.sum(), 0.05 * rows)
            self._signal = self._comm.broadcast(self._next_variances(damping))
            squares = freedom * np.log(self._variances / before[1]) ** 2
            freedom = np.bincount(self._whole, freedom)
            changes = np.sqrt(np.bincount(self._whole, squares) / freedom)
            changes = np.append(changes, abs(np.log(self._noise / before[0])))
            # Few degrees of freedom fix a variance only roughly, and hardly need it.
            allowed = np.maximum(_SETTLED, 0.2 / np.sqrt(np.append(freedom, rows)))
            if self._comm.broadcast(step > 0 and bool((changes / 2 <= allowed).all())):
                return True
        return False

    def _measure_freedom(self, damping: Array, error: float) -> None:
        """One vector of random signs errs no more than the variance of a sample does anyway."""
        measured = self._totals(self._probe.diagonal(error))
        self._shares = np.clip(self._shares * measured / self._freedom(damping), 0.01, 1.0)

    def _next_variances(self, damping: Array) -> Array:
        """Iterate the rule without solving: each value follows its damping as if alone."""
        pull, signal = self.solution.x * (self._squares + damping), self._signal
        least = np.maximum(signal / 100, 1e-200)
        for _ in range(20):
            damping = (self._noise / signal)[self._family]
            sizes = np.bincount(self._family, (pull / (self._squares + damping)) ** 2)
            pooled = self._pooling @ sizes / (self._pooling @ self._freedom(damping))
            signal = np.maximum(pooled, least)
        # Layers are far from alone, and go only part of the way.
        short = self._signal * np.sqrt(signal / self._signal).clip(1 / 2, 2)
        signal = np.where(self._is_layer, short, signal)
        # A family that the data do not call for ends with a thousandth of a degree of freedom.
        reach = np.bincount(self._family, self._squares)
        return np.maximum(signal, 1e-3 * self._noise / np.where(reach > 0, reach, 1e-3))


def _layers_of(field: Field, by_layer: bool) -> Array:
    if by_layer and field.grid is not None and len(field.grid.axes) == 3:
        return layer_numbers(field.grid, layer_spans(field.grid))
    return np.zeros(field.size, int)


def _pooling(families: Array) -> Array:
    """Weights on each layer and its neighbours. Alone, layers that trade off would never settle."""
    apart = np.subtract.outer(*2 * [np.arange(len(families))])
    return np.equal.outer(families, families) * np.exp(-((apart / _POOLED_LAYERS) ** 2) / 2)


def outlier_limit(sizes: Array, comm: Communicator) -> float:
    """The size beyond which residuals, which are split over the ranks, are outliers."""
    return OUTLIER * percentile(sizes, 50, comm) or comm.max(sizes.max(initial=0.0)) or 1.0
