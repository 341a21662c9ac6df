"""The objective and its minimum, written out independently of the package."""

import json
import warnings
from functools import cache

import cvxpy as cp
import numpy as np
from scipy import io, sparse

from distinv import Problem
from tests.support import reference


def _numpy_norm(t, norm, threshold):
    if isinstance(norm, str) and norm == "huber":
        return np.where(abs(t) < threshold, t**2 / (2 * threshold), abs(t) - threshold / 2).sum()
    if isinstance(norm, str) and norm == "hybrid":
        return (threshold**2 * (np.sqrt(1 + (t / threshold) ** 2) - 1)).sum()
    return (abs(t) ** norm).sum()


def true_objective(matrix, data, sigma, model, lam, misfit=2, penalty=2, threshold=None, prior=0):
    return _numpy_norm((matrix @ model - data) / sigma, misfit, threshold) + lam * _numpy_norm(
        model - prior, penalty, threshold
    )


def convex_norm(t, norm, threshold=None):
    if callable(norm):
        return norm(t)
    if isinstance(norm, np.ndarray):
        return sum(convex_norm(t[norm == power], power) for power in np.unique(norm))
    if norm == "huber":
        return cp.sum(cp.huber(t, threshold)) / (2 * threshold)
    if norm == "hybrid":
        lengths = cp.norm(cp.vstack([np.full(t.shape, threshold), t]), 2, axis=0)
        return threshold * cp.sum(lengths - threshold)
    return cp.sum_squares(t) if norm == 2 else cp.sum(cp.abs(t) ** norm)


def least_objective(
    matrix,
    data,
    sigma,
    lam,
    misfit=2,
    penalty=2,
    threshold=None,
    penalty_threshold=None,
    prior=0,
    smooth=None,
    roughness=None,
    bounds=None,
):
    """The least F, by an interior-point solver. A norm may be a function of a CVXPY expression."""
    model = cp.Variable(matrix.shape[1])
    total = convex_norm(cp.multiply(1 / sigma, matrix @ model - data), misfit, threshold)
    total += lam * convex_norm(model - prior, penalty, penalty_threshold)
    if smooth:
        total += smooth * cp.sum_squares(roughness @ (model - prior))
    lower, upper = bounds or (None, None)
    limits = [model >= lower] if lower is not None else []
    limits += [model <= upper] if upper is not None else []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Power atom")  # rational powers are exact
        return cp.Problem(cp.Minimize(total), limits).solve(solver="CLARABEL")


def assert_certified(result, least, tol):
    error = 1 - least / result.objective
    assert result.converged, result
    assert -1e-7 < error <= tol + 2e-8, result
    assert error - 2e-8 <= result.gap <= tol * 1.001, result


@cache
def reference_problem(name):
    if name == "australia":
        folder = reference("australia")
        return Problem(sparse.load_npz(folder / "G.npz"), np.loadtxt(folder / "d.txt"))
    folder = reference("lsq")
    return Problem(io.mmread(folder / f"{name}.mtx.gz"), io.mmread(folder / f"{name}_rhs1.mtx.gz"))


# The interior-point solver stopped up to 1e-5 above these two. They are from dense reweighted
# solves in plain NumPy, whose models attain them.
LOWER_OPTIMA = {12: 18436.25230, 15: 18724.74103}


def optimum(index):
    """The problem, the arguments of `solve` and the least F of one published optimum."""
    entry = json.loads(reference("optima.json").read_text())[index]
    problem, least = reference_problem(entry.pop("problem")), entry.pop("objective")
    entry["lam"] = entry.pop("lambda")
    if "smooth" in entry:
        entry["roughness"] = sparse.load_npz(reference("australia/L.npz"))
    return problem, entry, LOWER_OPTIMA.get(index, least)
