import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, lsqr

import distinv
from distinv.operators.sparse_block import SparseBlock
from tests.backus_gilbert.oracles import (
    assert_agrees,
    awkward_case,
    elimination,
    figures_of,
    kkt,
    problem_of,
)
from tests.support import reference


@pytest.mark.parametrize("shape", [(90, 40), (25, 70)])
@pytest.mark.parametrize("eta", [1e-2, 1.0, 1e3])
def test_default_tolerance_meets_both_oracles(shape, eta):
    case = awkward_case(*shape)
    result = distinv.sola(problem_of(case), eta, case.targets, engine="lsqr")
    assert_agrees(result, kkt(case, eta))
    assert_agrees(result, elimination(case, eta))


@pytest.mark.parametrize("form", [sparse.csr_array.toarray, aslinearoperator])
def test_dense_matrices_and_operators(form):
    case = awkward_case(50, 20)
    result = distinv.sola(problem_of(case, form), 0.5, case.targets, engine="lsqr")
    assert_agrees(result, kkt(case, 0.5))


def test_float32_entries_get_float64_sums():
    case = awkward_case(50, 20)
    single = case.matrix.astype(np.float32)
    case.matrix = single.astype(np.float64)
    result = distinv.sola(problem_of(case, lambda _: single), 0.5, case.targets, engine="lsqr")
    assert_agrees(result, kkt(case, 0.5))


def test_eta_may_differ_by_target():
    case, eta = awkward_case(60, 40), np.geomspace(0.02, 50, 40)
    assert_agrees(distinv.sola(problem_of(case), eta, case.targets, engine="lsqr"), kkt(case, eta))


def test_a_cut_run_is_flagged_and_holds_the_iterates_of_lsqr():
    case = awkward_case(60, 20)
    result = distinv.sola(
        problem_of(case), 0.5, case.targets, engine="lsqr", max_iter=4, keep="rows"
    )
    assert not result.converged
    assert not result.accurate.any()
    measured = figures_of(case, result.rows)
    np.testing.assert_allclose(measured.kernel_sum, 1, atol=1e-13, rtol=0)
    np.testing.assert_allclose(result.model, measured.model, rtol=1e-10)

    roots = np.sqrt(case.volumes / case.volumes.max())
    scaled = case.matrix.toarray() / case.sigma[:, None] / roots
    sums, target = scaled @ roots, roots * case.targets[0] / (case.targets[0] @ roots**2)
    base = sums / (sums @ sums)
    projected = scaled - np.outer(base, sums @ scaled)
    step = lsqr(projected.T, target - base @ scaled, damp=0.5, iter_lim=4)[0]
    np.testing.assert_allclose(result.rows[0], base + step, atol=1e-12)


@pytest.mark.parametrize("count", [3, 48])
def test_real_data_with_uncrossed_cells(count):
    """With few targets the error of the estimates is bounded, and with many it is measured."""
    matrix = sparse.csr_array(sparse.load_npz(reference("australia/G.npz")))[::24]
    data, eta = np.loadtxt(reference("australia/d.txt"))[::24], 0.05
    targets = sparse.eye_array(matrix.shape[1], format="csr")[:: matrix.shape[1] // count][:count]
    result = distinv.sola(distinv.Problem(matrix, data), eta, targets, engine="lsqr")

    sums = matrix.sum(axis=1)[:, None]
    hessian = (matrix @ matrix.T).toarray() + eta**2 * np.eye(len(data))
    system = np.block([[hessian, sums], [sums.T, np.zeros((1, 1))]])
    rows = np.linalg.solve(system, np.vstack([(matrix @ targets.T).toarray(), np.ones(count)]))[:-1]
    std = np.linalg.norm(rows, axis=0)
    assert result.converged
    assert np.abs((result.model - data @ rows) / std).max() < 1.01e-4
    np.testing.assert_allclose(result.model_std, std, rtol=1e-4)
    np.testing.assert_allclose(result.kernel_sum, 1, atol=1e-10, rtol=0)


@pytest.mark.parametrize(("tol", "unit"), [(1e-4, 1.0), (1e-6, 1e-9)])
@pytest.mark.parametrize("keep", [(), ("rows",)])
def test_iterations_in_float32_meet_the_tolerance(tol, unit, keep, monkeypatch):
    monkeypatch.setattr("distinv.backus_gilbert.system._FEWEST_FOR_SINGLE", 0)
    kinds, run = [], SparseBlock._run_wide

    def noting(block, mode, x, *others):
        kinds.append(x.dtype == np.float32)
        return run(block, mode, x, *others)

    monkeypatch.setattr(SparseBlock, "_run_wide", noting)
    case = awkward_case(200, 60)
    case.matrix *= unit
    problem = problem_of(case)
    result = distinv.sola(problem, 20 * unit, case.targets, engine="lsqr", tol=tol, keep=keep)
    exact = kkt(case, 20 * unit)
    assert np.mean(kinds) > 0.5 and result.converged
    assert abs(result.model_std / exact.model_std - 1).max() < tol
    assert abs((result.model - exact.model) / exact.model_std).max() < tol
    assert abs(result.kernel_sum - 1).max() < 1e-12
