import numpy as np
import pytest

from distinv.errors import InputError
from distinv.io.formats.stored import ReadOptions
from distinv.io.results.dataset import Dataset
from distinv.io.results.result_file import write_result
from distinv.io.vectors import read_data, read_vector

VALUES = [1.5, -2, 30.25]


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "d.txt").write_text(text)
        return tmp_path / "d.txt"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n-2\n30.25\n",
        "1,5\n-2,0\n30,25\n",
        "Delay (s)\n1,5\n-2\n3,025D1",
        "# picks\n1.5 -2 30.25\n",
        "1.5,-2,30.25\n",
        ",delay\n0,1.5\n1,-2\n2,30.25\n",
        "index;value\n1;1,5\n2;-2\n3;30,25\n",
    ],
)
def test_text(saved, text):
    assert read_vector(saved(text)).tolist() == VALUES
    assert read_data(saved(text), ReadOptions())[0].tolist() == VALUES


@pytest.mark.parametrize(
    "text", ["1.5 1\n-2 2\n30.25 4\n", "station,Std,d\nA,1,1.5\nB,2,-2\nC,4,30.25\n"]
)
def test_data_bring_their_errors(saved, text):
    assert [part.tolist() for part in read_data(saved(text), ReadOptions())] == [VALUES, [1, 2, 4]]


def test_a_column_is_chosen_by_name_or_number(saved):
    path = saved("p,q\n7,1.5\n8,-2\n9,30.25\n")
    assert read_vector(f"{path}:Q").tolist() == read_vector(f"{path}:2").tolist() == VALUES
    with pytest.raises(InputError, match=r"2 columns \(p, q\) where one is needed"):
        read_vector(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 0.5\n2 0.7\n3 0.1\n", "first column counts the rows"),
        ("1,5\n2,7\n3,1\n4,4\n", "decimal mark or a separator"),
        ("3,1\n-7,1\n2,1\n9,1\n4,1\n", "decimal mark or a separator"),
        ("observed,residual\n1.5,2\n", "where one is needed"),
        ("d,sigma\n1.5,\n2.5,\n", "line 2: sigma is empty"),
        ("*****\n1.5\n", "line 1: the value is"),
        ("0x10\n1.5\n", "line 1: the value is '0x10'"),
        ("2020-001\n", "line 1: the value is '2020-001'"),
        ('d\n1.5\n""\n2.5\n', "line 3: d is empty"),
        ("1.5 1\n2.5 0\n", "line 2: the error is 0"),
        ("1.5\nnan\n", "line 2: the value is 'nan'"),
        ("1.2.3\n4\n5\n", "line 1: the value is '1.2.3'"),
        ("1.5\n2.5\n3,5\n", "line 3: the value is 3,5"),
    ],
)
def test_refusals(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_data(saved(text), ReadOptions())


def test_arrays_and_results(tmp_path):
    np.save(tmp_path / "row.npy", [VALUES])
    np.save(tmp_path / "table.npy", np.ones((2, 2)))
    result = Dataset("solve")
    result.add("model", "cell", VALUES, "model")
    write_result(tmp_path / "fit.nc", result)
    assert read_vector(tmp_path / "row.npy").tolist() == VALUES
    assert read_vector(tmp_path / "fit.nc").tolist() == VALUES
    with pytest.raises(InputError, match="2 × 2 matrix where a vector is needed"):
        read_vector(tmp_path / "table.npy")
