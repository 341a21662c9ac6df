"""Every method and option against an interior-point solver, on a small problem."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import pywt
from scipy import sparse

from distinv import InputError, Norm, Problem, StopReason, solve
from distinv.grids.sphere import latlon_grid
from tests.solvers.oracle import assert_certified, least_objective, true_objective
from tests.support import random_system

MATRIX, DATA, SIGMA = random_system(70, 32)
PROBLEM = Problem(MATRIX, DATA, SIGMA)
PRIOR = np.linspace(-0.3, 0.3, 32)
STEPS = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(31, 32))
CASES = {
    "damped": {"prior": PRIOR},
    "smoothed": {"smooth": 4.0, "roughness": STEPS, "prior": PRIOR},
    "sparse": {"penalty": 1, "prior": PRIOR},
    "sparse and smooth": {"penalty": 1, "smooth": 2.0, "roughness": STEPS},
    "robust": {"misfit": 1},
    "two corners": {"misfit": 1, "penalty": 1},
    "powers": {"misfit": 1.5, "penalty": 1.2},
    "nearly 1": {"misfit": 1.05, "penalty": 1.02},
    "half sparse": {"penalty": np.repeat([1.0, 2.0], 16)},
    "huber": {"misfit": "huber", "threshold": 0.5, "penalty": 1},
    "thresholds": {
        "misfit": "hybrid",
        "threshold": 0.7,
        "penalty": "huber",
        "penalty_threshold": 0.1,
    },
    "box": {"bounds": (-0.4, 0.5), "prior": PRIOR},
    "positive": {"misfit": 1, "penalty": 1, "bounds": (0, None)},
    "box off the prior": {
        "misfit": "huber",
        "threshold": 1.0,
        "penalty": 1.5,
        "bounds": (0.1, 0.6),
    },
}
SMOOTH_MISFIT = [name for name, case in CASES.items() if case.get("misfit") not in (1, 1.05, 1.5)]
UNBOUNDED = [name for name, case in CASES.items() if "bounds" not in case]
PAIRS = [
    *((method, name) for method in ("auto", "irls", "primal-dual") for name in CASES),
    *((method, name) for method in ("conv", "plane-search") for name in UNBOUNDED),
    *(
        (method, name)
        for method in ("fista", "fista-scaled", "ista", "irls-plain")
        for name in SMOOTH_MISFIT
    ),
    *((method, name) for method in ("lsqr", "cg") for name in ("damped", "smoothed")),
    *(("lasso", name) for name in ("sparse", "sparse and smooth")),
    ("interior-point", "two corners"),
]


@cache
def least(name):
    return least_objective(MATRIX, DATA, SIGMA, 3.0, **CASES[name])


@pytest.mark.parametrize(("method", "name"), PAIRS)
def test_methods_reach_the_minimum(method, name):
    tol = 1e-4 if method in ("conv", "plane-search", "irls-plain") else 1e-6
    result = solve(PROBLEM, 3.0, method=method, tol=tol, start=np.cos(np.arange(32)), **CASES[name])
    assert_certified(result, least(name), tol)
    np.testing.assert_allclose(result.residual, (MATRIX @ result.model - DATA) / SIGMA, atol=1e-9)
    lower, upper = CASES[name].get("bounds", (None, None))
    assert np.array_equal(result.model, np.clip(result.model, lower, upper))


OPTIONS = [
    *({"method": "irls", "width_rule": rule} for rule in ("step", "surrogate")),
    {"method": "irls", "inner": "lsqr"},
    {"method": "irls", "reweighting": "classic", "inner_steps": 5},
    *({"method": "conv", "line_search": name} for name in ("taylor", "difference", "backtracking")),
    *({"method": "conv", "smooth_abs": name} for name in ("shifted", "notched", "erf")),
    *({"method": "conv", "direction": name} for name in ("steepest", "newton")),
    {"method": "plane-search", "inner_steps": 1},
    {"method": "irls-plain", "momentum": False, "precondition": False},
    {"method": "fista", "restart": False, "shrink": "soft"},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_options_reach_the_minimum(options):
    assert_certified(
        solve(PROBLEM, 3.0, tol=1e-4, **CASES["sparse"], **options), least("sparse"), 1e-4
    )


@pytest.mark.parametrize("method", ["irls", "conv", "plane-search", "fista"])
def test_penalty_1_gives_exact_zeros(method):
    model = solve(PROBLEM, 60.0, penalty=1, method=method, tol=1e-7).model
    pull = 2 * MATRIX.T @ ((MATRIX @ model - DATA) / SIGMA**2)
    assert (model == 0).sum() >= 10
    assert np.array_equal(model == 0, abs(pull) < 59.9)


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize("rule", ["geometric", "step"])
@pytest.mark.parametrize("shrink", ["soft", "hard", "optimality"])
def test_the_published_conv_gives_a_sparse_model_and_claims_no_more(shrink, rule):
    scaled = Problem(MATRIX / 5, DATA / 5)
    result = solve(
        scaled, 0.02, penalty=1, method="conv", shrink=shrink, width_rule=rule, max_iter=40
    )
    best = least_objective(MATRIX / 5, DATA / 5, np.ones(70), 0.02, penalty=1)
    assert (result.model == 0).any() and result.objective < result.history.objective[0]
    assert result.gap >= 1 - best / result.objective - 1e-8
    assert result.converged == (result.gap <= 1e-4)


@pytest.mark.parametrize(("shrink", "power"), [("hard", 1), ("firm", 1), ("sweep", 1), ("p", 0.5)])
def test_harder_thresholds_shrink_the_kept_entries_less(shrink, power):
    soft = solve(PROBLEM, 150.0, penalty=1)
    other = solve(PROBLEM, 150.0, penalty=power, method="fista", shrink=shrink, start=soft.model)
    assert other.reason == StopReason.FIXED_POINT and other.gap is None
    assert (other.model == 0).any()
    assert np.linalg.norm(other.residual) < np.linalg.norm(soft.residual)


@pytest.mark.parametrize("method", ["irls", "conv", "fista"])
def test_a_power_below_1_gives_a_local_minimum_below_the_convex_solution(method):
    def value(model):
        return true_objective(MATRIX, DATA, SIGMA, model, 30.0, penalty=0.6)

    result = solve(PROBLEM, 30.0, penalty=0.6, method=method, tol=1e-6)
    assert result.reason == StopReason.LOCAL_MINIMUM and result.gap is None
    assert result.objective == pytest.approx(value(result.model))
    assert result.objective < value(solve(PROBLEM, 30.0, penalty=1).model)
    nudges = 1e-3 * np.vstack([np.eye(32), -np.eye(32)])
    assert min(value(result.model + nudge) for nudge in nudges) >= result.objective


def test_the_rooted_penalty():
    best = least_objective(MATRIX, DATA, SIGMA, 30.0, penalty=lambda t: cp.pnorm(t, 1.5))
    assert_certified(solve(PROBLEM, 30.0, penalty="rooted:1.5"), best, 1e-4)
    result = solve(PROBLEM, 30.0, penalty="rooted:0.92")
    root = (abs(result.model) ** 0.92).sum() ** (1 / 0.92)
    assert result.reason == StopReason.LOCAL_MINIMUM
    assert result.objective == pytest.approx(result.residual @ result.residual + 30 * root)


def image_differences(t):
    image = cp.reshape(t, (4, 8), order="C")
    down = cp.vstack([image[1:] - image[:-1], np.zeros((1, 8))])
    across = cp.hstack([image[:, 1:] - image[:, :-1], np.zeros((4, 1))])
    return cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")])


VARIATIONS = {
    "tv": lambda t: cp.sum(cp.norm(image_differences(t), 2, axis=0)),
    "tv-anisotropic": lambda t: cp.sum(cp.abs(image_differences(t))),
}


@pytest.mark.parametrize("method", ["irls", "primal-dual"])
@pytest.mark.parametrize("more", [{}, {"misfit": 1}, {"bounds": (-0.2, 0.4)}], ids=str)
@pytest.mark.parametrize("penalty", VARIATIONS)
def test_total_variation(penalty, more, method):
    best = least_objective(MATRIX, DATA, SIGMA, 5.0, penalty=VARIATIONS[penalty], **more)
    result = solve(
        PROBLEM, 5.0, penalty=penalty, model_shape=(4, 8), method=method, tol=1e-6, **more
    )
    assert_certified(result, best, 1e-6)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    "more",
    [{}, {"misfit": 1}, {"smooth": 2.0, "roughness": STEPS}],
    ids=["plain", "robust", "smooth"],
)
def test_sparsity_in_a_wavelet_basis(more):
    analysis = np.concatenate(pywt.wavedec(np.eye(32), "bior4.4", "periodization", level=3, axis=0))
    best = least_objective(
        MATRIX, DATA, SIGMA, 5.0, penalty=lambda t: cp.norm1(analysis @ t), prior=PRIOR, **more
    )
    result = solve(
        PROBLEM, 5.0, penalty=1, basis="cdf97:3", model_shape=32, prior=PRIOR, tol=1e-5, **more
    )
    assert_certified(result, best, 1e-5)


@pytest.mark.parametrize("roughness", ["gradient", "laplacian"])
def test_smoothing_on_the_globe_wraps_in_longitude(roughness):
    ring = np.roll(np.eye(8), 1, axis=1) - np.eye(8)
    steps = np.vstack([np.kron(np.eye(4), ring), np.kron(np.diff(np.eye(4), axis=0), np.eye(8))])
    steps = steps if roughness == "gradient" else steps.T @ steps
    scaled = MATRIX.toarray() / SIGMA[:, None]
    expected = np.linalg.solve(scaled.T @ scaled + 9 * steps.T @ steps, scaled.T @ (DATA / SIGMA))
    problem = Problem(MATRIX, DATA, SIGMA, grid=latlon_grid(45))
    np.testing.assert_allclose(
        solve(problem, 0, smooth=9, roughness=roughness).model, expected, atol=1e-6
    )


class LogCosh(Norm):
    def value(self, t):
        return np.logaddexp(t, -t) - np.log(2)

    def slope(self, t):
        return np.tanh(t)

    def curvature(self, t):
        return 1 - np.tanh(t) ** 2


class Cauchy(Norm):
    def value(self, t):
        return np.log1p(t**2)

    def slope(self, t):
        return 2 * t / (1 + t**2)

    def curvature(self, t):
        return 2 * (1 - t**2) / (1 + t**2) ** 2


@pytest.mark.parametrize("method", ["irls", "plane-search", "fista"])
def test_a_users_norm_is_certified_from_three_methods(method):
    best = least_objective(
        MATRIX, DATA, SIGMA, 3.0, misfit=lambda t: cp.sum(cp.logistic(2 * t) - t - np.log(2))
    )
    assert_certified(solve(PROBLEM, 3.0, misfit=LogCosh(), method=method, tol=1e-6), best, 1e-6)


def test_a_users_norm_that_is_not_convex_gets_no_certificate():
    result = solve(PROBLEM, 3.0, misfit=Cauchy())
    assert result.gap is None and result.reason == StopReason.LOCAL_MINIMUM
    gradient = MATRIX.T @ (Cauchy().slope(result.residual) / SIGMA) + 6 * result.model
    assert abs(gradient).max() < 1e-3


@pytest.mark.parametrize("norm", ["huber", "hybrid"])
def test_percentile_thresholds_are_those_of_the_final_fit(norm):
    result = solve(PROBLEM, 1.0, misfit=norm, percentile=70, penalty=norm, penalty_percentile=40)
    assert result.threshold == pytest.approx(np.percentile(abs(result.residual), 70), rel=2e-3)
    assert result.penalty_threshold == pytest.approx(np.percentile(abs(result.model), 40), rel=2e-3)
    best = least_objective(
        MATRIX, DATA, SIGMA, 1.0, norm, norm, result.threshold, result.penalty_threshold
    )
    assert_certified(result, best, 1e-6)


@pytest.mark.parametrize("misfit", [1, "huber", "hybrid"])
def test_final_weights_single_out_the_outliers(misfit):
    spoiled = DATA + 5 * np.isin(np.arange(70), [3, 30, 61])
    weights = solve(Problem(MATRIX, spoiled, SIGMA), 0.1, misfit=misfit).weights
    assert set(np.flatnonzero(weights < 0.07)) == {3, 30, 61} and weights.max() <= 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"method": "lsqr", "misfit": 1},
            "lsqr cannot handle a misfit other than 2. Use method irls",
        ),
        ({"method": "fista", "misfit": 1.5}, "below 2. Use method irls"),
        ({"method": "conv", "bounds": (0, 1)}, "cannot handle bounds"),
        ({"method": "fista", "inner": "cg"}, "has no option inner"),
        ({"method": "conv", "line_search": "golden"}, "takes line_search newton"),
        ({"method": "newton"}, "Give auto"),
        ({"tolerance": 1e-3}, "no option tolerance"),
        ({"misfit": 3}, "at most 2"),
        ({"misfit": "l1"}, "Give a power"),
        ({"threshold": 1.0}, "no threshold"),
        ({"misfit": "huber", "threshold": 1, "percentile": 50}, "Give one"),
        ({"bounds": (1, 0)}, "lower one first"),
        ({"basis": "nope", "model_shape": 32}, "cdf97"),
        ({"smooth": 1, "roughness": np.eye(5)}, "5 columns"),
        ({"roughness": STEPS}, "no weight"),
        ({"prior": np.ones(5)}, "prior: 5 values"),
        ({"petsc_options": "-ksp_type cr"}, "not in use"),
        ({"lam": -1}, "at least 0"),
        ({"lam": "gcv", "penalty": 1}, "gcv needs"),
    ],
    ids=str,
)
def test_what_cannot_work_is_refused_before_the_first_iteration(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(PROBLEM, **{"lam": 1.0, "callback": pytest.fail, **arguments})
