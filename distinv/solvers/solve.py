"""The one entry point of the regularized solvers."""

import time
from typing import Any

import numpy as np

from distinv.arrays import Array, number
from distinv.errors import InputError
from distinv.objective.duality import relative_gap
from distinv.objective.objective import Objective
from distinv.objective.robust import Huber, Hybrid
from distinv.parallel.quantile import percentile as split_percentile
from distinv.parallel.threads import one_blas_thread
from distinv.problem import Problem
from distinv.solvers.formulation import Formulation
from distinv.solvers.lambda_choice import LambdaChoice
from distinv.solvers.minimiser import Fit, Minimiser, Threshold
from distinv.solvers.monitor import Callback, Monitor
from distinv.solvers.result import Result
from distinv.watch import Watch

# Huber's threshold for 95 % efficiency on Gaussian noise, and the share of such noise inside it.
_USUAL_THRESHOLD, _USUAL_PERCENTILE = 1.345, 82.0


def solve(
    problem: Problem,
    lam: float | str,
    *,
    misfit: Any = 2,
    penalty: Any = 2,
    threshold: float | None = None,
    percentile: float | None = None,
    penalty_threshold: float | None = None,
    penalty_percentile: float | None = None,
    smooth: float | None = None,
    roughness: Any = None,
    basis: str | None = None,
    model_shape: Any = None,
    bounds: Any = None,
    prior: Any = None,
    start: Any = None,
    lam_range: tuple[float, float] | None = None,
    lam_count: int | None = None,
    noise_norm: float | None = None,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    watch: Watch | None = None,
    **options: Any,
) -> Result:
    """Minimise F(m) = Σ ρ((Gm − d)/σ) + λ Σ ψ(W(m − prior)) + smooth·‖L(m − prior)‖². Collective.

    `misfit` is ρ and `penalty` is ψ: a power in (0, 2], "huber", "hybrid" or a `Norm`. The penalty
    may also be "tv", "tv-anisotropic", "rooted:P" or one power per cell. W is the identity, or the
    transform to the wavelet `basis`. L is `roughness`: "gradient", "laplacian" or a matrix.
    `lam` is a number, or "lcurve", "discrepancy" or "gcv". `tol` bounds the relative error of F.
    `callback` gets an `Iterate` after each iteration, and stops the run by returning True.
    `options` go to the method. docs/python.md describes every argument.

    A run that does not converge warns, and its result says why.
    """
    started = time.perf_counter()
    if not isinstance(problem, Problem):
        raise InputError(f"problem is a {type(problem).__name__}. Give a distinv.Problem(G, d).")
    comm, watch = problem.comm, watch or Watch()
    with comm.together():
        choice = LambdaChoice.checked(lam, lam_range, lam_count, noise_norm)
        tol = None if tol is None else number(tol, "tol", above=0)
        max_iter = None if max_iter is None else int(number(max_iter, "max_iter", least=0))
        time_limit = None if time_limit is None else number(time_limit, "time_limit", above=0)
        formulation = Formulation(problem, watch, prior, basis, model_shape)
        z = formulation.unknowns_of(start)
    with one_blas_thread():
        objective = formulation.objective(misfit, penalty, smooth, roughness, bounds, choice.given)
        thresholds = _thresholds(
            objective,
            Threshold(threshold, percentile),
            Threshold(penalty_threshold, penalty_percentile),
            has_errors=problem.local_sigma is not None,
        )
        monitor = Monitor(
            comm,
            passes=lambda: objective.matrix.passes,
            model_of=formulation.model_of,
            callback=callback,
            time_limit=time_limit,
            watch=watch,
        )
        options = {name: value for name, value in options.items() if value is not None}
        minimiser = Minimiser(objective, monitor, method, options, tol, max_iter, thresholds)
        fit, path = choice.run(minimiser, z, problem)
        result = Result(
            model=formulation.model_of(fit.point.z),
            objective=fit.value,
            gap=relative_gap(fit.value, fit.bound),
            reason=fit.reason,
            method=minimiser.method,
            lam=fit.objective.lam,
            iterations=monitor.iterations,
            passes=monitor.passes,
            residual=comm.join_rows(fit.point.residual),
            weights=comm.join_rows(_final_weights(fit)),
            history=monitor.history_ending_in(fit.value, relative_gap(fit.value, fit.bound)),
            path=path,
            threshold=getattr(fit.objective.misfit, "threshold", None),
            penalty_threshold=getattr(fit.objective.penalty, "threshold", None),
            seconds=time.perf_counter() - started,
        )
    if not result.converged and comm.is_root:
        watch.warn(f"not converged: {result.reason.message}")
    return result


def _thresholds(
    objective: Objective, data: Threshold, model: Threshold, has_errors: bool
) -> tuple[Threshold, Threshold]:
    only_penalty = [
        isinstance(norm, Huber | Hybrid) for norm in (objective.misfit, objective.penalty)
    ] == [False, True]
    if only_penalty and model == Threshold():
        data, model = model, data
    by_percentile = Threshold(percent=_USUAL_PERCENTILE)
    usual = Threshold(_USUAL_THRESHOLD) if has_errors else by_percentile
    return data.checked(objective.misfit, "misfit", usual), model.checked(
        objective.penalty, "penalty", by_percentile
    )


def _final_weights(fit: Fit) -> Array:
    """The IRLS weights over their largest. A power's are unbounded, so they stop at the median."""
    misfit, size = fit.objective.misfit, np.abs(fit.point.residual)
    knee = 0.0
    if misfit.needs_smoothing:
        comm = fit.objective.comm
        knee = (
            max(
                split_percentile(size, 50, comm),
                1e-3 * comm.sum(size.sum()) / fit.objective.matrix.shape[0],
            )
            or 1.0
        )
    return misfit.weight(np.maximum(size, knee)) / misfit.weight(np.array([knee]))
