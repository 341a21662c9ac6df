"""Tikhonov's filter factors on a randomized SVD."""

from distinv.arrays import Array
from distinv.objective.objective import Objective
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.low_rank import LowRankMethod
from distinv.solvers.stop_reason import StopReason


class Tikhonov(LowRankMethod):
    """Minimise ‖Az − b‖² + λ‖z‖² in the span of V, by the filter factors σᵢ²/(σᵢ² + λ)."""

    name = "tikhonov"

    def _minimise_reduced(self, objective: Objective, start: Array, monitor: Monitor) -> Outcome:
        filtered = self._values / (self._values**2 + objective.lam)
        return Outcome((filtered * self._data) @ self._vt, None, StopReason.DIRECT)
