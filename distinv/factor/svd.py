"""The truncated SVD of a sketch."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from distinv.arrays import Array
from distinv.factor.pivoting import first_of_largest
from distinv.factor.sketch import Remainder, Sketch


class Svd(NamedTuple):
    """A ≈ U diag(values) Vᵀ, where diag(values) Vᵀ is exactly UᵀA."""

    u: Array
    """This rank's rows."""
    values: Array
    vt: Array
    remainder: Remainder


def randomized_svd(sketch: Sketch) -> Svd:
    """To the requested rank, or to the least that meets the tolerance. Collective."""
    sketch.fill()
    rotation, values, vt = sketch.comm.on_root(lambda: _signed_svd(sketch.b))
    rank = sketch.request.rank or least_rank(sketch, values)
    while True:
        u = sketch.q @ rotation[:, :rank]
        remainder = sketch.remainder(u, values[:rank, None] * vt[:rank])
        if sketch.is_enough(remainder) or rank == sketch.size:
            return Svd(u, values[:rank], vt[:rank], remainder)
        rank += 1  # an estimated remainder came out a little above what was foreseen


def least_rank(sketch: Sketch, values: Array) -> int:
    """How many of B's singular values the tolerance needs. Collective."""
    assert sketch.request.tol is not None
    allowed = sketch.request.tol**2 * sketch.total - sketch.remainder(sketch.q, sketch.b).most
    tails = np.cumsum(values[::-1] ** 2)
    return int(sketch.comm.max(max(1, np.count_nonzero(tails > allowed))))


def _signed_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The largest entry of each right vector is positive, so signs do not depend on rounding."""
    v, values, ut = linalg.svd(matrix.T, full_matrices=False)
    signs = np.array([np.sign(vector[first_of_largest(np.abs(vector))]) for vector in v.T])
    return ut.T * signs, values, (v * signs).T
