import re
import sys

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

from distinv import InputError, Problem, StopReason, solve, solve_nonlinear
from tests.ranks import on_ranks
from tests.solvers.nonlinear.nist import MODELS, regression
from tests.support import ROOT, launcher, random_system, run

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
both_methods = pytest.mark.parametrize("method", ["levenberg-marquardt", "gauss-newton"])

TIMES = np.linspace(0, 4, 60)
SPOILT = 3 * np.exp(-1.3 * TIMES) + 0.5 + 0.01 * np.random.default_rng(0).standard_normal(60)
SPOILT[5::12] += 2


def decay(b):
    return b[0] * np.exp(-b[1] * TIMES) + b[2] - SPOILT


@pytest.mark.parametrize(("start", "needed"), [("near", 26), ("far", 25)])
def test_nist_certified_values_from_finite_differences(start, needed):
    right = []
    for name in MODELS:
        problem = regression(name)
        fit = solve_nonlinear(problem.residual, getattr(problem, start))
        right.append(problem.digits(fit.model) >= 6)
        assert fit.converged == right[-1], name
    assert len(right) == 27 and sum(right) >= needed


@pytest.mark.parametrize("name", ["Bennett5", "MGH10", "Thurber"])
def test_gauss_newton_with_an_exact_jacobian(name):
    problem = regression(name)
    fit = solve_nonlinear(problem.residual, problem.near, problem.jacobian, method="gauss-newton")
    assert fit.converged and problem.digits(fit.model) >= 6
    assert (np.diff(fit.history.objective) <= 1e-9 * fit.objective).all()


@both_methods
@pytest.mark.parametrize("wrap", [sparse.csr_array, aslinearoperator])
def test_many_unknowns_take_krylov_steps(method, wrap):
    matrix = random_system(400, 120, 0.1)[0]
    truth = np.sin(np.arange(120))
    data = matrix @ np.exp(truth)
    fit = solve_nonlinear(
        lambda m: matrix @ np.exp(m) - data,
        np.zeros(120),
        lambda m: wrap(matrix * np.exp(m)),
        method=method,
    )
    assert fit.converged and fit.model == pytest.approx(truth, abs=1e-8)


@both_methods
@pytest.mark.parametrize(
    "terms",
    [
        {"smooth": 2.0, "model_shape": 25, "prior": 0.3},
        {"misfit": 1},
        {"misfit": "huber", "penalty": 1},
        {"penalty": "tv", "model_shape": (5, 5)},
        {"bounds": (-0.2, 0.5), "misfit": 1.5},
    ],
)
def test_a_linear_residual_reaches_the_minimum_of_solve(method, terms):
    matrix, data, sigma = random_system()
    least = solve(Problem(matrix, data, sigma), 3.0, **terms)
    fit = solve_nonlinear(
        lambda m: matrix @ m - data,
        np.zeros(25),
        lambda _: matrix,
        sigma=sigma,
        lam=3.0,
        method=method,
        **terms,
    )
    assert fit.converged
    assert fit.objective == pytest.approx(
        least.objective, rel=2e-4 if terms.get("misfit") == 1 else 3e-6
    )


@both_methods
def test_robust_misfits_and_bounds_agree_with_scipy(method):
    for ours, theirs in (
        ({"misfit": "huber", "threshold": 0.02}, {"loss": "huber", "f_scale": 0.02}),
        ({"misfit": "hybrid", "threshold": 0.02}, {"loss": "soft_l1", "f_scale": 0.02}),
        ({"bounds": (0.6, 2.5)}, {"bounds": (0.6, 2.5)}),
    ):
        fit = solve_nonlinear(decay, np.ones(3), method=method, tol=1e-9, **ours)
        peer = optimize.least_squares(decay, np.ones(3), ftol=1e-14, **theirs)
        assert fit.converged and fit.model == pytest.approx(peer.x, rel=1e-3)
    fit = solve_nonlinear(decay, np.ones(3), misfit=1, method=method)
    assert fit.converged and fit.model == pytest.approx([3, 1.3, 0.5], rel=0.01)
    assert list(np.flatnonzero(fit.weights < 0.05)) == [5, 17, 29, 41, 53]


@both_methods
def test_awkward_problems(method):
    outside_domain = solve_nonlinear(lambda m: np.log(m) + 5, [10.0], method=method)
    assert outside_domain.converged and outside_domain.model == pytest.approx(np.exp(-5))
    redundant = solve_nonlinear(lambda m: m[0] * m[1] * TIMES - SPOILT, [1.0, 2.0], method=method)
    assert redundant.converged and redundant.model.prod() == pytest.approx(
        TIMES @ SPOILT / (TIMES @ TIMES)
    )
    at_zero = solve_nonlinear(lambda m: np.sinh(m), [1.0, -2.0], method=method)
    assert at_zero.converged and at_zero.model == pytest.approx([0, 0], abs=1e-12)


@both_methods
def test_it_says_why_it_has_not_converged(method):
    def reason(*arguments, **options):
        with pytest.warns(RuntimeWarning, match="not converged"):
            return solve_nonlinear(*arguments, method=method, **options).reason

    assert reason(decay, np.ones(3), max_iter=1) == StopReason.MAX_ITER
    assert reason(decay, np.ones(3), time_limit=1e-9) == StopReason.TIME_LIMIT
    assert reason(decay, np.ones(3), callback=lambda at: at.iteration == 2) == StopReason.CALLBACK
    assert reason(lambda m: m - 1, [5.0], lambda _: [[-1.0]]) == StopReason.STALLED
    assert reason(lambda m: np.exp(-m * m) - 0.5, [40.0]) == StopReason.PLATEAU
    assert (
        reason(lambda m: m**3 - 1, [5.0], lambda m: [[75 if m == 5 else np.nan]])
        == StopReason.NOT_FINITE
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"residual": SPOILT}, "Give a function"),
        ({"residual": lambda m: np.log(-m)}, "the residual at the start: entry 0"),
        ({"residual": lambda m: np.ones(3 if m[0] == 1 else 4)}, "same length"),
        ({"jacobian": lambda _: np.ones((3, 60))}, r"Jacobian matrix: its shape is \(3, 60\)"),
        ({"start": [1, np.nan, 1]}, "start: entry 1"),
        ({"sigma": [1, 2]}, "2 values, but 60"),
        ({"misfit": "huber"}, "Give threshold"),
        ({"method": "bfgs"}, "Give levenberg-marquardt or gauss-newton"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        solve_nonlinear(**{"residual": decay, "start": np.ones(3), **arguments})


def test_ranks_supply_their_own_rows_or_none():
    source = """
        import numpy as np
        from distinv import solve_nonlinear
        from distinv.parallel.communicator import communicator
        from tests.solvers.nonlinear.test_solve import decay

        own = slice(*[0, 13, 13, 60][communicator().rank :][:2])
        result = [
            solve_nonlinear(lambda b: decay(b)[own], np.ones(3), sigma=0.01, misfit=misfit).residual
            for misfit in (2, "huber")
        ]
    """
    alone = [
        solve_nonlinear(decay, np.ones(3), sigma=0.01, misfit=norm).residual
        for norm in (2, "huber")
    ]
    for shared in on_ranks(3, source):
        np.testing.assert_allclose(shared, alone, atol=0.02)


def test_the_earthquake_example_finds_its_events():
    done = run([*launcher(2), sys.executable, ROOT / "scripts/earthquake_example.py"])
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("local_minimum") == 2
    plain, robust = map(float, re.findall(r"mislocation (\S+) km", done.stdout))
    assert robust < 0.3 < plain
