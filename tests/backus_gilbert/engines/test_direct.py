import numpy as np
import pytest
from scipy import sparse

import distinv
from distinv.backus_gilbert.system import SolaSystem
from distinv.dense.tiles import Tiles
from tests.backus_gilbert.oracles import (
    Keeper,
    assert_agrees,
    awkward_case,
    by_svd,
    kkt,
    problem_of,
)

SHAPES = [(120, 45), (37, 80)]


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr("distinv.dense.tiles._LARGE_SIDE", 16)


def rank_deficient(shape):
    case = awkward_case(*shape)
    matrix = case.matrix.toarray()
    matrix[:, 10:15] = matrix[:, 15:20] + matrix[:, 20:25]
    matrix[10:15] = matrix[15:20] + matrix[20:25]
    case.matrix = sparse.csr_array(matrix)
    case.data = matrix.sum(axis=1) + case.sigma * np.random.default_rng(1).normal(size=shape[0])
    return case


@pytest.mark.parametrize("shape", [*SHAPES, (9, 3), (4, 9)])
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray])
def test_everything_agrees_with_the_oracle(shape, form):
    case, keep = awkward_case(*shape), "kernels,rows,covariance"
    eta = np.where(np.arange(shape[1]) % 2, 0.3, 2.0)
    result = distinv.sola(problem_of(case, form), eta, case.targets, engine="direct", keep=keep)
    expected = kkt(case, eta)
    assert_agrees(result, expected, tol=1e-7)
    np.testing.assert_allclose(result.kernels.toarray(), expected.kernels, atol=1e-9)
    np.testing.assert_allclose(result.negative_mass, expected.negative_mass, atol=1e-9)
    np.testing.assert_allclose(result.rows, expected.rows, atol=1e-9)
    np.testing.assert_allclose(result.covariance, expected.rows @ expected.rows.T, atol=1e-9)


def test_uncrossed_cells_are_left_out_of_a_packed_matrix():
    random, case = np.random.default_rng(0), awkward_case(30, 100)
    pattern = np.repeat(random.random((700, 100)) < 0.6, 4, axis=0) & (np.arange(100) % 3 > 0)
    case.matrix = sparse.csr_array(pattern * random.random(pattern.shape))
    case.data, case.sigma = random.standard_normal(2800), random.uniform(1, 2, 2800)
    problem = problem_of(case)
    assert problem.matrix.block.slabs[0].height > 1
    assert_agrees(
        distinv.sola(problem, 1.0, case.targets, engine="direct"), by_svd(case, 1.0), 1e-7
    )


@pytest.mark.parametrize("side", [16, 600])
def test_narrow_targets_read_only_their_rows_of_the_inverse(monkeypatch, side):
    monkeypatch.setattr("distinv.dense.tiles._LARGE_SIDE", side)
    monkeypatch.setattr("distinv.dense.tiles._LEAST_FOR_KERNEL", 0)
    case = awkward_case(400, 290)
    case.targets = (np.eye(290) + 0.5 * np.eye(290, k=40))[::3]
    result = distinv.sola(problem_of(case), 1.0, case.targets, engine="direct")
    assert_agrees(result, by_svd(case, 1.0), 1e-7)
    assert not result.iterations.any()


@pytest.mark.parametrize("shape", SHAPES)
def test_a_small_eta_is_refined_and_a_tiny_one_refused(shape):
    case = rank_deficient(shape)
    problem = problem_of(case)
    refined = distinv.sola(problem, 3e-3, case.targets, engine="direct")
    assert refined.iterations.max() == 1
    assert_agrees(refined, by_svd(case, 3e-3))
    for eta in 1e-4, 1e-9:
        with pytest.raises(distinv.InputError, match=r"too small.*lsqr"):
            distinv.sola(problem, eta, case.targets, engine="direct")
        watch = Keeper()
        fallen_back = distinv.sola(problem, eta, case.targets, watch=watch)
        assert fallen_back.engine == "lsqr"
        assert any("too small" in message for message in watch.messages)
        assert_agrees(fallen_back, by_svd(case, eta))


