import numpy as np
import pytest
import scipy.io
from scipy import sparse

from distinv.errors import InputError
from distinv.io.matrices import read_matrix


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
@pytest.mark.parametrize("field", ["real", "integer", "pattern"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_every_real_kind_agrees_with_scipy(form, field, symmetry, tmp_path):
    values = np.random.default_rng(0).integers(-2, 3, (6, 6))
    values += {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry] * values.T
    field = "real" if (form, field) == (np.array, "pattern") else field
    scipy.io.mmwrite(tmp_path / "a.mtx", form(values), field=field, symmetry=symmetry)
    expected = sparse.coo_array(scipy.io.mmread(tmp_path / "a.mtx")).toarray()
    assert np.array_equal(read_matrix(tmp_path / "a.mtx").toarray(), expected)


def read(tmp_path, kind, body, encoding="utf-8"):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket {kind}\n% note\n{body}\n", encoding)
    return read_matrix(tmp_path / "a.mtx").toarray().tolist()


def test_fortran_exponents_duplicates_and_wide_characters(tmp_path):
    body = "2 2 3\n1 1 1.5D+03\n\n2 1 1\n2 1 0.25"
    assert read(tmp_path, "MATRIX Coordinate Real General", body, "utf-16") == [
        [1500, 0],
        [1.25, 0],
    ]
    assert read(tmp_path, "vector coordinate real general", "3 1\n2 7") == [[0], [7], [0]]


@pytest.mark.parametrize(
    ("kind", "body", "cause"),
    [
        ("complex general", "1 1 1\n1 1 1 2", "line 1: holds complex values"),
        ("real hexagonal", "1 1 1\n1 1 1", "line 1: .* is no kind"),
        ("real general", "2 2 2\n1 1 1\n3 1 1", "line 5: the row index is 3, out of range"),
        ("real general", "2 2 1\n1 0 1", "line 4: the column index is 0, out of range"),
        ("real general", "2 2 1\n1.5 1 1", "line 4: the row index is 1.5"),
        ("real general", "2 2 1\n1 1 1 2", "line 4: has 4 values where 3"),
        ("real general", "2 2 1\n1 1 nan", "line 4: column 3 is 'nan'"),
        ("real general", "2 2 3\n1 1 1", "line 3: declares 3 entries, but 1 follow"),
        ("real general", "2 2 1\n1 1 1\n2 2 1", "line 5: is beyond the 1 entries"),
        ("real general", "2 -2 1\n1 1 1", "line 3: is not a size"),
        ("real general", "2000000000 2000000000 1\n1 1 1", "impossible size"),
        ("real general", "9 9 99999999999999\n1 1 1", "but 1 follow"),
        ("real symmetric", "2 2 2\n2 1 1\n1 2 1", "line 5: lies outside the one triangle"),
        ("real symmetric", "2 3 1\n2 1 1", "must be square"),
    ],
)
def test_refusals(kind, body, cause, tmp_path):
    with pytest.raises(InputError, match=rf"a\.mtx.*{cause}"):
        read(tmp_path, f"matrix coordinate {kind}", body)
