import numpy as np
import pytest
from scipy import linalg, sparse

import distinv
from distinv import Field, InputError, Problem, Watch, sola, solve, synth
from distinv.backus_gilbert import correlated
from tests.ranks import summary_on
from tests.solvers.test_prior_covariance import box

SIDE = 12
GRID = box("section", np.arange(SIDE + 1) * 10, np.arange(SIDE + 1) * 2)
CELLS, STATIONS, ROWS = len(GRID), 6, 200
PRIOR = {"prior_std": {"v": 2.0, "xi": 0.5, "station": 0.3}}
PRIOR["correlation_length"] = {"v": (40, 5), "xi": 30}


def precision(std, lateral, vertical):
    """The formula, written out for cells of 10 by 2."""
    steps = np.diff(np.eye(SIDE), axis=0)
    line, one = steps.T @ steps, np.eye(SIDE)
    operator = np.eye(CELLS) + (lateral / 10) ** 2 * np.kron(line, one)
    operator += (vertical / 2) ** 2 * np.kron(one, line)
    return 20 * operator @ operator / (4 * np.pi * std**2 * lateral * vertical)


PRECISIONS = precision(2, 40, 5), precision(0.5, 30, 30), np.eye(STATIONS) / 0.09
RANDOM = np.random.default_rng(0)
PARTS = [sparse.random_array((ROWS, CELLS), density=0.04, rng=RANDOM).toarray() for _ in range(2)]
MATRIX = np.hstack([*PARTS, np.eye(STATIONS)[np.arange(ROWS) % STATIONS]])
FIELDS = [Field("v", grid=GRID, units="%"), Field("xi", grid=GRID), Field("station", size=STATIONS)]
EMPTY = Problem(sparse.csr_array(MATRIX), np.zeros(ROWS), sigma=0.5, fields=FIELDS)
PROBLEM = synth(EMPTY, **PRIOR).problem
HESSIAN = 4 * MATRIX.T @ MATRIX + linalg.block_diag(*PRECISIONS)


@pytest.mark.parametrize("method", ["lsqr", "cg", "irls", "conv"])
@pytest.mark.parametrize("lam", [None, 7.0])
def test_the_fit_is_that_of_the_formula(method, lam):
    factors = lam or 1, lam or 1, 1  # λ leaves the white terms alone
    prior = linalg.block_diag(*(k * part for k, part in zip(factors, PRECISIONS, strict=True)))
    exact = np.linalg.solve(4 * MATRIX.T @ MATRIX + prior, 4 * MATRIX.T @ PROBLEM.data)
    least = np.sum((2 * (MATRIX @ exact - PROBLEM.data)) ** 2) + exact @ prior @ exact
    fit = solve(PROBLEM, lam, method=method, tol=1e-8, **PRIOR)
    assert fit.converged and fit.lam == (lam or 1)
    assert fit.objective * (1 - fit.gap) <= least * (1 + 1e-10) <= fit.objective * (1 + 2e-10)
    assert fit.columns == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("extra", [{"misfit": 1}, {"misfit": "huber"}, {"bounds": (-1, 1)}])
def test_other_misfits_and_bounds_agree_with_a_roughness_matrix(extra):
    problem = Problem(PARTS[0], PROBLEM.data, sigma=0.5, fields=FIELDS[:1])
    damping = 20 / (4 * np.pi * 4 * 200)
    values, vectors = np.linalg.eigh(PRECISIONS[0])
    rough = np.sqrt((values - damping).clip(0))[:, None] * vectors.T
    plain = solve(problem, damping, smooth=1, roughness=rough, **extra)
    for method in ["auto", "irls"] + ["conv"] * ("misfit" in extra):
        fit = solve(problem, prior_std=2, correlation_length=(40, 5), method=method, **extra)
        assert fit.converged and fit.objective == pytest.approx(plain.objective, rel=1e-3)


