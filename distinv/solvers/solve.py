"""The one entry point of the regularized solvers."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

from numpy.typing import ArrayLike

from distinv.arrays import Array, number
from distinv.errors import InputError
from distinv.fields import Field
from distinv.objective.norm import Norm
from distinv.operators.conversion import MatrixLike
from distinv.parallel.threads import one_blas_thread
from distinv.problem import Problem
from distinv.solvers.anomalies import warn_of_large_anomalies
from distinv.solvers.formulation import Formulation, by_field
from distinv.solvers.methods.known import pick_method
from distinv.solvers.minimiser import Minimiser
from distinv.solvers.monitor import Callback, Monitor
from distinv.solvers.report import described, result_of
from distinv.solvers.result import Result
from distinv.solvers.selection.lambda_choice import LambdaChoice
from distinv.solvers.selection.prior_std import damping_of, estimate_prior_std, given_prior_std
from distinv.solvers.selection.threshold_choice import Threshold, thresholds_for
from distinv.watch import Watch

_FOLD_TOLERANCE = 1e-6


def solve(
    problem: Problem,
    lam: float | str,
    *,
    misfit: float | str | Norm = 2,
    penalty: ArrayLike | str | Norm = 2,
    threshold: float | None = None,
    percentile: float | None = None,
    penalty_threshold: float | None = None,
    penalty_percentile: float | None = None,
    smooth: float | Mapping[str, float] | None = None,
    roughness: str | MatrixLike | Mapping[str, str | MatrixLike] | None = None,
    prior_std: Mapping[str, float] | None = None,
    basis: str | None = None,
    model_shape: int | tuple[int, ...] | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    prior: ArrayLike | Result | None = None,
    start: ArrayLike | Result | None = None,
    lam_range: tuple[float, float] | None = None,
    lam_count: int | None = None,
    noise_norm: float | None = None,
    hold_out: str | Sequence[str] | None = None,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    watch: Watch | None = None,
    **options: str | float | bool | None,
) -> Result:
    """Fit a model to the data. Collective.

    With m the first field and u = m − prior, it minimises

        F = Σ ρ((predicted − d)/σ) + λ Σ ψ(W u) + smooth·‖L u‖²

    Each further field v, such as station terms, adds ‖v‖²/prior_std², and its own smoothing.
    A run that does not converge warns, and its result says why.

    Parameters
    ----------
    problem : Problem
        The matrix, the data and their errors σ.
    lam : float or {"lcurve", "discrepancy", "gcv", "held-out"}
        λ, or the rule that chooses it. For plain damping, λ is 1/(the model's variance).
    misfit : float, {"huber", "hybrid"} or Norm, optional
        ρ. A number q in (0, 2] stands for |t|^q: 2 is least squares, and 1 resists outliers.
    penalty : float, str, Norm or array, optional
        ψ: as `misfit`, or "tv", "tv-anisotropic", "rooted:P", or one power for each cell.
    threshold : float, optional
        Where a Huber or hybrid misfit turns linear, in data errors. By default 1.345, or the
        percentile 82 if the problem has no errors.
    percentile : float, optional
        In place of `threshold`: the percentage of the final residuals that lie inside it.
    penalty_threshold, penalty_percentile : float, optional
        The same for a Huber or hybrid penalty, in the model's unit.
    smooth : float or dict, optional
        The weight of the first field's squared roughness, in 1/(its unit)². A dict gives a weight
        under the name of any field or family.
    roughness : {"gradient", "laplacian"}, matrix or dict, optional
        L, by default the differences between cells that touch. A name holds for every smoothed
        field, and a matrix for the first. A dict gives either under the name of a field or family.
    prior_std : dict, optional
        The standard deviation of further fields, in their units, under the name of each family.
        One that neither this nor the field gives is estimated from the data.
    basis : str, optional
        A wavelet, such as "cdf97", "haar" or "db4:3". W is then the transform to its coefficients.
    model_shape : tuple of int, optional
        The first field as an array in C order, for differences and wavelets, in place of the grid.
    bounds : (lower, upper), optional
        Limits on the first field, in its unit: each a number, None or one value for each cell.
    prior : float, array or Result, optional
        The model that the penalty and the smoothing pull towards. By default zero.
    start : float, array or Result, optional
        The first guess, by default the prior. A result also starts the further fields.
    lam_range : (low, high), optional
        Where a rule looks for λ. By default the range follows from the problem.
    lam_count : int, optional
        The number of values of λ in that range, by default 30, or 13 for "held-out".
    noise_norm : float, optional
        For "discrepancy": ‖noise/σ‖. By default it is what the errors lead one to expect.
    hold_out : str or list of str, optional
        For "held-out": "row", or the groupings whose groups are left out of the fit in turn. By
        default events and stations together, as far as the problem has them.
    method : str, optional
        "auto", or a method of docs/choosing.md, such as "lsqr", "irls" or "conv".
    tol : float, optional
        The relative error of F to prove. The default depends on the method.
    max_iter : int, optional
        The most iterations at one λ.
    time_limit : float, optional
        Seconds after which the best model so far is returned.
    callback : callable, optional
        Called on every rank after each iteration, with an object that has `iteration`, `model`,
        `objective`, `gap` and `passes`. Returning True stops the run.
    watch : Watch, optional
        Receives progress and warnings, and may keep a checkpoint.
    **options
        Options of the method, named as the flags of `distinv solve` are, such as `inner="lsqr"`.

    Returns
    -------
    Result
        The model, with its residuals and the proof of its accuracy.

    Examples
    --------
    >>> import distinv
    >>> problem = distinv.Problem([[1], [1], [1]], [2.0, 2.0, 50.0], sigma=0.1)
    >>> distinv.solve(problem, lam=1e-6).model.round(2).tolist()
    [18.0]
    >>> distinv.solve(problem, lam=1e-6, misfit=1).model.round(1).tolist()
    [2.0]
    """
    started = time.perf_counter()
    if not isinstance(problem, Problem):
        raise InputError(f"problem is a {type(problem).__name__}. Give a distinv.Problem(G, d).")
    comm, watch = problem.comm, watch or Watch()
    with comm.together():
        if not (callback is None or callable(callback)):
            raise InputError(f"callback is {callback!r}. Give a function of one argument.")
        choice = LambdaChoice.checked(lam, lam_range, lam_count, noise_norm, hold_out)
        tol = None if tol is None else number(tol, "tol", above=0)
        max_iter = None if max_iter is None else int(number(max_iter, "max_iter", least=0))
        time_limit = None if time_limit is None else number(time_limit, "time_limit", above=0)
        formulation = Formulation(problem, watch, prior, basis, model_shape)
        z = formulation.unknowns_of(start)
        first, *further = problem.fields
        given = given_prior_std(further, prior_std)
    with one_blas_thread():
        objective = formulation.objective(misfit, penalty, smooth, roughness, bounds, choice.given)
        thresholds = thresholds_for(
            objective,
            Threshold(threshold, percentile),
            Threshold(penalty_threshold, penalty_percentile),
            has_errors=problem.local_sigma is not None,
        )
        matrices = {problem.matrix, objective.matrix}
        monitor = Monitor(
            comm,
            passes=lambda: sum(matrix.passes for matrix in matrices),
            model_of=formulation.model_of,
            callback=_on_field(callback, first),
            time_limit=time_limit,
            watch=watch,
        )
        options = {name: value for name, value in options.items() if value is not None}
        deviations: dict[str, float] = {}
        if further:
            pick_method(method, objective, options)  # a refusal should not wait for the estimate
            deviations, guess = estimate_prior_std(
                problem, given, watch=watch, wants_stop=lambda: bool(monitor.interruption())
            )
            objective = replace(objective, damping=damping_of(further, deviations))
            if guess is not None and comm.any(monitor.interruption() is not None):
                monitor.watch = _Unsaved(watch)
            is_damped = objective.is_convex and objective.penalty.is_quadratic and bounds is None
            if start is None and guess is not None and is_damped and not choice.rule:
                z = formulation.unknowns_of(guess)
        estimating = monitor.passes
        minimiser = Minimiser(objective, monitor, method, options, tol, max_iter, thresholds)

        def minimiser_of(rows: Array) -> Minimiser:
            part = formulation.on_rows(objective, rows)
            matrices.add(part.matrix)
            limits = thresholds[0].with_zeros(1 - rows.mean()), thresholds[1]
            rough = max(10 * minimiser.tolerance, _FOLD_TOLERANCE) if tol is None else tol
            return Minimiser(part, monitor, method, options, rough, max_iter, limits)

        fit, path = choice.run(minimiser, z, problem, minimiser_of)
        result = result_of(fit, monitor, minimiser.method, started, path)
    if comm.is_root and result.converged:
        for field in problem.fields:
            warn_of_large_anomalies(field, result.model[field.columns], watch)
    settings = {"misfit": misfit, "penalty": penalty, "basis": basis}
    for name, weight in by_field(smooth, problem.fields, "smooth").items():
        settings["smooth" if name == first.name else f"smooth_{name}"] = weight
    result = described(result, problem, settings)
    seconds = time.perf_counter() - started
    return replace(result, prior_std=deviations, prior_std_passes=estimating, seconds=seconds)


class _Unsaved(Watch):
    """For a run whose prior deviations are unfinished: the next will have another objective."""

    def __init__(self, watch: Watch) -> None:
        self._watch = watch

    def warn(self, message: str) -> None:
        self._watch.warn(message)

    def wants_stop(self) -> bool:
        return self._watch.wants_stop()


def _on_field(callback: Callback | None, field: Field) -> Callback | None:
    if callback is None:
        return None
    return lambda now: callback(now._replace(model=now.model[field.columns]))
