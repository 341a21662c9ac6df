"""The variance of an estimate x·d when errors are shared within groups.

It is the largest of three figures:

- the sandwich of Cameron, Gelbach and Miller (2011): Σ (Σᵢ∈g xᵢrᵢ)² over the groups g of every
  grouping, less what that counts twice. It assumes nothing of how a group's errors are related.
- that of a constant shift in each group, whose size is estimated from all groups together. A local
  average may rest on a few groups, and the sandwich alone is then often too small by chance.
- ‖x‖², that of independent errors.

The first two are each ‖Sx‖² + c‖x‖², for a sparse matrix S with a row for each group.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.backus_gilbert.clustered.residuals import corrected, residuals_of
from distinv.backus_gilbert.clustered.row_sums import summed_rows
from distinv.backus_gilbert.system import SolaSystem
from distinv.errors import InputError
from distinv.groups import DATA_SET, MODE, WAVE, Grouping, combined
from distinv.watch import Watch

# More groups than these share rows of S, with random signs. That adds no bias, and an error of at
# most 1/√(2·rows) to the standard deviation.
_SANDWICH_ROWS, _SHIFT_ROWS = 384, 96
_FEWEST_GROUPS = 30  # Cameron and Miller (2015) put "few" at under 20 to 50
_SINGLE_PRECISION_CONDITION = 100.0


def clustering(groups: Mapping[str, Grouping]) -> dict[str, Grouping]:
    """Those that errors are clustered by, unless others are asked for."""
    shared = {k: one for k, one in groups.items() if k != DATA_SET and not one.is_descriptive}
    return {name: one for name, one in shared.items() if one.sizes.any()}


def in_use(grouping: Grouping, weights: Array | None) -> Grouping:
    """Data of no weight belong to no group."""
    if weights is None:
        return grouping
    return replace(grouping, index=np.where(weights[:, None] > 0, grouping.index, -1))


def check_clustering(used: Mapping[str, Grouping], watch: Watch | None) -> None:
    if not used:
        raise InputError(
            "clustered errors need each datum's event or station, and the problem has no groups. "
            "Build it again from its table, or give them (import --groups, Problem(groups=))."
        )
    for name, grouping in used.items():
        if not (sizes := grouping.sizes.astype(float)).any():
            raise InputError(f"no datum that counts has a {name}. Cluster by another grouping.")
        if watch and (effective := sizes.sum() ** 2 / (sizes @ sizes)) < _FEWEST_GROUPS:
            watch.warn(
                f"too few groups: {name} has {np.count_nonzero(sizes)}, which weigh as "
                f"{effective:.0f} of equal size. With under {_FEWEST_GROUPS}, model_std_clustered "
                "is itself uncertain, and may be far too small."
            )


@dataclass(frozen=True, eq=False)
class SharedErrors:
    scores: sparse.csr_array
    """S of the sandwich above S of the shifts, over all data."""
    split: int
    """Where the second begins."""
    factors: tuple[float, float]
    """c of each."""
    model_scores: Array | None = None
    """SG, once on each node, with which Sx needs no vector of the data's length."""

    @classmethod
    def estimated(
        cls,
        system: SolaSystem,
        groupings: list[Grouping],
        branches: Array,
        row_scale: Array,
        inflation: Array | float,
        gain: float,
        wants_stop: Callable[[], bool],
    ) -> Self:
        """`row_scale` is each datum's 1/σ, and `gain` multiplies the residuals. Collective.

        The periods of a path share both their event and their station. Where the `inflation` of
        their errors allows for that, they count as the few independent data that they are worth.
        """
        groupings = [in_use(grouping, row_scale) for grouping in groupings]
        used = row_scale != 0
        fitted, held_out = residuals_of(system, groupings, int(used.sum()), wants_stop)
        count = float(np.sum(used / inflation**2))
        fitted, held_out = gain * fitted, [gain * own for own in held_out]
        sandwich, shifts = [], []
        twice, unshared = -(fitted**2), float(fitted @ fitted / count)
        for grouping, held in zip(groupings, held_out, strict=True):
            parts = (grouping.index.astype(int) + 1) * (branches.max() + 1) + branches[:, None]
            residuals = grouping.sums(corrected(fitted, held, parts))
            twice += residuals.power(2).sum(axis=0)
            sandwich.append(_folded(grouping, residuals, _SANDWICH_ROWS))
            shifted = _shifts(grouping, branches, row_scale, fitted, held)
            shifts.append(_folded(grouping, shifted, _SHIFT_ROWS))
            unshared -= shifted.power(2).sum() / count
        scores = sparse.vstack([*sandwich, *shifts], format="csr")
        split = sum(part.shape[0] for part in sandwich)
        return cls(scores, split, (-float(twice.sum() / count), max(unshared, 0.0)))

    def in_model_space(self, system: SolaSystem, least_eta: float) -> Self:
        """Ready for `sums` with z. Collective."""
        condition = system.comm.max(system.condition(np.array(least_eta)))
        is_moderate = condition < _SINGLE_PRECISION_CONDITION and 1e-20 < system.norm < 1e20
        dtype = np.float32 if is_moderate else np.float64
        return replace(self, model_scores=summed_rows(system.matrix, self.scores, dtype))

    def model_space_bytes(self, columns: int) -> int:
        return 8 * self.scores.shape[0] * columns

    def sums(self, squares: Array, models: Array | None, x: Array | None) -> Array:
        """Sx, for rows x = G·models with ‖x‖² = `squares`. All have a row for each target."""
        if self.model_scores is None or models is None:
            assert x is not None
            return (self.scores @ x.T).T
        # Scaled so that the sums are near one, and single precision's range is ample.
        sizes, scaled = np.sqrt(squares)[:, None], np.empty(models.shape, self.model_scores.dtype)
        np.divide(models, np.where(sizes > 0, sizes, 1.0), out=scaled)
        return sizes * (self.model_scores @ scaled.T).T

    def variances(self, squares: Array, sums: Array) -> Array:
        """From ‖x‖² and Sx."""
        parts = np.split(sums, [self.split], axis=1)
        return self.largest(squares, *(np.vecdot(part, part) for part in parts))

    def largest(self, squares: Array, sandwich: Array, shifts: Array) -> Array:
        """The variance, from ‖x‖² and the two ‖Sx‖²."""
        first, second = self.factors
        return np.max([squares, sandwich + first * squares, shifts + second * squares], axis=0)


