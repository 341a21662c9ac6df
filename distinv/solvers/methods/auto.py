"""Which method `auto` starts with, and which it changes to."""

from collections.abc import Sequence

from distinv.objective.objective import Objective
from distinv.solvers.krylov.factors import can_factor
from distinv.solvers.method import Method
from distinv.solvers.methods.conv import Conv
from distinv.solvers.methods.fista import Fista
from distinv.solvers.methods.fista_scaled import ScaledFista
from distinv.solvers.methods.irls import Irls
from distinv.solvers.methods.irls_plain import PlainIrls
from distinv.solvers.methods.lsqr import Lsqr
from distinv.solvers.methods.primal_dual import PrimalDual
from distinv.solvers.monitor import Monitor

_PREFERRED = (Lsqr, Irls, Conv, Fista, PlainIrls, ScaledFista)
_FIRST_TRIAL, _FRESH = 300, 500.0  # passes


def first_choice(objective: Objective, among: Sequence[type[Method]] = _PREFERRED) -> type[Method]:
    fitting = [method for method in among if not method.objection(objective, {})]
    # With a smooth misfit, thresholding finds a sparse model's zeros sooner than reweighting does.
    sparse = getattr(objective.penalty, "is_absolute", False) and objective.lam > 0
    if sparse and ScaledFista in fitting:
        return ScaledFista
    return min(fitting, key=lambda method: (*_PREFERRED, method).index(method))


class Switching:
    """Changes between two methods when the one in use is measured to be the slower.

    A method that has not run yet is assumed to need `_FRESH` passes. One that has is assumed to
    need what its pace promised when it was left.
    """

    def __init__(self, first: Method, objective: Objective, monitor: Monitor) -> None:
        self._monitor, self._trial = monitor, _FIRST_TRIAL
        self._other, self._others_need = _alternative(first, objective), _FRESH

    def is_slow(self) -> bool:
        """This rank's opinion."""
        spent, need = self._monitor.forecast()
        is_tried = self._other is not None and spent >= self._trial
        return is_tried and need >= 2 * self._others_need

    def successor(self, method: Method, has_stalled: bool) -> Method | None:
        """The method to go on with, after `method` proved slow or stalled. Collective."""
        other, self._other = self._other, None if has_stalled else method
        self._others_need = method.comm.max(self._monitor.forecast()[1])
        self._trial *= 2
        return other


def _alternative(first: Method, objective: Objective) -> Method | None:
    """On an ill-conditioned F, IRLS is the best if it can factor, and may be the worst if not."""
    if isinstance(first, ScaledFista):
        return Irls(first.comm)
    nonsmooth = objective.misfit.needs_smoothing or objective.differences is not None
    if isinstance(first, Irls) and nonsmooth and not can_factor(objective.matrix):
        return None if PrimalDual.objection(objective, {}) else PrimalDual(first.comm)
    return None
