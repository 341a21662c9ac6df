"""A node's inverse, against NumPy's, however many workers share it."""

import numpy as np
import pytest
from scipy import sparse

from distinv import Problem
from distinv.dense import tiles
from distinv.parallel.communicator import Communicator
from distinv.parallel.thread_pool import NodeThreads
from tests.ranks import on_ranks

ROWS = sparse.random_array((400, 233), density=0.05, rng=0, format="csr")
SCALE = np.linspace(0.5, 3, 233)
SIDES = np.random.default_rng(1).standard_normal((3, 233))
SCALED = ROWS.toarray() * SCALE
EXPECTED = 2 * np.linalg.solve(SCALED.T @ SCALED + np.eye(233), SIDES.T).T


def filled(comm, threads=1, dtype=np.float64):
    pool = NodeThreads(comm)
    pool.threads, pool.size = threads, threads * comm.size
    pool.own_workers = range(threads * comm.rank, threads * (comm.rank + 1))
    inverse = tiles.Tiles(233, dtype, pool)
    inverse.fill(Problem(ROWS, np.zeros(400), comm=Communicator()).matrix.block, SCALE)
    return inverse


def products(inverse):
    assert len(inverse.spans) > 5 and all(map(inverse.sweep, range(len(inverse.spans))))
    inverse.complete()
    return inverse.solve(SIDES, 2.0), inverse.solve_alike(SIDES, 2.0)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "_LARGE_SIDE", 64)
    monkeypatch.setattr(tiles, "_CACHED_ENTRIES", 1)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-12), (np.float32, 1e-4)])
@pytest.mark.parametrize("threads", [1, 2, 11])
def test_threads_take_turns_and_repeat_their_answer(threads, dtype, error):
    first, second = (products(filled(Communicator(), threads, dtype)) for _ in range(2))
    np.testing.assert_allclose(first, [EXPECTED] * 2, atol=error)
    np.testing.assert_array_equal(first, second)


def test_ranks_with_threads_take_turns():
    source = """
        from distinv.dense import tiles
        from distinv.parallel.communicator import communicator
        from tests.dense.test_tiles import filled, products
        monkeypatch.setattr(tiles, "_LARGE_SIDE", 64)
        result = products(filled(communicator(), threads=2))
    """
    np.testing.assert_allclose(on_ranks(3, source), [[EXPECTED] * 2] * 3, atol=1e-12)


@pytest.mark.parametrize("step", [0, 3])
def test_a_pivot_that_is_not_positive_fails_its_own_step(step):
    inverse = filled(Communicator(), threads=2)
    inverse.strips[step][5, inverse.spans[step].start + 5] = -1.0
    assert [inverse.sweep(one) for one in range(step + 1)] == [True] * step + [False]
