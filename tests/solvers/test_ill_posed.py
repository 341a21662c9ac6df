"""Ill-posed problems: no run is wrongly converged, and `auto` solves them."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator

from distinv import Grid, Problem, StopReason, solve
from tests.solvers.ill_posed import KERNELS, case, tolerance
from tests.solvers.oracle import assert_certified, least_objective

STEPS = sparse.csr_array(np.diff(np.eye(64), axis=0))


def system(kernel, rows=64):
    random = np.random.default_rng(0)
    s, t = (np.arange(rows)[:, None] + 0.5) / rows, (np.arange(64) + 0.5) / 64
    matrix = KERNELS[kernel](s, t, random)
    matrix /= matrix.sum(axis=1, keepdims=True) if kernel == "averages" else 64 / np.pi
    data = matrix @ (2 * np.exp(-60 * (t - 0.75) ** 2) + np.exp(-20 * (t - 0.3) ** 2))
    sigma = 1e-3 * np.sqrt(np.mean(data**2))
    return matrix, data + sigma * random.standard_normal(rows), sigma


@pytest.mark.parametrize("seed", range(30))
def test_auto_solves_the_first_of_the_seeded_problems(seed):
    one = case(seed)
    result = one.solve()
    assert one.verdict(result, tolerance(result, one.arguments)) == "solved", one.title


@pytest.mark.parametrize(
    ("kernel", "offset", "kind", "method"),
    [
        ("shaw", 0, aslinearoperator, "auto"),
        ("averages", 1e7, np.asarray, "auto"),
        ("averages", 1e7, np.asarray, "conv"),
    ],
)
def test_smoothing_alone_has_a_true_gap_whatever_the_offset(kernel, offset, kind, method):
    matrix, data, sigma = system(kernel, 200 if offset else 64)
    given = {"misfit": 1, "smooth": 0.015, "roughness": STEPS}
    result = solve(Problem(kind(matrix), data + offset, sigma), 0, method=method, **given)
    least = least_objective(matrix, data, sigma, 0, **given)
    assert result.converged and result.gap <= 1e-3
    assert 1 - least / result.objective <= result.gap + 1e-6 * (offset > 0) + 1e-8


@pytest.mark.parametrize("roughness", ["gradient", "laplacian", np.diff(np.eye(64), 3, axis=0)])
def test_least_squares_with_smoothing_alone_has_a_gap(roughness):
    matrix, data, sigma = system("gravity")
    named = {"gradient": STEPS, "laplacian": STEPS.T @ STEPS}
    rows = named[roughness].toarray() if isinstance(roughness, str) else roughness
    least = np.linalg.lstsq(np.vstack([matrix / sigma, rows]), np.r_[data / sigma, 0 * rows[:, 0]])
    result = solve(Problem(matrix, data, sigma), 0, smooth=1, roughness=roughness, model_shape=64)
    assert_certified(result, least[1][0], 1e-10)


def test_no_minimum_is_claimed_that_a_dense_solve_beats():
    matrix, data, _ = system("deriv2", 100)
    matrix = matrix @ np.linalg.matrix_power(np.tri(64) / 64, 2)
    least = np.sum((matrix @ np.linalg.lstsq(matrix, data)[0] - data) ** 2)
    result = solve(Problem(matrix, data), 0)
    assert result.reason == StopReason.STATIONARY and result.objective <= least * (1 + 1e-6)


def test_non_negative_damping():
    matrix, data, sigma = system("shaw")
    model, norm = nnls(np.vstack([matrix / sigma, np.eye(64) / 100]), np.r_[data / sigma, [0] * 64])
    result = solve(Problem(matrix, data, sigma), 1e-4, bounds=(0, None), tol=1e-10)
    assert_certified(result, norm**2, 1e-10)
    assert result.model.min() == 0
    np.testing.assert_allclose(result.model, model, atol=1e-2)


@pytest.mark.parametrize("method", ["lsqr", "cg", "qr"])
def test_a_tiny_lambda_is_no_stall(method):
    matrix, data, sigma = system("averages", 200)
    stacked = np.vstack([matrix / sigma, np.sqrt(4e-13) * np.eye(64)])
    least = np.linalg.lstsq(stacked, np.r_[(data + 1e6) / sigma, np.zeros(64)])[1][0]
    result = solve(Problem(matrix, data + 1e6, sigma), 4e-13, method=method)
    assert result.converged and result.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("method", ["irls", "primal-dual"])
def test_total_variation_on_many_islands(method):
    random, left = np.random.default_rng(0), (3 * np.arange(70)[:, None] + [0, 1]).ravel()
    grid = Grid("plane", np.array([[[x, x + 1], [0, 1]] for x in left], float))
    matrix = random.random((300, 140)) * (random.random((300, 140)) < 0.1)
    data = matrix @ np.repeat(random.standard_normal(70), 2) + 0.1 * random.standard_normal(300)
    least = least_objective(matrix, data, 1, 0.3, penalty=lambda m: cp.norm1(m[1::2] - m[::2]))
    result = solve(Problem(matrix, data, grid=grid), 0.3, penalty="tv", method=method)
    assert_certified(result, least, 1e-6)


def test_max_iter_does_not_change_what_auto_does():
    problem = Problem(*system("shaw"))
    free, limited = (solve(problem, 0.12, penalty=1, max_iter=most) for most in (None, 100_000))
    assert free.converged and free.method == limited.method == "irls"
    assert free.passes == limited.passes
    with pytest.warns(RuntimeWarning, match="out of iterations"):
        short = solve(problem, 0.12, penalty=1, max_iter=free.iterations - 3)
    assert short.iterations == free.iterations - 3


@pytest.mark.filterwarnings("ignore:not converged")
def test_an_unfinished_run_returns_the_best_model_seen():
    problem, seen = Problem(*system("shaw")), []
    start = solve(problem, 410, penalty="tv", model_shape=64, tol=1e-2).model
    given = {"penalty": "tv", "model_shape": 64, "method": "primal-dual", "start": start}
    result = solve(
        problem, 410, max_iter=3, callback=lambda now: seen.append(now.objective), **given
    )
    assert result.objective == result.history.objective[0] < min(seen)
