import json

import numpy as np
import pytest
from scipy import sparse

from distinv import InputError, Problem, StopReason, solve
from distinv.solvers.steps import low_rank
from tests.support import random_system

pytestmark = pytest.mark.filterwarnings("ignore:not converged")

MATRIX = random_system()[0].toarray() * np.logspace(0, -4, 25)
DATA = MATRIX.sum(axis=1) + 0.01 * np.random.default_rng(0).standard_normal(60)
U, VALUES, VT = np.linalg.svd(MATRIX, full_matrices=False)


@pytest.fixture
def problem():
    return Problem(MATRIX, DATA)


@pytest.mark.parametrize(("lam", "kept"), [(0, 8), (VALUES[4] * VALUES[5], 5)])
def test_truncation_by_rank_or_by_lambda(problem, lam, kept):
    fit = solve(problem, lam, method="tsvd", rank=8)
    assert fit.model == pytest.approx((DATA @ U / VALUES)[:kept] @ VT[:kept], abs=1e-9)
    assert fit.reason == StopReason.TRUNCATED


@pytest.mark.parametrize("method", ["tikhonov", "reduced"])
def test_filter_factors(problem, method):
    fit = solve(problem, 0.01, method=method, rank=8, tol=1e-12)
    assert fit.model == pytest.approx(
        (DATA @ U * VALUES / (VALUES**2 + 0.01))[:8] @ VT[:8], abs=1e-5
    )


@pytest.mark.parametrize("rank", [3, 10, 20, 25])
@pytest.mark.parametrize("method", ["tsvd", "tikhonov", "reduced"])
def test_objective_and_gap_are_those_of_the_whole_problem(problem, method, rank):
    def objective(model):
        return np.sum((MATRIX @ model - DATA) ** 2) + 0.01 * model @ model

    least = objective(np.linalg.solve(MATRIX.T @ MATRIX + 0.01 * np.eye(25), MATRIX.T @ DATA))
    fit = solve(problem, 0.01, method=method, rank=rank, tol=1e-4)
    assert fit.objective == pytest.approx(objective(fit.model), rel=1e-12)
    assert fit.gap >= 1 - least / fit.objective - 1e-13
    wanted = StopReason.GAP if rank >= 20 else StopReason.RANK_TOO_LOW
    assert fit.reason == (StopReason.TRUNCATED if method == "tsvd" else wanted)


@pytest.mark.parametrize(
    "terms",
    [
        {"penalty": 1},
        {"bounds": (0, 0.9)},
        {"smooth": 1.0, "model_shape": 25},
        {"penalty": "tv", "model_shape": (5, 5)},
    ],
)
def test_the_reduced_system_takes_any_convex_penalty(problem, terms):
    least = solve(problem, 0.01, **terms).objective
    whole = solve(problem, 0.01, method="reduced", rank_tol=1e-10, **terms)
    assert whole.converged and whole.objective == pytest.approx(least, rel=3e-6)
    rough = solve(problem, 0.01, method="reduced", rank=2, **terms)
    assert not rough.converged and rough.gap >= 1 - least / rough.objective > 1e-5


def test_one_factorization_serves_a_path(problem, monkeypatch):
    calls, svd = [], low_rank.randomized_svd
    monkeypatch.setattr(low_rank, "randomized_svd", lambda sketch: calls.append(1) or svd(sketch))
    fit = solve(problem, "discrepancy", noise_norm=0.1, method="tikhonov", rank=25)
    assert len(calls) == 1 and fit.converged
    assert np.linalg.norm(MATRIX @ fit.model - DATA) == pytest.approx(0.1, rel=0.01)


def test_refusals(problem):
    with pytest.raises(InputError, match="needs its rank"):
        solve(problem, 1.0, method="tsvd")
    with pytest.raises(InputError, match="cannot handle a misfit other than 2"):
        solve(problem, 1.0, method="reduced", rank=3, misfit=1)


@pytest.mark.parametrize(("method", "code"), [("tsvd", 0), ("tikhonov", 3)])
def test_from_the_command_line(cli, tmp_path, monkeypatch, method, code):
    monkeypatch.chdir(tmp_path)
    sparse.save_npz("G.npz", sparse.csr_array(MATRIX))
    np.savetxt("d.txt", DATA)
    flags = "--lambda", 0.01, "--method", method, "--rank", 4, "--seed", 0
    done = cli("solve", "G.npz", "d.txt", *flags, "-o", "R.nc", "--json")
    assert done.returncode == code, done.stderr
    assert json.loads(done.stdout)["gap"] > 0.01
