"""What is particular to each of the formats that programs, not people, write."""

import gzip
import io

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from distinv.errors import InputError
from distinv.io.matrices import read_matrix
from distinv.io.vectors import read_vector
from tests.io import writers

MATRIX = np.random.default_rng(0).standard_normal((8, 6))


@pytest.mark.parametrize(
    "write",
    [
        lambda path, values: writers.petsc(path, values, None, scalar=">c16"),
        lambda path, values: writers.petsc(path, values, None, scalar=">c8"),
        lambda path, values: writers.npy(path, values, [1], dtype=complex),
        lambda path, values: writers.sparse_npz(path, values, [1]),
        lambda path, values: writers.mat(path, values, np.ones(8)),
        lambda path, values: writers.mat73(path, values, np.ones(8)),
        lambda path, values: writers.harwell_boeing(path, values.real, [1], kind="CUA"),
    ],
)
def test_complex_values_are_refused_by_name(write, tmp_path):
    write(tmp_path / "G", MATRIX + 1j * MATRIX[::-1])
    with pytest.raises(InputError, match="holds complex values"):
        read_matrix(tmp_path / "G")


def test_petsc_doubles_cut_in_half_are_not_taken_for_singles(tmp_path):
    (path,) = writers.petsc(tmp_path / "G", MATRIX, None)
    path.write_bytes(path.read_bytes()[: -4 * MATRIX.size])
    with pytest.raises(InputError, match="cut short"):
        read_matrix(path)


@pytest.mark.parametrize("name", ["petsc", "npy", "mat 7.3", "npz csr", "harwell-boeing"])
def test_any_format_may_be_compressed(name, tmp_path):
    path = writers.WRITERS[name](tmp_path / "G", MATRIX, np.ones(8))[0]
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert np.array_equal(read_matrix(path).toarray(), MATRIX)


def test_impossible_sizes_are_refused_before_allocation(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    for content in (header.getvalue(), np.array([1211216, *[2**31 - 1] * 3], ">i4").tobytes()):
        (tmp_path / "G").write_bytes(content)
        with pytest.raises(InputError, match="its header needs"):
            read_matrix(tmp_path / "G")


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "d.npy", np.array([1.0, None]))
    with pytest.raises(InputError, match="values of type object"):
        read_vector(tmp_path / "d.npy")


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_an_npz_index_out_of_range_is_refused(form, tmp_path):
    arrays = {"data": [1.0], "indices": [10**6], "indptr": [0, 1, 1], "shape": [2, 2]}
    np.savez(tmp_path / "G.npz", format=form, **arrays)
    with pytest.raises(InputError, match="damaged"):
        read_matrix(tmp_path / "G.npz")


@pytest.mark.parametrize(("at", "byte"), [(145, 8), (144, 5), (176, 14), (176, 200)])
def test_a_mat_file_that_would_crash_scipy_is_refused(at, byte, tmp_path):
    (path,) = writers.mat(tmp_path / "G", MATRIX, np.ones(8), form=np.array)
    content = bytearray(path.read_bytes())
    content[at] = byte
    path.write_bytes(content)
    with pytest.raises(InputError, match="no part of an array begins"):
        read_matrix(path)


def test_an_ambiguous_variable_is_asked_for(tmp_path):
    path = tmp_path / "two.mat"
    scipy.io.savemat(path, {"A": MATRIX, "B": sparse.eye_array(8), "note": "text"})
    with pytest.raises(InputError, match=r"A \(8 × 6\), B \(8 × 8\).*two.mat:NAME"):
        read_matrix(path)
    assert np.array_equal(read_matrix(f"{path}:A").toarray(), MATRIX)
    assert np.array_equal(read_matrix(path, columns=8).toarray(), np.eye(8))
    with pytest.raises(InputError, match="no array of numbers named note"):
        read_matrix(f"{path}:note")


@pytest.mark.parametrize(("kind", "sign"), [("RSA", 1), ("RZA", -1)])
def test_harwell_boeing_mirrors_its_triangle(kind, sign, tmp_path):
    lower = np.tril(MATRIX[:6], -1)
    writers.harwell_boeing(tmp_path / "G", lower, np.ones(6), kind)
    assert np.array_equal(read_matrix(tmp_path / "G").toarray(), lower + sign * lower.T)


def test_harwell_boeing_as_scipy_and_fortran_write_it(tmp_path):
    scipy.io.hb_write(tmp_path / "G", sparse.csc_array(MATRIX[:6]))
    assert np.allclose(read_matrix(tmp_path / "G").toarray(), MATRIX[:6], rtol=1e-15, atol=0)
    cards = ["Title", "3 1 1 1", "rua 2 2 4 0", "(3I1) (4I1) (1P4E8.2)", "135", "1212"]
    (tmp_path / "G").write_text("\n".join([*cards, "1.25E 01-1.5-100    25.0     125", ""]))
    expected = [[12.5, 2.5], [-1.5e-100, 0.125]]
    assert read_matrix(tmp_path / "G").toarray().tolist() == expected


def test_a_petsc_count_that_did_not_fit_is_taken_from_the_rows(tmp_path):
    (path,) = writers.petsc(tmp_path / "G", MATRIX, np.ones(8))
    content = path.read_bytes()
    path.write_bytes(content[:12] + (2**31 - 1).to_bytes(4) + content[16:])
    assert np.array_equal(read_matrix(path).toarray(), MATRIX)
    assert read_vector(path).tolist() == 8 * [1]


@pytest.mark.parametrize("given", ["", "bw.xxx.rit.S.d", "bw.indx.rit.S.d", "bw.poin.rit.S.d"])
def test_a_set_named_as_petscinv_names_it(given, tmp_path):
    writers.raw_rows(folder := tmp_path / "set", MATRIX, np.arange(8))
    names = {"a.xxx.P": "xxx", "a.ind.P": "indx", "a.pnt.P": "poin", "d.rhs.P": "rhs"}
    for old, part in names.items():
        (folder / old).rename(folder / f"bw.{part}.rit.S.d")
    assert np.array_equal(read_matrix(folder / given).toarray(), MATRIX.astype(np.float32))
    assert read_vector(folder / given).tolist() == list(range(8))
