"""The half-precision copy: its products, its limits, and where there is none."""

import numpy as np
import pytest
from scipy import sparse

from distinv import InputError, Problem
from distinv.operators import conversion, half_block, row_block_matrix
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.parallel.memory import Room
from tests.krylov.test_preconditioners import rays
from tests.ranks import on_ranks


@pytest.fixture(scope="module")
def mixed_rows():
    """Rows that pack as panels, then rows that do not; with dense columns of other units."""
    some = rays(3000)[0]
    rows = sparse.vstack([some, 2 * some, -some, some[:2998], rays(14_000, 1)[0]], format="csr")
    further = np.random.default_rng(0).standard_normal((rows.shape[0], 2)) * [1e12, 1e-15]
    return sparse.hstack([rows, further, sparse.csr_array((rows.shape[0], 1))], format="csr")


def assert_rounded(half, plain):
    """Each column's and each row's result is right to float16's digits, but not to float32's."""
    random = np.random.default_rng(1)
    lengths = np.sqrt((plain**2).sum(axis=0))
    lengths[lengths == 0] = 1
    x, y = 1e-60 * random.standard_normal(plain.shape[1]) / lengths, random.random(plain.shape[0])
    y = 1e50 * (y - 0.5)
    product, energy, _ = half.normal_product(y**2)(x, [])
    pairs = [
        (half.forward(x), plain @ x),
        (half.adjoint(y) / lengths, plain.T @ y / lengths),
        (half.column_squares(y**2) / lengths**2, (plain**2).T @ y**2 / lengths**2),
        (product / lengths, plain.T @ (y**2 * (plain @ x)) / lengths),
    ]
    for found, exact in pairs:
        assert 1e-6 < np.abs(found - exact).max() / np.abs(exact).max() < 1e-3
    assert energy == pytest.approx(np.sum((y * (plain @ x)) ** 2), rel=1e-3)


def test_products_keep_three_digits_whatever_the_units(mixed_rows, monkeypatch):
    monkeypatch.setattr(conversion, "SLAB_NONZEROS", mixed_rows.nnz // 2 + 100)
    sigma = 10 ** np.random.default_rng(2).uniform(-1, 1, mixed_rows.shape[0])
    matrix = Problem(mixed_rows, 0 * sigma, sigma).matrix
    assert [slab.height for slab in matrix.block.slabs] == [4, 1]
    assert_rounded(matrix.half, sparse.diags_array(1 / sigma) @ mixed_rows)
    assert matrix.passes == 4
    assert np.array_equal(matrix.block.column_counts(), (mixed_rows != 0).sum(axis=0))


def test_blocks_of_another_scale_share_the_copy_unless_it_lacks_their_rows():
    plain = rays(3000)[0]
    whole = Problem(plain, np.zeros(3000)).matrix
    scales = [np.arange(3000) % 3 * 1.0, np.arange(3000) % 2 * 1.0]
    folds = [RowBlockMatrix(whole.block.with_scale(scale), whole.comm) for scale in scales]
    for fold, scale in zip(folds, scales, strict=True):
        assert_rounded(fold.half, sparse.diags_array(scale) @ plain)
    assert folds[0].half.block._values is whole.half.block._values

    masked = conversion.block_of(plain, slice(0, 3000), scales[1])
    assert_rounded(RowBlockMatrix(masked.with_scale(np.ones(3000)), whole.comm).half, plain)


@pytest.mark.parametrize("cause", ["processor", "free memory", "growth", "setting", "size"])
def test_there_is_no_copy_where_it_cannot_be_had(cause, monkeypatch):
    plain = rays(3000)[0].astype(np.float32)
    assert Problem(plain, np.zeros(3000)).matrix.half is not None
    if cause == "processor":
        monkeypatch.setattr(half_block, "has_half_instructions", lambda: False)
    elif cause == "free memory":
        monkeypatch.setattr(row_block_matrix, "available_memory", lambda _: Room(plain.nnz, ""))
    elif cause == "growth":  # as for a float32 matrix that dwarfs the rest of the process
        monkeypatch.setattr(half_block, "_BARE_PROCESS", 0)
    elif cause == "setting":
        monkeypatch.setenv("DISTINV_PRECISION", "double")
    else:
        plain = plain[:500]
    assert Problem(plain, np.zeros(plain.shape[0])).matrix.half is None


def test_an_unknown_precision_is_refused(monkeypatch):
    monkeypatch.setenv("DISTINV_PRECISION", "float64")
    with pytest.raises(InputError, match="DISTINV_PRECISION is 'float64'"):
        _ = Problem(rays(3000)[0], np.zeros(3000)).matrix.half


def test_rows_with_a_factor_of_zero_are_skipped_and_change_nothing():
    plain = rays(14_000, 1)[0]
    matrix, random = Problem(plain, np.zeros(14_000)).matrix, np.random.default_rng(0)
    assert matrix.block.slabs[0].height == 1
    x, y = random.standard_normal(plain.shape[1]), random.random(14_000).round() * 3
    for found, exact in (
        (matrix.half.adjoint(y), plain.T @ y),
        (matrix.half.normal_product(y)(x, []).adjoint, plain.T @ (y * (plain @ x))),
        (matrix.half.adjoint(0 * y), 0 * x),
    ):
        np.testing.assert_allclose(found, exact, atol=1e-3 * abs(exact).max())


@pytest.mark.parametrize("unit", [1.0, 1e-30])
def test_ranks_add_their_rounded_products_in_float32_if_it_holds_them(unit):
    source = f"""
        import numpy as np, distinv
        from unittest.mock import patch
        from tests.krylov.test_preconditioners import rays
        plain, sent = {unit} * rays(3000)[0], []
        half = distinv.Problem(plain, np.zeros(3000)).matrix.half
        x, add = np.random.default_rng(0).standard_normal(plain.shape[1]), half.comm.sum_in_place
        with patch("distinv.operators.row_block_matrix._LONG_MESSAGE", 1):
            product = half.normal_product(None)
        with patch.object(half.comm, "sum_in_place", lambda a: sent.append(a.itemsize) or add(a)):
            found = [product(x, [half.comm.rank == 1, False]) for _ in range(2)][1]
        result = sent, found, plain.T @ (plain @ x), np.sum((plain @ x) ** 2)
    """
    sent, found, exact, energy = on_ranks(3, source)[0]
    assert sent == [8, 4 if unit == 1 else 8] and found.votes.tolist() == [True, False]
    np.testing.assert_allclose(found.adjoint, exact, atol=1e-3 * abs(exact).max())
    assert found.energy / energy == pytest.approx(1, rel=1e-3)
