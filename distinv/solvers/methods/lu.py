"""Least squares by LAPACK's pivoted LU."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.objective.objective import Objective
from distinv.solvers.steps.direct import DirectMethod, strips

_MOST_FULLY_PIVOTED = 2500
"""LAPACK's complete pivoting is not blocked, and takes about a minute at this order."""


class PivotedLu(DirectMethod):
    """Gathers A on rank 0. A system that is not square goes by Peters and Wilkinson's method."""

    name = "lu"

    def _cost(self, objective: Objective, added: int) -> tuple[float, float]:
        rows, cells = objective.matrix.shape
        return 6 * (rows + added) * cells, 2.0 * (rows + added) * cells * min(rows + added, cells)

    def _collect(self, objective: Objective) -> Array:
        comm, own = objective.comm, list(strips(objective))
        if comm.is_root:
            return np.vstack(
                own + [strip for rank in range(1, comm.size) for strip in comm.receive(rank)]
            )
        comm.send(own, 0)
        return np.empty(0)

    def _solve(self, matrix: Array, data: Array, cutoff: float) -> tuple[Array, int]:
        seen = matrix.any(axis=0)
        z, matrix = np.zeros(matrix.shape[1]), matrix[:, seen]
        if not seen.any():
            return z, 0
        is_wide = matrix.shape[0] < matrix.shape[1]
        left, right = _full_rank_factors(matrix.T if is_wide else matrix, cutoff)
        left, right = (right.T, left.T) if is_wide else (left, right)
        fit, spread = _least_squares(left), _shortest(right)
        for _ in range(2):  # the second round repairs what the normal equations lose
            z[seen] += spread(fit(data - matrix @ z[seen]))
        return z, len(right)


def _full_rank_factors(tall: Array, cutoff: float) -> tuple[Array, Array]:
    """tall = LU, with as many columns of L and rows of U as the rank."""
    lower, upper = linalg.lu(tall, permute_l=True, check_finite=False)
    if lapack.dtrcon(upper)[0] > cutoff:
        return lower, upper
    order = len(upper)
    if order > _MOST_FULLY_PIVOTED:
        raise InputError(
            f"the system is singular, and its order of {order} is too large for the complete "
            f"pivoting that method lu then needs (at most {_MOST_FULLY_PIVOTED}). Use method qr."
        )
    packed, row_swaps, column_swaps, _ = lapack.dgetc2(upper)
    pivots = np.abs(packed.diagonal())
    rank = int(np.count_nonzero(np.minimum.accumulate(pivots) > 4 * cutoff * pivots[0]))
    inner = np.tril(packed[:, :rank], -1) + np.eye(order, rank)
    return lower[:, _permutation(row_swaps)] @ inner, np.triu(packed[:rank])[
        :, np.argsort(_permutation(column_swaps))
    ]


def _permutation(swaps: Array) -> Array:
    order = np.arange(len(swaps))
    for step, other in enumerate(swaps):
        order[[step, other]] = order[[other, step]]
    return order


# Pivoting moves the ill condition into the diagonal of U. With that scaled out, the normal
# equations of either factor are harmless.


def _least_squares(tall: Array) -> Callable[[Array], Array]:
    if tall.shape[0] == tall.shape[1]:
        factors = linalg.lu_factor(tall)
        return lambda data: linalg.lu_solve(factors, data)
    cholesky = linalg.cho_factor(tall.T @ tall)
    return lambda data: linalg.cho_solve(cholesky, data @ tall)


def _shortest(wide: Array) -> Callable[[Array], Array]:
    if wide.shape[0] == wide.shape[1]:
        return _least_squares(wide)
    cholesky = linalg.cho_factor(wide @ wide.T)
    return lambda data: linalg.cho_solve(cholesky, data) @ wide
