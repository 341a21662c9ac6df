"""Other projects' own files, against SciPy's reader or their known values."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from distinv.errors import InputError
from distinv.io.formats.stored import ReadOptions
from distinv.io.matrices import read_matrix
from distinv.io.vectors import read_data, read_vector
from tests.support import reference

LEAST_SQUARES = ["well1033", "illc1033", "well1850", "illc1850"]
TINY = 2 * np.eye(4) + np.eye(4, k=1) + np.eye(4, k=-1)


def full(name):
    return read_matrix(reference(name)).toarray()


@pytest.mark.parametrize(
    "name",
    [f"lsq/{name}.mtx.gz" for name in LEAST_SQUARES]
    + [f"formats/mm/{name}.mtx" for name in ("LFAT5", "amesos2_test_mat0", "m_05_05_crk")],
)
def test_matrix_market(name):
    assert np.array_equal(full(name), scipy.io.mmread(reference(name)).toarray())


@pytest.mark.parametrize("name", LEAST_SQUARES)
def test_right_hand_sides(name):
    path = reference(f"lsq/{name}_rhs1.mtx.gz")
    assert np.array_equal(read_vector(path), scipy.io.mmread(path).ravel())


@pytest.mark.parametrize("name", LEAST_SQUARES[1:])
def test_harwell_boeing_equals_its_matrix_market_copy(name):
    path = reference(f"formats/hb/{name}.rra")
    matrix, data = (scipy.io.mmread(reference(f"lsq/{name}{end}.mtx.gz")) for end in ("", "_rhs1"))
    assert np.array_equal(read_matrix(path).toarray(), matrix.toarray())
    assert np.array_equal(read_vector(path), data.ravel())


def test_sparse_right_hand_sides():
    path = reference("formats/hb/mahindas.rua")
    lines = path.read_text().splitlines()[5:]
    ends = np.cumsum([0, 126, 769, 1537, 6, 17, 33])
    parts = [
        np.array(" ".join(lines[a:b]).replace("D", "e").split(), float) for a, b in pairwise(ends)
    ]
    expected = []
    for starts, rows, values in (parts[:3], parts[3:]):
        arrays = (values, rows.astype(int) - 1, starts.astype(int) - 1)
        expected.append(sparse.csc_array(arrays, (1258, len(starts) - 1)).toarray())
    assert np.array_equal(read_matrix(path).toarray(), expected[0])
    for side in (1, 55):
        assert np.array_equal(read_vector(f"{path}:{side}"), expected[1][:, side - 1])
    with pytest.raises(InputError, match="holds 55 right-hand sides"):
        read_vector(path)


@pytest.mark.parametrize("version", ["4.2c_SOL2", "6.1_SOL2", "7.4_GLNX86"])
def test_mat(version):
    expected = [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]]
    assert full(f"formats/mat/testsparse_{version}.mat").tolist() == expected


@pytest.mark.parametrize(
    "name", ["mat/tiny_system_with_x0.mat", "petsc/tiny_system", "petsc/tiny_system_with_x0"]
)
def test_a_system_in_one_file(name):
    assert np.array_equal(full(f"formats/{name}"), TINY)
    assert read_data(reference(f"formats/{name}"), ReadOptions())[0].tolist() == [3, 4, 4, 3]


@pytest.mark.parametrize(
    "name",
    ["mat/tiny_system_with_x0.mat:x0", "petsc/tiny_system_with_x0:2", "petsc/tiny_system_x0"],
)
def test_the_first_guess(name):
    assert read_vector(reference(f"formats/{name}")).tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize(
    "name",
    [f"ns-real-int{i}-float{f}" for i in (32, 64) for f in (32, 64)] + ["spd-real-int32-float64"],
)
def test_petsc_types_are_told_without_their_names(name):
    path = reference(f"formats/petsc/{name}")
    integer, scalar = (np.dtype(word).newbyteorder(">") for word in name.split("-")[2:])
    with path.open("rb") as file:
        _, rows, columns, count = np.fromfile(file, integer, 4)
        counts, indices = np.fromfile(file, integer, rows), np.fromfile(file, integer, count)
        expected = np.zeros((rows, columns))
        expected[np.repeat(np.arange(rows), counts), indices] = np.fromfile(file, scalar, count)
    found = read_matrix(path)
    assert np.array_equal(found.toarray(), expected)
    assert found.dtype.itemsize == scalar.itemsize


@pytest.mark.parametrize(
    ("name", "cause"),
    [("petsc/nh-complex-int32-float64", "holds complex values"), ("hb/lock1074.pse", "elemental")],
)
def test_refused_by_name(name, cause):
    with pytest.raises(InputError, match=cause):
        full(f"formats/{name}")


def test_stack_loss():
    path = reference("lsq/stackloss.csv")
    expected = np.loadtxt(path, delimiter=",", skiprows=1)
    assert np.array_equal(read_matrix(path).toarray(), expected)
    assert np.array_equal(read_vector(f"{path}:stackloss"), expected[:, 0])
