"""Iterating in half precision changes no answer, and gives way where it would."""

import platform
import sys

import numpy as np
import pytest
from scipy import linalg, sparse

from distinv import Problem, solve
from distinv.krylov.cg import cg
from distinv.krylov.preconditioners import diagonal_inverse
from distinv.krylov.system import StoppingRule, System
from distinv.operators.half_block import HalfBlock
from tests.krylov.test_preconditioners import rays
from tests.ranks import on_ranks
from tests.support import run


@pytest.fixture
def half_passes(monkeypatch):
    """A list that grows with each pass in half precision."""
    passes, original = [], HalfBlock._run

    def counted(block, mode, *arguments):
        passes.append(mode)
        return original(block, mode, *arguments)

    monkeypatch.setattr(HalfBlock, "_run", counted)
    return passes


def noisy_rays(count=6000):
    matrix, data, _ = rays(count)
    return matrix, data + 0.02 * np.random.default_rng(0).standard_t(2, count)


def nearly_equal_columns():
    """Pairs of columns that float16 cannot tell apart, and data that need their difference."""
    random = np.random.default_rng(0)
    left = sparse.random_array((20_000, 40), density=0.1, rng=random, format="csr")
    right = left.copy()
    right.data *= 1 + 1e-5 * random.standard_normal(left.nnz)
    matrix = sparse.hstack([left, right], format="csr")
    return matrix, (right - left) @ random.standard_normal(40) * 1e5 + left @ np.ones(40)


def damped_system(matrix, data, lam, weights=None):
    damping = np.full(matrix.shape[1], lam)
    slope = -data if weights is None else -weights * data
    return System(Problem(matrix, data).matrix, weights, slope, damping, 0 * damping)


def test_the_gradient_image_and_decrease_are_those_of_the_exact_matrix(half_passes):
    matrix, data = noisy_rays()
    weights = 10 ** np.random.default_rng(1).uniform(-1, 1, data.size)
    system = damped_system(matrix, data, 0.01, weights)
    state = cg(system, diagonal_inverse(system.hessian_diagonal()), StoppingRule(1000, 1e-9))
    image = matrix @ state.step
    gradient = matrix.T @ (weights * (image - data)) + 0.01 * state.step
    assert not state.drifted and len(half_passes) == state.iterations
    assert system.matrix.passes < 1.2 * state.iterations
    assert np.linalg.norm(gradient) < 3e-9 * np.linalg.norm(system.gradient)
    np.testing.assert_allclose(state.image, image, atol=1e-13)
    least = weights @ (image**2 / 2 - data * image) + 0.01 * state.step @ state.step / 2
    assert state.decrease == pytest.approx(-least, rel=1e-12)


def test_an_ill_conditioned_system_goes_on_in_full_precision(half_passes):
    matrix, data = nearly_equal_columns()
    system = damped_system(matrix, data, 1e-9)
    state = cg(system, diagonal_inverse(system.hessian_diagonal()), StoppingRule(2000, 2e-10))
    assert state.drifted and 0 < len(half_passes) < state.iterations
    assert np.linalg.norm(matrix @ state.step - data) < 0.05 * np.linalg.norm(
        data - matrix.sum(1) / 2
    )


def test_an_ill_conditioned_solve_matches_a_dense_one(half_passes):
    matrix, data = nearly_equal_columns()
    stacked = np.vstack([matrix.toarray(), 1e-4 * np.eye(80)])
    exact = linalg.lstsq(stacked, np.r_[data, np.zeros(80)])[0]
    fit = solve(Problem(matrix, data), 1e-8)
    assert fit.converged and half_passes
    assert np.linalg.norm(fit.model - exact) < 1e-5 * np.linalg.norm(exact)


def test_without_damping_nothing_leaks_into_the_null_space(half_passes):
    left = nearly_equal_columns()[0][:, :40]
    matrix = sparse.hstack([left, 0.7 * left], format="csr")
    model = solve(Problem(matrix, left @ np.arange(40.0) + 1), 0).model
    np.testing.assert_allclose(model[40:], 0.7 * model[:40], atol=1e-9)
    assert not half_passes


@pytest.mark.parametrize(
    "keywords",
    [
        {"lam": 0.01},
        {"lam": 0.1, "smooth": 1, "model_shape": (70, 70), "misfit": 1, "method": "irls"},
        {"lam": 0.1, "smooth": 1, "model_shape": (70, 70), "misfit": 1, "method": "conv"},
        {"lam": 0.01, "basis": "haar", "model_shape": (70, 70)},
    ],
)
def test_most_passes_are_cheap_and_the_proof_is_exact(keywords, half_passes, monkeypatch):
    matrix, data = noisy_rays()
    fit = solve(Problem(matrix, data), **keywords)
    assert fit.converged and len(half_passes) > 0.6 * fit.passes
    np.testing.assert_allclose(fit.residual, matrix @ fit.model - data, atol=1e-13)
    monkeypatch.setenv("DISTINV_PRECISION", "double")
    double = solve(Problem(matrix, data), **keywords)
    assert fit.passes < 1.4 * double.passes
    assert fit.objective * (1 - fit.gap) <= double.objective
    assert double.objective * (1 - double.gap) <= fit.objective


def test_a_tolerance_below_rounding_ends_as_a_stall():
    with pytest.warns(match="not converged"):
        fit = solve(Problem(*noisy_rays()), 0.01, tol=1e-30, max_iter=2000)
    assert fit.reason == "stalled" and fit.gap < 1e-14


def test_ranks_with_and_without_a_copy_agree():
    fits = on_ranks(
        2,
        """
        from mpi4py import MPI
        from distinv import Problem, solve
        from distinv.operators import half_block
        from tests.krylov.test_cg import noisy_rays
        if MPI.COMM_WORLD.rank:
            monkeypatch.setattr(half_block, "has_half_instructions", lambda: False)
        problem = Problem(*noisy_rays())
        result = [solve(problem, 0.1), solve(problem, 1, misfit=1, method="conv")]
        result.append(type(problem.matrix.half.block).__name__)
        """,
    )
    assert [fit.pop() for fit in fits] == ["HalfBlock", "SparseBlock"]
    matrix, data = noisy_rays()
    for first, second in zip(*fits, strict=True):
        assert first.converged and np.array_equal(first.model, second.model)
    damped = fits[0][0]
    gradient = matrix.T @ (matrix @ damped.model - data) + 0.1 * damped.model
    assert gradient @ gradient / 0.1 < 1e-10 * damped.objective


def test_a_processor_without_the_instructions_is_recognised():
    source = "from distinv.operators.lanes import *; print(has_half_instructions())"
    done = run([sys.executable, "-c", source], env={"NUMBA_CPU_NAME": "generic"})
    assert done.stdout.strip() == str(platform.machine() in ("arm64", "aarch64"))
