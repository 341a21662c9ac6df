import numpy as np
import pytest
from scipy import io, sparse
from scipy.sparse.linalg import aslinearoperator

from distinv import InputError, Problem, StopReason, solve
from distinv.solvers.methods import qr
from tests.ranks import on_ranks
from tests.support import random_system, reference

both_methods = pytest.mark.parametrize("method", ["qr", "lu"])


@both_methods
@pytest.mark.parametrize("rank", [20, 19, 7])
@pytest.mark.parametrize("shape", [(20, 20), (300, 20), (20, 45)])
def test_any_shape_and_rank_gives_the_pseudoinverse_solution(method, shape, rank):
    random = np.random.default_rng(rank)
    matrix = random.standard_normal((shape[0], rank)) @ random.standard_normal((rank, shape[1]))
    matrix[:, 0] *= rank != 7  # a cell that no path crosses
    data = random.standard_normal(shape[0])
    fit = solve(Problem(matrix, data), 0, method=method)
    assert fit.model == pytest.approx(np.linalg.pinv(matrix, 1e-12) @ data, abs=1e-10)
    assert (fit.reason, fit.gap) == (StopReason.DIRECT, None)


@both_methods
@pytest.mark.parametrize("wrap", [sparse.csr_array, aslinearoperator])
def test_damping_smoothing_errors_and_a_prior(method, wrap):
    matrix, data, sigma = random_system()
    scaled, prior, rough = (
        matrix.toarray() / sigma[:, None],
        np.linspace(0, 1, 25),
        np.diff(np.eye(25), axis=0),
    )
    hessian = scaled.T @ scaled + 0.7 * np.eye(25) + 3 * rough.T @ rough
    exact = prior + np.linalg.solve(hessian, scaled.T @ (data / sigma - scaled @ prior))
    fit = solve(
        Problem(wrap(matrix), data, sigma),
        0.7,
        smooth=3,
        roughness=rough,
        prior=prior,
        method=method,
    )
    assert fit.model == pytest.approx(exact, abs=1e-11)
    assert fit.converged and fit.gap < 1e-13


@both_methods
def test_an_ill_conditioned_survey_matrix(method):
    matrix = io.mmread(reference("lsq/illc1033.mtx.gz")).toarray()
    data = io.mmread(reference("lsq/illc1033_rhs1.mtx.gz")).ravel()
    exact = np.linalg.lstsq(matrix, data)[0]
    found = solve(Problem(matrix, data), 0, method=method).model
    assert np.linalg.norm(found - exact) < 1e-10 * np.linalg.norm(exact)


@both_methods
def test_the_units_of_a_column_do_not_decide_the_rank(method):
    matrix, units = random_system()[0].toarray(), np.logspace(-12, 12, 25)
    fit = solve(Problem(matrix * units, matrix.sum(axis=1)), 0, method=method)
    assert fit.model * units == pytest.approx(np.ones(25))


@both_methods
def test_a_large_system_is_refused_with_its_size(method):
    problem = Problem(sparse.eye_array(40_000), np.ones(40_000))
    with pytest.raises(InputError, match=r"40000 by 40000 .* [\d.]+ GB .* Use method lsqr"):
        solve(problem, 1.0, method=method)


def test_rows_are_folded_once_along_a_path(monkeypatch):
    calls, strips = [], qr.strips
    monkeypatch.setattr(qr, "strips", lambda objective: calls.append(1) or strips(objective))
    problem = Problem(*random_system())
    fit = solve(problem, "discrepancy", method="qr")
    assert len(calls) == 1 and len(fit.path.lam) > 3
    assert fit.model == pytest.approx(solve(problem, fit.lam, method="lsqr").model, abs=1e-4)


def test_direct_and_low_rank_methods_on_three_ranks():
    source = """
        import numpy as np
        from distinv import Problem, solve
        from distinv.parallel.communicator import communicator
        from tests.support import random_system

        matrix, data, _ = random_system()
        own = slice(*[0, 0, 50, 60][communicator().rank :][:2])
        problem = Problem.from_local_rows(matrix[own], data[own])
        result = [solve(problem, 1e-3, method=name).model for name in ("qr", "lu")]
        for name in ("tikhonov", "reduced"):
            result.append(solve(problem, 1e-3, method=name, rank=25, tol=1e-12).model)
    """
    matrix, data, _ = random_system()
    exact = np.linalg.solve(matrix.T @ matrix + 1e-3 * np.eye(25), matrix.T @ data)
    np.testing.assert_allclose(on_ranks(3, source), np.broadcast_to(exact, (3, 4, 25)), atol=1e-6)
