"""Residuals that stand in for the data's errors, one for each group that a datum is in.

A fit absorbs part of what a group shares, so its residuals are too small there. Those of a fit
that has not seen the group are too large. Bell and McCaffrey's correction lies between the two, and
`corrected` finds it from them without a solve for each group.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from distinv.arrays import Array, ratios
from distinv.backus_gilbert.system import SolaSystem
from distinv.groups import Grouping
from distinv.krylov.damped import DampedSystem

_FITS = 16  # one to all the data, and one without each fold of each grouping
_FEWEST_FOLDS = 5
_STEP = 3.0  # by which the damping's η falls
_LEAST_GAIN = 0.03  # of the residual's variance, for a step to be worth taking
_MOST_STEPS = 16
_ROUGH, _FINE = 1e-3, 2e-5  # an iteration's gain, as a share of the objective


class Residuals(NamedTuple):
    """For all data, divided by their errors."""

    fitted: Array
    held_out: list[Array]
    """For each grouping, with the shape of its index."""


def residuals_of(
    system: SolaSystem, groupings: Sequence[Grouping], count: int, wants_stop: Callable[[], bool]
) -> Residuals:
    """Of damped least squares, with the damping that suits the `count` data in use. Collective."""
    span = system.matrix.rows
    damped = DampedSystem(system.matrix)
    damped.wants_stop = wants_stop
    damping, start = _chosen_damping(system, damped, count)
    damped.set(damping, squares=system.sensitivity)
    folds = max((_FITS - 1) // len(groupings), _FEWEST_FOLDS)
    seen = np.ones((len(system.data), max(1 + folds * len(groupings), _FITS)), bool)
    lanes, rows = [], np.arange(len(seen))[:, None]
    for number, grouping in enumerate(groupings):
        fold_of = 1 + number * folds + grouping.shuffled() % folds
        lanes.append(np.append(fold_of, 0)[grouping.index[span]])
        seen[rows, lanes[-1]] = False
    seen[:, 0] = True
    starts = np.repeat(start, seen.shape[1], axis=1)
    single = system.single_will_do(system.norm, _FINE)
    models = damped.fitted(system.data, starts, seen, _FINE, single)[0]
    residuals = system.data[:, None] - system.matrix.forward(models)
    join = system.comm.join_rows
    return Residuals(join(residuals[:, 0]), [join(residuals[rows, own]) for own in lanes])


def corrected(fitted: Array, held: Array, groups: Array) -> Array:
    """(I − H)^½ `held`, where `fitted` is (I − H) `held` within each of the numbered `groups`.

    H is taken as one leverage in each group: its Rayleigh quotient, along what the fit absorbed.
    For small ones that gives the mean of the two residuals.
    """
    absorbed = held - fitted[:, None]
    above, below = (
        np.bincount(groups.ravel(), (absorbed * one).ravel()) for one in (absorbed, held)
    )
    leverages = ratios(above, below).clip(max=1.0)
    return held - absorbed / (1 + np.sqrt(1 - leverages))[groups]


def _chosen_damping(system: SolaSystem, damped: DampedSystem, count: int) -> tuple[Array, Array]:
    """The heaviest that leaves little signal in the residual, and a rough fit with it.

    SOLA's own η will not do: it is chosen for resolution, and what it smooths away is no error.
    Too light a damping does no harm, as `corrected` allows for it, so data that share their errors
    are counted in full.
    """
    others = system.prior_std > 0
    model, best = np.zeros((len(others), 1)), None
    for step in range(1, _MOST_STEPS):
        damping = (system.norm / _STEP**step * system.root_volumes) ** 2
        damping[others] = system.prior_std[others] ** -2
        damped.set(damping, squares=system.sensitivity)
        model, misfit = damped.fitted(system.data, model, None, _ROUGH)
        # Generalized cross-validation, with the diagonal's bound on the degrees of freedom.
        freedom = np.sum(system.sensitivity / (system.sensitivity + damping))
        score = system.comm.max(misfit[0] / max(count - freedom, count / 100) ** 2)
        if best is not None and score >= (1 - _LEAST_GAIN) * best[0]:
            break
        best = score, damping, model
    assert best is not None
    return best[1:]
