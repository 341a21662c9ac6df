"""The one entry point of the regularized solvers."""

import time
from typing import Any

from distinv.arrays import number
from distinv.errors import InputError
from distinv.parallel.threads import one_blas_thread
from distinv.problem import Problem
from distinv.solvers.formulation import Formulation
from distinv.solvers.minimiser import Minimiser
from distinv.solvers.monitor import Callback, Monitor
from distinv.solvers.report import result_of
from distinv.solvers.result import Result
from distinv.solvers.selection.lambda_choice import LambdaChoice
from distinv.solvers.selection.threshold_choice import Threshold, thresholds_for
from distinv.watch import Watch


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
        if not (callback is None or callable(callback)):
            raise InputError(f"callback is {callback!r}. Give a function of one argument.")
        choice = LambdaChoice.checked(lam, lam_range, lam_count, noise_norm)
        tol = None if tol is None else number(tol, "tol", above=0)
        max_iter = None if max_iter is None else int(number(max_iter, "max_iter", least=0))
        time_limit = None if time_limit is None else number(time_limit, "time_limit", above=0)
        formulation = Formulation(problem, watch, prior, basis, model_shape)
        z = formulation.unknowns_of(start)
    with one_blas_thread():
        objective = formulation.objective(misfit, penalty, smooth, roughness, bounds, choice.given)
        thresholds = thresholds_for(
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
        return result_of(fit, monitor, minimiser.method, started, path)
