"""Least squares by LAPACK's QR with column pivoting."""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from distinv.arrays import Array
from distinv.factor.tall_qr import tree_neighbours
from distinv.objective.objective import Objective
from distinv.solvers.steps.direct import DirectMethod, strips


class PivotedQr(DirectMethod):
    """Each rank folds its rows into a triangle, and the triangles merge: A is never gathered."""

    name = "qr"

    def _cost(self, objective: Objective, added: int) -> tuple[float, float]:
        comm, (rows, cells) = objective.comm, objective.matrix.shape
        height = min(rows, cells) + added
        entries = (3 * min(rows, cells) * comm.max(comm.node.size) + 4 * height) * cells
        return entries, 2.0 * cells * (
            rows / comm.size * min(rows, cells) + height * min(height, cells)
        )

    def _collect(self, objective: Objective) -> Array:
        comm, folded = objective.comm, np.empty((0, objective.size + 1))
        for strip in strips(objective):
            folded = _folded(folded, strip)
        parent, children = tree_neighbours(comm)
        for child in children:
            folded = _folded(folded, comm.receive(child))
        if parent is None:
            return folded
        comm.send(folded, parent)
        return np.empty(0)

    def _solve(self, matrix: Array, data: Array, cutoff: float) -> tuple[Array, int]:
        z, _, rank, _ = linalg.lstsq(
            matrix, data, cutoff, lapack_driver="gelsy", check_finite=False
        )
        return z, rank


def _folded(top: Array, rows: Array) -> Array:
    """The two stacked, or the triangle of their QR from when that is no taller."""
    width = top.shape[1]
    if len(top) == width and len(rows):
        return lapack.dtpqrt(0, min(width, 64), top, rows, overwrite_a=True)[0]
    stacked = np.vstack([top, rows])
    return stacked if len(stacked) < width else np.asarray(np.linalg.qr(stacked, mode="r"))
