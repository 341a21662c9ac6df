"""The entry point of validation."""

import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distinv.arrays import finite_vector
from distinv.backus_gilbert.clustered.variance import clustering
from distinv.backus_gilbert.settings import deadline_after, whole_number
from distinv.backus_gilbert.sola import sola
from distinv.backus_gilbert.targets import Radii
from distinv.errors import InputError
from distinv.fields import field_named
from distinv.objective.norm import Norm
from distinv.operators.conversion import MatrixLike
from distinv.parallel.threads import one_blas_thread
from distinv.problem import Problem
from distinv.solvers.selection.prior_std import estimate_prior_std, given_prior_std
from distinv.solvers.selection.splits import ROW, checked_groupings, usual_groupings
from distinv.solvers.selection.variances import VarianceFit
from distinv.validation.result import Validation
from distinv.validation.trials import Interrupted, Trials, sizes_of
from distinv.watch import State, Watch

KINDS = ("independent", "clustered")
_MOST_SEEDS = 1000


def validate(
    problem: Problem,
    eta: ArrayLike | None = None,
    targets: MatrixLike | None = None,
    *,
    radius: Radii | None = None,
    vertical_radius: Radii | None = None,
    shape: str | None = None,
    only: ArrayLike | slice | None = None,
    unbiased: bool = True,
    engine: str = "auto",
    field: str | None = None,
    weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    lam: float | str | None = None,
    misfit: float | str | Norm = 2,
    penalty: float | str | Norm = 2,
    smooth: float | Mapping[str, float] | None = None,
    prior_std: Mapping[str, float] | None = None,
    by: str | Sequence[str] | None = None,
    seeds: int = 5,
    seed: int = 0,
    time_limit: float | None = None,
    watch: Watch | None = None,
) -> Validation:
    """Test SOLA's error bars and a regularized fit on the data themselves. Collective.

    For each split and seed, the data are dealt into two halves and SOLA runs on each. The halves'
    maps should differ by as much as their error bars allow, and the split ratio says by how many
    times that they do. For each split, a model is also fitted five times, each time without a fifth
    of the groups, whose data it then predicts.

    Parameters
    ----------
    problem : Problem
        The matrix, the data, their errors and their groups.
    eta : float, array or "auto", optional
        As for `sola`; "auto" is settled once, on all the data. Without it SOLA is not tested.
    targets, radius, vertical_radius, shape, only, unbiased, engine, field, weights : optional
        As for `sola`, with radii in km. Give those of the run whose error bars are in question.
    reference : array, optional
        A model of that field, in its unit. Its image is taken from each half, so that their unequal
        resolution does not count as error. By default, a damped fit to all the data.
    lam : float or str, optional
        As for `solve`; a rule is applied once, to all the data. By default, the damping under which
        the data are most likely, or "held-out" for norms other than 2 and with smoothing.
    misfit, penalty, smooth : optional
        As for `solve`.
    prior_std : dict, optional
        As for both. What is not given is estimated once, from all the data.
    by : str or list of str, optional
        The splits: "row" or any grouping. By default row, and event and station if they are known.
        A path between two stations is used only where both fall on the same side.
    seeds : int, optional
        How many times each split into halves is drawn. Each costs two SOLA runs.
    seed : int, optional
        The first seed.
    time_limit : float, optional
        Seconds after which what is finished so far is returned.
    watch : Watch, optional
        Receives progress and warnings, and may keep a checkpoint.

    Returns
    -------
    Validation
        The split ratios and the held-out residuals.

    Examples
    --------
    Each station's data share an error, which only a split by station reveals.

    >>> import distinv, numpy as np
    >>> random = np.random.default_rng(0)
    >>> station = random.integers(200, size=3000)
    >>> G = random.standard_normal((200, 20))[station] + random.normal(0, 0.3, (3000, 20))
    >>> noise = random.standard_normal(200)[station] + random.standard_normal(3000)
    >>> problem = distinv.Problem(G, noise, sigma=2**0.5, groups={"station": station})
    >>> ratio = distinv.validate(problem, 0.1, np.eye(20), by="station").split_ratio
    >>> round(ratio["independent"]["station"]), round(ratio["clustered"]["station"])
    (3, 1)
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem is a {type(problem).__name__}. Give a distinv.Problem(G, d).")
    watch, deadline, grouped = (
        watch or Watch(),
        deadline_after(time_limit),
        usual_groupings(problem),
    )
    names = checked_groupings(problem, [ROW, *grouped] if by is None else by, "by")
    seed, seeds = whole_number(seed, "seed", 0), whole_number(seeds, "seeds", 1)
    if seeds > _MOST_SEEDS:
        raise InputError(
            f"seeds is {seeds:,}, and each costs two SOLA runs. Give 1 to {_MOST_SEEDS:,}."
        )
    mapped, (first, *further) = field_named(problem.fields, field), problem.fields
    aims = {"targets": targets, "radius": radius, "vertical_radius": vertical_radius}
    aims |= {"shape": shape, "only": only, "field": field, "weights": weights}
    if eta is None and (unused := [name for name, value in aims.items() if value is not None]):
        raise InputError(f"{unused[0]} is for testing SOLA, which needs η. Give eta too.")
    if reference is not None:
        reference = finite_vector(reference, mapped.size, "reference", "cell")
    nuisance = [one for one in problem.fields if one is not mapped]
    given = given_prior_std([*further, *nuisance], prior_std)

    trials = Trials(problem, watch, lambda: time.monotonic() > deadline or watch.wants_stop())
    with one_blas_thread():
        deviations = estimate_prior_std(
            problem, given, watch=watch, wants_stop=trials.wants_stop
        ).by_family
    fitting: dict[str, Any] = {"misfit": misfit, "penalty": penalty, "smooth": smooth}
    fitting["prior_std"] = {one.family: deviations[one.family] for one in further}
    appraising: dict[str, Any] = {**aims, "eta": eta, "unbiased": unbiased, "engine": engine}
    appraising["prior_std"] = {one.family: deviations[one.family] for one in nuisance}

    def likeliest() -> dict[str, Any]:
        with one_blas_thread():
            fit = VarianceFit(problem, deviations)
            if not fit.settle(trials.wants_stop) and problem.comm.any(trials.wants_stop()):
                raise Interrupted
        return {"model": fit.solution.x, "lam": (fit.noise / fit.deviations[first.family]) ** 2}

    def whole_fit(damping: float) -> dict[str, Any]:
        is_plain = {str(misfit), str(penalty)} <= {"2", "2.0"} and smooth is None
        usual = float(f"{damping:.2g}") if is_plain else "held-out"
        result = trials.fit(problem, {**fitting, "lam": usual if lam is None else lam})
        threshold = result.threshold if isinstance(misfit, str) else None
        return {
            "lam": result.lam,
            "threshold": threshold or 0.0,
            **sizes_of(trials.residuals(result.columns)),
        }

    def knee() -> dict[str, Any]:
        result = sola(problem, watch=trials, **{**appraising, "only": [0], "engine": "lsqr"})
        trials.note_outcome(not result.stopped)
        return {"eta": result.eta[0]}

    whole: State = dict.fromkeys(("lam", "rms", "spread"), np.nan)
    held: dict[str, State] = {}
    halves: dict[str, list[State]] = {}
    try:
        damped = trials.once("reference", likeliest)
        whole = trials.once("fit", partial(whole_fit, float(damped["lam"])))
        if eta is not None:
            if isinstance(eta, str):
                appraising["eta"] = float(trials.once("knee", knee)["eta"])
            appraising["errors"] = KINDS[bool(clustering(problem.groups))]
            model = np.zeros(problem.shape[1])
            model[mapped.columns] = (
                damped["model"][mapped.columns] if reference is None else reference
            )
            predicted = trials.residuals(model) + problem.data
            for done, (index, offset) in enumerate(np.ndindex(len(names), seeds)):
                watch.progress("splits into halves", done, len(names) * seeds)
                trial = partial(trials.halves, names[index], seed + offset, predicted, appraising)
                found = trials.once(f"halves-{index}-{offset}", trial)
                halves.setdefault(names[index], []).append(found)
        fitting |= {"lam": float(whole["lam"]), "threshold": float(whole["threshold"]) or None}
        for index, name in enumerate(names):
            watch.progress("splits into folds", index, len(names))
            trial = partial(trials.held_out, name, seed, fitting)
            held[name] = trials.once(f"held-out-{index}", trial)
        stopped = False
    except Interrupted:
        stopped = True
    return Validation(
        differences={
            kind: {name: np.array([one[kind] for one in runs]) for name, runs in halves.items()}
            for kind in KINDS
            if any(kind in runs[0] for runs in halves.values())
        },
        held_out_rms={name: float(found["rms"]) for name, found in held.items()},
        held_out_spread={name: float(found["spread"]) for name, found in held.items()},
        fitted_rms=float(whole["rms"]),
        fitted_spread=float(whole["spread"]),
        lam=float(whole["lam"]),
        eta=float(appraising["eta"]) if isinstance(appraising["eta"], int | float) else None,
        prior_std=deviations,
        converged=trials.converged and not stopped,
        stopped=stopped,
        metadata=problem.metadata,
    )
