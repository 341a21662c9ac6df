import bz2
import gzip
import lzma
import re
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distinv.errors import InputError
from distinv.io.reading import text_blocks
from distinv.io.tables import table_block
from distinv.io.tables.table import read_table

NAMES = ("lat1", "lon1", "lat2", "lon2", "velocity")
HEADER = ",".join(NAMES) + "\n"
ROWS = "-27.5,147.25,-20,140.5,3152.75\n10.125,-3.5,11,4.25,2999.5\n0.5,20,1.5,21,3100\n"
CLEAN = HEADER + ROWS
VALUES = np.array([[float(cell) for cell in row.split(",")] for row in ROWS.split()])
BLANKS = ROWS.replace(",", " ")


def each_line(text, template):
    return "".join(template.format(line) + "\n" for line in text.splitlines())


SAVED = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": f"# Ekström, 5° cells\n{CLEAN}".encode("cp1252"),
    "shift-jis": f"# 地震\n{CLEAN}".encode("shift-jis"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "dos end": CLEAN + "\x1a",
    "no last line feed": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned by tabs": CLEAN.replace(",", "\t").replace("\t-20", "\t\t-20"),
    "padded": CLEAN.replace(",", " ,  "),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas between blanks": BLANKS.replace(".", ","),
    "decimal commas in quotes": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "fortran": CLEAN.replace("3152.75", "0.315275D+04").replace("3100", "3.1d3"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "comments": f"% a\n{HEADER}! b\n" + ROWS.replace("\n", " # c, d\n// e\n", 1) + "# end",
    "commented header": f"# {CLEAN}",
    "commented header in another order": "# lon1 lat1 lat2 lon2 velocity\n"
    + re.sub(r"(?m)^(\S+) (\S+)", r"\2 \1", BLANKS),
    "a comment of five words": f"# picked in the year dot\n{BLANKS}",
    "title and no header": f"Picks of 2020\n{BLANKS}",
    "title": f"Rayleigh waves, 50 s\n\n{CLEAN}",
    "title padded by a spreadsheet": f"Survey 2,,,,\n,,,,\n{CLEAN},,,,\n",
    "ruled header": " ".join(NAMES) + "\n---- ---- ---- ---- ----\n" + BLANKS,
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n \n"),
    "spellings": "LAT 1,Lon_1,lat-2 (deg),LON2 [°],Velocity (m/s)\n" + ROWS,
    "units between blanks": "lat1 (deg) lon1 (deg) lat2 lon2 velocity [m / s]\n" + BLANKS,
    "row of units": HEADER + "deg,deg,deg,deg,m/s\n" + ROWS,
    "extra columns": each_line(HEADER, "station,{},note") + each_line(ROWS, 'A#1,{},"a, ""b"""'),
    "extra empty column": each_line(HEADER, "{},note") + each_line(ROWS, "{},"),
    "cell on two lines": each_line(HEADER, "{},note") + each_line(ROWS, '{},"two\nlines"'),
    "pandas index": each_line(HEADER, ",{}") + each_line(ROWS, "7,{}"),
    "ending separators": HEADER + each_line(ROWS, "{},"),
    "no header": BLANKS,
}
REFUSED = {
    CLEAN.replace("-3.5", ""): "line 3: lon1 is empty",
    CLEAN.replace("10.125", "120"): "line 3: lat1 is 120, which is above 90",
    CLEAN.replace("-3.5", "NaN"): "line 3: lon1 is 'NaN'",
    CLEAN.replace("-3.5", "1e999"): "line 3: lon1 is '1e999'",
    CLEAN.replace("-3.5", "1_0"): "line 3: lon1 is '1_0'",
    CLEAN.replace("-3.5", "1+2j"): "line 3: lon1 is 1+2j, a complex value",
    CLEAN.replace("10.125", "#N/A"): "line 3: lat1 is '#N/A'",
    CLEAN.replace("3152.75", '"3,152"'): "line 2: velocity is 3,152. Use one decimal mark",
    CLEAN.replace("10.125", '"10.125'): "line 3: a quotation mark is never closed",
    CLEAN[:-9]: "line 4: has 3 values where 5",
    CLEAN.replace("2999.5", "2999,5"): "line 3: has 6 values where 5",
    CLEAN + "total of 3 paths\n": "line 5: has 1 values",
    CLEAN + CLEAN: "line 5: lat1 is 'lat1'",
    HEADER + "a,b,c,d,e\n" + ROWS: "line 2: lat1 is 'a'",
    BLANKS.replace("-27.5", "x27.5"): "line 1: lat1 is 'x27.5'",
    "NA NA NA NA NA\n" + BLANKS: "line 1: lat1 is 'NA'",
    "3\n" + BLANKS: "line 1: has 1 values",
    "lon1 lat1 lon2 lat2\n" + BLANKS: "line 1: names 4 columns, but the rows have 5",
    CLEAN.replace("lon2", "LON1"): "columns 2 and 4 are both named lon1",
    CLEAN.replace("velocity", "speed"): "no column named velocity; its columns are lat1,",
    CLEAN.replace("11", "1\0"): "line 3: holds bytes that are not text",
    ("1 2 3 4 5.250000e+03\n" * 6)[:-3]: "line 6: the file seems cut short",
    HEADER: "no row of numbers",
    "": "holds no rows",
}


def values_in(path):
    table = read_table(path, {5: NAMES})
    limits = {"lat1": 90, "lat2": 90}
    return np.column_stack([table.numbers(name, high=limits.get(name)) for name in NAMES])


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_clean_result(way, tmp_path):
    content = SAVED[way]
    (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert np.array_equal(values_in(tmp_path / "t"), VALUES)


@pytest.mark.parametrize("text", REFUSED, ids=REFUSED.values())
def test_faults_are_named_with_file_line_and_cause(text, tmp_path):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.csv.*{re.escape(REFUSED[text])}"):
        values_in(tmp_path / "bad.csv")


def test_words_units_and_lines(tmp_path):
    (tmp_path / "t").write_text("# picks\nPhase;Delay\n-;ms\n P ;1,5\n\nPcP;-2\n")
    table = read_table(tmp_path / "t")
    assert table.words("phase").tolist() == ["P", "PcP"]
    assert table.numbers("residual", "delay").tolist() == [1.5, -2]
    assert (table.unit("delay"), table.unit("phase")) == ("ms", None)
    assert [table.line_of(row) for row in range(len(table))] == [4, 6]
    assert not table.has("depth")


def test_a_long_table_keeps_its_line_numbers_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(table_block, "text_blocks", partial(text_blocks, size=1000))
    (tmp_path / "t").write_text("a;b\n" + "1;2\n" * 300 + "3;4,5\n# note\n" * 300 + "x;6\n")
    table = read_table(tmp_path / "t")
    assert table.numbers("b").tolist() == [2] * 300 + [4.5] * 300 + [6]
    with pytest.raises(InputError, match="line 902: a is 'x'"):
        table.numbers("a")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_blocks_may_end_inside_a_character_or_a_line_end(encoding, tmp_path):
    text = "1 2\n" * 9 + "é°\n3 4\n" * 9
    (tmp_path / "t").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    for size in range(2, 12):
        seen = ""
        for line, block in text_blocks(tmp_path / "t", size):
            assert line == seen.count("\n") + 1
            seen += block
        assert seen == text


@settings(max_examples=150)
@given(
    rows=st.lists(st.tuples(*[st.floats(-90, 90)] * 5), min_size=1, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    header=st.sampled_from([None, "", "# ", "A title\n"]),
    exponent=st.sampled_from("eEdD"),
)
def test_round_trip(rows, marks, header, exponent, tmp_path_factory):
    separator, point = marks
    cells = [[repr(x).replace(".", point).replace("e", exponent) for x in row] for row in rows]
    lines = [] if header is None else [header + separator.join(NAMES)]
    path = tmp_path_factory.getbasetemp() / "round_trip"
    path.write_text("\n".join([*lines, *map(separator.join, cells), ""]))
    assert np.array_equal(values_in(path), rows)


@settings(max_examples=300)
@given(
    header=st.sampled_from([HEADER, ""]),
    at=st.integers(0, len(ROWS) - 1),
    character=st.sampled_from([*'x,;."- \t9\r', ""]),
)
def test_a_slip_of_the_keyboard_never_drops_a_row(header, at, character, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "slip"
    path.write_text(header + ROWS[:at] + character + ROWS[at + 1 :])
    try:
        values = values_in(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert values.shape == VALUES.shape
        assert np.count_nonzero(values != VALUES) <= 1
