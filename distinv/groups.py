"""Labels on the data, such as each datum's event or station."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from distinv.arrays import Array
from distinv.errors import InputError

EVENT, STATION, DATA_SET, PHASE, PERIOD = "event", "station", "data_set", "phase", "period"
WAVE, MODE, PATH, VELOCITY = "wave", "mode", "path", "velocity"
"""The groupings that distinv makes itself."""
KINDS = (DATA_SET, PHASE, WAVE, VELOCITY, MODE, PERIOD)
"""Those whose labels together make a kind of data."""
LEAST_RATIO, LARGEST_RATIO = 0.7, 1.25
"""Between these ratios of a split by groups, error bars are said to hold."""


@dataclass(frozen=True, eq=False, repr=False)
class Grouping:
    """The groups that each datum belongs to. Every rank holds it for all rows."""

    labels: Array
    """One name for each group."""
    index: Array
    """Shape (data, ends): the number of each datum's group, or −1 for none. A path between two
    stations has two ends."""
    places: Array | None = None
    """Shape (groups, 2): latitude and longitude, or x and y."""
    is_descriptive: bool = False
    """Whether it tells what kind of datum each is, and not which share their errors."""

    @classmethod
    def of(cls, values: "ArrayLike | Grouping", rows: int, name: str) -> "Grouping":
        """From a label, or a row of labels, for each datum. None, NaN and "" stand for no group."""
        if isinstance(values, Grouping):
            given = values.index
        else:
            try:
                given = np.asarray(values)
            except ValueError:
                raise InputError(f"groups: give each datum equally many {name} labels.") from None
        if given.ndim not in (1, 2) or len(given) != rows:
            raise InputError(
                f"groups: {name} has the shape {given.shape}, and there are {rows} data. "
                "Give one label for each datum, or two for a path between stations."
            )
        if isinstance(values, Grouping):
            return values
        given = given[:, None] if given.ndim == 1 else given
        present = (given == given) & np.not_equal(given, None) & (given != "")  # type: ignore
        known = given[present]
        if known.dtype.kind == "f" and (known % 1 == 0).all() and (abs(known) < 2**62).all():
            known = known.astype(np.int64)
        labels, numbers = np.unique(
            known.astype(str) if known.dtype == object else known, return_inverse=True
        )
        index = np.full(given.shape, -1, np.int32)
        index[present] = numbers
        return cls(labels.astype(str), index)

    @classmethod
    def stacked(cls, parts: Sequence["Grouping"]) -> Self:
        """The data of `parts`, one after the other. Equal labels are one group."""
        every = np.concatenate([part.labels for part in parts])
        labels, numbers = np.unique(every, return_inverse=True)
        ends = max(part.index.shape[1] for part in parts)
        places, blocks, first = np.full((len(labels), 2), np.nan), [], 0
        for part in parts:
            own = numbers[first : first + len(part)]
            first += len(part)
            index = np.append(own, -1).astype(np.int32)[part.index]
            blocks.append(np.pad(index, [(0, 0), (0, ends - index.shape[1])], constant_values=-1))
            if part.places is not None:
                places[own] = part.places
        known = None if np.isnan(places).all() else places
        return cls(labels, np.concatenate(blocks), known, all(one.is_descriptive for one in parts))

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"<Grouping: {len(self.index)} data in {len(self)} groups>"

    def select(self, rows: Array | slice) -> Self:
        """For these data alone. Groups keep their numbers, though some may now be empty."""
        return replace(self, index=self.index[rows])

    @property
    def sizes(self) -> Array:
        """The number of data in each group."""
        return np.diff(self.membership().tocsc().indptr)

    def membership(self) -> sparse.csr_array:
        """A matrix of data by groups, with a one where a datum belongs."""
        return self.sums(np.ones(1)).T.tocsr()

    def sums(self, values: Array) -> sparse.csr_array:
        """A matrix of groups by data, with the `values` of each datum's ends where it belongs."""
        counted = self.index >= 0
        for end in range(1, self.index.shape[1]):  # both ends may name one group
            counted[:, end] &= (self.index[:, :end] != self.index[:, [end]]).all(axis=1)
        entries = np.broadcast_to(values, self.index.shape)[counted]
        places = self.index[counted], np.nonzero(counted)[0]
        return sparse.csr_array((entries, places), (len(self), len(self.index)))

    def shuffled(self) -> Array:
        """The groups' places in a fixed random order, which does not depend on their labels."""
        firsts = np.full(len(self) + 1, self.index.size)
        np.minimum.at(firsts, self.index.ravel(), np.arange(self.index.size))
        places = np.empty(len(self), np.int64)
        places[np.argsort(firsts[:-1], kind="stable")] = np.random.default_rng(0).permutation(
            len(self)
        )
        return places

    @property
    def digest(self) -> str:
        """A checksum of who belongs where, for the checkpoints of work that depends on that."""
        return hashlib.sha256(self.index.astype(np.int32).tobytes()).hexdigest()[:16]


def combined(labels: Iterable[Array], rows: int) -> Array:
    """For each datum, the place of its numbers (−1 or more) among all that occur together."""
    places = np.zeros(rows, np.int64)
    for own in labels:
        places = np.unique(places * (own.max(initial=0) + 2) + own + 1, return_inverse=True)[1]
    return places


def in_natural_order(labels: Iterable[str]) -> Array:
    """The indices that sort periods and modes by their values. Other labels keep their order."""
    values = [float(one) if re.fullmatch(r"\d+\.?\d*", one) else -1.0 for one in labels]
    return np.argsort(values, kind="stable")
