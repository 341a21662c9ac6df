"""Paths times depth kernels, with terms and plain rows, give what their dense form gives."""

import numpy as np
import pytest
from scipy import sparse

import distinv
from distinv.dense import scalapack
from distinv.metadata import Metadata
from distinv.operators import slab
from distinv.operators.conversion import times
from distinv.operators.depth_block import DepthBlock
from distinv.operators.sparse_block import SparseBlock
from distinv.operators.stacked_block import StackedBlock
from distinv.operators.sum_block import SumBlock
from distinv.parallel.communicator import Communicator, communicator
from distinv.problem import dealt_evenly
from distinv.solvers.methods.known import METHODS
from tests.operators.test_factors import NEEDS, assert_same, figures
from tests.ranks import on_ranks
from tests.support import require


def plain(rows):
    return SparseBlock.of_rows(sparse.csr_array(rows), np.ones(rows.shape[0]))


def surface_rows(paths=21, cells=7, layers=3, most=6, spare=3):
    """As a block, and dense. There are up to `most` data on a path, and `spare` empty columns."""
    random = np.random.default_rng(0)
    lengths = random.random((paths, cells)) * (random.random((paths, cells)) < 0.6)
    kernels = random.normal(size=(5, layers)) * (random.random((5, layers)) < 0.9)
    path = np.arange(paths).repeat(random.integers(1, most + 1, paths))
    kernel, factor = random.integers(5, size=len(path)), random.uniform(-2, 2, len(path))
    dense = [f * np.kron(kernels[k], lengths[p]) for p, k, f in zip(path, kernel, factor)]  # noqa: B905
    starts, width = np.arange(layers) * cells, layers * cells + spare
    block = DepthBlock.of(plain(lengths), path, kernels, kernel, factor, starts, width)
    return block, np.pad(dense, [(0, 0), (0, spare)])


def joint_rows(paths=21):
    block, dense = surface_rows(paths)
    random = np.random.default_rng(1)
    terms, body = np.eye(24)[random.integers(21, 24, len(dense))], random.random((9, 24)).round()
    stack = StackedBlock.of([SumBlock.of(block, plain(terms)), plain(body)])
    return stack, np.vstack([dense + terms, body])


def pair(paths=21):
    (block, dense), random, comm = joint_rows(paths), np.random.default_rng(2), communicator()
    data = dense @ random.standard_normal(24) + random.normal(0, 0.2, len(dense))
    sigma, rows = random.uniform(0.1, 0.3, len(dense)), np.arange(len(dense))
    own = block if comm.is_root else block.selected(rows[:0], sigma[:0], Communicator())
    factored = dealt_evenly(own, rows, data, sigma, Metadata.checked(dense.shape), comm)
    return factored, distinv.Problem(dense, data, sigma)


def assert_acts_as(block, dense):
    random, close = np.random.default_rng(3), np.testing.assert_allclose
    close(sparse.vstack([one for one, _ in block.stored_pieces()]).toarray(), dense, atol=1e-12)
    close(block.column_totals(), [np.count_nonzero(dense, axis=0), abs(dense).sum(axis=0)])
    scale, weights = random.uniform(0.5, 2, (2, len(dense)))
    block, dense = block.with_scale(scale), dense * scale[:, None]
    for sides in (), (3,), (16,):
        x, u = (random.normal(size=(count, *sides)) for count in dense.shape[::-1])
        keep = random.random(sides)
        close(block.forward(x), dense @ x, atol=1e-10)
        close(block.adjoint(u), dense.T @ u, atol=1e-10)
        close(block.energy(x), np.sum((dense @ x) ** 2, axis=0))
        close(block.sweep(x)[0], dense.T @ dense @ x, atol=1e-9)
        image = dense @ x + keep * u
        adjoint, energy = block.sweep(x, u, keep, weights)
        close(u, image, atol=1e-10)
        close(adjoint, dense.T * weights @ image, atol=1e-9)
        close(energy, weights @ image**2)
    adjoint, energy = block.sweep(x.astype(np.float32), weights=weights)
    exact = dense.T * weights @ dense @ x
    close(adjoint, exact, atol=1e-5 * abs(exact).max())
    close(energy, weights @ (dense @ x) ** 2, rtol=1e-5)
    close(block.column_squares(weights), weights @ dense**2)
    gram = np.zeros((dense.shape[1],) * 2)
    for first in range(0, len(gram), 10):
        block.add_gram_rows(gram[first : first + 10], first, weights)
    close(np.tril(gram), np.tril(dense.T * weights @ dense), atol=1e-9)


