import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.linalg import interpolative
from scipy.sparse.linalg import aslinearoperator, svds

from distinv import InputError, Problem
from distinv.factor import sketch
from distinv.factor.factorize import KINDS, factorize
from distinv.parallel.memory import Room
from tests.ranks import on_ranks
from tests.support import random_system, reference


def decaying(decades, shape=(150, 100)):
    random, count = np.random.default_rng(1), min(shape)
    u, v = (np.linalg.qr(random.standard_normal((length, count)))[0] for length in shape)
    return (u * np.logspace(0, -decades, count)) @ v.T


def true_error(matrix, factors):
    return linalg.norm(matrix - factors.left @ (factors.middle @ factors.right)) / linalg.norm(
        matrix
    )


def best_errors(matrix):
    """For each rank, from 0."""
    squares = linalg.svdvals(matrix) ** 2
    return np.sqrt(np.append(np.cumsum(squares[::-1])[::-1], 0) / squares.sum())


@pytest.mark.parametrize("shape", [(150, 100), (100, 150)])
@pytest.mark.parametrize("decades", [0.5, 4, 30])
def test_svd_is_nearly_the_best_of_its_rank(decades, shape):
    matrix = decaying(decades, shape)
    factors = factorize(matrix, rank=40)
    assert true_error(matrix, factors) <= 1.02 * best_errors(matrix)[40]
    assert factors.singular_values[:8] == pytest.approx(linalg.svdvals(matrix)[:8], rel=0.01)
    for basis in (factors.left, factors.right.T):
        assert basis.T @ basis == pytest.approx(np.eye(40), abs=1e-13)


