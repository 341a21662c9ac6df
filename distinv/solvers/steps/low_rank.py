"""Solving in the span of a randomized SVD: truncation, filter factors, and the reduced system."""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.factor.sketch import Sketch, SketchSettings
from distinv.factor.svd import randomized_svd
from distinv.objective.duality import Certificate
from distinv.objective.objective import Objective
from distinv.solvers.method import NOT_QUADRATIC, Feature, Method
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.stop_reason import StopReason
from distinv.watch import State

_NOTHING_LEFT = 1e-13
"""The share of ‖A‖ that rounding leaves outside a factorization of full rank."""


@dataclass(eq=False)
class LowRankMethod(Method):
    """A method that factors A ≈ UΣVᵀ on its first call, and keeps that along a path of λ.

    The F and the gap that it reports are those of the whole problem. Calls are collective.
    """

    rank: Any = None
    rank_tol: Any = None
    power: Any = None
    seed: Any = 0

    refuses: ClassVar[Collection[Feature]] = (*NOT_QUADRATIC, Feature.SMOOTHING, Feature.FIELDS)
    # The values are checked with the matrix's shape at hand.
    options: ClassVar = dict.fromkeys(("rank", "rank_tol", "power", "seed"), object)
    max_iter = 1
    _is_factored = False
    _short_of_minimum = StopReason.RANK_TOO_LOW

    def __post_init__(self) -> None:
        if (self.rank is None) == (self.rank_tol is None):
            raise InputError(
                "a low-rank method needs its rank. Give either the rank (--rank), or the relative "
                "error that the factorization may have (--rank-tol)."
            )

    def minimise(
        self, objective: Objective, start: Array, saved: State, monitor: Monitor
    ) -> Outcome:
        if not self._is_factored:
            self._factor(objective, monitor)
        if reason := monitor.check(start, objective.value(objective.at(start)), None):
            return Outcome(start, None, reason)
        z, bound, reason, *_ = self._minimise_reduced(objective, start, monitor)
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
