"""The trade-off between resolution and uncertainty, and its knee."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from distinv.arrays import Array, positive_vector
from distinv.backus_gilbert.curves import curves, figures_at
from distinv.backus_gilbert.inputs import SolaInputs
from distinv.backus_gilbert.settings import chosen_targets, whole_number
from distinv.backus_gilbert.system import SolaSystem
from distinv.backus_gilbert.targets import Radii, Targets, make_targets
from distinv.errors import InputError
from distinv.operators.conversion import MatrixLike
from distinv.parallel.threads import one_blas_thread
from distinv.presentable import Presentable
from distinv.problem import Problem
from distinv.solvers.result import Result
from distinv.watch import Watch

SAMPLED_TARGETS = 16
"""How many targets stand for all where η is chosen."""
_TOL = 1e-2  # on the rows; the curves are far closer than that
_SPARSER = 4  # with other fields each η takes its own solves, so fewer are tried
_LEAST_BEND = 0.05  # of the curve's extent


@dataclass(frozen=True, eq=False, repr=False)
class Tradeoff(Presentable):
    """What `tradeoff` returns.

    Attributes
    ----------
    eta : array
        The values of η, rising.
    targets : array
        The numbers of the targets.
    model_std, resolution_misfit : array
        As in `SolaResult`, with a row for each target and a column for each η.
    converged : bool
        Whether every solve reached its tolerance.

    Examples
    --------
    >>> import distinv
    >>> problem = distinv.Problem([[1, 0], [0, 1], [1, 1]], [1, 2, 3], sigma=0.1)
    >>> distinv.tradeoff(problem, [1, 10, 100], radius=0).model_std.shape
    (2, 3)
    """

    eta: Array
    targets: Array
    model_std: Array
    resolution_misfit: Array
    converged: bool
    _units: str = ""

    def __repr__(self) -> str:
        span = f"η from {self.eta[0]:g} to {self.eta[-1]:g}"
        knee = "no knee" if self.knee is None else f"knee at {self.knee:g}"
        return f"<Tradeoff: {len(self.targets)} targets, {span}, {knee}>"

    @property
    def knee(self) -> float | None:
        """The η at which the mean curve lies farthest below its chord, if it bends at all."""
        std, misfit = self.model_std.mean(axis=0), self.resolution_misfit.mean(axis=0)
        if np.ptp(std) <= 1e-6 * std.max() or np.ptp(misfit) == 0:
            return None
        depth = 1 - (std - std.min()) / np.ptp(std) - (misfit - misfit.min()) / np.ptp(misfit)
        return float(self.eta[np.argmax(depth)]) if depth.max() > _LEAST_BEND else None


def tradeoff(
    problem: Problem,
    eta: ArrayLike | None = None,
    targets: MatrixLike | None = None,
    *,
    radius: Radii | None = None,
    vertical_radius: Radii | None = None,
    shape: str | None = None,
    only: ArrayLike | slice | None = None,
    count: int = SAMPLED_TARGETS,
    seed: int = 0,
    unbiased: bool = True,
    field: str | None = None,
    prior_std: Mapping[str, float] | None = None,
    weights: ArrayLike | Result | None = None,
    watch: Watch | None = None,
) -> Tradeoff:
    """Uncertainty and resolution misfit at each value of `eta`, for a few targets. Collective.

    Parameters
    ----------
    problem : Problem
        The data, their errors and their matrix.
    eta : array, optional
        The values of η. By default the two decades below the norm of the scaled matrix.
    targets, radius, vertical_radius, shape, unbiased, field, prior_std, weights
        As for `sola`.
    only : slice or array, optional
        The targets, as for `sola`.
    count : int, optional
        How many targets to draw at random, without `only`.
    seed : int, optional
        For that draw.
    watch : Watch, optional
        Hears of progress. If it asks for a stop, InterruptedError is raised.

    Returns
    -------
    Tradeoff

    Examples
    --------
    >>> import distinv
    >>> problem = distinv.Problem([[1, 0], [0, 1], [1, 1]], [1, 2, 3], sigma=0.1)
    >>> distinv.tradeoff(problem, [0.1, 100], radius=0).model_std[0].round(2).tolist()
    [0.08, 0.04]
    """
    inputs = SolaInputs.checked(problem, field, weights)
    shapes = make_targets(problem, targets, radius, vertical_radius, shape, unbiased, inputs.field)
    if eta is not None:
        eta = np.unique(positive_vector(eta, np.size(eta) or 1, "eta", "point of the curve"))
    count, seed = whole_number(count, "count", 1), whole_number(seed, "seed", 0)
    indices = random_targets(shapes, count, seed) if only is None else chosen_targets(only, shapes)
    if indices.size == 0:
        raise InputError("only: it picks no target. Give at least one.")
    watch = watch or Watch()
    if problem.comm.is_root:
        shapes.warn_of_degrees(indices, watch)
    with one_blas_thread():
        system = inputs.with_priors(problem, prior_std, watch, watch.wants_stop).system(
            problem, unbiased
        )
        if eta is not None:
            system.check_eta(eta)
        table = tabulate(system, shapes, indices, eta, watch, watch.wants_stop)
    return replace(table, _units=inputs.field.units)


def random_targets(targets: Targets, count: int, seed: int) -> Array:
    usable = chosen_targets(
        np.flatnonzero(targets.usable) if targets.usable.any() else None, targets
    )
    return np.sort(np.random.default_rng(seed).permutation(usable)[:count])


def tabulate(
    system: SolaSystem,
    targets: Targets,
    indices: Array,
    eta: Array | None,
    watch: Watch,
    wants_stop: Callable[[], bool],
) -> Tradeoff:
    if eta is None:
        # Round values, so that the parts of a job array find the same knee to the last digit.
        top = round(20 * np.log10(system.norm))
        eta = np.array([float(f"{10 ** (step / 20):.3g}") for step in range(top - 40, top + 1)])
        eta = eta[::_SPARSER] if system.families else eta
    passes = itertools.count(1)

    def poll() -> bool:
        watch.progress("trade-off, iterations", next(passes))
        return wants_stop()

    if system.families:
        points = (figures_at(system, targets, indices, value, _TOL, poll) for value in eta)
        std, misfit, accurate = map(np.array, zip(*points, strict=True))
        return Tradeoff(eta, indices, std.T, misfit.T, bool(accurate.all()))
    found = {curve.index: curve for curve in curves(system, targets, indices, eta[0], _TOL, poll)}
    figures = np.array([[found[index].at(value) for value in eta] for index in indices])
    system.comm.broadcast_in_place(figures)
    converged = all(curve.converged for curve in found.values())
    return Tradeoff(eta, indices, figures[..., 0], figures[..., 1], converged)
