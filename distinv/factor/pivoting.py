"""The pivots of a pivoted QR, chosen among rows that are split over the ranks."""

import numpy as np

from distinv.arrays import Array
from distinv.parallel.communicator import Communicator

_TIE = 1e-8
"""Repeated paths give equal rows. The first of them wins, whatever the rounding."""
_DRIFT = 1e-4
"""Squared lengths are downdated until they fall by this factor, and are then computed afresh."""
_NEGLIGIBLE = 4e-15**2


def first_of_largest(sizes: Array) -> int:
    return int(np.argmax(sizes >= (1 - _TIE) * sizes.max()))


def pivot_rows(comm: Communicator, rows: Array, first: int, count: int) -> Array:
    """Row numbers, each row being the farthest from the span of those before. Collective.

    This rank's `rows` are numbered from `first`. There are fewer than `count` if the rest lie in
    that span to rounding.
    """
    rows = rows.copy()
    basis = np.empty((0, rows.shape[1]))
    chosen: list[int] = []
    lengths = np.einsum("ij,ij->i", rows, rows)
    fresh = longest = largest = comm.max(lengths.max(initial=0.0))
    while len(chosen) < count and largest > _NEGLIGIBLE * longest:
        tied = np.flatnonzero(lengths >= (1 - _TIE) * largest)
        pivot = comm.min(first + tied[0] if tied.size else np.iinfo(np.int64).max)
        direction = np.zeros(rows.shape[1])
        if 0 <= pivot - first < len(rows):
            direction = rows[pivot - first].copy()
            for _ in range(2):
                direction -= (basis @ direction) @ basis
            direction /= np.linalg.norm(direction)
            lengths[pivot - first] = -np.inf
        basis = np.vstack([basis, comm.sum_in_place(direction)])
        chosen.append(pivot)
        lengths -= (rows @ direction) ** 2
        largest = comm.max(lengths.max(initial=0.0))
        if largest < _DRIFT * fresh and len(chosen) < count:
            rows -= (rows @ basis.T) @ basis
            lengths = np.where(np.isinf(lengths), lengths, np.einsum("ij,ij->i", rows, rows))
            fresh = largest = comm.max(lengths.max(initial=0.0))
    return np.array(chosen, np.int64)
