"""Which method `auto` starts with, and which it changes to."""

from collections.abc import Sequence
from typing import NamedTuple

from distinv.objective.objective import Objective
from distinv.solvers.krylov.preconditioners import can_factor
from distinv.solvers.method import Method
from distinv.solvers.methods.conv import Conv
from distinv.solvers.methods.fista import Fista
from distinv.solvers.methods.fista_scaled import ScaledFista
from distinv.solvers.methods.irls import Irls
from distinv.solvers.methods.irls_plain import PlainIrls
from distinv.solvers.methods.lsqr import Lsqr
from distinv.solvers.methods.primal_dual import PrimalDual

_PREFERRED = (Lsqr, Irls, Conv, Fista, PlainIrls, ScaledFista)


def first_choice(objective: Objective, among: Sequence[type[Method]] = _PREFERRED) -> type[Method]:
    fitting = [method for method in among if not method.objection(objective, {})]
    # With a smooth misfit, thresholding finds a sparse model's zeros sooner than reweighting does.
    sparse = getattr(objective.penalty, "is_absolute", False) and objective.lam > 0
    if sparse and ScaledFista in fitting:
        return ScaledFista
    return min(fitting, key=lambda method: (*_PREFERRED, method).index(method))


class Successor(NamedTuple):
    method: type[Method]
    passes: int
    """What the method before it may spend."""


def successor(method: Method, objective: Objective) -> Successor | None:
    """What `auto` changes to if `method` turns out slow, which means that F is ill-conditioned.

    IRLS is then the best with a factor as its preconditioner, and at a corner the worst without.
    """
    if can_factor(objective.matrix):
        return Successor(Irls, 1500) if isinstance(method, ScaledFista) else None
    nonsmooth = objective.misfit.needs_smoothing or objective.differences is not None
    if isinstance(method, Irls) and nonsmooth and not PrimalDual.objection(objective, {}):
        # IRLS soon has a good model, and a dual from which the proof is short.
        return Successor(PrimalDual, 400)
    return None