def test_posterior_deviations_are_those_of_the_dense_inverse(tmp_path):
    fit = solve(PROBLEM, posterior_draws=400, **PRIOR)
    exact = np.sqrt(np.diag(np.linalg.inv(HESSIAN)))
    errors = (np.concatenate(list(fit.posterior_stds.values())) / exact - 1) * np.sqrt(800)
    assert abs(errors).max() < 4 and abs(errors[:CELLS].mean()) < 1
    distinv.save(fit, tmp_path / "fit.nc")
    again = distinv.load(tmp_path / "fit.nc")
    assert np.array_equal(again.posterior_std, fit.posterior_std)
    assert again.correlation_length == {"v": (40, 5), "xi": (30, 30)}
    assert again.settings == fit.settings and again.prior_std == PRIOR["prior_std"]
    assert solve(PROBLEM, **again.options).objective == pytest.approx(fit.objective)


def test_posterior_deviations_cover_models_that_are_drawn_from_the_prior():
    spread = solve(PROBLEM, posterior_draws=400, **PRIOR).posterior_std
    tests = [synth(EMPTY, seed=seed, **PRIOR) for seed in range(150)]
    fits = np.linalg.solve(HESSIAN, 4 * MATRIX.T @ np.array([t.problem.data for t in tests]).T)
    misses = fits[:CELLS].T - [test.model for test in tests]
    assert 0.93 <= np.mean(abs(misses) < 1.96 * spread) <= 0.97


class Stopping(Watch):
    def __init__(self):
        self.states, self.left = {}, 0

    def progress(self, *_, **__):
        self.left -= 1

    def wants_stop(self):
        return self.left < 0

    def save(self, name, state):
        self.states[name] = state

    def load(self, name):
        return self.states.get(name)


def test_draws_and_the_search_for_lengths_go_on_after_a_stop():
    problem = Problem(PARTS[0], PROBLEM.data, sigma=0.7, fields=FIELDS[:1])
    options = {"prior_std": 2, "correlation_length": "held-out", "posterior_draws": 300}
    whole, watch, stops = solve(problem, **options), Stopping(), 0
    while not (fit := solve(problem, watch=watch, **options)).converged and stops < 100:
        watch.left, stops = 200, stops + 1
    assert 2 < stops < 100 and fit.correlation_length == whole.correlation_length
    assert fit.posterior_std == pytest.approx(whole.posterior_std, rel=0.01)


@pytest.mark.parametrize("lam", [None, "held-out"])
def test_held_out_data_find_the_lengths_of_a_drawn_model(lam):
    grid = box("section", np.arange(25), np.arange(25))
    picks = sparse.eye_array(576, format="csr")[np.arange(1000) % 576]
    problem = Problem(picks, np.zeros(1000), sigma=0.3, fields=[Field("v", grid=grid)])
    test = synth(problem, prior_std=1, correlation_length=(10, 2))
    fit = solve(test.problem, lam, prior_std=1, correlation_length="held-out")
    lateral, vertical = fit.correlation_length["v"]
    assert fit.converged and 2.5 <= lateral / vertical <= 10
    found, best, guess = (
        np.linalg.norm(one.model - test.model)
        for one in (
            fit,
            *(solve(test.problem, prior_std=1, correlation_length=k) for k in [(10, 2), 2]),
        )
    )
    assert found < 1.05 * best < guess


@pytest.mark.parametrize("rule", ["gcv", "discrepancy", "held-out"])
def test_rules_find_lambda_near_one_when_the_prior_is_right(rule):
    assert 0.2 < solve(PROBLEM, rule, **PRIOR).lam < 8


@pytest.mark.parametrize(("engine", "most"), [("direct", 4096), ("lsqr", 4096), ("auto", 0)])
def test_sola_takes_another_fields_covariance_as_noise(monkeypatch, tmp_path, engine, most):
    monkeypatch.setattr(correlated, "_MOST_DENSE", most)
    priors = {"prior_std": {"xi": 0.5, "station": 0.3}, "correlation_length": {"xi": 30}}
    targets, others = np.eye(CELLS)[[5, 70]], MATRIX[:, CELLS:]
    found = sola(PROBLEM, 0.3, targets, engine=engine, tol=1e-8, **priors)
    noise = np.eye(ROWS) / 4 + others @ np.linalg.solve(
        linalg.block_diag(*PRECISIONS[1:]), others.T
    )
    inverse, sums = np.linalg.inv(PARTS[0] @ PARTS[0].T + 0.09 * noise), PARTS[0].sum(axis=1)
    rows = targets @ PARTS[0].T @ inverse
    rows += np.outer(1 - rows @ sums, inverse @ sums) / (sums @ inverse @ sums)
    assert found.model == pytest.approx(rows @ PROBLEM.data, abs=1e-5)
    assert found.model_std == pytest.approx(np.sqrt(np.diag(rows @ noise @ rows.T)), rel=1e-5)
    distinv.save(found, tmp_path / "sola.nc")
    filtered = distinv.load(tmp_path / "sola.nc").filter(PROBLEM, np.arange(CELLS)).model
    assert filtered == pytest.approx(rows @ PARTS[0] @ np.arange(CELLS), rel=1e-4)


