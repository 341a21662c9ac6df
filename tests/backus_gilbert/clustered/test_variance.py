"""Clustered error bars, against errors that were planted."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import distinv
from distinv.backus_gilbert.clustered import variance
from tests.backus_gilbert.oracles import Keeper
from tests.ranks import on_ranks


def survey(seed, shared, rows=4000, cells=60, paired=False):
    """Paths along a ring of cells, from 200 events to 60 stations, or between 90 stations."""
    random = np.random.default_rng(seed)
    counts = (90, 90) if paired else (200, 60)
    ends = np.column_stack([random.integers(count, size=rows) for count in counts])
    places, shifts = random.integers(cells, size=(2, 200)), random.standard_normal((2, 200))
    sides = [0, 0] if paired else [0, 1]
    start, stop = places[sides, ends].T
    ahead = (np.arange(cells) - start[:, None]) % cells <= ((stop - start) % cells)[:, None]
    matrix = sparse.csr_array(ahead * random.uniform(0.5, 1.5, ahead.shape) / 10)
    model = 5 * np.sin(np.arange(cells) * 6 * np.pi / cells) + random.standard_normal(cells)
    sigma = random.uniform(0.7, 1.4, rows)
    noise = sigma * random.standard_normal(rows) + shared * shifts[sides, ends].sum(axis=1)
    groups = {"station": ends} if paired else {"event": ends[:, 0], "station": ends[:, 1]}
    offsets = (np.arange(cells) - np.arange(cells)[:, None] + cells // 2) % cells - cells // 2
    problem = distinv.Problem(matrix, matrix @ model + noise, sigma, groups=groups)
    return problem, np.exp(-((offsets / 2) ** 2) / 2), model


def clustered(problem, targets, eta=1.0, **options):
    return distinv.sola(problem, eta, targets, errors="clustered", **options)


@pytest.mark.parametrize("paired", [False, True])
def test_intervals_cover_planted_shared_errors(paired):
    scores = []
    for seed in range(16):
        problem, targets, model = survey(seed, 1.0, paired=paired)
        result = clustered(problem, targets)
        error = np.abs(result.model - result.filter(problem, model).model)
        scores.append([error / result.model_std, error / result.model_std_clustered])
    plain, shared = np.mean(np.array(scores) < 1.96, axis=(0, 2))
    assert plain < 0.75 and 0.92 <= shared <= 0.98


@pytest.mark.parametrize("eta", [0.1, 1.0, 30.0])
def test_with_independent_errors_the_two_agree_at_any_eta(eta):
    result = clustered(*survey(0, 0.0)[:2], eta)
    ratios = result.model_std_clustered / result.model_std
    assert ratios.min() >= 1 and np.median(ratios) <= 1.15


@pytest.mark.parametrize("rows", [1500, 50])
def test_engines_and_operators_agree(rows):
    problem, targets, _ = survey(1, 3.0, rows)
    expected = clustered(problem, targets, engine="direct", watch=Keeper()).model_std_clustered
    parts = aslinearoperator(problem.to_sparse()), problem.data, problem.sigma
    for other, options, tol in (
        (problem, {"engine": "lsqr"}, 1e-3),
        (distinv.Problem(*parts, groups=problem.groups), {"only": [5]}, 0.1),
        (problem, {"engine": "sampled", "samples": 96}, 0.11),
    ):
        result = clustered(other, targets, watch=Keeper(), **options)
        misses = (result.model_std_clustered / expected - 1)[result.computed]
        assert np.sqrt(np.mean(misses**2)) < tol


def test_ranks_labels_and_an_offset_change_nothing():
    source = """
        from tests.backus_gilbert.clustered.test_variance import clustered, survey
        result = clustered(*survey(1, 1.0)[:2]).model_std_clustered
    """
    problem, targets, _ = survey(1, 1.0)
    alone = clustered(problem, targets).model_std_clustered
    np.testing.assert_allclose(on_ranks(3, source)[2], alone, rtol=1e-3)
    matrix, groups = problem.to_sparse(), {k: -one.index for k, one in problem.groups.items()}
    moved = problem.data + 1e6 * matrix.sum(axis=1)
    other = clustered(distinv.Problem(matrix, moved, problem.sigma, groups=groups), targets)
    np.testing.assert_allclose(other.model_std_clustered, alone, rtol=1e-3)


def test_sharing_rows_among_many_groups_adds_little_error(monkeypatch):
    problem, targets, _ = survey(1, 1.0)
    monkeypatch.setattr(variance, "_SHIFT_ROWS", 200)
    exact = clustered(problem, targets).model_std_clustered
    for name in "_SHIFT_ROWS", "_SANDWICH_ROWS":
        monkeypatch.setattr(variance, name, 64)
    misses = clustered(problem, targets).model_std_clustered / exact - 1
    assert 0 < np.sqrt(np.mean(misses**2)) < 1 / np.sqrt(2 * 64)


@pytest.mark.parametrize("share", [0.15, 0.6])
def test_rows_of_no_weight_are_as_if_they_were_not_there(share):
    problem, targets, _ = survey(2, 1.0)
    kept = np.random.default_rng(0).random(4000) < share
    kept &= problem.groups["station"].index[:, 0] > 5
    weighted = clustered(problem, targets, weights=1.0 * kept).model_std_clustered
    expected = clustered(problem.select(kept), targets).model_std_clustered
    np.testing.assert_allclose(weighted, expected, rtol=1e-3)


def test_hint_warning_and_refusal():
    problem, targets, _ = survey(0, 1.0, 600)
    hinted, warned = Keeper(), Keeper()
    assert distinv.sola(problem, 1.0, targets, watch=hinted).model_std_clustered is None
    assert sum("--errors clustered" in line for line in hinted.messages) == 1
    parts = problem.to_sparse(), problem.data, problem.sigma
    clustered(distinv.Problem(*parts, groups={"net": np.arange(600) % 5}), targets, watch=warned)
    assert "too few groups: net has 5" in warned.messages[0]
    with pytest.raises(distinv.InputError, match="has no groups"):
        clustered(distinv.Problem(*parts), targets)


def test_blocks_saved_without_them_are_not_taken_for_blocks_with_them():
    problem, targets, _ = survey(0, 1.0, 600)
    distinv.sola(problem, 1.0, targets, watch=(first := Keeper()))
    result = clustered(problem, targets, watch=Keeper(first.states))
    assert np.isfinite(result.model_std_clustered).all()


def test_the_shifts_of_surface_waves_are_not_laid_on_body_waves():
    body, targets, _ = survey(0, 0.0)
    surface = survey(1, 3.0)[0]
    matrix = sparse.block_diag([body.to_sparse(), surface.to_sparse()], format="csr")
    groups = {
        name: np.concatenate([one.groups[name].index[:, 0] for one in (body, surface)])
        for name in ("event", "station")
    }
    vectors = np.r_[body.data, surface.data], np.r_[body.sigma, surface.sigma]
    both = distinv.Problem(
        matrix, *vectors, groups=groups | {"wave": [""] * 4000 + ["love"] * 4000}
    )
    result = clustered(both, sparse.block_diag([targets, targets]), cluster_by=list(groups))
    ratios = np.median((result.model_std_clustered / result.model_std).reshape(2, -1), axis=1)
    assert ratios[0] < 1.3 and ratios[1] > 2.5


def test_the_periods_of_a_path_count_once_however_many_there_are():
    """Twelve periods with one noise are one datum, and `errors` inflates theirs to say so."""
    problem, targets, _ = survey(3, 0.0, rows=400, cells=150)
    rows = np.arange(400).repeat(12)
    groups = {name: one.index[rows] for name, one in problem.groups.items()}
    parts = problem.to_sparse()[rows], problem.data[rows], np.sqrt(12) * problem.sigma[rows]
    inflation = {"error_inflation": np.full(len(rows), np.sqrt(12))}
    periods = distinv.Problem(*parts, groups=groups, auxiliary=inflation)
    once, repeated = (clustered(one, targets, 0.3) for one in (problem, periods))
    np.testing.assert_allclose(repeated.model_std, once.model_std, rtol=1e-3)
    ratios = repeated.model_std_clustered / once.model_std_clustered
    assert np.median(ratios) == pytest.approx(1, abs=0.05) and ratios.max() < 1.2
