"""The SOLA entry point: checks the settings, settles η, and runs an engine."""

import itertools
import math
import time
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from distinv.arrays import Array, number, whole_number
from distinv.backus_gilbert.choosing import at_places, chosen_among
from distinv.backus_gilbert.clustered.variance import (
    SharedErrors,
    branches_of,
    check_clustering,
    clustering,
    in_use,
)
from distinv.backus_gilbert.engines.inverting import IllConditioned
from distinv.backus_gilbert.engines.planning import ENGINE_CHOICES, ENGINES, choose_engine
from distinv.backus_gilbert.engines.sampled import DEFAULT_SAMPLES, MOST_SAMPLES
from distinv.backus_gilbert.finished import FinishedTargets, digest
from distinv.backus_gilbert.inputs import SolaInputs
from distinv.backus_gilbert.merging import joined
from distinv.backus_gilbert.options import ERRORS, SAMPLED_TARGETS, SolaOptions
from distinv.backus_gilbert.ratio.matching import check_ratio, ratio_terms
from distinv.backus_gilbert.result import SolaResult
from distinv.backus_gilbert.settings import (
    SolaSettings,
    checked_drop,
    checked_eta,
    checked_keep,
    checked_tol,
)
from distinv.backus_gilbert.system import SolaSystem
from distinv.backus_gilbert.tradeoff import inputs_and_targets, random_targets, tabulate
from distinv.errors import InputError
from distinv.groups import Grouping
from distinv.options import takes
from distinv.parallel.threads import one_blas_thread
from distinv.problem import Problem
from distinv.solvers.anomalies import warn_of_large_anomalies
from distinv.solvers.selection.splits import checked_groupings
from distinv.targets import Targets
from distinv.watch import NestedWatch, Stopped, Watch


@takes(SolaOptions)
def sola(options: SolaOptions) -> SolaResult:
    """Local averages of the model, each with its uncertainty and its resolution. Collective.

    With G divided by the data errors and the volumes V by the largest, each target T gets the row
    x whose averaging kernel A = Gᵀx / V

        minimises Σ V (A − T)² + η² ‖x‖²   subject to   Σ V A = 1.

    A target that sums to zero is a contrast, and its kernel sums to zero too.

    Returns
    -------
    SolaResult

    Examples
    --------
    >>> import distinv
    >>> problem = distinv.Problem([[1, 0], [0, 1], [1, 1]], [1, 2, 3], sigma=0.1)
    >>> result = distinv.sola(problem, eta=0.01, targets=[[1, 0], [0, 1]])
    >>> result.model.round(2).tolist(), result.model_std.round(2).tolist()
    ([1.0, 2.0], [0.08, 0.08])
    """
    started, problem, engine = time.perf_counter(), options.problem, options.engine
    inputs, settings, groupings = checked_run(options)
    shapes, chosen = settings.targets, settings.chosen
    rule, factor = options.eta if isinstance(options.eta, str) else None, options.error_factor or 1
    if problem.comm.is_root:
        shapes.warn_of_degrees(chosen, settings.watch)
    if problem.local_sigma is None:
        settings.watch.note("no data errors are given, so they are 1: uncertainties have no scale")
    bound = None if options.max_std is None else float(options.max_std) / factor
    with one_blas_thread():
        try:
            inputs = inputs.with_priors(options, settings.watch)
            system = inputs.system(problem, options.unbiased)
            system.check_eta(settings.eta)
            settings = replace(settings, variant=_variant(inputs, shapes, groupings))
            if groupings:
                settings = _with_shared_errors(settings, system, problem, inputs, groupings)
            if bound is not None:
                result = _within_bound(system, settings, inputs, engine, bound, rule == "each")
            else:
                if rule:
                    settings = _at_knee(system, settings, at_places(shapes, vars(options)))
                result = _run(system, settings, inputs, engine)
            if options.ratio is not None and not problem.comm.broadcast(result.stopped):
                settings = _with_eta(settings, problem.comm.broadcast(result.eta))
                terms, converged = ratio_terms(options, inputs, system, settings, _run)
                terms[:, 2:5] *= factor**2
                result = replace(result, ratio_terms=terms, accurate=result.accurate & converged)
        except Stopped:
            result = joined([], shapes, inputs, eta=settings.eta, engine=engine, stopped=True)
    if not result.stopped and (coverage := problem.matrix.column_counts()) is not None:
        result = replace(result, coverage=shapes.on_targets(coverage[inputs.field.columns]))
    result = _widened(result, factor) if factor != 1 else result
    if problem.comm.is_root and result.velocity is not None:
        warn_of_large_anomalies(inputs.field, result.model[result.computed], settings.watch)
    record: Any = {"options": inputs.recorded(options), "_fingerprint": problem.cheap_fingerprint}
    result = replace(result, seconds=time.perf_counter() - started, **record)
    common = problem.comm.broadcast(result._without_kept())
    return result if problem.comm.is_root else common


