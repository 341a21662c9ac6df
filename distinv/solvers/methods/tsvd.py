"""The truncated SVD."""

from distinv.arrays import Array
from distinv.objective.objective import Objective
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.low_rank import LowRankMethod
from distinv.solvers.stop_reason import StopReason


class TruncatedSvd(LowRankMethod):
    """z = Σ (uᵢ·b/σᵢ) vᵢ over the computed σᵢ with σᵢ² > λ. That need not minimise F."""

    name = "tsvd"
    _short_of_minimum = StopReason.TRUNCATED

    def _minimise_reduced(self, objective: Objective, start: Array, monitor: Monitor) -> Outcome:
        kept = self._values**2 > objective.lam
        return Outcome((kept * self._data / self._values) @ self._vt, None, StopReason.DIRECT)
