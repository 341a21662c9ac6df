"""How far off a bad pick is changes nothing in a robust fit; and other extremes."""

import numpy as np
import pytest
from scipy import sparse

import distinv
from distinv.solvers.selection.splits import folds
from tests.ranks import on_ranks

RANDOM = np.random.default_rng(0)
RAYS = distinv.problem_from_paths(
    *RANDOM.uniform(0, 1000, (2, 800, 2)),
    "plane:8x8",
    delay=np.zeros(800),
    reference_velocity=4,
    sigma=0.1,
)
DATA = RAYS.to_sparse() @ RANDOM.normal(size=64) + RANDOM.normal(0, 0.1, 800)


def spoilt(size, count=16):
    return RAYS.with_data(np.r_[np.full(count, size), np.full(16 - count, 50), DATA[16:]])


@pytest.mark.parametrize(("size", "count"), [(99999, 16), (1.7e9, 1), (9.97e36, 3)])
@pytest.mark.parametrize(
    "options",
    [
        {"misfit": 1},
        {"misfit": 1, "method": "conv"},
        {"misfit": 1, "penalty": "tv"},
        {"misfit": 1, "penalty": 1},
        {"misfit": "huber", "smooth": 1.0},
        {"misfit": "hybrid", "bounds": (-1, 1)},
        {"misfit": "huber", "percentile": 80},
    ],
    ids=str,
)
def test_the_size_of_outliers_changes_no_model(options, size, count):
    right = distinv.solve(spoilt(50), 1.0, **options)
    fit = distinv.solve(problem := spoilt(size, count), 1.0, **options)
    assert fit.converged and fit.gap <= 1e-3
    assert np.linalg.norm(fit.model - right.model) <= 0.02 * np.linalg.norm(right.model)
    assert fit.weights[:16].max() < 0.01 < 0.5 < np.median(fit.weights)
    residual = (problem.to_sparse() @ fit.model - problem.data) / 0.1
    np.testing.assert_allclose(fit.residual, residual, rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("size", [300, 99999])
def test_the_gap_is_still_that_of_the_whole_objective(size):
    matrix, data = RAYS.to_sparse() / 0.1, spoilt(size).data / 0.1
    fit, best = (distinv.solve(spoilt(size), 1.0, misfit=1, tol=tol) for tol in (1e-2, 1e-7))
    values = [abs(matrix @ one.model - data).sum() + one.model @ one.model for one in (fit, best)]
    assert fit.objective == pytest.approx(values[0], rel=1e-12)
    assert fit.objective * (1 - fit.gap) <= values[1] < values[0]


def test_a_large_datum_that_is_no_outlier_is_fitted():
    matrix = sparse.block_diag([RAYS.to_sparse(), [[1.0]]])
    fit = distinv.solve(distinv.Problem(matrix, np.r_[DATA, 1e7], 0.1), 1e-9, misfit="huber")
    assert fit.converged and fit.model[-1] == pytest.approx(1e7, rel=1e-6)


@pytest.mark.parametrize("rule", ["held-out", "discrepancy"])
def test_nor_does_it_change_the_choice_of_lambda(rule):
    small, large = (distinv.solve(spoilt(size), rule, misfit="huber") for size in (9999, 1e30))
    assert large.converged and large.lam == pytest.approx(small.lam, rel=0.05)
    assert large.lam == pytest.approx(
        distinv.solve(RAYS.with_data(DATA), rule, misfit="huber").lam, rel=0.7
    )


def test_three_ranks_agree():
    source = """
        import distinv
        from tests.solvers.test_outliers import spoilt
        result = distinv.solve(spoilt(1e20), 1.0, misfit="huber").model
    """
    right = distinv.solve(spoilt(50), 1.0, misfit="huber").model
    np.testing.assert_allclose(on_ranks(3, source)[2], right, atol=5e-3)


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize("lam", [1e-8, 1e-20, 1e-30])
def test_a_penalty_that_is_lost_in_rounding_is_not_called_converged(lam):
    matrix = sparse.random_array((40, 80), density=0.3, rng=1).toarray()
    sparsest = np.r_[np.ones(4), np.zeros(76)]
    fit = distinv.solve(distinv.Problem(matrix, matrix @ sparsest), lam, misfit=1, penalty=1)
    assert fit.converged == (lam == 1e-8)
    assert not fit.converged or abs(fit.model - sparsest).max() < 1e-3


def with_terms(rows=slice(None)):
    station = np.arange(800)[rows] % 40
    matrix = sparse.hstack([RAYS.to_sparse()[rows], np.eye(40)[station]])
    fields = [RAYS.fields[0], distinv.Field("station", labels=range(40))]
    return distinv.Problem(
        matrix, DATA[rows] + np.sin(station), 0.1, fields=fields, groups={"half": station % 2}
    )


def test_extreme_prior_deviations():
    wide, widest = (
        distinv.sola(with_terms(), 1, radius=0, only=[3], prior_std={"station": std})
        for std in (1e3, 1e12)
    )
    assert widest.converged and widest.model_std[3] == pytest.approx(wide.model_std[3], rel=1e-3)
    with pytest.raises(distinv.InputError, match="overflow"):
        distinv.solve(with_terms(), 1, prior_std={"station": 1e-160})


def test_rows_of_no_weight_do_not_enter_the_estimate_of_a_prior():
    kept = np.random.default_rng(1).random(800) < 0.3
    weighted = distinv.sola(with_terms(), 1, radius=0, only=[3], weights=1.0 * kept)
    assert weighted.prior_std == distinv.sola(with_terms(kept), 1, radius=0, only=[3]).prior_std


def test_a_grouping_of_two_has_two_folds():
    assert [held.sum() for _, held in folds(with_terms(), ["half"], 0)] == [400, 400]


def test_held_out_events_of_relative_delays_are_judged_without_their_mean():
    random = np.random.default_rng(0)
    event, station = np.divmod(np.arange(30 * 40), 40)
    sources = 400 * np.c_[np.cos(np.arange(30)), np.sin(np.arange(30))]
    ends = sources[event], random.uniform(-40, 40, (40, 2))[station]
    given = {"region": [-50, 50, -50, 50], "reference_velocity": 4, "sigma": 0.02, "relative": True}

    def built(delay):
        return distinv.problem_from_paths(
            *ends, "plane:6x6", delay=delay, event=event, station=station, **given
        )

    matrix, model = built(np.zeros(1200)).to_sparse()[:, :36], 2 + random.normal(size=36)
    problem = built(matrix @ model + random.normal(0, 0.02, 1200) + random.normal(size=30)[event])
    by_event, by_station = (
        distinv.solve(problem, "held-out", hold_out=k) for k in ("event", "station")
    )
    assert np.corrcoef(by_event.model, model)[0, 1] > 0.95
    assert by_event.path.held_out.min() == pytest.approx(1, abs=0.25)
    assert np.std(by_event.model - by_station.model) < 0.1 * np.std(model)
