"""The table of methods: what each needs, what it offers, and which one `auto` picks."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distinv.errors import InputError
from distinv.objective.coupled import Rooted
from distinv.objective.objective import Objective
from distinv.objective.smoothing import SMOOTH_ABSOLUTES
from distinv.solvers.krylov.cg import cg
from distinv.solvers.krylov.lsqr import lsqr
from distinv.solvers.krylov.petsc import petsc_solver
from distinv.solvers.krylov.preconditioners import can_factor
from distinv.solvers.methods import conv, fista, irls
from distinv.solvers.methods.irls_plain import plain_irls
from distinv.solvers.methods.plane_search import plane_search
from distinv.solvers.methods.primal_dual import primal_dual
from distinv.solvers.monitor import Outcome
from distinv.solvers.steps.least_squares_direct import PivotedLu, PivotedQr
from distinv.solvers.steps.low_rank import LOW_RANK_OPTIONS, Reduced, Tikhonov, TruncatedSvd
from distinv.solvers.steps.per_run import per_run
from distinv.solvers.steps.quadratic import least_squares
from distinv.solvers.steps.search import LINE_SEARCHES

# What an objective may have, in the words of the refusal.
ROBUST = "a misfit other than 2"
CORNERED = "a misfit power below 2"
SPARSE = "a penalty other than 2"
BOUNDS = "bounds"
VARIATION = "total variation"
ROOTED = "the rooted penalty"
NONCONVEX = "a norm that is not convex"
UNDAMPED = "λ = 0"
SMOOTHING = "smoothing"


def features(objective: Objective) -> list[str]:
    present = {
        BOUNDS: objective.bounds is not None,
        VARIATION: objective.differences is not None,
        ROOTED: isinstance(objective.penalty, Rooted),
        NONCONVEX: not objective.is_convex,
        ROBUST: not objective.misfit.is_quadratic,
        CORNERED: objective.misfit.needs_smoothing,
        SPARSE: not objective.penalty.is_quadratic,
        UNDAMPED: objective.lam == 0,
        SMOOTHING: objective.roughness is not None,
    }
    return [name for name, is_present in present.items() if is_present]


@dataclass(frozen=True)
class Method:
    run: Callable[..., Outcome]
    """Called with the objective, the start, the saved state, the monitor and the options."""
    refuses: Collection[str]
    max_iter: int
    tol: tuple[float, float] = (1e-6, 1e-4)
    """The default tolerance, and that for a misfit of power 1."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Each option's choices, or its type."""


_INNER = {"inner": ("cg", "lsqr", "petsc"), "petsc_options": str}
_QUADRATIC = (ROBUST, SPARSE, BOUNDS, VARIATION)
_PROXIMAL = (CORNERED, VARIATION, ROOTED)
_FIRST_ORDER = (1e-4, 1e-3)
_KRYLOV = {**_INNER, "precondition": bool}

METHODS = {
    "lsqr": Method(least_squares, _QUADRATIC, 100_000, (1e-10, 1e-10), _KRYLOV),
    "cg": Method(partial(least_squares, inner=cg), _QUADRATIC, 100_000, (1e-10, 1e-10), _KRYLOV),
    "irls": Method(
        irls.irls,
        (ROOTED,),
        1000,
        options={
            **_INNER,
            "inner_steps": int,
            "width_rule": irls.WIDTH_RULES,
            "reweighting": ("newton", "classic"),
        },
    ),
    "conv": Method(
        conv.conv,
        (BOUNDS,),
        100_000,
        _FIRST_ORDER,
        {
            "direction": conv.DIRECTIONS,
            "smooth_abs": SMOOTH_ABSOLUTES,
            "line_search": LINE_SEARCHES,
            "width_rule": conv.WIDTH_RULES,
            "shrink": conv.SHRINKS,
        },
    ),
    "plane-search": Method(plane_search, (BOUNDS,), 100_000, _FIRST_ORDER, {"inner_steps": int}),
    "fista": Method(
        fista.fista, _PROXIMAL, 100_000, options={"restart": bool, "shrink": fista.SHRINKS}
    ),
    "fista-scaled": Method(partial(fista.fista, precondition=True), _PROXIMAL, 100_000),
    "ista": Method(
        partial(fista.fista, momentum=False, precondition=True),
        _PROXIMAL,
        500_000,
        _FIRST_ORDER,
        {"shrink": fista.SHRINKS, "precondition": bool},
    ),
    "irls-plain": Method(
        plain_irls, _PROXIMAL, 500_000, _FIRST_ORDER, {"momentum": bool, "precondition": bool}
    ),
    "primal-dual": Method(primal_dual, (ROOTED, NONCONVEX, UNDAMPED), 5000),
    "qr": Method(per_run(PivotedQr), _QUADRATIC, 1),
    "lu": Method(per_run(PivotedLu), _QUADRATIC, 1),
    "tikhonov": Method(per_run(Tikhonov), (*_QUADRATIC, SMOOTHING), 1, options=LOW_RANK_OPTIONS),
    "tsvd": Method(per_run(TruncatedSvd), (*_QUADRATIC, SMOOTHING), 1, options=LOW_RANK_OPTIONS),
    "reduced": Method(per_run(Reduced), (ROBUST, ROOTED, NONCONVEX), 1, options=LOW_RANK_OPTIONS),
}

