"""Real data, against optima from an interior-point solver."""

import numpy as np
import pytest

from distinv import InputError, Problem, solve
from tests.ranks import on_ranks
from tests.solvers.oracle import assert_certified, optimum, reference_problem
from tests.support import reference

ENTRIES = range(16)
BOTH_CORNERED = 3


@pytest.mark.parametrize("index", ENTRIES)
def test_defaults_reach_and_prove_every_optimum(index):
    problem, arguments, least = optimum(index)
    assert_certified(solve(problem, **arguments), least, 1e-4 if arguments["misfit"] == 1 else 1e-6)


@pytest.mark.parametrize("method", ["irls", "conv", "plane-search", "fista-scaled", "irls-plain"])
def test_each_method_reaches_the_optima_that_it_accepts(method):
    accepted = 0
    for index in set(ENTRIES) - {BOTH_CORNERED}:
        problem, arguments, least = optimum(index)
        try:
            result = solve(problem, method=method, **arguments)
        except InputError:
            continue
        accepted += 1
        assert_certified(result, least, 1e-3 if arguments["misfit"] == 1 else 1e-4)
    assert accepted >= 9


@pytest.mark.parametrize(("method", "tol"), [("irls", 1e-4), ("conv", 1e-3)])
def test_the_optimum_with_two_corners(method, tol):
    problem, arguments, least = optimum(BOTH_CORNERED)
    assert_certified(solve(problem, method=method, **arguments), least, tol)


@pytest.mark.parametrize(
    ("name", "misfit", "penalty", "last"),
    [("illc1033", 2, 1, "irls"), ("australia", 1, 2, "primal-dual")],
)
def test_auto_changes_method_on_an_ill_conditioned_problem(name, misfit, penalty, last):
    result = solve(reference_problem(name), 1e-4, misfit=misfit, penalty=penalty)
    assert result.converged and result.method == last and result.passes < 15_000


def test_the_proof_at_misfit_1_starts_from_the_dual_that_irls_found():
    problem, arguments, _ = optimum(2)
    alone = (solve(problem, method=name, **arguments).passes for name in ("irls", "primal-dual"))
    assert solve(problem, **arguments).passes < 0.9 * min(alone)


def test_three_ranks_reach_the_optima():
    reference("optima.json")
    results = on_ranks(
        3,
        """
        from distinv import solve
        from tests.solvers.oracle import optimum
        result = []
        for index in (0, 1, 2, 4, 5, 8, 9, 11, 15):
            problem, arguments, least = optimum(index)
            result.append((solve(problem, **arguments), least, arguments["misfit"]))
        """,
    )
    for result, least, misfit in results[2]:
        assert_certified(result, least, 1e-4 if misfit == 1 else 1e-6)


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize("index", [0, 1, 2, 3, 4, 5, 9])
def test_the_gap_bounds_the_error_of_every_iterate(index):
    problem, arguments, least = optimum(index)
    history = solve(problem, max_iter=12, **arguments).history
    assert (history.gap >= 1 - least / history.objective - 2e-8).all()


def test_stack_loss_gives_the_known_least_absolute_deviation_fit():
    table = np.loadtxt(reference("lsq/stackloss.csv"), delimiter=",", skiprows=1)
    design = np.column_stack([np.ones(21), table[:, 1:]])
    result = solve(Problem(design, table[:, 0]), 0, misfit=1)
    assert result.converged and result.gap is None and result.reason == "stationary"
    np.testing.assert_allclose(result.model, [-39.68986, 0.83188, 0.57391, -0.06087], atol=2e-3)
    assert set(np.argsort(result.weights)[:4]) == {0, 2, 3, 20}