def checked_run(options: SolaOptions) -> tuple[SolaInputs, SolaSettings, list[Grouping]]:
    """All that can be refused before the work. Collective."""
    inputs, shapes = inputs_and_targets(options)
    chosen = chosen_among(at_places(shapes, vars(options)), options.only, shapes)
    rule = options.eta if isinstance(options.eta, str) else None
    max_iter, samples = options.max_iter, options.samples
    settings = SolaSettings(
        shapes,
        chosen,
        np.full(len(shapes), np.nan) if rule else checked_eta(options.eta, len(shapes)),
        checked_keep(options.keep),
        checked_drop(options.drop, len(chosen) * options.problem.shape[1]),
        checked_tol(options.tol),
        None if max_iter is None else whole_number(max_iter, "max_iter", 1),
        DEFAULT_SAMPLES if samples is None else whole_number(samples, "samples", 0),
        whole_number(options.seed, "seed", 0),
        NestedWatch(options.watch, time_limit=options.time_limit),
    )
    _check_pairings(settings, rule, options.max_std, options.engine, samples)
    if options.ratio is not None:
        check_ratio(options, inputs)
    for name in "max_std", "error_factor":
        if (value := getattr(options, name)) is not None:
            number(value, name, above=0)
    return inputs, settings, _groupings(options, inputs, settings.watch)


def _widened(result: SolaResult, factor: float) -> SolaResult:
    """With all error bars multiplied."""
    powers = {"model_std": 1, "model_std_clustered": 1, "covariance": 2, "covariance_clustered": 2}
    scaled: Any = {
        name: values * factor**power
        for name, power in powers.items()
        if (values := getattr(result, name)) is not None
    }
    crosstalk = {family: factor * values for family, values in result.crosstalk.items()}
    return replace(result, crosstalk=crosstalk, **scaled)


def _groupings(options: SolaOptions, inputs: SolaInputs, watch: Watch) -> list[Grouping]:
    """Those within which errors are taken as shared."""
    problem, errors, names = options.problem, options.errors, options.cluster_by
    if names is not None and errors != "clustered":
        raise InputError("cluster_by is for clustered errors. Set errors to clustered.")
    if errors not in ERRORS:
        raise InputError(f"errors is {errors!r}. Give {' or '.join(ERRORS)}.")
    if errors == "clustered":
        with problem.comm.together():
            used = clustering(problem.groups)
            if names is not None:
                asked = checked_groupings(problem, names, "cluster_by", by_row=False)
                used = {name: problem.groups[name] for name in asked}
            counted = {name: in_use(one, inputs.weights) for name, one in used.items()}
            check_clustering(counted, watch if problem.comm.is_root else None)
        return list(used.values())
    if usual := list(clustering(problem.groups)):
        watch.note(
            f"model_std takes errors as independent. If they are shared by {' or '.join(usual)} "
            "it is too small: add --errors clustered"
        )
    return []


def _variant(inputs: SolaInputs, targets: Targets, groupings: list[Grouping]) -> str:
    marks: list[Any] = [grouping.digest for grouping in groupings]
    marks += [] if inputs.weights is None else [inputs.weights]
    marks += [inputs.field.start, *inputs.prior_std.values()] if inputs.prior_std else []
    # Options name the files of regions and of a target grid, whose contents may change.
    marks += [] if targets.target_grid is None else [targets.target_grid.bounds.round(6)]
    marks += [] if targets.names is None else [targets.rows(np.arange(len(targets))).indices]
    return f".{digest(*marks)}" if marks else ""


def _with_shared_errors(
    settings: SolaSettings,
    system: SolaSystem,
    problem: Problem,
    inputs: SolaInputs,
    groupings: list[Grouping],
) -> SolaSettings:
    passes = itertools.count(1)

    def poll() -> bool:
        settings.watch.progress("residuals of held-out groups, iterations", next(passes))
        return settings.watch.wants_stop()

    scale = system.comm.join_rows(inputs.row_scale(problem))
    branches = branches_of(problem.groups, len(scale))
    inflation, gain = problem.metadata.inflation, inputs.residual_gain
    shared = SharedErrors.estimated(system, groupings, branches, scale, inflation, gain, poll)
    return replace(settings, shared_errors=shared)