# `auto` takes the first of these that fits the objective and the options.
_PREFERRED = ("lsqr", "irls", "conv", "fista", "irls-plain")


def _objection(name: str, objective: Objective, options: Mapping[str, Any]) -> str | None:
    method = METHODS[name]
    for feature in features(objective):
        if feature in method.refuses:
            return f"cannot handle {feature}"
    for option, value in options.items():
        allowed = method.options.get(option)
        if allowed is None:
            return f"has no option {option}"
        if allowed is int and not (isinstance(value, int | np.integer) and value > 0):
            return f"needs a whole number above 0 for {option}, not {value!r}"
        if allowed is bool and value not in (True, False):
            return f"needs True or False for {option}, not {value!r}"
        if not isinstance(allowed, type) and value not in allowed:
            return f"takes {option} {', '.join(allowed)}, not {value!r}"
    power = getattr(objective.penalty, "power", 2)
    if "shrink" in options and not (isinstance(power, float) and power <= 1):
        return "thresholds only with a penalty of 1 or less"
    return None


def pick_method(name: str, objective: Objective, options: Mapping[str, Any]) -> str:
    """The method to run, or a refusal that names one that would work."""
    if name != "auto" and name not in METHODS:
        raise InputError(f"method is {name!r}. Give auto, {', '.join(METHODS)}.")
    fitting = [other for other in METHODS if not _objection(other, objective, options)]
    if name == "auto" and fitting:
        return _fastest(fitting, objective)
    if name in fitting:
        return name
    plain = [other for other in METHODS if not _objection(other, objective, {})]
    if not plain:
        raise InputError(f"no method handles {' with '.join(features(objective)[:2])}. Drop one.")
    name = _fastest(plain, objective) if name == "auto" else name
    remedy = (
        f"Use method {' or '.join(fitting)}."
        if fitting
        else f"Method {plain[0]} works with no options."
    )
    raise InputError(f"method {name} {_objection(name, objective, options)}. {remedy}")


def _fastest(fitting: list[str], objective: Objective) -> str:
    # With a smooth misfit, thresholding finds a sparse model's zeros sooner than reweighting does.
    present = features(objective)
    sparse = getattr(objective.penalty, "is_absolute", False) and UNDAMPED not in present
    if sparse and "fista-scaled" in fitting:
        return "fista-scaled"
    return min(fitting, key=lambda name: (*_PREFERRED, name).index(name))


class Successor(NamedTuple):
    name: str
    passes: int
    """What the method before it may spend."""


def successor(name: str, objective: Objective) -> Successor | None:
    """What `auto` changes to if `name` turns out slow, which means that F is ill-conditioned.

    IRLS is then the best with a factor as its preconditioner, and at a corner the worst without.
    """
    if can_factor(objective.matrix):
        return Successor("irls", 1500) if name == "fista-scaled" else None
    cornered = objective.misfit.needs_smoothing or objective.differences is not None
    if name == "irls" and cornered and not _objection("primal-dual", objective, {}):
        # IRLS soon has a good model, and a dual from which the proof is short.
        return Successor("primal-dual", 400)
    return None


def default_tolerance(name: str, objective: Objective) -> float:
    misfit = objective.misfit
    return METHODS[name].tol[misfit.needs_smoothing and misfit.growth <= 1]


def with_options(
    name: str, options: Mapping[str, Any], objective: Objective
) -> Callable[..., Outcome]:
    """The method as a function of objective, start, saved state and monitor. Collective."""
    options = dict(options)
    ksp_options = options.pop("petsc_options", None)
    if ksp_options is not None and options.get("inner") != "petsc":
        raise InputError("PETSc options are given, but PETSc is not in use. Set inner to petsc.")
    if options.get("inner") == "petsc":
        options["inner"] = petsc_solver(objective.comm, ksp_options or "")
    elif "inner" in options:
        options["inner"] = {"cg": cg, "lsqr": lsqr}[options["inner"]]
    return partial(METHODS[name].run, **options)
