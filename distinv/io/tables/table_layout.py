"""Working out how a text table is laid out: separator, decimal mark, title, header and units."""

import csv
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.atomic import PathLike

Headerless = Mapping[int, Sequence[str]]

NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?|\d?\.\d+[+-]\d{3})", re.ASCII)
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]{3,6}[!?])|%|!|//")
_BAD_VALUE = re.compile(r"[+-]?(nan|inf(inity)?)|#?n/?a|null|none|#\w\S*[!?]|[*?-]+", re.IGNORECASE)
_SPOILT_NUMBER = re.compile(r"\(?[+-]?\.?\d[\d.,eEdDij+\-*_)]*")
_COORDINATE = re.compile(
    r".*(lat|lon)(itude|g|gitude)?(\d|min|max)?|(ev|st)l[ao]|[xyz](\d|min|max)?"
)
_UNIT = re.compile(r"[\[(].*[\])]|deg\w*|°\w?|%|-?|(k?m|m?s|sec)(/(k?m|s|sec))?", re.IGNORECASE)
_BRACKETS = re.compile(r"\s*[\[(\uff08]([^\])\uff09]*)[\])\uff09]\s*$")
_WORD = re.compile(r'"[^"]*"|\S+')
_SEPARATORS = ("\t", ";", "|", ",", None)
_SAMPLE = 200


@dataclass(frozen=True)
class Layout:
    separator: str | None
    """None for runs of blanks."""
    decimal_comma: bool
    width: int
    filled: int
    """`width`, less the empty column after a separator that ends every row."""
    first_line: int
    """Where the rows begin."""
    names: tuple[str, ...] = ()
    """With any units in brackets. Empty if the columns have no names."""
    has_header: bool = False


def key_of(name: str) -> str:
    """A column's name without its case, spacing, punctuation and unit."""
    return re.sub(r"[\s_.\-]", "", _BRACKETS.sub("", name)).casefold()


def unit_of(name: str) -> str | None:
    found = _BRACKETS.search(name)
    return found[1].strip() or None if found else None


def counts_rows(column: Array) -> bool:
    """Whether a column is an index, from 0 or from 1."""
    return len(column) > 2 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def is_row(line: str, separator: str | None = None) -> bool:
    """Whether a line is neither empty nor a comment."""
    line = line.lstrip()
    if line == '""':  # how an empty cell is saved in a table of one column
        return True
    return bool(line.strip(f' \t"{separator or ""}')) and not COMMENT.match(line.lstrip('"'))


