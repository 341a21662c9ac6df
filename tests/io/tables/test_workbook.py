import datetime

import openpyxl
import pytest

from distinv.errors import InputError
from distinv.io.tables.table import read_table

ROWS = [
    ["Picks of 2020"],
    [],
    [None, "station name", "day", "time\n(ms)", "remark"],
    [None, "Mt. Fox; east", datetime.date(2020, 1, 2), 1 / 3, 'a "late" one'],
    [None, "B", datetime.date(2020, 1, 3), "2.5"],
    [],
    [None, "C", datetime.date(2020, 1, 4), 1e-20],
]


def saved(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes in words"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_is_read_with_its_row_numbers(tmp_path):
    table = read_table(saved(tmp_path / "t.xlsx", picks=ROWS))
    assert (table.numbers("time").tolist(), table.unit("time")) == ([1 / 3, 2.5, 1e-20], "ms")
    assert table.words("station_name").tolist() == ["Mt. Fox; east", "B", "C"]
    assert table.line_of(2) == 7


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = saved(tmp_path / "t.xlsx", picks=ROWS, later=[["time"], [7]])
    with pytest.raises(InputError, match="picks, later all hold numbers"):
        read_table(path)
    assert read_table(f"{path}:later").numbers("time").tolist() == [7]
    with pytest.raises(InputError, match="no such sheet"):
        read_table(f"{path}:other")


def test_errors_formulas_without_values_and_damage_are_refused(tmp_path):
    for cell in ("#DIV/0!", "=1+1"):
        path = saved(tmp_path / "t.xlsx", picks=[["x", "time"], [1, 2], [3, cell]])
        with pytest.raises(InputError, match="line 3: time is"):
            read_table(path).numbers("time")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)
