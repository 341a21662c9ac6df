"""Solving in the span of a randomized SVD: truncation, filter factors, and the reduced system."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.factor.sketch import Sketch, SketchSettings
from distinv.factor.svd import randomized_svd
from distinv.objective.duality import Certificate
from distinv.objective.objective import Objective
from distinv.operators.dense_block import DenseBlock
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.parallel.partition import even_share
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.subproblem import solve_subproblem
from distinv.solvers.stop_reason import StopReason

# The values are checked with the matrix's shape at hand.
LOW_RANK_OPTIONS = dict.fromkeys(("rank", "rank_tol", "power", "seed"), object)
_NOTHING_LEFT = 1e-13
"""The share of ‖A‖ that rounding leaves outside a factorization of full rank."""


@dataclass(eq=False)
class _LowRank(ABC):
    """A method that factors A ≈ UΣVᵀ on its first call, and keeps that along a path of λ.

    The F and the gap that it reports are those of the whole problem. Calls are collective.
    """

    rank: Any = None
    rank_tol: Any = None
    power: Any = None
    seed: Any = 0
    _is_factored = False
    _short_of_minimum = StopReason.RANK_TOO_LOW

    def __post_init__(self) -> None:
        if (self.rank is None) == (self.rank_tol is None):
            raise InputError(
                "a low-rank method needs its rank. Give either the rank (--rank), or the relative "
                "error that the factorization may have (--rank-tol)."
            )

    def __call__(self, objective: Objective, start: Array, monitor: Monitor) -> Outcome:
        if not self._is_factored:
            self._factor(objective, monitor)
        if reason := monitor.check(start, objective.value(objective.at(start)), None):
            return Outcome(start, None, reason)
        z, bound, reason, _ = self._minimise_reduced(objective, start, monitor)
        point, certificate = objective.at(z), Certificate(objective)
        if self._is_whole and bound is not None:
            certificate.bound = bound + self._unexplained
        certificate.offer(point, 2 * point.residual, None, objective.penalty.slope(point.penalised))
        value = objective.value(point)
        gap = certificate.gap(value)
        if monitor.observe(z, value, gap) == StopReason.GAP:
            reason = StopReason.GAP
        elif reason.converged and (gap is not None or not self._is_whole):
            reason = self._short_of_minimum
        elif reason == StopReason.INTERRUPTED:
            reason = monitor.interruption() or reason
        return Outcome(z, certificate.proven, monitor.agree(reason, z=z) or reason)

    def _factor(self, objective: Objective, monitor: Monitor) -> None:
        matrix, comm = objective.matrix, objective.comm
        request = SketchSettings.checked(
            matrix.shape, self.rank, self.rank_tol, power=self.power, seed=self.seed
        )
        sketch = Sketch(matrix, request, monitor.watch)
        u, values, vt, remainder = randomized_svd(sketch)
        error = np.sqrt(remainder.energy / sketch.total)
        monitor.watch.note(
            f"the factorization has rank {len(values)} and relative error {error:.2g}."
        )
        rank = np.count_nonzero(values > np.finfo(float).eps * max(matrix.shape) * values[0])
        self._values, self._vt, u = values[:rank], vt[:rank], u[:, :rank]
        self._data = comm.sum(objective.data @ u)
        outside = objective.data - u @ self._data
        self._unexplained = comm.dot(outside, outside)
        self._is_whole, self._is_factored = error < _NOTHING_LEFT, True

    @abstractmethod
    def _minimise_reduced(self, objective: Objective, start: Array, monitor: Monitor) -> Outcome:
        """The answer for ΣVᵀ and Uᵀb in place of A and b, with a bound for that problem."""


class TruncatedSvd(_LowRank):
    """z = Σ (uᵢ·b/σᵢ) vᵢ over the computed σᵢ with σᵢ² > λ. That need not minimise F."""

    _short_of_minimum = StopReason.TRUNCATED

    def _minimise_reduced(self, objective: Objective, start: Array, monitor: Monitor) -> Outcome:
        kept = self._values**2 > objective.lam
        return Outcome((kept * self._data / self._values) @ self._vt, None, StopReason.DIRECT)


class Tikhonov(_LowRank):
    """Minimise ‖Az − b‖² + λ‖z‖² in the span of V, by the filter factors σᵢ²/(σᵢ² + λ)."""

    def _minimise_reduced(self, objective: Objective, start: Array, monitor: Monitor) -> Outcome:
        filtered = self._values / (self._values**2 + objective.lam)
        return Outcome((filtered * self._data) @ self._vt, None, StopReason.DIRECT)


class Reduced(_LowRank):
    """Minimise F with QᵀA and Qᵀb in place of A and b, under any convex penalty and bounds."""

    def _minimise_reduced(self, objective: Objective, start: Array, monitor: Monitor) -> Outcome:
        comm = objective.comm
        own = even_share(len(self._values), comm.rank, comm.size)
        matrix = RowBlockMatrix(DenseBlock(self._vt[own], self._values[own]), comm)
        reduced = replace(objective, matrix=matrix, data=self._data[own])
        return solve_subproblem(reduced, start, monitor.tol / 2, monitor)