def split(line: str, separator: str | None) -> list[str]:
    """The cells of a line, without a comment at its end."""
    if "#" in line or "!" in line or "%" in line:
        remark = re.search(r"(?<=[\d.])\s+(?=[#!%]\s*\w)|(?<=\d)(?=# )", line)
        if (
            remark
            and COMMENT.match(line, remark.end())
            and line.count('"', 0, remark.end()) % 2 == 0
        ):
            line = line[: remark.start()]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    if separator is None:
        return [word.strip('"').strip() for word in _WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def find_layout(path: PathLike, text: str, first_line: int, headerless: Headerless) -> Layout:
    """The layout of a table that begins with `text`."""
    lines = _leading_lines(text, first_line)
    content = {number: line for number, line in lines.items() if is_row(line, ",;")}
    if not content:
        raise InputError(f"{path}: holds no rows. Check that it is the right file, and whole.")
    separator = _separator(list(content.values()), headerless)
    rows = {number: split(line, separator) for number, line in content.items()}
    values = {number: cells for number, cells in rows.items() if _holds_values(cells)}
    if not values:
        raise InputError(
            f"{path}, line {max(rows)}: no row of numbers up to here. Give a table with columns "
            "separated by commas, semicolons, tabs or spaces."
        )
    width = Counter(map(len, values.values())).most_common(1)[0][0]
    first = _first_row(rows, values, width)
    if width == 1:  # no header begins with a digit, and Fortran writes an overflow as stars
        spoilt = (
            n for n, cells in rows.items() if re.fullmatch(r"[-+.]?\d\S*|\*+", " ".join(cells))
        )
        first = min(first, next(spoilt, first))
    marks = [cell for cells in values.values() for cell in cells if NUMBER.fullmatch(cell)]
    commas, points = (sum(mark in cell for cell in marks) for mark in ",.")
    if commas == points == 0 and separator != ",":  # whole numbers so far: look further down
        commas, points = (len(re.findall(rf"\d{mark}\d", text)) for mark in (",", r"\."))
    above = {number: line for number, line in lines.items() if number < first and line.strip()}
    filled = width - all(cells[-1] == "" for cells in values.values())
    counters = [cells[0] for number, cells in values.items() if number >= first]
    is_indexed = all(map(str.isdecimal, counters)) and counts_rows(np.array(counters, float))
    try:
        names, first = _header(path, above, first, separator, (filled, width), headerless)
    except InputError:
        if not is_indexed:
            raise
        # R writes no name over its row numbers.
        names, first = _header(path, above, first, separator, (filled - 1, width - 1), {})
        if not names:
            raise
        names.insert(0, "")
    filled = width if len(names) == width and names[-1] else filled
    given = names or headerless.get(filled, ())
    return Layout(separator, commas > points, width, filled, first, tuple(given), bool(names))


def _leading_lines(text: str, first_line: int) -> dict[int, str]:
    lines, start, rows = {}, 0, 0
    while rows < _SAMPLE and (end := text.find("\n", start)) >= 0 and (rows < 5 or end < 1 << 20):
        lines[first_line] = text[start:end]
        rows += is_row(lines[first_line], ",;")
        start, first_line = end + 1, first_line + 1
    return lines


def _is_value(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in (NUMBER, _BAD_VALUE, _SPOILT_NUMBER))


def _holds_values(cells: list[str]) -> bool:
    return any(_is_value(cell) and cell.strip("*-") for cell in cells)


def _first_row(rows: dict[int, list[str]], values: dict[int, list[str]], width: int) -> int:
    """The first line that looks like the rows below it. A title may hold a number or two."""
    counts = sorted(sum(map(_is_value, cells)) for cells in values.values() if len(cells) == width)
    usual = counts[len(counts) // 2]
    for number, cells in values.items():
        count, words = sum(map(_is_value, cells)), sum(map(bool, cells))
        alike = 2 * count >= usual and words - count <= width - usual + 1
        if count == words or (alike and (len(cells) == width or count > 1)):
            return number
    return max(rows)


def _separator(lines: list[str], headerless: Headerless) -> str | None:
    """The separator that leaves the most text in cells that are whole numbers."""
    body = lines[len(lines) // 2 :][-20:]
    if all(NUMBER.fullmatch(line.strip().strip('"')) for line in body):
        # 1,5 is one number or two. A header, or the columns expected, settle it.
        header = [line for line in lines if not _holds_values(split(line, ","))][-1:]
        paired = all("," in line and '"' not in line for line in body)
        two = "," in header[0] if header else 1 not in headerless
        return "," if paired and two else None

    def score(separator: str | None) -> int:
        if separator and 2 * sum(separator in line for line in body) < len(body):
            return -1
        cells = (cell for line in body for cell in split(line[:4096], separator))
        return sum(sum(map(str.isdigit, cell)) for cell in cells if NUMBER.fullmatch(cell))

    scores = {separator: score(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if best is None:  # numbers inside a column of free text count for blanks alone
        marked = max(_SEPARATORS[:-1], key=scores.__getitem__)
        if scores[marked] > 0.7 * scores[None] and marked != ",":
            best = marked
    if best == "\t":  # tabs that only line columns up come in unequal numbers
        rows = [line for line in lines if sum(map(_is_value, line.split())) > 1]
        tabs, words = ({len(line.split(mark)) for line in rows} for mark in ("\t", None))
        return None if len(tabs) > 1 and len(words) == 1 else best
    return best


def _header(
    path: PathLike,
    above: dict[int, str],
    first: int,
    separator: str | None,
    widths: tuple[int, int],
    headerless: Headerless,
) -> tuple[list[str], int]:
    """The names among the lines `above` the rows, and the line where the rows then begin."""
    plain = {n: _names(line, separator, widths) for n, line in above.items() if is_row(line, ",;")}
    remarks = {
        n: _names(
            re.sub(r"^[\s#%!/]+((columns?|fields)\s*:)?", "", line, flags=re.I), separator, widths
        )
        for n, line in above.items()
        if n not in plain
    }
    known = {key_of(name) for names in headerless.values() for name in names}

    def familiar(names: list[str]) -> int:
        return sum(key in known or bool(_COORDINATE.fullmatch(key)) for key in map(key_of, names))

    def fitness(number: int) -> tuple[int, ...]:
        names = candidates[number]
        return familiar(names), not all(map(_UNIT.fullmatch, names)), len(set(names) - {""}), number

    candidates = {n: names for n, names in plain.items() if len(names) in widths}
    # A title or a comment may have as many words as there are columns, by chance.
    by_chance = widths[0] in headerless
    candidates = {
        n: names
        for n, names in candidates.items()
        if not by_chance or any(names[1:]) or widths[0] == 1
    }
    if not any(map(familiar, candidates.values())):
        candidates |= {
            n: names
            for n, names in remarks.items()
            if len(names) in widths
            and not any(map(NUMBER.fullmatch, names))
            and (familiar(names) >= min(2, widths[0] - 1 or 1) or not (by_chance or candidates))
        }
    if not candidates:
        for number, names in {**remarks, **plain}.items():
            if familiar(names) >= max(2, len(names) / 2):
                raise InputError(
                    f"{path}, line {number}: names {len(names)} columns, but the rows have "
                    f"{widths[0]}. Give each column one name, and separate them as in the rows."
                )
        return [], first
    number = max(candidates, key=fitness)
    names = candidates[number]
    below = [n for n in plain if n > number] if number in plain else []
    if below and len(plain[below[0]]) == len(names) and all(map(_UNIT.fullmatch, plain[below[0]])):
        units = [unit.strip("[]()-") for unit in plain[below.pop(0)]]
        for column, (name, unit) in enumerate(zip(names, units, strict=True)):
            if unit and unit_of(name) not in (None, unit):
                raise InputError(
                    f"{path}, line {number}: {name} has the unit {unit} below it. Give one unit."
                )
            names[column] = f"{name} ({unit})" if unit and not unit_of(name) else name
    # Whatever else stands between the header and the numbers is a row, to be refused as one.
    below = [n for n in below if above[n].strip(" \t-=+|")]
    return names, min(below, default=first)


def _names(line: str, separator: str | None, widths: tuple[int, int]) -> list[str]:
    """The line as names, split in whichever way gives one for each column."""
    words: list[str] = []
    for word in split(line, None):
        if words and (word[:1] in ("(", "[") or re.search(r"[\[(][^\])]*$", words[-1])):
            words[-1] += f" {word}"
        else:
            words.append(word)
    ways = [split(line, separator) if separator else words, words]
    if separator is None:
        ways += [re.split(r"\s{2,}|\t", line.strip()), split(line, ",")]
    fitting = (names for names in ways if len(names) in widths)
    return [name.strip("'") for name in next(fitting, ways[0])]
