"""Which thresholds a user asked for."""

from typing import NamedTuple

from distinv.arrays import number
from distinv.errors import InputError
from distinv.objective.norm import Norm
from distinv.objective.objective import Objective
from distinv.objective.robust import Huber, Hybrid

# Huber's threshold for 95 % efficiency on Gaussian noise, and the share of such noise inside it.
_USUAL_THRESHOLD, _USUAL_PERCENTILE = 1.345, 82.0


class Threshold(NamedTuple):
    """Where a Huber or hybrid norm turns linear: at a value, or at a percentile of its argument."""

    value: float | None = None
    percent: float | None = None

    def with_zeros(self, share: float) -> "Threshold":
        """The same threshold, where this share of the rows has been set to zero."""
        return self._replace(percent=self.percent and 100 * share + (1 - share) * self.percent)

    def checked(self, norm: Norm, role: str, default: "Threshold") -> "Threshold":
        given = self != Threshold()
        if not isinstance(norm, Huber | Hybrid):
            if given:
                raise InputError(f"the {role} has no threshold to set. Make it huber or hybrid.")
            return self
        if self.value is not None and self.percent is not None:
            raise InputError(f"the {role} has both a threshold and a percentile. Give one.")
        if self.value is not None:
            return Threshold(number(self.value, "threshold", above=0))
        if self.percent is None:
            return default
        percent = number(self.percent, "percentile", above=0)
        if percent > 100:
            raise InputError(f"percentile is {percent:g}. Give one of at most 100.")
        return Threshold(percent=percent)


def thresholds_for(
    objective: Objective, data: Threshold, model: Threshold, has_errors: bool
) -> tuple[Threshold, Threshold]:
    """Those of the misfit and the penalty. A lone one goes to the only norm that can use it."""
    misfit, penalty = objective.misfit, objective.penalty
    only_penalty = isinstance(penalty, Huber | Hybrid) and not isinstance(misfit, Huber | Hybrid)
    if only_penalty and model == Threshold():
        data, model = model, data
    by_percentile = Threshold(percent=_USUAL_PERCENTILE)
    usual = Threshold(_USUAL_THRESHOLD) if has_errors else by_percentile
    return data.checked(misfit, "misfit", usual), model.checked(penalty, "penalty", by_percentile)
