"""Direct solves of small least-squares problems, by LAPACK's pivoted QR and LU."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.factor.tall_qr import tree_neighbours
from distinv.objective.objective import Objective
from distinv.parallel.memory import available_memory, format_bytes
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.stop_reason import StopReason

_MOST_OPERATIONS = 4e12
"""On one rank: some minutes, where a Krylov method takes seconds."""
_SURELY_FITS = 50e6
_MOST_FULLY_PIVOTED = 2500
"""LAPACK's complete pivoting is not blocked, and takes about a minute at this order."""
_STRIP_ENTRIES = 1 << 22
_EPS = np.finfo(float).eps


class _Direct(ABC):
    """Minimise ‖Az − b‖² + λ‖z‖² + ‖Rz‖²; of many minimisers, return the shortest. Collective.

    Rank 0 solves. The rows that it needs are collected on the first call, and serve a path of λ.
    """

    _name: str
    _rows: Array | None = None
    """On rank 0, rows with the same least-squares problem as [A b]."""

    def __call__(self, objective: Objective, start: Array, monitor: Monitor) -> Outcome:
        if self._rows is None:
            self._check_size(objective)
        if reason := monitor.check(start, objective.value(objective.at(start)), None):
            return Outcome(start, None, reason)
        if self._rows is None:
            self._rows = self._collect(objective)
            objective.matrix.passes += 1
        z, rank = objective.comm.on_root(lambda: self._solve_stacked(objective))
        if rank < objective.size:
            monitor.watch.note(
                f"the system has rank {rank} of {objective.size}. Of the models that fit equally "
                "well, this is the nearest to the prior."
            )
        point, bound = objective.at(z), None
        value = objective.value(point)
        if objective.lam > 0:
            gradient = objective.matrix.adjoint(2 * point.residual) + objective.model_gradient(
                point
            )
            bound = max(value - objective.agreed(gradient @ gradient) / (4 * objective.lam), 0.0)
        monitor.observe(z, value, None)
        proven = bound is None or value - bound <= monitor.tol * value
        reason = StopReason.DIRECT if proven else StopReason.STALLED
        return Outcome(z, bound, reason if np.isfinite(value) else StopReason.NOT_FINITE)

    def _check_size(self, objective: Objective) -> None:
        rows, cells = objective.matrix.shape
        added = cells * (objective.lam > 0) + (
            0 if objective.roughness is None else objective.roughness.shape[0]
        )
        entries, operations = self._cost(objective, added)
        needed = 8 * entries
        room = available_memory(objective.comm) if needed > _SURELY_FITS else None
        if room is not None and needed > room.bytes:
            cause = f"There is {room}"
        elif operations > _MOST_OPERATIONS:
            cause = f"It is meant for at most {_MOST_OPERATIONS:.0e}"
        else:
            return
        raise InputError(
            f"a {rows} by {cells} system is too large for method {self._name}, which would take "
            f"{format_bytes(needed)} of memory and {operations:.1e} operations. {cause}. "
            "Use method lsqr."
        )

    def _solve_stacked(self, objective: Objective) -> tuple[Array, int]:
        assert self._rows is not None
        size, roughness = objective.size, objective.roughness
        parts = [self._rows[:, :-1]]
        if roughness is not None:
            parts.append(
                roughness.toarray() if sparse.issparse(roughness) else roughness @ np.eye(size)
            )
        if objective.lam > 0:
            parts.append(np.sqrt(objective.lam) * np.eye(size))
        matrix = np.vstack(parts)
        data = np.zeros(len(matrix))
        data[: len(self._rows)] = self._rows[:, -1]
        # The columns' units must not decide the rank. But scaling changes which z is shortest.
        lengths = np.linalg.norm(matrix, axis=0)
        lengths[lengths == 0] = 1.0
        cutoff = _EPS * max(objective.matrix.shape)
        z, rank = self._solve(matrix / lengths, data, cutoff)
        if rank < np.count_nonzero(matrix.any(axis=0)):
            return self._solve(matrix, data, cutoff)
        return z / lengths, rank

    @abstractmethod
    def _cost(self, objective: Objective, added: int) -> tuple[float, float]:
        """Numbers held on rank 0's node, and its operations, with `added` regularizing rows."""

    @abstractmethod
    def _collect(self, objective: Objective) -> Array: ...

    @abstractmethod
    def _solve(self, matrix: Array, data: Array, cutoff: float) -> tuple[Array, int]:
        """The shortest least-squares solution, and the rank."""


def _strips(objective: Objective) -> Iterator[Array]:
    """This rank's rows of [A b], dense, a bounded number at a time."""
    height, start = max(64, _STRIP_ENTRIES // objective.size), 0
    for piece in objective.matrix.block.pieces():
        data = objective.data[start : start + piece.shape[0]]
        for top in range(0, len(data), height):
            yield np.column_stack([piece[top : top + height].toarray(), data[top : top + height]])
        start += len(data)


class PivotedQr(_Direct):
    """Each rank folds its rows into a triangle, and the triangles merge: A is never gathered."""

    _name = "qr"

    def _cost(self, objective: Objective, added: int) -> tuple[float, float]:
        comm, (rows, cells) = objective.comm, objective.matrix.shape
        height = min(rows, cells) + added
        entries = (3 * min(rows, cells) * comm.max(comm.node.size) + 4 * height) * cells
        return entries, 2.0 * cells * (
            rows / comm.size * min(rows, cells) + height * min(height, cells)
        )

    def _collect(self, objective: Objective) -> Array:
        comm, folded = objective.comm, np.empty((0, objective.size + 1))
        for strip in _strips(objective):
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


class PivotedLu(_Direct):
    """Gathers A on rank 0. A system that is not square goes by Peters and Wilkinson's method."""

    _name = "lu"

    def _cost(self, objective: Objective, added: int) -> tuple[float, float]:
        rows, cells = objective.matrix.shape
        return 6 * (rows + added) * cells, 2.0 * (rows + added) * cells * min(rows + added, cells)

    def _collect(self, objective: Objective) -> Array:
        comm, own = objective.comm, list(_strips(objective))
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
