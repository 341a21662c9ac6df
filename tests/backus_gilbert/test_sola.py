"""What holds for every engine: on several ranks, across a stop, and for bad input."""

import numpy as np
import pytest
from scipy import sparse

import distinv
from tests.backus_gilbert.oracles import (
    Keeper,
    assert_agrees,
    awkward_case,
    kkt,
    plane_grid,
    problem_of,
)
from tests.ranks import on_ranks

EXACT_ENGINES = ["lsqr", "direct"]


def test_three_ranks_on_one_node_and_on_two():
    results = on_ranks(
        3,
        f"""
        import numpy as np
        from scipy import sparse
        from scipy.sparse.linalg import aslinearoperator
        import distinv
        from distinv.parallel.communicator import communicator
        from tests.backus_gilbert.oracles import *

        from distinv.dense import tiles

        comm, result = communicator(), dict()
        monkeypatch.setattr(tiles, "_LARGE_SIDE", 16)
        for nodes, shape in (1, (90, 50)), (1, (25, 70)), (2, (90, 50)):
            monkeypatch.setattr(comm, "node", type(comm)(comm.mpi.Split(comm.rank % nodes)))
            case = awkward_case(*shape)
            own = [slice(0, 10), slice(0, 0), slice(10, None)][comm.rank]
            problems = [
                problem_of(case, form)
                for form in (sparse.csr_array, sparse.csr_array.toarray, aslinearoperator)
            ]
            for first in sparse.csr_array.toarray, aslinearoperator:  # ranks differ in storage
                rows = first(case.matrix[own]) if comm.is_root else case.matrix[own]
                parts = rows, case.data[own], case.sigma[own]
                problems.append(distinv.Problem.from_local_rows(*parts, volumes=case.volumes))
            result[nodes, shape] = [
                distinv.sola(problem, 0.7, case.targets, engine=engine, keep="rows")
                for problem in problems
                for engine in {EXACT_ENGINES}
            ]
        watch = Keeper(until=lambda watch: comm.rank == 2)
        stopped = distinv.sola(problems[0], 0.7, case.targets, engine="lsqr", watch=watch)
        assert stopped.stopped and not stopped.converged
        """,
    )
    for (nodes, shape), on_root in results[0].items():
        expected = kkt(awkward_case(*shape), 0.7)
        for result, elsewhere in zip(on_root, results[2][nodes, shape], strict=True):
            assert_agrees(result, expected)
            np.testing.assert_allclose(result.rows, expected.rows, atol=1e-5)
            np.testing.assert_array_equal(result.model, elsewhere.model)


@pytest.mark.parametrize("engine", EXACT_ENGINES)
def test_a_stopped_run_carries_on_and_repeats_nothing(engine, monkeypatch):
    monkeypatch.setattr("distinv.parallel.thread_pool._MOST_THREADS", 1)
    case = awkward_case(150, 140)
    options = {"engine": engine, "keep": "kernels"}
    first = Keeper(until=lambda watch: bool(watch.saves))
    part = distinv.sola(problem_of(case), 3.0, case.targets, watch=first, **options)
    assert part.stopped and not part.converged
    assert 0 < part.computed.sum() < 140
    assert np.isnan(part.model[~part.computed]).all()

    second = Keeper(first.states)
    whole = distinv.sola(problem_of(case), 3.0, case.targets, watch=second, **options)
    assert not set(first.saves) & set(second.saves)
    expected = kkt(case, 3.0)
    assert_agrees(whole, expected)
    np.testing.assert_allclose(whole.kernels.toarray(), expected.kernels, atol=1e-5)


def test_time_limit():
    case = awkward_case(60, 20)
    assert distinv.sola(problem_of(case), 1.0, case.targets, time_limit=1e-9).stopped


@pytest.mark.parametrize("only", [slice(3, 99, 7), [17, 3, 10, 3], np.arange(20) % 7 == 3])
def test_only(only):
    case = awkward_case(60, 20)
    result = distinv.sola(problem_of(case), 1.0, case.targets, only=only)
    assert np.flatnonzero(np.isfinite(result.model)).tolist() == [3, 10, 17]
    assert_agrees(result, kkt(case, 1.0), where=result.computed)


@pytest.mark.parametrize("engine", EXACT_ENGINES)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(engine, scale):
    case = awkward_case(60, 20)
    scaled = distinv.Problem(
        scale * case.matrix, case.data, case.sigma, volumes=case.volumes / scale
    )
    result = distinv.sola(scaled, scale, scale * case.targets, engine=engine)
    expected = kkt(case, 1.0)
    expected.model, expected.model_std = expected.model / scale, expected.model_std / scale
    assert_agrees(result, expected)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rows_that_all_sum_to_zero_are_refused(dtype):
    matrix = np.random.default_rng(0).standard_normal((30, 10))
    matrix = (matrix - matrix.mean(axis=1, keepdims=True)).astype(dtype)
    with pytest.raises(distinv.InputError, match=r"sums to zero.*constraint cannot hold"):
        distinv.sola(distinv.Problem(matrix, np.ones(30)), 1.0, np.eye(10))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eta": 0}, "eta.*above 0"),
        ({"eta": 1e200}, "norm of about"),
        ({"eta": [1, 2]}, "one value per target"),
        ({"radius": None}, "in one way"),
        ({"targets": np.eye(20)}, "in one way"),
        ({"radius": -1}, "at least 0"),
        ({"radius": (3, 2)}, "greatest radius"),
        ({"vertical_radius": 1}, "no depth"),
        ({"shape": "cube"}, "disc, spheroid, gaussian"),
        ({"radius": None, "targets": np.eye(19)}, "one column per cell"),
        ({"radius": None, "targets": np.full((2, 20), np.nan)}, "row 0.*NaN"),
        ({"radius": None, "targets": sparse.eye_array(21, 20)}, "row 20.*sums to zero"),
        ({"only": [20]}, "no target 20"),
        ({"only": [0.5]}, "whole numbers"),
        ({"only": slice(30, 40)}, "picks no target"),
        ({"keep": "kernel"}, "kernels, rows"),
        ({"engine": "fast"}, "auto, lsqr"),
        ({"max_std": 1}, "eta was given too"),
        ({"eta": "each"}, "max_std"),
        ({"samples": 9}, "engine sampled"),
        ({"engine": "sampled", "keep": "rows"}, "no rows"),
        ({"engine": "sampled", "samples": 10**9}, "at most 100,000"),
        ({"tol": 2}, "below 1"),
    ],
)
def test_bad_input(options, message):
    problem = problem_of(awkward_case(30, 20), grid=plane_grid(5, 4))
    with pytest.raises(distinv.InputError, match=message):
        distinv.sola(problem, **{"eta": 1.0, "radius": 1.0, **options})