def test_validate_takes_the_prior_for_the_fit_and_for_sola():
    found = distinv.validate(PROBLEM, 0.3, np.eye(CELLS)[::9], seeds=1, **PRIOR)
    residual = solve(PROBLEM, **PRIOR).residual
    assert found.converged and found.lam == 1
    assert found.fitted_rms == pytest.approx(0.5 * np.sqrt(np.mean(residual**2)), rel=1e-3)


def test_the_flags_say_what_the_keywords_do_on_any_number_of_ranks(tmp_path):
    distinv.save(EMPTY, tmp_path / "empty.h5")
    flags = [
        "--prior-std",
        "2@0/1@20,xi=0.5",
        "--prior-std",
        "station=0.3",
        "--correlation-cut",
        12,
    ]
    flags += ["--correlation-length", "40,3@0/9@24,xi=30"]
    keywords = {"prior_std": {"v": {0: 2, 20: 1}, "xi": 0.5, "station": 0.3}, "correlation_cut": 12}
    keywords["correlation_length"] = {"v": (40, {0: 3, 24: 9}), "xi": 30}
    summary_on(1, "synth", tmp_path / "empty.h5", *flags, "-o", tmp_path / "p.h5")
    flags += ["--posterior-draws", 4, "-o", tmp_path / "fit.nc"]
    summary = summary_on(2, "solve", tmp_path / "p.h5", *flags)
    fit = solve(synth(EMPTY, **keywords).problem, posterior_draws=4, **keywords)
    assert summary["objective"] == pytest.approx(fit.objective)
    assert distinv.load(tmp_path / "fit.nc").posterior_std == pytest.approx(
        fit.posterior_std, rel=0.03
    )


def test_the_log_has_a_line_for_each_field():
    watch, lines = Watch(), []
    watch.note = lines.append
    solve(
        PROBLEM,
        0.1,
        smooth=3,
        prior_std={"xi": 1, "station": 2},
        correlation_length={"xi": "9,4"},
        watch=watch,
    )
    assert lines == [
        "v is regularized by λ times the penalty 2, and smoothing of weight 3",
        "xi is regularized by prior deviation 1, correlated over 9 sideways and 4 in depth",
        "station is regularized by prior deviation 2",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "not regularized"),
        ({"correlation_length": 30}, "no prior deviation. Give --prior-std X"),
        ({"lam": 1, "correlation_length": {"xi": 30}}, "--prior-std xi=X"),
        ({"prior_std": 1, "penalty": 1}, "Gaussian field"),
        ({"prior_std": "1@0/2@0"}, "two values at one depth"),
        ({"prior_std": "1@0/2"}, "a depth in prior_std of v"),
        ({"prior_std": {"v": 1, "station": "1@0/2@5"}}, "field has none"),
        ({"prior_std": 1, "correlation_length": (1, 2, 3)}, "has 3 lengths"),
        ({"prior_std": 1, "correlation_length": -4}, "above 0"),
        ({"prior_std": 1, "correlation_length": 8e8}, "for cells of 10"),
        ({"prior_std": 1, "correlation_length": 30, "correlation_cut": 660}, "cut is 660"),
        ({"prior_std": {"v": 1, "station": 1}, "correlation_length": {"station": 3}}, "no grid"),
        ({"lam": 1, "penalty": 1, "posterior_draws": 9}, "need a Gaussian prior"),
    ],
)
def test_what_is_no_prior_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(PROBLEM, **options)