@pytest.mark.parametrize("name", ["australia/G.npz", "global/G_every_100th_path.npz"])
def test_defaults_give_a_fifth_of_a_tomographic_spectrum_to_one_per_cent(name):
    matrix = sparse.load_npz(reference(name)).astype(float)
    exact = np.sort(svds(matrix, 20, return_singular_vectors=False, rng=0))[::-1]
    for rank in (5, 30, 100):
        found = factorize(matrix, rank=rank, seed=rank).singular_values
        assert found[: rank // 5] == pytest.approx(exact[: rank // 5], rel=0.01)


def test_power_iterations_and_oversampling_each_help():
    matrix = decaying(2)
    errors = [
        factorize(matrix, rank=20, oversample=extra, power=power).error
        for extra, power in ((0, 0), (10, 0), (10, 1), (10, 3))
    ]
    assert (np.diff(errors) < 0).all()


@pytest.mark.parametrize("decades", [0.5, 4, 20])
@pytest.mark.parametrize("kind", ["id", "two-sided-id", "cur"])
def test_skeletons_match_scipy_and_are_made_of_the_matrix(kind, decades):
    matrix = decaying(decades)
    factors = factorize(matrix, kind, rank=30)
    order, coefficients = interpolative.interp_decomp(matrix, 30, rand=False)
    theirs = interpolative.reconstruct_matrix_from_id(matrix[:, order[:30]], order, coefficients)
    error = true_error(matrix, factors)
    assert error <= (1.6 if kind == "cur" else 1.1) * linalg.norm(matrix - theirs) / linalg.norm(
        matrix
    )
    assert factors.error == pytest.approx(error, rel=0.3 if factors.error_is_estimate else 1e-4)
    if kind == "two-sided-id":
        assert np.array_equal(factors.middle, matrix[np.ix_(factors.rows, factors.columns)])
        assert np.array_equal(factors.left[factors.rows], np.eye(30))
        assert np.abs(factors.left).max() < 2
    else:
        assert np.array_equal(factors.left.toarray(), matrix[:, factors.columns])
    if kind != "cur":
        assert np.array_equal(factors.right[:, factors.columns], np.eye(30))
        assert np.abs(factors.right).max() < 2


def test_cur_keeps_the_sparse_rows_and_columns_of_a_problem_divided_by_its_errors():
    matrix, data, sigma = random_system(density=0.1)
    factors = factorize(Problem(matrix, data, sigma), "cur", rank=8)
    scaled = sparse.csr_array(matrix / sigma[:, None])
    for found, wanted in (
        (factors.left, scaled[:, factors.columns]),
        (factors.right, scaled[factors.rows]),
    ):
        assert found.nnz == wanted.nnz
        assert found.toarray() == pytest.approx(wanted.toarray())


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
@pytest.mark.parametrize(("decades", "tol"), [(1, 0.5), (6, 1e-3), (20, 1e-7), (30, 1e-12)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_tolerance_is_met_with_little_rank_to_spare(kind, decades, tol, wrap):
    matrix = decaying(decades)
    if kind == "cur" and tol < 1e-8:
        with pytest.warns(RuntimeWarning, match="rounding keeps the error"):
            assert not factorize(wrap(matrix), kind, tol=tol).converged
        return
    factors = factorize(wrap(matrix), kind, tol=tol)
    assert factors.converged
    assert true_error(matrix, factors) <= tol
    if kind in ("svd", "qb"):
        assert factors.rank <= np.argmax(best_errors(matrix) <= tol) + 4
    else:
        assert factorize(matrix, kind, rank=int(0.8 * factors.rank)).error > tol
    if kind == "qb":
        assert factors.left.T @ factors.left == pytest.approx(np.eye(factors.rank), abs=1e-13)
        assert factors.right == pytest.approx(factors.left.T @ matrix, abs=1e-13)


@pytest.mark.filterwarnings("ignore:the matrix has only 3 independent columns")
@pytest.mark.parametrize("size", [{"rank": 30}, {"tol": 1e-7}])
@pytest.mark.parametrize("kind", KINDS)
def test_a_matrix_of_lower_rank_is_reproduced(kind, size):
    random = np.random.default_rng(0)
    product = random.standard_normal((60, 3)) @ random.standard_normal((3, 40))
    for matrix in (product, np.diag([3.0, 2, 1] + [0] * 57), 1e-100 * product.T):
        factors = factorize(matrix, kind, **size)
        assert true_error(matrix, factors) < 1e-13
        assert factors.rank == (size.get("rank", 3) if kind in ("svd", "qb") else 3)


def test_a_matrix_too_large_to_densify():
    count = 100_000
    values = 0.5 ** np.minimum(np.arange(count), 60)
    factors = factorize(sparse.diags_array(values), "cur", rank=5, oversample=0)
    assert sorted(factors.columns) == sorted(factors.rows) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "neither a rank nor"),
        ({"rank": 2, "tol": 0.1}, "both a rank and"),
        ({"rank": 5}, "at most 4"),
        ({"rank": 0}, "at least 1"),
        ({"rank": 1.5}, "whole number"),
        ({"tol": 1}, "below 1"),
        ({"tol": 0}, "at least 1e-14"),
        ({"rank": 1, "seed": -1}, "seed"),
        ({"rank": 1, "kind": "lu"}, "Give svd, qb"),
        ({"rank": 1, "matrix": np.zeros((3, 3))}, "every entry is zero"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        factorize(**{"matrix": np.eye(4), **arguments})


def test_factors_that_would_not_fit_are_refused_with_their_size(monkeypatch):
    monkeypatch.setattr(sketch, "available_memory", lambda _: Room(100_000, "free"))
    with pytest.raises(InputError, match=r"rank 40 need 0\.24 MB"):
        factorize(decaying(1), rank=30)


ON_ANY_RANKS = """
    import numpy as np
    from scipy import sparse
    from distinv import Problem
    from distinv.factor.factorize import KINDS, factorize
    from distinv.factor.tall_qr import tall_qr
    from distinv.parallel.communicator import communicator
    from tests.support import random_system

    comm = communicator()
    half = random_system(70, 50)[0]
    repeated = sparse.csr_array(sparse.block_array([[half, half[:, :9]], [half, half[:, :9]]]))
    # The first rank has fewer rows than there are vectors, and the second has none.
    own = repeated[slice(*[0, 4, 4, 140][comm.rank : comm.rank + 2])] if comm.size > 1 else repeated
    uneven = Problem.from_local_rows(own, np.zeros(own.shape[0]))
    result = {}
    for kind in KINDS:
        for name, matrix, size in (
            ("rank", repeated, {"rank": 12}),
            ("tol", uneven, {"tol": 0.3}),
            ("singular", uneven, {"rank": 45}),
            ("tiny", np.array([[1.0, 2, 4], [3, 1, 7]]), {"rank": 2}),
        ):
            found = factorize(matrix, kind, seed=3, **size)
            parts = found.whole_left(), found.middle, found.right, [[found.error]]
            result[kind, name] = [sparse.csr_array(part).toarray() for part in parts]
    hilbert = 1 / (1.0 + np.arange(140)[:, None] + np.arange(14))
    q, r = tall_qr(comm, hilbert[uneven.matrix.rows].copy())
    q = comm.join_rows(q)
    assert np.abs(q.T @ q - np.eye(14)).max() < 1e-14 and np.abs(q @ r - hilbert).max() < 1e-14
"""


def test_factors_are_equal_on_one_and_three_ranks():
    (alone,) = on_ranks(1, ON_ANY_RANKS)
    for shared in on_ranks(3, ON_ANY_RANKS):
        for case, parts in alone.items():
            for one, other in zip(parts, shared[case], strict=True):
                np.testing.assert_allclose(other, one, atol=1e-9, err_msg=str(case))
