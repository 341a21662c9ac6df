import numpy as np
import pylops
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from distinv import InputError, Problem
from distinv.operators import conversion as intake
from distinv.operators.dense_block import DenseBlock
from distinv.operators.kernels.checksum import checksum_of


def banded_rows(rows=4003, columns=300, seed=0):
    """Rows that overlap as paths do, in random order, some of them empty."""
    random = np.random.default_rng(seed)
    first = random.integers(0, columns - 40, rows)[:, None]
    index = np.arange(columns)
    inside = (index >= first) & (index < first + 40) & (random.random((rows, columns)) < 0.9)
    inside[::97] = False
    return sparse.csr_array(inside * random.standard_normal((rows, columns)))


def scattered_rows():
    return sparse.random_array((203, 70), density=0.1, rng=1, format="csr")


KINDS = {
    "panels": banded_rows,
    "panels32": lambda: banded_rows().astype(np.float32),
    "rows": scattered_rows,
    "rows32": lambda: scattered_rows().astype(np.float32),
    "dense": lambda: scattered_rows().toarray(),
    "dense32": lambda: scattered_rows().toarray().astype(np.float32),
    "scipy": lambda: aslinearoperator(scattered_rows()),
    "pylops": lambda: pylops.MatrixMult(scattered_rows().toarray()),
}


@pytest.fixture(params=KINDS, scope="module")
def pair(request):
    """A block, and the same scaled rows as a float64 array."""
    matrix = KINDS[request.param]()
    sigma = np.random.default_rng(2).uniform(0.5, 2, matrix.shape[0])
    block = Problem(matrix, np.zeros(matrix.shape[0]), sigma).matrix.block
    if request.param.startswith("panels"):
        assert block.slabs[0].height > 1
    assert block.dtype == (np.float32 if request.param.endswith("32") else np.float64)
    return block, (matrix @ np.eye(matrix.shape[1])) / sigma[:, None]


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12 * np.abs(expected).max())


@pytest.mark.parametrize("sides", [(), (1,), (5,), (16,), (34,)])
def test_products_match_a_dense_array_with_float64_sums(pair, sides):
    block, dense = pair
    random = np.random.default_rng(3)
    x, u = (random.standard_normal((length, *sides)) for length in dense.shape[::-1])
    weights, keep = random.random(len(dense)), random.standard_normal(sides)
    assert_close(block.forward(x), dense @ x)
    assert_close(block.adjoint(u), dense.T @ u)
    assert_close(block.sweep(x)[0], dense.T @ (dense @ x))
    assert_close(block.energy(x), np.sum((dense @ x) ** 2, axis=0))
    expected = dense @ x + keep * u
    adjoint, energy = block.sweep(x, u, keep, weights)
    assert_close(u, expected)
    assert_close(adjoint, (dense.T * weights) @ expected)
    assert_close(energy, weights @ expected**2)


def test_gram_rows_and_pieces(pair):
    block, dense = pair
    weights = np.random.default_rng(4).random(len(dense))
    out = np.zeros((30, 50))
    block.add_gram_rows(out, 20, weights)
    assert_close(np.tril(out, 20), np.tril((dense.T * weights) @ dense)[20:50, :50])
    assert_close(sparse.vstack(list(block.pieces())).toarray(), dense)


def test_column_squares(pair):
    block, dense = pair
    weights = np.random.default_rng(5).random(len(dense))
    ratio = block.column_squares(weights) / np.maximum(weights @ dense**2, 1e-300)
    estimated = hasattr(block, "operator")
    assert np.median(np.abs(ratio - 1)) < (0.3 if estimated else 1e-13)


def test_several_slabs_act_as_one(monkeypatch):
    monkeypatch.setattr(intake, "SLAB_NONZEROS", 120_000)
    matrix = sparse.vstack(
        [banded_rows(6000), sparse.random_array((3000, 300), density=0.04, rng=0)]
    )
    problem = Problem(matrix, np.zeros(9000))
    assert len(problem.matrix.block.slabs) == 3
    x = np.random.default_rng(6).standard_normal((300, 17))
    assert_close(problem.matrix.sweep(x).adjoint, matrix.T @ (matrix @ x))


def test_a_full_sparse_matrix_goes_through_blas():
    assert isinstance(
        Problem(sparse.csr_array(np.ones((5, 3))), np.ones(5)).matrix.block, DenseBlock
    )


def test_unsorted_and_repeated_entries_add_up_and_the_input_is_untouched():
    matrix = sparse.csr_array(([1.0, 2.0, 3.0], [4, 1, 4], [0, 3, 3]), (2, 5))
    assert_close(Problem(matrix, [0, 0]).matrix.forward(np.arange(5.0)), [18, 0])
    assert matrix.indices.tolist() == [4, 1, 4]


def test_an_operator_with_a_wrong_transpose_is_refused():
    wrong = LinearOperator((4, 4), matvec=np.cumsum, rmatvec=np.cumsum, dtype=float)
    with pytest.raises(InputError, match="adjoint test"):
        Problem(wrong, np.ones(4))


@pytest.mark.parametrize("kind", ["panels", "rows", "unsorted"])
def test_the_callers_matrix_is_neither_changed_nor_kept(kind):
    matrix = KINDS.get(kind, scattered_rows)()
    if kind == "unsorted":
        matrix = sparse.csr_array((matrix.data, 69 - matrix.indices, matrix.indptr), matrix.shape)
    before = matrix.copy()
    block = Problem(matrix, np.zeros(matrix.shape[0])).matrix.block
    assert np.array_equal(matrix.data, before.data)
    assert np.array_equal(matrix.indices, before.indices)
    matrix.data[:], matrix.indices[:] = 7, 0
    assert_close(block.forward(np.eye(matrix.shape[1])), before.toarray())


def test_the_checksum_is_that_of_the_rows_however_they_are_stored(pair):
    block, _ = pair
    stored = sparse.vstack([piece for piece, _ in block.stored_pieces()], format="csr")
    assert block.checksum(7) % 2**64 == checksum_of(stored, 7) != checksum_of(stored, 8)
