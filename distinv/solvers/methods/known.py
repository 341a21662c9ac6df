"""The methods by name, and the refusal of one that does not fit."""

from collections.abc import Mapping
from typing import Any

from distinv.errors import InputError
from distinv.objective.objective import Objective
from distinv.solvers.method import Method, features
from distinv.solvers.methods import auto
from distinv.solvers.methods.cg import ConjugateGradients
from distinv.solvers.methods.conv import Conv
from distinv.solvers.methods.fista import Fista
from distinv.solvers.methods.fista_scaled import ScaledFista
from distinv.solvers.methods.interior_point import InteriorPoint
from distinv.solvers.methods.irls import Irls
from distinv.solvers.methods.irls_plain import PlainIrls
from distinv.solvers.methods.ista import Ista
from distinv.solvers.methods.lasso import Lasso
from distinv.solvers.methods.lsqr import Lsqr
from distinv.solvers.methods.lu import PivotedLu
from distinv.solvers.methods.plane_search import PlaneSearch
from distinv.solvers.methods.primal_dual import PrimalDual
from distinv.solvers.methods.qr import PivotedQr
from distinv.solvers.methods.reduced import Reduced
from distinv.solvers.methods.tikhonov import Tikhonov
from distinv.solvers.methods.tsvd import TruncatedSvd

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Lsqr,
        ConjugateGradients,
        Irls,
        Conv,
        PlaneSearch,
        Fista,
        ScaledFista,
        Ista,
        PlainIrls,
        PrimalDual,
        Lasso,
        InteriorPoint,
        PivotedQr,
        PivotedLu,
        Tikhonov,
        TruncatedSvd,
        Reduced,
    )
}


def pick_method(name: str, objective: Objective, options: Mapping[str, Any]) -> type[Method]:
    """The method to run, or a refusal that names one that would work."""
    if name != "auto" and name not in METHODS:
        raise InputError(f"method is {name!r}. Give auto, {', '.join(METHODS)}.")
    fitting = [other for other in METHODS.values() if not other.objection(objective, options)]
    if name == "auto" and fitting:
        return auto.first_choice(objective, fitting)
    if METHODS.get(name) in fitting:
        return METHODS[name]
    plain = [other for other in METHODS.values() if not other.objection(objective, {})]
    if not plain:
        raise InputError(f"no method handles {' with '.join(features(objective)[:2])}. Drop one.")
    method = METHODS.get(name) or auto.first_choice(objective, plain)
    remedy = (
        f"Use method {' or '.join(other.name for other in fitting)}."
        if fitting
        else f"Method {plain[0].name} works with no options."
    )
    raise InputError(f"method {method.name} {method.objection(objective, options)}. {remedy}")