@pytest.mark.parametrize("lost", [0, 1])
def test_a_stopped_inversion_carries_on_unless_a_strip_is_lost(lost):
    case = awkward_case(120, 45)
    first = Keeper(until=lambda watch: len(watch.tasks) == 4)
    assert distinv.sola(problem_of(case), 1.0, case.targets, engine="direct", watch=first).stopped
    assert len(first.states) == 6
    second = Keeper(list(first.states.items())[: 6 - lost])
    result = distinv.sola(problem_of(case), 1.0, case.targets, engine="direct", watch=second)
    assert_agrees(result, kkt(case, 1.0), tol=1e-7)
    assert second.tasks.count("inverting, step") == (7 if lost else 3)


@pytest.fixture
def precisions(monkeypatch):
    """Lets small problems have single precision, and lists that of each inversion."""
    used, original = [], Tiles.fill
    monkeypatch.setattr("distinv.backus_gilbert.engines.inverting._LEAST_SINGLE_ORDER", 0)
    monkeypatch.setattr(
        Tiles, "fill", lambda tiles, *rest: used.append(tiles.dtype.name) or original(tiles, *rest)
    )
    return used


@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25])
@pytest.mark.parametrize("eta", [40.0, 400.0, 1e5])
def test_single_precision_is_well_within_the_tolerance(precisions, eta, unit):
    case = awkward_case(600, 150)
    case.matrix = sparse.csr_array(case.matrix * np.geomspace(1, 1e-3, 150))
    case.data = 1e4 * case.data
    case.sigma, eta = case.sigma / unit, eta * unit
    result = distinv.sola(problem_of(case), eta, case.targets, engine="direct")
    assert precisions == ["float32"]
    expected = by_svd(case, eta)
    np.testing.assert_allclose(result.model, expected.model, rtol=1e-9)
    np.testing.assert_allclose(result.model_std, expected.model_std, rtol=1e-5)
    np.testing.assert_allclose(result.resolution_misfit, expected.resolution_misfit, rtol=1e-4)
    np.testing.assert_allclose(result.kernel_sum, 1, rtol=0, atol=1e-10)


@pytest.mark.parametrize("eta", [3.0, 5.0])
def test_rows_near_the_limit_of_single_precision_have_their_variance_measured(
    precisions, monkeypatch, eta
):
    case, measured, original = rank_deficient((120, 45)), [], SolaSystem.variances
    monkeypatch.setattr(
        SolaSystem, "variances", lambda system, z: measured.extend(z.T) or original(system, z)
    )
    result = distinv.sola(problem_of(case), eta, case.targets, engine="direct")
    assert precisions == ["float32"] and measured and result.converged
    np.testing.assert_allclose(result.model_std, by_svd(case, eta).model_std, rtol=5e-5)
    np.testing.assert_allclose(result.kernel_sum, 1, rtol=0, atol=1e-12)


@pytest.mark.parametrize("wish", [{"eta": 0.3}, {"tol": 1e-7}, {"keep": "rows"}], ids=str)
def test_double_precision_where_single_would_not_do(precisions, wish):
    case, settings = awkward_case(120, 45), {"eta": 40.0, **wish}
    result = distinv.sola(problem_of(case), targets=case.targets, engine="direct", **settings)
    assert precisions == ["float64"]
    assert_agrees(result, kkt(case, settings["eta"]), tol=1e-7)


@pytest.mark.parametrize("eta", [0.3, 0.01])
def test_single_precision_that_falls_short_is_redone_in_double(precisions, monkeypatch, eta):
    monkeypatch.setattr("distinv.backus_gilbert.engines.inverting.precision", lambda *_: np.float32)
    case = rank_deficient((120, 45))
    assert_agrees(
        distinv.sola(problem_of(case), eta, case.targets, engine="direct"), by_svd(case, eta)
    )
    assert precisions == ["float32", "float64"]
