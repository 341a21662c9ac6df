"""Factorizations made of the matrix's own columns and rows: interpolative ones, and CUR."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from distinv.arrays import Array
from distinv.factor.pivoting import pivot_rows
from distinv.factor.sketch import Remainder, Sketch
from distinv.factor.svd import least_rank
from distinv.factor.tall_qr import tall_qr
from distinv.parallel.communicator import Communicator

_GROWTH = 1.3
_RANK_SLACK = 1.03
_CUR_CUTOFF = 1e-9
"""U grows as 1/σ of R. Directions weaker than this would add more rounding than they take away."""


class Skeleton(NamedTuple):
    """A ≈ left · middle · right, with this rank's rows of `left`."""

    left: Any
    middle: Array | None
    right: Any
    columns: Array
    rows: Array | None
    remainder: Remainder


class _Columns:
    """The chosen columns C = QR, and the coefficients T = C⁺A that fit A best. Collective."""

    def __init__(self, sketch: Sketch, rank: int) -> None:
        matrix, comm = sketch.matrix, sketch.comm
        sketch.extend(max(0, rank + sketch.request.oversample - sketch.size))
        # B has nearly the lengths and angles of A's columns, so its pivots serve for A.
        self.numbers = comm.on_root(lambda: pivot_rows(Communicator(), sketch.b.T, 0, rank))
        entries = matrix.forward(_units(self.numbers, slice(0, matrix.shape[1])))
        self.entries = sparse.csr_array(entries)
        self.basis, triangle = tall_qr(comm, entries)
        self.projection = matrix.adjoint(self.basis).T
        self.coefficients = linalg.solve_triangular(triangle, self.projection)
        self.coefficients[:, self.numbers] = np.eye(len(self.numbers))
        captured = np.sum(self.projection**2)
        self.remainder = sketch.remainder(self.entries, self.coefficients, captured)


def _units(numbers: Array, span: slice) -> Array:
    """Entries `span` of the unit vectors. A product with them copies from A exactly."""
    return (np.arange(span.start, span.stop)[:, None] == numbers).astype(float)


def _rows_for(sketch: Sketch, columns: _Columns) -> Array:
    """Pivoting on Q, not on C, keeps the rows' coefficients small however fast C decays."""
    return pivot_rows(sketch.comm, columns.basis, sketch.matrix.rows.start, len(columns.numbers))


def one_sided(sketch: Sketch, rank: int) -> Skeleton:
    """A ≈ A[:, J] T."""
    c = _Columns(sketch, rank)
    return Skeleton(c.entries, None, c.coefficients, c.numbers, None, c.remainder)


def two_sided(sketch: Sketch, rank: int) -> Skeleton:
    """A ≈ W A[I, J] T. The rows reproduce the columns exactly, so they add no error."""
    c = _Columns(sketch, rank)
    rows = _rows_for(sketch, c)
    units = sparse.csr_array(_units(rows, sketch.matrix.rows))
    corner, core = sketch.comm.sum([units.T @ c.basis, (units.T @ c.entries).toarray()])
    weights = c.basis @ linalg.inv(corner)
    held, places = units.nonzero()
    weights[held] = np.eye(len(rows))[places]
    return Skeleton(weights, core, c.coefficients, c.numbers, rows, c.remainder)


def cur(sketch: Sketch, rank: int) -> Skeleton:
    """A ≈ A[:, J] U A[I, :] with U = C⁺AR⁺, the best for those columns and rows."""
    c = _Columns(sketch, rank)
    rows = _rows_for(sketch, c)
    entries = sketch.matrix.adjoint(_units(rows, sketch.matrix.rows)).T

    def link() -> tuple[Array, float]:
        lengths = np.linalg.norm(entries, axis=1)
        u, values, vt = linalg.svd(entries / lengths[:, None], full_matrices=False)
        kept = values > _CUR_CUTOFF * values[0]
        middle = (c.coefficients @ vt[kept].T / values[kept]) @ u[:, kept].T / lengths
        return middle, np.sum((c.projection @ vt[kept].T) ** 2)

    middle, captured = sketch.comm.on_root(link)
    remainder = sketch.remainder(c.entries, middle @ entries, captured)
    return Skeleton(c.entries, middle, sparse.csr_array(entries), c.numbers, rows, remainder)


SKELETONS = {"id": one_sided, "two-sided-id": two_sided, "cur": cur}


def skeleton(sketch: Sketch, build: Callable[[Sketch, int], Skeleton]) -> Skeleton:
    """Of the requested rank, or of about the least that meets the tolerance. Collective."""
    sketch.fill()
    if sketch.request.rank is not None:
        return build(sketch, sketch.request.rank)
    # No skeleton beats the SVD, so the search starts at its rank.
    rank = least_rank(sketch, linalg.svdvals(sketch.b))
    too_low, full = rank - 1, min(sketch.matrix.shape)
    while not sketch.is_enough((found := build(sketch, rank)).remainder):
        if rank == full or len(found.columns) < rank:
            return found
        too_low, rank = rank, min(int(_GROWTH * rank) + 1, full)
    while rank > _RANK_SLACK * too_low + 1:
        halfway = (too_low + rank) // 2
        trial = build(sketch, halfway)
        if sketch.is_enough(trial.remainder):
            found, rank = trial, halfway
        else:
            too_low = halfway
    return found
