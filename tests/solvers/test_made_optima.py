"""The claims of test_optima.py on a tomographic problem that needs no reference data."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from distinv import Problem, solve
from distinv.krylov.factors import heavy_row_inverse, stencil_inverse
from distinv.krylov.system import ModelRows, System
from distinv.operators.differences import Differences
from tests.ranks import on_ranks
from tests.solvers.oracle import assert_certified, least_objective

SIDE = 12
STEPS = Differences.of_array((SIDE, SIDE)).matrix


def survey():
    """Straight paths between clustered stations, over blocks, with one bad pick in twenty."""
    random = np.random.default_rng(0)
    stations = SIDE * random.beta(1.2, 2, (28, 2))
    first, second = (stations[ends][:, None] for ends in np.triu_indices(28, 1))
    points = (first + np.linspace(0, 1, 50)[:, None] * (second - first)).astype(int)
    places = np.repeat(np.arange(len(points)), 50), (points @ [SIDE, 1]).ravel()
    matrix = sparse.csr_array((np.full(places[0].size, 0.02), places), (len(points), SIDE**2))
    blocks = np.kron(random.standard_normal((3, 3)), np.ones((4, 4))).ravel()
    noise = 0.05 * random.standard_normal(len(points))
    noise[::20] *= 30
    return matrix, matrix @ blocks + noise, 0.05


OBJECTIVES = {
    "damped": {},
    "sparse": {"penalty": 1},
    "robust": {"misfit": 1},
    "robust and sparse": {"misfit": 1, "penalty": 1},
    "powers": {"misfit": 1.5, "penalty": 1.5},
    "huber": {"misfit": "huber", "threshold": 1.0},
    "hybrid": {"misfit": "hybrid", "threshold": 1.0},
    "smoothed": {"smooth": 5.0, "roughness": STEPS},
    "bounded": {"bounds": (-0.5, 0.5)},
    "blocky": {"penalty": "tv-anisotropic", "model_shape": (SIDE, SIDE)},
}


@cache
def least(name):
    given = {"penalty": lambda m: cp.norm1(STEPS @ m)} if name == "blocky" else OBJECTIVES[name]
    return least_objective(*survey(), 2.0, **given)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_defaults_prove_the_optimum_and_the_gap_bounds_every_iterate(name):
    result = solve(Problem(*survey()), 2.0, **OBJECTIVES[name])
    assert_certified(result, least(name), 1e-4 if "robust" in name else 1e-6)
    assert (result.history.gap >= 1 - least(name) / result.history.objective - 2e-8).all()


@pytest.mark.parametrize("method", ["irls", "conv"])
@pytest.mark.parametrize("name", ["sparse", "robust", "powers"])
def test_the_published_methods_reach_it(method, name):
    result = solve(Problem(*survey()), 2.0, method=method, **OBJECTIVES[name])
    assert_certified(result, least(name), 1e-3 if name == "robust" else 1e-4)


def factor_errors():
    """How far each sparse factor is from inverting the matrix that it stands for."""
    plain, data, _ = survey()
    matrix, random = Problem(plain, data).matrix, np.random.default_rng(1)
    plain, vector = plain.toarray(), random.standard_normal(SIDE**2)
    weights, ones = 10 ** random.uniform(-3, 3, len(data)), np.ones(SIDE**2)
    rough = sparse.csr_array(STEPS * 10 ** random.uniform(-2, 3, (STEPS.shape[0], 1)))
    own = weights[matrix.rows]

    system = System(matrix, own, 0 * own, ones, 0 * ones)
    diagonal = system.hessian_diagonal()
    heavy = np.argsort(-weights * (plain**2 @ (1 / diagonal)))[:40]
    by_rows = plain[heavy].T * weights[heavy] @ plain[heavy]
    np.fill_diagonal(by_rows, diagonal)
    first = by_rows @ heavy_row_inverse(system, diagonal, 40)(vector)

    system = System(matrix, own, 0 * own, ones, 0 * ones, [ModelRows(rough, 0 * (rough @ ones))])
    by_stencil = np.diag(diagonal) + rough.T @ rough
    second = by_stencil @ stencil_inverse(system, system.hessian_diagonal(), None)(vector)
    return np.abs([first - vector, second - vector]).max()


def test_the_sparse_factors_on_three_ranks():
    source = "from tests.solvers.test_made_optima import factor_errors; result = factor_errors()"
    assert max(on_ranks(3, source)) < 1e-6
