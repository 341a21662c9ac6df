"""What the direct solves of small least-squares problems share."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.objective.duality import Certificate
from distinv.objective.objective import Objective
from distinv.parallel.memory import available_memory, format_bytes
from distinv.solvers.method import NOT_QUADRATIC, Method
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.dual_repair import balance_dual
from distinv.solvers.stop_reason import StopReason
from distinv.watch import State

_MOST_OPERATIONS = 4e12
"""On one rank: some minutes, where a Krylov method takes seconds."""
_SURELY_FITS = 50e6
_STRIP_ENTRIES = 1 << 22
_EPS = np.finfo(float).eps


class DirectMethod(Method):
    """Minimise ‖Az − b‖² + λ‖z‖² + ‖Rz‖²; of many minimisers, return the shortest. Collective.

    Rank 0 solves. The rows that it needs are collected on the first call, and serve a path of λ.
    """

    refuses = NOT_QUADRATIC
    max_iter = 1
    _rows: Array | None = None
    """On rank 0, rows with the same least-squares problem as [A b]."""

    def minimise(
        self, objective: Objective, start: Array, saved: State, monitor: Monitor
    ) -> Outcome:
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
        point, certificate = objective.at(z), Certificate(objective)
        value, certificate.uses_smoothing = objective.value(point), True
        if certificate.exists:
            certificate.offer(point, 2 * point.residual)
            if value - certificate.bound > monitor.tol * value:  # a small λ magnifies z's rounding
                balance_dual(objective, point, certificate, objective.size + 10)
        bound = certificate.proven
        monitor.observe(z, value, None)
        proven = objective.lam == 0 or value - certificate.bound <= monitor.tol * value
        reason = StopReason.DIRECT if proven else StopReason.STALLED
        return Outcome(z, bound, reason if np.isfinite(value) else StopReason.NOT_FINITE)

    def _check_size(self, objective: Objective) -> None:
        rows, cells = objective.matrix.shape
        added = int(np.count_nonzero(objective.diagonal)) + (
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
            f"a {rows} by {cells} system is too large for method {self.name}, which would take "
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
        parts.append(np.diag(np.sqrt(objective.diagonal))[objective.diagonal > 0])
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


def strips(objective: Objective) -> Iterator[Array]:
    """This rank's rows of [A b], dense, a bounded number at a time."""
    height, start = max(64, _STRIP_ENTRIES // objective.size), 0
    for piece in objective.matrix.block.pieces():
        data = objective.data[start : start + piece.shape[0]]
        for top in range(0, len(data), height):
            yield np.column_stack([piece[top : top + height].toarray(), data[top : top + height]])
        start += len(data)
