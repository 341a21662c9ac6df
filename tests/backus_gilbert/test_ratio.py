"""The ratio of two fields that are unequally resolved."""

import numpy as np
import pytest
from scipy import sparse

import distinv
from distinv.backus_gilbert.ratio import matching
from distinv.backus_gilbert.ratio.intervals import fieller
from tests.backus_gilbert.oracles import Keeper
from tests.ranks import on_ranks
from tests.validation.network import network

RUN = {"eta": 1.0, "radius": 1.2, "ratio": "vp"}


def two_waves(seed, shared=0.0):
    """vs is twice vp, which has far fewer and worse data. Both share their stations' errors."""
    made, random = network(0, rays=1700), np.random.default_rng(seed)
    matrix = sparse.block_diag([made.matrix[:1500], made.matrix[1500:]], format="csr")
    sigma, station = np.repeat([0.3, 1.0], [1500, 200]), made.groups["station"]
    vp = random.standard_normal(64) + np.sin(made.grid.centres @ [0.7, 0.4] + seed)
    data = matrix @ np.append(2 * vp, vp) + sigma * random.standard_normal(1700)
    data += shared * random.standard_normal(80)[station]
    fields = [distinv.Field(name, grid=made.grid, prior_std=1.0) for name in ("vs", "vp")]
    return distinv.Problem(matrix, data, sigma, fields=fields, groups={"station": station})


def test_fiellers_ends_are_where_the_test_just_fails():
    covariances = np.array([[0.04, 1.0], [0.09, 1.0], [0.03, 0.0]])
    (ratio, *ends), unbounded = fieller(np.array([3.0, 3.0]), np.array([2.0, 1.0]), covariances).T
    scores = [(3 - 2 * r) / np.sqrt(0.04 - 0.06 * r + 0.09 * r**2) for r in ends]
    assert [ratio, *scores] == pytest.approx([1.5, 1.96, -1.96])
    assert unbounded.tolist() == [3, -np.inf, np.inf]


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_a_planted_ratio_lies_in_its_intervals(shared):
    errors = "clustered" if shared else "independent"
    runs = [distinv.sola(two_waves(seed, shared), **RUN, errors=errors) for seed in range(12)]
    _, low, high = np.hstack([run.ratio for run in runs])
    assert np.mean(np.isfinite(low)) > 0.3
    assert 0.9 < np.mean(((low < 2) & (high > 2))[~np.isnan(low)]) < 0.99
    assert np.mean((low > 1)[np.isfinite(low)]) > 0.3
    layers = np.hstack([run.layer_ratio for run in runs])
    assert layers[0].mean() == pytest.approx(2, rel=0.1)
    assert np.mean((layers[1] < 2) & (layers[2] > 2)) > 0.8


def test_what_the_denominators_data_do_not_reach_is_masked():
    problem = two_waves(0)
    matrix = problem.to_sparse().toarray()
    matrix[:, 64:88] = 0
    blind = distinv.Problem(matrix, problem.data, problem.sigma, fields=list(problem.fields))
    ratio = distinv.sola(blind, **RUN).ratio[0]
    assert np.isnan(ratio[:16]).all() and np.isfinite(ratio[32:]).mean() > 0.8


def test_the_variance_of_a_difference_counts_what_a_common_field_and_weights_do():
    """Both waves cross the same paths, so the terms of the stations are all that they share."""
    made = network(0, rays=600)
    terms = sparse.eye_array(80, format="csr")[made.groups["station"]]
    matrix = sparse.block_array(
        [[made.matrix, None, terms], [None, made.matrix, terms]], format="csr"
    )
    fields = [distinv.Field(name, grid=made.grid, prior_std=1e-3) for name in ("vs", "vp")]
    fields.append(distinv.Field("station", size=80, prior_std=2.0))
    random, found = np.random.default_rng(0), []
    for _ in range(25):
        data = matrix[:, 128:] @ random.normal(0, 2, 80) + random.normal(0, 0.2, 1200)
        problem = distinv.Problem(matrix, data, 0.1, fields=fields)
        found.append(distinv.sola(problem, **RUN, weights=np.full(1200, 0.25)).ratio_terms)
    above, below, first, second, covariance = np.concatenate(found).T[:5]
    for sign in 1, -1:
        scores = (above + sign * below) / np.sqrt(first + second + 2 * sign * covariance)
        assert scores.std() == pytest.approx(1, abs=0.12)
    assert abs(np.mean(covariance / first)) > 0.2


def test_batches_parts_ranks_and_a_stop_change_nothing(monkeypatch):
    problem = two_waves(1)
    expected = distinv.sola(problem, **RUN).ratio_terms
    source = """
        from tests.backus_gilbert.test_ratio import RUN, distinv, two_waves
        result = distinv.sola(two_waves(1), **RUN, engine="lsqr", tol=1e-6).ratio_terms
    """
    parts = [distinv.sola(problem, **RUN, only=slice(k, None, 2)) for k in (0, 1)]
    monkeypatch.setattr(matching, "_MOST_ENTRIES", 1)
    first = Keeper(until=lambda watch: any(name.startswith("ratio") for name in watch.saves))
    assert distinv.sola(problem, **RUN, watch=first).stopped
    resumed = distinv.sola(problem, **RUN, watch=(second := Keeper(first.states)))
    assert sum(name.startswith("ratio") for name in second.saves) == 3
    for found in on_ranks(3, source)[1], distinv.merge(parts).ratio_terms, resumed.ratio_terms:
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_command_prints_stores_and_draws_it(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    distinv.save(two_waves(2), "p.h5")
    line = "sola p.h5 --eta 1 -o r.nc --radius 1.2 --ratio"
    assert "ratio_low" in cli(*line.split(), "vp").stdout
    np.testing.assert_array_equal(
        distinv.load("r.nc").ratio, distinv.sola(two_waves(2), **RUN).ratio
    )
    for command in (
        "plot r.nc --variable ratio -o r.png",
        "export r.nc -o r.csv",
        "info r.nc --json",
    ):
        assert cli(*command.split()).returncode == 0
    assert "Give another field on the cells of vs" in cli(*line.split(), "vs").stderr
    assert "exact engine" in cli(*line.split(), "vp", "--engine", "sampled").stderr
    region = distinv.sola(two_waves(2), 1.0, average="0/3/0/3", ratio="vp")
    assert region.ratio[1, 0] < 2 < region.ratio[2, 0] and "ratio_high" in str(region)
