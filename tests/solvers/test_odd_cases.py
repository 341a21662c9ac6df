"""Degenerate problems, and arguments as people give them."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from distinv import InputError, Problem, save, solve
from tests.support import random_system

MATRIX, DATA, SIGMA = random_system(40, 12)
PROBLEM = Problem(MATRIX, DATA, SIGMA)
MISFITS = {
    "huber": lambda r: np.where(abs(r) < 0.3, r * r / 0.6, abs(r) - 0.15).sum(),
    1.5: lambda r: (abs(r) ** 1.5).sum(),
}


@pytest.mark.parametrize("method", ["irls", "plane-search"])
@pytest.mark.parametrize("misfit", MISFITS)
@pytest.mark.parametrize("copies", [[1.0], [1.0, 2.0, -1.0]], ids=str)
def test_parallel_search_directions_do_not_lead_away_from_the_optimum(method, misfit, copies):
    rng = np.random.default_rng(1)
    columns = rng.normal(size=(20, 7))
    data = columns @ rng.normal(size=7) + 0.1 * rng.normal(size=20)
    matrix, total = np.outer(columns[:, 0], copies), MISFITS[misfit]
    least = minimize_scalar(lambda x: total(columns[:, 0] * x - data), tol=1e-12).fun
    threshold = 0.3 if misfit == "huber" else None
    fit = solve(
        Problem(matrix, data), 0, misfit=misfit, threshold=threshold, method=method, max_iter=400
    )
    assert fit.converged
    assert total(matrix @ fit.model - data) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({"bounds": (-np.inf, None)}, {}),
        ({"misfit": "huber", "percentile": "80"}, {"misfit": "huber", "percentile": 80}),
        ({"misfit": 1.5, "inner_steps": np.int64(9)}, {"misfit": 1.5, "inner_steps": 9}),
    ],
    ids=str,
)
def test_other_spellings_give_the_same_model(given, meant):
    assert np.array_equal(solve(PROBLEM, 1, **given).model, solve(PROBLEM, 1, **meant).model)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(PROBLEM, 1, model_shape="3x4"), "whole lengths"),
        (lambda: solve(PROBLEM, 1, model_shape=(3.5, 4)), "whole lengths"),
        (lambda: solve(PROBLEM, 1, method="fista", restart="no"), "True or False"),
        (lambda: solve(PROBLEM, 1, callback=3), "Give a function"),
        (lambda: Problem(MATRIX, DATA, grid="equal-area:3"), "grid is a str"),
        (lambda: save("problem.h5", PROBLEM), r"save\(problem, path\)"),
    ],
)
def test_slips_are_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_missing_file_of_powers_is_called_missing(cli, tmp_path):
    path = tmp_path / "problem.h5"
    save(PROBLEM, path)
    powers = tmp_path / "powers.txt"
    done = cli("solve", path, "--lambda", 1, "--penalty", powers, "-o", tmp_path / "fit.nc")
    assert done.returncode == 2
    assert "no such file" in done.stderr