def _check_pairings(
    settings: SolaSettings, rule: str | None, max_std: Any, engine: str, samples: Any
) -> None:
    if engine not in ENGINE_CHOICES:
        raise InputError(f"engine is {engine!r}. Give one of {', '.join(ENGINE_CHOICES)}.")
    if rule not in (None, "auto", "each"):
        raise InputError(f'eta is {rule!r}. Give a number, one for each target, "auto" or "each".')
    if rule is None and max_std is not None:
        raise InputError("max_std chooses η, and eta was given too. Give eta as auto or each.")
    if rule == "each" and max_std is None:
        raise InputError("eta each meets a bound in each target. Give it (--max-std, max_std=).")
    if engine != "sampled" and samples is not None:
        raise InputError("samples are for the engine sampled. Choose it, or leave them out.")
    if settings.samples > MOST_SAMPLES:
        raise InputError(
            f"samples is {settings.samples:,}, and each draw takes two solves. Give at most "
            f"{MOST_SAMPLES:,}, which leaves an error of 0.2 %, or use an exact engine."
        )
    if engine == "sampled" and (settings.keep or max_std is not None):
        wish = "keep them" if settings.keep else "hold them to a bound"
        raise InputError(
            f"the engine sampled finds no rows or kernels, so it cannot {wish}. "
            "Use the engine lsqr on a few targets (--only)."
        )


def _with_eta(settings: SolaSettings, eta: Array | float) -> SolaSettings:
    return replace(settings, eta=np.full(len(settings.targets), eta))


def _at_knee(system: SolaSystem, settings: SolaSettings, placed: Array) -> SolaSettings:
    # The sample ignores `only`, so that all parts of a job array take the same η.
    sample = random_targets(settings.targets, placed, SAMPLED_TARGETS, settings.seed)
    name = f"knee-{settings.seed}{settings.variant}"
    if saved := system.comm.on_root(lambda: settings.watch.load(name)):
        return _with_eta(settings, float(saved["eta"]))
    table = tabulate(system, settings.targets, sample, None, settings.watch)
    span = f"between η = {table.eta[0]:g} and {table.eta[-1]:g}"
    if (knee := table.knee) is None:
        raise InputError(
            f"the trade-off has no knee {span}. Look at it (distinv tradeoff), and give η."
        )
    settings.watch.note(f"η = {knee:g}: the knee of the trade-off of {len(sample)} targets {span}")
    if system.comm.is_root:
        settings.watch.save(name, {"eta": knee})
    return _with_eta(settings, knee)


def _within_bound(
    system: SolaSystem,
    settings: SolaSettings,
    inputs: SolaInputs,
    engine: str,
    bound: float,
    each: bool,
) -> SolaResult:
    from distinv.backus_gilbert.bounded import bounded_etas, least_eta  # SciPy's optimize is slow

    chosen = settings.chosen
    if each:
        etas = settings.eta.copy()
        etas[chosen] = bounded_etas(system, settings, chosen, bound)
        if slack := np.count_nonzero(etas == least_eta(system)):
            settings.watch.note(
                f"{slack:,} targets meet the bound even at the least η tried, {least_eta(system):g}"
            )
        return _run(system, _with_eta(settings, etas), inputs, engine)
    # A full run shows which targets are worst, and they then set η for all.
    suspects, eta = chosen[:: max(1, math.ceil(len(chosen) / SAMPLED_TARGETS))], 0.0
    while True:
        needed = bounded_etas(system, settings, suspects, bound).max(initial=least_eta(system))
        unit = 10.0 ** (math.floor(math.log10(needed)) - 3)
        eta = max(math.ceil(needed / unit) * unit, 1.001 * eta)
        settings.watch.note(f"trying η = {eta:.4g} for standard deviations of at most {bound:g}")
        result = _run(system, _with_eta(settings, eta), inputs, engine)
        std, converged = system.comm.broadcast((result.model_std, result.converged))
        suspects = np.flatnonzero(std > bound)
        if not converged or suspects.size == 0:
            return result
        suspects = np.sort(suspects[np.argsort(-std[suspects])[:SAMPLED_TARGETS]])


def _run(system: SolaSystem, settings: SolaSettings, inputs: SolaInputs, asked: str) -> SolaResult:
    """The result, on rank 0."""
    finished = FinishedTargets(settings, system.comm, asked == "auto" or ENGINES[asked].is_exact)
    while True:
        engine, stopped = choose_engine(asked, system, settings, finished.pending), False
        if settings.shared_errors is not None and engine.is_exact and not system.is_wide:
            least = settings.eta[settings.chosen].min(initial=np.inf)
            shared = settings.shared_errors.in_model_space(system, least)
            engine.settings = replace(settings, shared_errors=shared)
        try:
            with closing(engine.run(finished)) as blocks:
                for block in blocks:
                    finished.record(block)
        except Stopped:
            stopped = True
        except IllConditioned as refusal:
            if asked != "auto":
                raise
            settings.watch.note(refusal.cause)
            asked = "lsqr"
            continue
        break
    has_draws = not engine.is_exact and settings.samples > 0
    result = joined(
        finished.collect(),
        settings.targets,
        inputs,
        eta=settings.eta,
        engine=engine.name,
        _sensitivity=system.sensitivity[system.cells] if system.matrix.has_gram else None,
        unbiased=system.unbiased,
        stopped=stopped,
        sampling_error=1 / math.sqrt(2 * settings.samples) if has_draws else None,
    )
    if result.rows is not None and inputs.weights is not None:
        result.rows[...] *= np.sqrt(inputs.weights)
    return result
