"""A robust, damped fit beside PyLops' IRLS, on one core.

    python scripts/benchmarks/robust.py PROBLEM.h5 LAMBDA

PyLops weighs a residual r by ε/max(|r|, ε), so with epsI² = 2ελ it minimises distinv's F for a
Huber misfit of threshold ε, and nearly that for misfit 1 if ε is small. It is stopped as soon as F
is close enough to the least, which it could not know by itself, and gets the best of several ε and
inner tolerances. Its warm start is off: LSQR would then damp the step and not the model. distinv
runs until it has proved the same accuracy, and its time includes packing the matrix.
"""

import sys
import time

import numpy as np
import pylops
from problems import scaled_rows
from pylops.optimization.cls_sparsity import IRLS
from threadpoolctl import threadpool_limits
from timing import in_turn, print_race, require

import distinv

HUBER = 1.345
PATIENCE = 20  # times as long as distinv, for each setting


def huber(residual):
    size = np.abs(residual)
    return np.where(size < HUBER, size**2 / (2 * HUBER), size - HUBER / 2).sum()


def by_pylops(rows, data, lam, misfit, good_enough, threshold, inner_tol, most_seconds):
    """Seconds until F is `good_enough`, and that F. Infinite seconds if it is not in time."""
    # Its MatrixMult would work too; this spares it a transposed copy.
    operator = pylops.FunctionOperator(rows.dot, rows.T.dot, *rows.shape)
    solver, started, last = IRLS(operator), time.perf_counter(), np.inf
    model = solver.setup(data, threshR=True, epsR=threshold, epsI=np.sqrt(2 * threshold * lam))
    while True:
        model = solver.step(model, atol=inner_tol, btol=inner_tol)
        seconds, value = time.perf_counter() - started, misfit(solver.r) + lam * model @ model
        if value <= good_enough:
            return seconds, value
        if seconds > most_seconds or (value >= last and solver.iiter > 2):
            return np.inf, min(value, last)
        last = value


def race(rows, data, lam, norms, misfit, accuracy, settings):
    def ours(tol):
        return distinv.solve(distinv.Problem(rows, data), lam, tol=tol, **norms).model

    def objective(model):
        return misfit(rows @ model - data) + lam * model @ model

    least = objective(ours(accuracy / 30))
    good_enough = least * (1 + accuracy)
    seconds, models = in_turn({"distinv": lambda: ours(accuracy)}, 3)
    require(objective(models["distinv"]) <= good_enough, "distinv")
    best, runs = PATIENCE * seconds["distinv"], {}
    for setting in settings:
        runs[setting] = by_pylops(rows, data, lam, misfit, good_enough, *setting, best)
        best = min(best, runs[setting][0])
    chosen = min(runs, key=runs.get)
    taken, excess = runs[chosen][0], runs[chosen][1] / least - 1
    require(-accuracy / 30 < excess < 0.01, f"PyLops' F is off by {excess:.1e}")
    work = f"misfit {norms['misfit']} to {accuracy:.0e}, {rows.shape[1]:,} cells, λ = {lam}"
    print_race(work + ("" if taken < np.inf else ", at least"), seconds | {"PyLops": best})
    print(f"    PyLops is within {excess:.1e} at best, with ε and inner tolerance {chosen}")


def main(path, lam):
    problem = distinv.load(path)
    given = scaled_rows(problem), problem.scaled_data, float(lam)
    with threadpool_limits(1):
        settings = [(HUBER, tol) for tol in (1e-4, 1e-5, 1e-6)]
        race(*given, {"misfit": "huber", "threshold": HUBER}, huber, 1e-6, settings)
        settings = [(0.03, 1e-4), (0.1, 1e-4), (0.03, 1e-3)]
        race(*given, {"misfit": 1}, lambda residual: np.abs(residual).sum(), 1e-3, settings)


if __name__ == "__main__":
    main(*sys.argv[1:])