def excess_rows(excess: Array, sums: Array) -> Array:
    """Rows whose products are what shared errors add to the covariance of estimates.

    Each adds its `excess` of variance, and they are correlated as their `sums` Sx are.
    """
    squares = np.vecdot(sums, sums)
    return sums * np.sqrt(excess / np.where(squares > 0, squares, np.inf))[:, None]


def branches_of(groups: Mapping[str, Grouping], rows: int) -> Array:
    """A number for each datum's wave and mode. All other data have one between them."""
    return combined([groups[name].index[:, 0] for name in (WAVE, MODE) if name in groups], rows)


def _shifts(
    grouping: Grouping, branches: Array, row_scale: Array, fitted: Array, held: Array
) -> sparse.csr_array:
    """Each group's shift, over its data.

    A station delays body waves and each branch of surface waves by unlike amounts. So each branch
    has its own size, and random signs keep the branches apart within one row.
    """
    random, parts = np.random.default_rng(1), []
    every = [
        sparse.csc_array(grouping.sums(one)) for one in (row_scale[:, None], fitted[:, None], held)
    ]
    for branch in range(branches.max() + 1):
        own = np.flatnonzero(branches == branch)
        pattern, *residuals = (sparse.csr_array(one[:, own]) for one in every)
        signs = random.choice([-1.0, 1.0] if branch else [1.0], len(grouping))[grouping.shuffled()]
        parts.append(
            sparse.diags_array(np.sqrt(_shift_variance(pattern, *residuals)) * signs) @ pattern
        )
    places = np.argsort(np.argsort(branches, kind="stable"))
    return sparse.csr_array(sparse.hstack(parts, format="csc")[:, places])


def _shift_variance(
    pattern: sparse.csr_array, fitted: sparse.csr_array, held: sparse.csr_array
) -> float:
    """Of a group's shift, from the products of one datum's residual with another's held out."""

    def pairs(left: sparse.csr_array, right: sparse.csr_array) -> float:
        return float(left.sum(axis=1) @ right.sum(axis=1) - left.multiply(right).sum())

    squares = pattern.power(2)
    weight = pairs(squares, squares)
    if weight <= 1e-9 * squares.power(2).sum():
        return 0.0  # no group has two data
    return max(pairs(pattern.multiply(fitted), pattern.multiply(held)) / weight, 0.0)


def _folded(grouping: Grouping, rows: sparse.csr_array, most: int) -> sparse.csr_array:
    if len(grouping) <= most:
        return rows
    # Large groups are spread over the rows, so that no two of them meet.
    order = np.lexsort((shuffled := grouping.shuffled(), -grouping.sizes))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(grouping))[shuffled[order]]
    entries = signs, (np.arange(len(grouping)) % most, order)
    return sparse.csr_array(entries, (most, len(grouping))) @ rows
