"""Penalty 1 beside celer and skglm, misfit 1 beside Clarabel, and distinv's methods side by side.

python scripts/benchmarks/nonsmooth.py sparse|robust|passes|variation|linear PROBLEM.h5 LAMBDA

`variation` and `linear` time total variation, and misfit 1 with penalty 1. With a fourth argument,
the folder of another release, they time that too and check that the two minima agree.
"""

import json
import os
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits
from timing import in_turn, print_race, require

import distinv


def race(work, solvers, objective, least, accuracy):
    """Time each solver at the loosest of its tolerances that reaches `accuracy`."""
    runs = {}
    for name, solver in solvers.items():
        ladder = 10.0 ** -np.arange(1, 12, 0.5)
        tol = next(
            (tol for tol in ladder if objective(solver(tol)) <= least * (1 + accuracy)), None
        )
        require(tol, f"{name} never reaches {accuracy}")
        runs[name] = partial(solver, tol)
    print_race(work, in_turn(runs, 3)[0])


def ours(matrix, data, lam, tol, **norms):
    """With the set-up counted. The peers get their matrix in the form that they like."""
    return distinv.solve(distinv.Problem(matrix, data), lam, tol=tol, **norms).model


def sparse_model(matrix, data, lam):
    import celer
    import skglm

    columns = sparse.csc_matrix(matrix)

    def by(package, tol):
        alpha = lam / (2 * len(data))
        lasso = package.Lasso(alpha, fit_intercept=False, tol=tol, max_iter=500)
        return lasso.fit(columns, data).coef_

    def objective(model):
        return np.sum((matrix @ model - data) ** 2) + lam * np.abs(model).sum()

    solvers = {
        "distinv": partial(ours, matrix, data, lam, penalty=1),
        "celer": partial(by, celer),
        "skglm": partial(by, skglm),
    }
    least = objective(solvers["distinv"](1e-8))
    race(f"misfit 2, penalty 1 to 1e-6, {matrix.shape[1]:,} cells", solvers, objective, least, 1e-6)


def robust_model(matrix, data, lam):
    import cvxpy as cp

    model = cp.Variable(matrix.shape[1])
    program = cp.Problem(cp.Minimize(cp.norm1(matrix @ model - data) + lam * cp.sum_squares(model)))

    def by_clarabel(tol):
        program.solve("CLARABEL", tol_gap_rel=tol, tol_gap_abs=tol, tol_feas=tol)
        return model.value

    def objective(x):
        return np.abs(matrix @ x - data).sum() + lam * x @ x

    solvers = {"distinv": partial(ours, matrix, data, lam, misfit=1), "Clarabel": by_clarabel}
    least = objective(by_clarabel(1e-8))
    race(f"misfit 1 to 1e-4, {matrix.shape[1]:,} cells", solvers, objective, least, 1e-4)


def passes(matrix, data, lam):
    problem = distinv.Problem(matrix, data)
    fits = {
        name: distinv.solve(problem, lam, penalty=1, method=name)
        for name in ("auto", "fista", "irls")
    }
    least = distinv.solve(problem, lam, penalty=1, tol=1e-10).objective
    for name, fit in fits.items():
        require(abs(fit.objective / least - 1) <= 2e-6, f"{name} ends at {fit.objective}")
        reached = fit.history.passes[np.argmax(fit.history.objective <= least * (1 + 1e-6))]
        print(f"penalty 1, {name}: 1e-6 reached in {reached:,} passes, proved in {fit.passes:,}")

    span = 1e-3, 10.0
    runs = {
        "path": partial(distinv.solve, problem, "lcurve", lam_range=span),
        "one": partial(distinv.solve, problem, span[0]),
    }
    seconds, fits = in_turn(runs, 5)
    print(
        f"a 30-point damping path down to λ = {span[0]}, with its final solve: "
        f"{fits['path'].passes / fits['one'].passes:.1f} times the passes and "
        f"{seconds['path'] / seconds['one']:.1f} times the time of one solve there"
    )


TIMED = """
import json, sys, time, warnings, distinv
warnings.simplefilter("ignore")
path, settings = sys.argv[1], json.loads(sys.argv[2])
distinv.solve(distinv.load(path), max_iter=3, **settings)  # loads the kernels
problem, started = distinv.load(path), time.perf_counter()
fit = distinv.solve(problem, time_limit=300, **settings)
print(json.dumps([time.perf_counter() - started, fit.passes, fit.objective, fit.gap, fit.reason]))
"""


def beside_release(path, settings, release):
    """A run that its time limit ends is reported as it stands, so its ratio is a lower bound."""
    runs = {}
    for name, folder in {"distinv": None, **({"release": release} if release else {})}.items():
        home = os.path.abspath(folder or os.path.dirname(distinv.__path__[0]))
        command = [sys.executable, "-c", TIMED, os.path.abspath(path), json.dumps(settings)]
        output = subprocess.check_output(command, cwd=home, env={**os.environ, "PYTHONPATH": home})
        seconds, count, _, gap, reason = runs[name] = json.loads(output)
        print(f"{settings}, {name}: {seconds:.1f} s, {count:,} passes, gap {gap:.1e} ({reason})")
    floor = max(value * (1 - gap) for _, _, value, gap, _ in runs.values())
    require(all(run[2] >= floor * (1 - 1e-12) for run in runs.values()), "F is below a bound")
    if release:
        print(f"    {runs['release'][0] / runs['distinv'][0]:.1f}× the release")


def main(task, path, lam, release=None):
    norms = {"variation": {"penalty": "tv"}, "linear": {"misfit": 1, "penalty": 1}}
    if task in norms:
        return beside_release(path, {"lam": float(lam), **norms[task]}, release)
    warnings.simplefilter("ignore")
    problem = distinv.load(path)
    matrix = sparse.vstack(list(problem.matrix.block.pieces()), format="csr")
    tasks = {"sparse": sparse_model, "robust": robust_model, "passes": passes}
    with threadpool_limits(1):
        tasks[task](matrix, problem.scaled_data, float(lam))


if __name__ == "__main__":
    main(*sys.argv[1:])
