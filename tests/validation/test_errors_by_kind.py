"""Planted errors that differ by kind of data, and that the periods of a path share."""

import numpy as np
import pytest

import distinv
from distinv import InputError, Problem, estimate_errors
from tests.ranks import summary_on

PERIODS = np.array([35, 50, 75, 100, 150, 200])
CORRELATIONS = {"rayleigh": 0.8, "love": 0.3}


def joint(columns=40, correlations=CORRELATIONS, seed=0):
    """P and S, and 400 paths of each wave with 3 or 6 periods. Returns the true errors too."""
    random, rows, labels, noise, true = np.random.default_rng(seed), [], [], [], []
    for number in range(1200):
        phase, std = [("P", 1.1), ("S", 2.0)][number % 2]
        rows.append(random.standard_normal(columns))
        labels.append((phase, "", "", ""))
        noise.append(std * random.standard_normal())
        true.append((std, 1.0))
    for path in range(400):
        row, periods = random.standard_normal(columns), PERIODS[:: 1 + path % 2]
        for wave, rho in correlations.items():
            common = np.sqrt(rho) * random.standard_normal()
            for period in periods:
                rows.append(row * period / 10)
                labels.append(("", wave, str(period), str(path)))
                noise.append(period / 10 * (common + np.sqrt(1 - rho) * random.standard_normal()))
                true.append((period / 10, np.sqrt(1 + (len(periods) - 1) * rho)))
    groups = dict(zip(("phase", "wave", "period", "path"), np.transpose(labels), strict=True))
    data = np.array(rows) @ random.standard_normal(columns) + noise
    return Problem(np.array(rows), data, groups=groups), *np.transpose(true)


@pytest.mark.parametrize("columns", [40, 300])  # the second fit absorbs much of what is shared
def test_each_kind_gets_its_scatter_and_shared_errors_their_inflation(columns):
    problem, scatter, inflation = joint(columns)
    errors = estimate_errors(problem)
    ratios = errors.sigma / (scatter * inflation)
    assert np.median(ratios) == pytest.approx(1, abs=0.06) and np.abs(ratios - 1).max() < 0.2
    lines = errors.labels
    assert errors.std[lines["wave"] == ""] == pytest.approx([1.1, 2.0], rel=0.08)
    for wave, rho in CORRELATIONS.items():
        own = lines["wave"] == wave
        assert lines["period"][own].tolist() == list(map(str, PERIODS))
        assert errors.scatter[own] == pytest.approx(PERIODS / 10, rel=0.15)
        assert errors.correlation[own] == pytest.approx(rho, abs=0.06)


def test_independent_periods_are_not_inflated():
    errors = estimate_errors(joint(correlations={"love": 0.0})[0])
    assert errors.inflation.max() < 1.08


def test_a_second_run_does_not_inflate_twice():
    problem = joint()[0]
    first = estimate_errors(problem).sigma
    assert estimate_errors(problem.with_data(sigma=first)).sigma == pytest.approx(first, rel=0.04)


def test_any_grouping_may_be_chosen_and_rare_labels_share_an_error():
    random = np.random.default_rng(0)
    networks = np.repeat(["GE", "IU", "XA", "XB"], [1000, 1000, 1, 2])
    data = 5 + random.normal(0, np.where(networks == "GE", 1.0, 3.0))
    groups = {"network": networks, "station": np.c_[networks, np.roll(networks, 500)]}
    problem = Problem(np.ones((2003, 1)), data, groups=groups)
    assert estimate_errors(problem).count.tolist() == [2003]
    errors = estimate_errors(problem, by="network")
    assert errors.labels["network"].tolist() == ["", "GE", "IU"]
    assert errors.std[1:] == pytest.approx([1, 3], rel=0.06) and 1 < errors.std[0] < 3
    with pytest.raises(InputError, match="Give network or station"):
        estimate_errors(problem, by="phase")
    with pytest.raises(InputError, match="two labels in station"):
        estimate_errors(problem, by=["station"])


def test_a_kind_that_is_late_has_a_positive_mean_residual():
    phases = np.repeat(["P", "S"], [3000, 300])
    data = np.random.default_rng(0).normal(0.7 * (phases == "S"))
    errors = estimate_errors(Problem(np.ones((3300, 1)), data, groups={"phase": phases}))
    assert errors.mean[1] - errors.mean[0] == pytest.approx(0.7, abs=0.15)


def test_the_command_reports_by_kind_and_three_ranks_agree(cli, tmp_path):
    problem = joint()[0]
    distinv.save(problem, tmp_path / "p.h5")
    found = summary_on(3, "errors", tmp_path / "p.h5", "-o", tmp_path / "w.h5")
    errors = estimate_errors(problem)
    assert found["labels"]["period"] == errors.labels["period"].tolist()
    assert found["inflation"] == pytest.approx(errors.inflation, rel=0.01)
    assert distinv.load(tmp_path / "w.h5").sigma == pytest.approx(errors.sigma, rel=0.01)
    text = cli("errors", tmp_path / "p.h5", "-o", tmp_path / "x.h5", "--by", "wave").stdout
    heading, *lines = map(str.split, text.splitlines())
    assert heading[-4:] == ["correlation", "inflation", "error", "wave"]
    assert [line[-1] for line in lines[1:]] == ["love", "rayleigh"]


