"""What holds for every problem: invariances, honest stops, and agreement across ranks."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from distinv import Problem, StopReason, Watch, solve
from tests.ranks import on_ranks
from tests.solvers.oracle import assert_certified, least_objective
from tests.support import random_system

POWERS = st.sampled_from([1, 1.1, 1.5, 2])
MATRIX, DATA, SIGMA = random_system()
PROBLEM = Problem(MATRIX, DATA, SIGMA)
METHODS = ["lsqr", "cg", "irls", "conv", "plane-search", "fista", "irls-plain", "primal-dual"]


def penalty_for(method):
    return 2 if method in ("lsqr", "cg") else 1


@given(
    st.integers(0, 999), st.integers(1, 40), st.integers(1, 30), POWERS, POWERS, st.integers(-3, 3)
)
def test_any_shape_converges_and_the_gap_bounds_the_error(
    seed, rows, columns, misfit, penalty, decade
):
    matrix, data, sigma = random_system(rows, columns, 0.4, seed)
    result = solve(Problem(matrix, data, sigma), 10.0**decade, misfit=misfit, penalty=penalty)
    least = least_objective(matrix, data, sigma, 10.0**decade, misfit, penalty)
    assert result.converged
    # The interior-point solver's tolerance is absolute.
    assert (
        result.history.objective * (1 - result.history.gap) <= least + 1e-6 * max(least, 0.1)
    ).all()


@pytest.mark.parametrize("method", ["auto", "irls", "conv"])
@pytest.mark.parametrize(("misfit", "penalty"), [(2, 2), (2, 1), (1, 2), (1, 1), (1.5, 1.2)])
def test_units_and_row_order_change_nothing(misfit, penalty, method):
    def run(data_unit, model_unit, order=slice(None)):
        problem = Problem(MATRIX[order] * (data_unit / model_unit), DATA[order] * data_unit)
        lam = 0.3 * data_unit**misfit / model_unit**penalty
        result = solve(problem, lam, misfit=misfit, penalty=penalty, method=method)
        assert result.converged
        return result.model / model_unit, result.objective / data_unit**misfit, result.gap

    model, value, gap = run(1, 1)
    shuffled = np.random.default_rng(0).permutation(len(DATA))
    for other in (run(1e6, 1), run(1e-6, 1), run(1, 1e6), run(1e6, 1e-6), run(1, 1, shuffled)):
        assert other[1] == pytest.approx(value, rel=max(gap, other[2]) + 1e-12)
        np.testing.assert_allclose(other[0], model, atol=2e-2 if method == "conv" else 2e-3)


@pytest.mark.parametrize("method", ["lsqr", "cg"])
@pytest.mark.parametrize("shape", [(60, 25), (20, 45)])
def test_without_damping_the_answer_is_the_shortest_least_squares_solution(method, shape):
    matrix, data, _ = random_system(*shape)
    result = solve(Problem(matrix, data), 0, method=method)
    assert result.reason == StopReason.STATIONARY and result.gap is None
    np.testing.assert_allclose(result.model, np.linalg.pinv(matrix.toarray()) @ data, atol=1e-6)


@pytest.mark.parametrize("kind", [lambda a: a.toarray(), aslinearoperator, lambda a: a.tocoo()])
def test_every_kind_of_matrix_gives_the_same_minimum(kind):
    least = least_objective(MATRIX, DATA, SIGMA, 2.0, 1.3, 1)
    assert_certified(
        solve(Problem(kind(MATRIX), DATA, SIGMA), 2.0, misfit=1.3, penalty=1), least, 1e-6
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", ["no data", "no matrix", "huge lambda"])
def test_a_zero_model_is_found_and_proved(method, case):
    problem = Problem(MATRIX * (case != "no matrix"), DATA * (case != "no data"))
    result = solve(
        problem, 1e12 if case == "huge lambda" else 1, penalty=penalty_for(method), method=method
    )
    assert result.converged and abs(result.model).max() < 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_stopping_early_is_never_called_convergence(method):
    arguments = {"lam": 0.01, "penalty": penalty_for(method), "method": method, "tol": 1e-12}
    seen = []
    stops = {
        StopReason.MAX_ITER: {"max_iter": 2},
        StopReason.CALLBACK: {"callback": lambda state: seen.append(state) or state.iteration == 2},
        StopReason.TIME_LIMIT: {"time_limit": 1e-9},
    }
    for reason, stop in stops.items():
        with pytest.warns(RuntimeWarning, match="not converged"):
            result = solve(PROBLEM, **arguments, **stop)
        assert (result.reason, result.converged) == (reason, False)
        assert result.iterations == (0 if reason == StopReason.TIME_LIMIT else 2)
        assert result.history.objective[-1] == result.objective
        if reason == StopReason.CALLBACK:
            np.testing.assert_allclose(seen[-1].model, result.model)


@pytest.mark.parametrize("arguments", [{}, {"misfit": 1.5}], ids=str)
def test_a_tolerance_beyond_rounding_ends_as_a_stall(arguments):
    with pytest.warns(RuntimeWarning, match="not converged"):
        assert solve(PROBLEM, 0.1, tol=1e-20, **arguments).reason == StopReason.STALLED


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", METHODS)
def test_an_operator_that_turns_to_nan_ends_the_run(method):
    calls = iter(range(10**9))
    sick = LinearOperator(
        MATRIX.shape,
        lambda x: MATRIX @ x * (1 if next(calls) < 33 else np.nan),
        MATRIX.T.dot,
        dtype=float,
    )
    result = solve(Problem(sick, DATA), 0.01, penalty=penalty_for(method), method=method)
    assert result.reason == StopReason.NOT_FINITE


class Interrupter(Watch):
    """Asks to stop after each `period` reports, and keeps what is saved."""

    def __init__(self, period):
        self.period, self.reports, self.states = period, 0, {}

    def progress(self, *_, **__):
        self.reports += 1

    def wants_stop(self):
        return self.reports >= self.period

    def save(self, name, state):
        self.states[name] = {key: np.array(value) for key, value in state.items()}

    def load(self, name):
        return self.states.get(name)

    def warn(self, message):
        pass


@pytest.mark.parametrize(
    "arguments",
    [
        {"lam": 0.1},
        {"lam": 0.1, "misfit": 1},
        {"lam": 20.0, "penalty": 0.7},
        {"lam": 0.1, "misfit": "huber", "percentile": 60},
        {"lam": "discrepancy", "penalty": 1},
        {"lam": "gcv"},
    ],
    ids=str,
)
def test_a_run_resumes_from_its_saved_state(arguments):
    whole, watch = solve(PROBLEM, **arguments), Interrupter(4)
    for stops in range(200):
        watch.reports, watch.period = 0, 3 + 2 * stops
        result = solve(PROBLEM, watch=watch, **arguments)
        if result.reason != StopReason.INTERRUPTED:
            break
    assert stops > 0 and result.converged
    assert result.lam == pytest.approx(whole.lam, rel=2e-2)
    assert result.objective == pytest.approx(
        whole.objective, rel=1e-2 if "percentile" in arguments or result.path else 2e-4
    )


def test_a_krylov_iteration_is_one_pass_and_one_collective_in_fixed_memory():
    problem = Problem(*random_system(3000, 5000, 0.001)[:2])
    counts = []
    for iterations in (10, 10, 60):
        before = problem.comm.reductions
        tracemalloc.start()
        with pytest.warns(RuntimeWarning):
            passes = solve(problem, 1e-9, max_iter=iterations).passes
        counts.append(
            (passes, problem.comm.reductions - before, tracemalloc.get_traced_memory()[1])
        )
        tracemalloc.stop()
    more_passes, more_collectives, more_bytes = np.subtract(counts[2], counts[1])
    assert (more_passes, more_collectives) == (50, 50)
    assert more_bytes < 8 * 5000


RANK_CASES = """
    import numpy as np
    from distinv import Problem, solve
    from distinv.parallel.communicator import communicator
    from tests.support import random_system

    matrix, data, sigma = random_system()
    problem = Problem(matrix, data, sigma)
    cases = [{"method": "lsqr"}, {"method": "cg", "smooth": 2, "model_shape": 25}]
    names = "irls conv plane-search fista ista irls-plain primal-dual lasso".split()
    cases += [{"method": name, "penalty": 1} for name in names]
    cases += [
        {"misfit": 1, "inner": "lsqr"},
        {"misfit": 1, "penalty": 1},
        {"lam": 0, "misfit": 1, "smooth": 2, "model_shape": 25},
        {"misfit": "huber", "percentile": 75, "bounds": (-0.5, 0.5)},
        {"penalty": "tv", "model_shape": (5, 5)},
        {"penalty": 1, "basis": "db2", "model_shape": (5, 5)},
        {"penalty": 0.8},
        {"lam": "gcv"},
        {"lam": "discrepancy", "misfit": 1.5},
    ]
    result = [solve(problem, **{"lam": 5.0, **case}) for case in cases]
    result.append(solve(Problem(matrix[:2], data[:2]), 0.1, misfit=1, penalty=1.5))
    comm = communicator()
    own = slice(0, 60 if comm.rank == comm.size - 1 else 0)
    result.append(solve(Problem.from_local_rows(matrix[own], data[own], sigma[own]), 5.0, misfit=1))
"""


def test_ranks_agree_with_one_process_even_when_some_own_no_rows():
    (alone,), shared = on_ranks(1, RANK_CASES), on_ranks(3, RANK_CASES)
    for one, first, last in zip(alone, shared[0], shared[2], strict=True):
        assert one.converged and first.converged
        assert np.array_equal(first.model, last.model) and first.objective == last.objective
        assert first.lam == pytest.approx(one.lam, rel=1e-2)
        assert first.objective == pytest.approx(one.objective, rel=1e-2 if one.path else 1e-4)
        np.testing.assert_allclose(first.residual, one.residual, atol=0.1)
