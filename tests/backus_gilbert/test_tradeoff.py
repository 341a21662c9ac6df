"""The trade-off, and the ways to choose η."""

import numpy as np
import pytest

import distinv
from distinv.backus_gilbert.tradeoff import Tradeoff, tradeoff
from tests.backus_gilbert.oracles import assert_agrees, awkward_case, by_svd, problem_of


@pytest.mark.parametrize("shape", [(90, 40), (25, 70)])
@pytest.mark.parametrize("unbiased", [True, False])
def test_one_solve_gives_the_whole_curve(shape, unbiased):
    case, etas = awkward_case(*shape), [0.3, 1.0, 10.0, 300.0]
    table = tradeoff(problem_of(case), etas, case.targets, only=slice(0, 20), unbiased=unbiased)
    for column, eta in enumerate(etas):
        expected = by_svd(case, eta, unbiased)
        for name in "model_std", "resolution_misfit":
            found, wanted = getattr(table, name)[:, column], getattr(expected, name)[:20]
            np.testing.assert_allclose(found, wanted, rtol=2e-3, atol=1e-7)


def test_the_knee_of_a_hyperbola_is_its_vertex_and_a_line_has_none():
    eta = np.geomspace(0.1, 10, 21)
    assert Tradeoff(eta, [0], 5 / eta[None], eta[None], True).knee == pytest.approx(1)
    assert Tradeoff(eta, [0], 20 - eta[None], eta[None], True).knee is None


def test_auto_takes_the_knee_whatever_part_is_computed():
    case = awkward_case(90, 40)
    problem = problem_of(case)
    knee = tradeoff(problem, None, case.targets).knee
    result = distinv.sola(problem, "auto", case.targets, only=[7])
    assert result.eta[7] == knee
    assert_agrees(result, by_svd(case, knee), where=[7])


def test_one_eta_just_meets_a_bound_in_the_worst_target():
    case = awkward_case(150, 100)
    bound = by_svd(case, 1.7).model_std.max()
    result = distinv.sola(problem_of(case), "auto", case.targets, max_std=bound)
    np.testing.assert_allclose(result.eta, 1.7, rtol=5e-3)
    assert 0.998 * bound < result.model_std.max() <= bound


def test_each_target_meets_a_bound_with_its_own_eta():
    case = awkward_case(90, 40)
    bound = np.median(by_svd(case, 1e-3).model_std)
    result = distinv.sola(problem_of(case), "each", case.targets, max_std=bound)
    binding = result.eta > result.eta.min()
    assert 15 <= binding.sum() <= 21
    assert result.model_std.max() <= bound
    np.testing.assert_allclose(result.model_std[binding], bound, rtol=5e-4)


def test_a_bound_that_no_eta_meets_is_refused_with_the_least():
    case = awkward_case(90, 40)
    least = by_svd(case, 1e9).model_std[0]
    with pytest.raises(distinv.InputError, match=f"{least:.4g}"):
        distinv.sola(problem_of(case), "auto", case.targets, max_std=0.9 * least)
