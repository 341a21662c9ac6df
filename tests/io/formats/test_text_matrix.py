import numpy as np
import openpyxl
import pytest

from distinv.errors import InputError
from distinv.io.formats import triplet_sort
from distinv.io.formats.labels import read_labels
from distinv.io.formats.stored import ReadOptions
from distinv.io.matrices import open_matrix, read_matrix
from distinv.io.vectors import read_vector

EXPECTED = [[0, 1.5, 0, 0], [0, 0, 0, 0], [2.5, 0, 0, -3.5]]
FROM_0, FROM_1 = "2 3 -3.5\n0 1 1.5\n2 0 2.5\n", "3 4 -3.5\n1 2 1.5\n3 1 2.5\n"
INDEXED = "1 0 1.5 0 0\n2 0 0 0 0\n3 2.5 0 0 -3.5\n"


@pytest.fixture
def read(tmp_path):
    def call(text, **request):
        (tmp_path / "G").write_text(text)
        return (
            open_matrix(tmp_path / "G", ReadOptions(has_flags=True, **request))
            .whole()
            .toarray()
            .tolist()
        )

    return call


@pytest.mark.parametrize(
    ("text", "known"),
    [
        (FROM_0, {}),
        (f"3\n3 4\n{FROM_0}", {}),
        (f"3\n3 4\n{FROM_1}", {}),
        (f"2020 kernel\n3 4 3 # size\n{FROM_1}", {}),
        (f"3 4\n{FROM_1}", {}),
        (f"3;;\n3;4;\n{FROM_1}".replace(" ", ";").replace(".", ","), {}),
        (f"row,col,value\n{FROM_0}".replace(" ", ","), {"rows": 3}),
        ("i,j,value,note\n2,3,-3.5,a\n0,1,1.5,b\n2,0,2.5,c\n", {}),
        ("value column row\n-3.5 3 2\n1.5 1 0\n2.5 0 2\n", {}),
        ("2e0 3e0 -3.5\n0e0 1e0 1.5\n2e0 0e0 2.5\n", {}),
        (FROM_1, {"index_base": 1}),
        (FROM_1, {"columns": 4}),
        (FROM_1 + "3 4 0\n", {"rows": 3}),
        ("0 1.5 0 0\n0 0 0 0\n2.5 0 0 -3.5\n", {}),
        (INDEXED, {"columns": 4}),
        (INDEXED, {"layout": "indexed"}),
        (",a,b,c,d\nx,0,1.5,0,0\ny,0,0,0,0\nz,2.5,0,0,-3.5\n", {"layout": "indexed"}),
    ],
)
def test_layouts_and_bases_that_the_evidence_settles(read, text, known):
    assert read(text, **known) == EXPECTED


def test_three_columns_are_a_full_matrix_on_request_or_by_their_fractions(read):
    assert read(FROM_0, layout="dense") == [[2, 3, -3.5], [0, 1, 1.5], [2, 0, 2.5]]
    assert read("0.5 1 2\n3 4.5 6\n", rows=2) == [[0.5, 1, 2], [3, 4.5, 6]]


@pytest.mark.parametrize(
    ("text", "known", "cause"),
    [
        (FROM_1, {}, "--index-base"),
        (f"3\n5 5\n{FROM_1}", {}, "--index-base"),
        (FROM_0, {"rows": 3}, "--text-layout"),
        (f"3\n3 4\n{FROM_1}", {"index_base": 0}, "line 3: the row index is 3, out of range"),
        (f"4\n3 4\n{FROM_0}3 0 1\n", {}, "line 6: the row index is 3, out of range"),
        (f"9\n3 4\n{FROM_0}", {}, "line 1: declares 9 entries, but 3 follow"),
        (f"3 4 2\n{FROM_1}", {}, "line 1: declares 2 entries, but 3 follow"),
        (FROM_0, {"rows": 5}, "its last row is 2"),
        (f"3\n{10**15} 4\n{FROM_0}", {}, "impossible size"),
        ("0 0 1.5\n1 2000000000 2.5\n", {}, "impossible size"),
        ("row,col,value\n0,2,\n1,1,2.5\n", {}, "line 2: value is empty"),
        ("row,col\n0,2\n1,1\n", {}, "line 2: has 2 values"),
        ("1\t\t2\n3\t4\t5\n", {}, "line 1: column 2 is empty"),
        ("a,b,c,index\n1,2,3,0\n4,5,6,1\n", {}, "column index only labels"),
        (INDEXED, {}, "first column counts the rows"),
        (",a,b,c\n0,1,2,3\n1,4,5,6\n", {}, "only labels the rows"),
    ],
)
def test_doubts_and_faults_are_refused(read, text, known, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **known)


def test_a_side_matrix_is_not_told_to_use_the_main_one_s_flags(tmp_path):
    (tmp_path / "L").write_text(FROM_1)
    with pytest.raises(InputError, match=r"from 0 or from 1\. Save it as Matrix Market"):
        read_matrix(tmp_path / "L")


def test_sorting_through_a_temporary_file_adds_up_duplicates(tmp_path, monkeypatch):
    monkeypatch.setattr(triplet_sort, "PIECE_NONZEROS", 100)
    random, expected = np.random.default_rng(0), np.zeros((50, 9))
    entries = triplet_sort.TripletSort(tmp_path / "G", ReadOptions(scratch=tmp_path))
    for _ in range(20):
        rows, columns, values = random.integers(1, [[45], [10], [9]], (3, 60))
        np.add.at(expected, (rows - 1, columns - 1), values)
        entries.add(rows, columns, values.astype(float))
    pieces = list(entries.matrix((50, 9), base=1).pieces(most=70))
    assert len(pieces) > 10
    assert np.array_equal(np.vstack([piece.toarray() for piece in pieces]), expected)
    assert not list(tmp_path.iterdir())


def test_a_counting_column_stays_on_request_or_by_the_number_of_cells(read):
    line = "0 1.5\n1 1.5\n2 1.5\n"
    assert read(line, layout="dense") == read(line, columns=2) == [[0, 1.5], [1, 1.5], [2, 1.5]]
    assert read("0 0.5 1\n1 2 3\n2 4 5\n", columns=2) == [[0.5, 1], [2, 3], [4, 5]]


def test_workbooks_hold_matrices_vectors_and_labels(tmp_path):
    for name, rows in ("G", EXPECTED), ("d", [["station", "delay"], ["A", 0.5], ["B C", 2]]):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / f"{name}.xlsx")
    assert read_matrix(tmp_path / "G.xlsx").toarray().tolist() == EXPECTED
    assert read_vector(tmp_path / "d.xlsx:delay").tolist() == [0.5, 2]
    assert read_labels(tmp_path / "d.xlsx", "station").tolist() == [["A"], ["B C"]]