def test_a_fit_reports_its_residuals_by_kind(cli, tmp_path):
    problem, scatter, _ = joint()
    distinv.save(problem.with_data(sigma=scatter), tmp_path / "p.h5")
    arguments = "solve", tmp_path / "p.h5", "--lambda", 1, "-o", tmp_path / "fit.nc"
    found = summary_on(3, *arguments)["residuals_by_kind"]
    fit = distinv.load(tmp_path / "fit.nc")
    assert {name: own.tolist() for name, own in fit.residuals_by_kind.items()} == found
    assert found["period"] == [*map(str, PERIODS)] * 2 + ["", ""] and found["phase"][-2:] == [*"PS"]
    assert found["wave"][::6] == ["love", "rayleigh", ""]
    assert found["count"] == [400, 200] * 6 + [600] * 2
    data = problem.data[1:1200:2]  # those of S
    left = data - problem.to_sparse()[1:1200:2] @ fit.model
    figures = [found[name][-1] for name in ("rms_before", "rms_after", "variance_reduction")]
    share = 1 - left @ left / (data @ data)
    assert figures == pytest.approx([np.mean(data**2) ** 0.5, np.mean(left**2) ** 0.5, share])
    for text in (str(fit), cli(*arguments).stderr):
        assert f", S {100 * share:.0f} %" in text


@pytest.mark.parametrize(
    ("misfit", "method"), [("huber", "auto"), ("hybrid", "auto"), ("huber", "fista")]
)
def test_a_robust_misfit_turns_at_the_scatter_and_not_at_the_inflated_error(misfit, method):
    problem, scatter, inflation = joint(10)
    data = problem.data
    data[1200:1203] += 5 * scatter[1200:1203]  # a whole curve, under 3 of its inflated errors off
    data[0] = 1e6
    problem = estimate_errors(problem.with_data(data)).problem
    f, tau = problem.auxiliary["error_inflation"], 1.345
    assert f == pytest.approx(inflation, rel=0.1)
    fit = distinv.solve(problem, 1.0, misfit=misfit, method=method, tol=1e-9)
    t = f * (problem.to_sparse() @ fit.model - data) / problem.sigma
    slope = np.clip(t / tau, -1, 1) if misfit == "huber" else t / np.hypot(1, t / tau)
    pull = problem.to_sparse().T @ (slope / f / problem.sigma)
    assert fit.converged and np.abs(pull + 2 * fit.model).max() < 0.1 < np.abs(fit.model).max()
    assert fit.weights[1200:1203].max() < 0.4 and fit.weights.max() <= 1
    if misfit == "huber":  # the share of Gaussian noise beyond 1.345
        assert np.mean(fit.weights[f > 1.5] < 1) == pytest.approx(0.18, abs=0.03)
    assert "error_inflation" not in problem.with_data(sigma=1).auxiliary


def test_shared_noise_is_not_taken_for_a_further_field():
    """Its columns are alike for all periods of a path, so it could fit what they share."""
    random, path = np.random.default_rng(0), np.arange(1000).repeat(10)
    matrix = random.standard_normal((1000, 110))[path]
    truth = random.normal(0, np.repeat([1, 0.02], [10, 100]))
    noise = random.normal(0, 0.9, 1000)[path] + random.normal(0, 0.44, 10000)
    fields = [distinv.Field("vs", size=10), distinv.Field("xi", size=100)]
    problem = Problem(matrix, matrix @ truth + noise, fields=fields, groups={"path": path})
    weighted = estimate_errors(problem).problem
    aware, unaware = (
        distinv.solve(one, 1.0).prior_std["xi"]
        for one in (weighted, problem.with_data(sigma=weighted.sigma))
    )
    # Unbiased values scatter by their own deviation, and by the noise of a path's mean.
    values, noise_share = np.linalg.lstsq(matrix, problem.data)[0][10:], 0.83 / (1000 - 110)
    assert aware == pytest.approx(np.sqrt(values.var() - noise_share), rel=0.1)
    assert unaware > 1.25 * aware


def test_strong_shallow_structure_does_not_let_deep_cells_take_up_the_noise():
    random, cells = np.random.default_rng(0), 100
    corners = np.indices((8, 10, 10)).reshape(3, -1).T[:, ::-1]
    grid = distinv.Grid("box", np.stack([corners, corners + 1], axis=2).astype(float))
    shallow, deep = random.standard_normal((3000, cells)), random.standard_normal((250, 3 * cells))
    matrix = np.zeros((3250, 8 * cells))
    matrix[:3000, :cells], matrix[3000:, 5 * cells :] = shallow, deep
    model = random.normal(0, np.repeat([3, 0.01], [cells, 7 * cells]))
    data = matrix @ model + random.standard_normal(3250)
    groups = {"phase": np.repeat(["shallow", "deep"], [3000, 250])}
    errors = estimate_errors(Problem(matrix, data, grid=grid, groups=groups))
    assert errors.std == pytest.approx(1, abs=0.15)