@pytest.mark.parametrize("fewest", [0, 1000], ids=["ordered", "as given"])
@pytest.mark.parametrize(
    ("layers", "most", "by_layers"), [(3, 6, True), (20, 24, True), (20, 1, False)]
)
def test_products_sums_and_gram_matrix(layers, most, by_layers, fewest, monkeypatch):
    monkeypatch.setattr(slab, "_FEWEST_TO_PACK", fewest)
    block, dense = surface_rows(70, layers=layers, most=most)
    assert (block._by_layers, block.parts[0].slabs[0].height) == (by_layers, 1)
    assert_acts_as(block, dense)


def test_terms_may_stand_on_either_side_and_rows_in_any_order():
    block, dense = joint_rows()
    assert_acts_as(block, dense)
    right = np.roll(np.diag(np.repeat([2.0, 3.0], [21, 3])), 3, axis=1)
    moved = times(block, sparse.csr_array(right))
    assert moved.parts[0].parts[0].kind == "depth"
    rows = np.random.default_rng(0).integers(len(dense), size=50)
    assert_acts_as(moved.selected(rows, np.ones(50), Communicator()), (dense @ right)[rows])


@pytest.mark.parametrize("method", METHODS)
def test_every_method(method):
    factored, dense = (
        distinv.solve(problem, 2.0, method=method, **NEEDS.get(method, {})) for problem in pair()
    )
    assert factored.converged
    assert factored.objective == pytest.approx(dense.objective, rel=2e-4)


@pytest.mark.parametrize("paths", [21, 3], ids=["tall", "wide"])
def test_every_engine_without_multiplying_out(paths, monkeypatch):
    factored, dense = pair(paths)
    monkeypatch.delattr(DepthBlock, "stored_pieces")
    factored.to_sparse = dense.to_sparse
    assert_same(*(figures(problem, ("direct", "lsqr", "sampled")) for problem in (factored, dense)))


def test_three_ranks_save_load_solve_and_appraise_it(tmp_path):
    require(scalapack.obstacle() is None, "ScaLAPACK")
    engines, path = ("direct", "lsqr", "sampled", "scalapack"), str(tmp_path / "p.h5")
    source = f"""
        import distinv
        from tests.operators.test_depth_block import figures, pair
        made = pair()[0]
        distinv.save(made, {path!r})
        loaded = distinv.load({path!r})
        result = figures(loaded, {engines}), (made.fingerprint, loaded.fingerprint)
    """
    found, prints = on_ranks(3, source)[0]
    alone, dense = pair()
    expected = figures(dense, engines[:3])
    assert_same(found, expected | {"scalapack": expected["direct"]})
    assert {*prints, distinv.load(path).fingerprint} == {alone.fingerprint}


def test_the_checksum_follows_each_datums_path_kernel_and_factor():
    given = [np.array([0, 0, 1]), np.eye(2), np.array([0, 1, 0]), np.ones(3)]
    others = [np.array([0, 1, 1]), 2 * np.eye(2), np.array([1, 0, 0]), np.array([1, 1, 2.0])]
    variants = [[*given[:k], *others[k : k + 1], *given[k + 1 :]] for k in range(5)]
    blocks = [DepthBlock.of(plain(np.eye(2)), *one, np.array([0, 2]), 4) for one in variants]
    assert len({block.checksum(0) for block in blocks}) == 5


def test_coverage_leaves_out_the_layers_that_a_wave_hardly_senses():
    paths = distinv.Problem(sparse.eye_array(5, format="csr"), np.ones(5)).matrix.block
    kernels, kernel = np.array([[1, 0.1, 1e-9], [0.5, 1, 0.1]]), np.array([0, 0, 0, 1, 1])
    block = DepthBlock.of(paths, np.arange(5), kernels, kernel, np.ones(5), 5 * np.arange(3), 15)
    assert block.column_counts().tolist() == [1] * 10 + [0, 0, 0, 1, 1]
