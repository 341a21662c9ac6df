"""The cheap preconditioners, against dense algebra and by the iterations that they save."""

import numpy as np
import pytest
from scipy import sparse

from distinv import Problem, solve
from distinv.krylov.preconditioners import Preconditioning
from distinv.krylov.system import ModelRows, System
from distinv.operators import conversion as intake
from distinv.operators.coupling import find_partners, gram_entries
from tests.ranks import on_ranks

SIDE = 70  # too many cells for the Cholesky factor


def rays(count, seed=0):
    """Straight rays over a square of shuffled cells, with data, and each cell's place."""
    random = np.random.default_rng(seed)
    ends = SIDE * random.random((2, count, 1, 2))
    along = np.linspace(0, 1, 200)[:, None]
    points = (ends[0] + along * (ends[1] - ends[0])).astype(int)
    numbers = random.permutation(SIDE**2)
    columns = numbers[points @ [SIDE, 1]].ravel()
    entries = np.full(columns.size, 1 / 200), (np.repeat(np.arange(count), 200), columns)
    places = np.column_stack(np.divmod(np.argsort(numbers), SIDE))
    matrix = sparse.csr_array(entries, (count, SIDE**2))
    return matrix, matrix @ np.sin(places / 9).prod(axis=1), places


@pytest.fixture(params=["rows", "panels", "slabs", "float32"])
def pair(request, monkeypatch):
    """A distributed matrix in one kind of storage, and the same as plain CSR."""
    matrix = rays(3000)[0]
    if request.param != "rows":
        matrix = sparse.vstack([matrix, 2 * matrix, -matrix, matrix[:2998]], format="csr")
    if request.param == "float32":
        matrix = matrix.astype(np.float32)
    if request.param == "slabs":
        matrix = sparse.vstack([matrix, rays(14_000, 1)[0]], format="csr")
        monkeypatch.setattr(intake, "SLAB_NONZEROS", matrix.nnz // 2 + 100)
    sigma = np.random.default_rng(1).uniform(0.5, 2, matrix.shape[0])
    ours = Problem(matrix, np.zeros(sigma.size), sigma).matrix
    heights = {"rows": [1], "slabs": [4, 1]}.get(request.param, [4])
    assert [slab.height for slab in ours.block.slabs] == heights
    return ours, sparse.diags_array(1 / sigma) @ matrix


def test_gram_entries_are_those_of_the_product(pair):
    ours, plain = pair
    weights = np.random.default_rng(2).random(plain.shape[0])
    chosen = sparse.tril(sparse.random_array(2 * plain.shape[1:], density=0.002, rng=3), -1, "csr")
    for given, rows in ((None, plain), (weights, plain * weights[:, None])):
        expected = sparse.csr_array(plain.T @ rows)[chosen.tocoo().coords]
        assert np.count_nonzero(expected) > 1000
        np.testing.assert_allclose(gram_entries(ours, chosen, given), expected, 1e-12, 1e-20)


def test_each_row_of_the_factor_inverts_its_own_block(pair):
    ours, plain = pair
    random, (rows, cells) = np.random.default_rng(4), plain.shape
    weights, damping, free = random.random(rows), np.full(cells, 1e-4), random.random(cells) < 0.9
    rough = 0.01 * (sparse.eye_array(cells) - sparse.eye_array(cells, k=1)).tocsr()
    zeros = np.zeros(cells)
    system = System(ours, weights, np.zeros(rows), damping, zeros, [ModelRows(rough, zeros)])
    hessian = (plain.T @ (plain * weights[:, None]) + rough.T @ rough).toarray()
    np.fill_diagonal(hessian, (1 + 1e-4) * (hessian.diagonal() + damping))
    vector, expected = random.standard_normal(cells), np.zeros(cells)
    for cell, partners in enumerate(find_partners(ours)):
        if free[cell]:
            own = [*(other for other in partners if other >= 0 and free[other]), cell]
            row = np.linalg.inv(hessian[np.ix_(own, own)])[-1]
            expected[own] += row * (row @ vector[own]) / row[-1]
    choice = Preconditioning()
    choice.reset(local=True)
    found = choice.inverse(system, free)(vector)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def test_partners_are_near_whatever_the_numbering():
    matrix, data, places = rays(6000)
    partners = find_partners(Problem(matrix, data).matrix)
    assert (partners < np.arange(SIDE**2)[:, None]).all()
    cells = np.flatnonzero(partners[:, 0] >= 0)
    assert cells.size > 0.9 * SIDE**2
    assert np.median(np.abs(places[cells] - places[partners[cells, 0]]).max(axis=1)) == 1


def test_columns_with_nothing_in_common_get_no_partners():
    matrix = sparse.random_array((60_000, 2000), density=0.002, rng=0, format="csr")
    assert (find_partners(Problem(matrix, np.zeros(60_000)).matrix) < 0).mean() > 0.99


@pytest.mark.parametrize("ranks", [1, 3])
def test_it_saves_iterations_and_changes_no_answer(ranks):
    fits = on_ranks(
        ranks,
        """
        from distinv import Problem, solve
        from distinv.krylov import local_inverse
        from tests.krylov.test_preconditioners import rays
        problem = Problem(*rays(12_000)[:2])
        result = [solve(problem, 1e-4)]
        monkeypatch.setattr(local_inverse, "_FEWEST_NONZEROS", float("inf"))
        result.append(solve(problem, 1e-4))
        """,
    )
    local, jacobi = fits[-1]
    matrix, data, _ = rays(12_000)
    gradient = matrix.T @ (matrix @ local.model - data) + 1e-4 * local.model
    assert local.converged and gradient @ gradient / 1e-4 < 1e-10 * local.objective
    assert np.array_equal(local.model, fits[0][0].model)
    assert local.iterations < 0.7 * jacobi.iterations


def test_equal_columns_and_hardly_any_damping():
    matrix, data, _ = rays(12_000)
    fit = solve(Problem(sparse.hstack([matrix, matrix], format="csr"), data), 1e-8, tol=1e-8)
    half = solve(Problem(matrix, data), 0.5e-8, precondition=False, tol=1e-8).model / 2
    assert fit.converged
    np.testing.assert_allclose(np.split(fit.model, 2), [half, half], atol=1e-4)


@pytest.mark.parametrize(("misfit", "most"), [(2, 200), (1, 1000)])
def test_fewer_data_than_cells_take_no_longer_for_a_small_lambda(misfit, most):
    matrix, data, _ = rays(1000)
    fit = solve(Problem(matrix, data), 1e-6, misfit=misfit, method="irls" if misfit < 2 else "lsqr")
    rows = np.linalg.solve((matrix @ matrix.T).toarray() + 1e-6 * (misfit - 1) * np.eye(1000), data)
    assert fit.converged and fit.passes < most
    np.testing.assert_allclose(fit.model, matrix.T @ rows, atol=1e-2)


def test_ranks_share_the_smoothing_and_the_local_inverse():
    source = """
        from distinv import Problem, solve
        from tests.krylov.test_preconditioners import SIDE, rays
        matrix, data, places = rays(12_000)
        problem = Problem(matrix[:, (places @ [SIDE, 1]).argsort()], data)
        result = solve(problem, 1e-4, smooth=1e-3, model_shape=(SIDE, SIDE), tol=1e-12)
        """
    one, three = (on_ranks(ranks, source)[-1] for ranks in (1, 3))
    matrix, data, places = rays(12_000)
    matrix = matrix[:, (places @ [SIDE, 1]).argsort()]
    along = sparse.eye_array(SIDE - 1, SIDE, k=1) - sparse.eye_array(SIDE - 1, SIDE)
    rough = sparse.kronsum(along.T @ along, along.T @ along)
    model = three.model
    gradient = matrix.T @ (matrix @ model - data) + 1e-4 * model + 1e-3 * (rough @ model)
    assert gradient @ gradient / 1e-4 < 1e-11 * three.objective
    assert three.iterations < 1.2 * one.iterations
