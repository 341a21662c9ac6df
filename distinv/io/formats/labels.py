"""Labels, such as station codes: one to a line, columns of a table, or an array."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.atomic import PathLike
from distinv.io.formats import numpy_files
from distinv.io.formats.known import TEXT, format_of
from distinv.io.formats.stored import ReadOptions, as_vector
from distinv.io.reading import binary, head_of, library_errors, split_name, text_blocks
from distinv.io.tables.table_layout import COMMENT, NUMBER, is_row, key_of, split
from distinv.io.tables.workbook import is_workbook, sheet_blocks

_TITLE_LINES = 20
_WHOLE = re.compile(r"-?\d+\.\d*([eE]\+?\d{1,2})?")


def read_labels(path: PathLike, name: str, count: int | None = None) -> Array:
    """Text of shape (count, columns), with "" for none. `FILE:A,B` chooses columns.

    Without a choice, a table gives its only column, or the one that is headed `name`.
    """
    file, choice = split_name(path)
    is_text = format_of(file) is TEXT
    labels = _from_text(file, choice, name) if is_text else _from_array(file, choice, count)
    if count is not None and len(labels) != count:
        header = f" The first, {str(labels[0, 0])!r}, may belong to a header."
        raise InputError(
            f"{file}: has {len(labels)} {name} labels, but there are {count} data. Give one for "
            f"each, and nan for a datum in no group.{header if len(labels) == count + 1 else ''}"
        )
    found, numbers = np.unique(labels, return_inverse=True)
    return np.array([_plain(label) for label in found.tolist()])[numbers].reshape(labels.shape)


def _plain(label: str) -> str:
    """Programs write the number 7 as 7.0 or 7.000e+00, and no value as nan."""
    label = unicodedata.normalize("NFKC", label)  # é has two spellings that look alike
    if _WHOLE.fullmatch(label) and float(label).is_integer() and abs(float(label)) < 2**53:
        return str(int(float(label)))
    return "" if label in ("nan", "NaN", "#N/A") else label


def _from_array(path: Path, choice: str | None, count: int | None) -> Array:
    if numpy_files.is_npy(path, head_of(path)) and choice is None:
        with binary(path) as stream, library_errors(path):
            values = np.load(stream, allow_pickle=False)
        if values.ndim not in (1, 2) or values.size == 0:
            raise InputError(f"{path}: has the shape {values.shape}. Give a list of labels.")
        return values.astype(str).reshape(len(values), -1)
    known = format_of(path)
    requests = [ReadOptions(name, rows=count) for name in (choice or "").split(",") if name]
    columns = [
        known.vector(path, one) if known.vector else as_vector(known.matrix(path, one))
        for one in requests or [ReadOptions(rows=count)]
    ]
    if len({len(column) for column in columns}) > 1:
        raise InputError(f"{path}: {choice} differ in length. Give a label for each datum in both.")
    return np.column_stack(columns).astype(str)


def _from_text(path: Path, choice: str | None, name: str) -> Array:
    lines = {
        number: line
        for first, text in (sheet_blocks if is_workbook(path) else text_blocks)(path)
        for number, line in enumerate(text.split("\n"), first)
        if line.strip(" \t,;")
    }
    content = [line for line in lines.values() if is_row(line)]
    if not content:
        raise InputError(f"{path}: holds no labels. Check that it is the right file, and whole.")
    last = [re.sub('"[^"]*"', "", line).strip(" ") for line in content[len(content) // 2 :][-20:]]
    separator = next((mark for mark in "\t;|," if all(mark in line for line in last)), None)
    wanted = choice.split(",") if choice else [name]
    start, columns = _header(lines, separator, wanted)
    rows = {n: split(line, separator) for n, line in lines.items() if n > start and is_row(line)}
    if not rows:
        raise InputError(
            f"{path}, line {start}: no labels follow it. Check that the file is whole."
        )
    width = len(split(lines[start].lstrip("#%! "), separator) if start else rows[max(rows)])
    if separator is None and (width == 1 or not (start or _is_table(rows))):
        rows, width = {n: [" ".join(cells)] for n, cells in rows.items()}, 1  # names with blanks
    if not columns:
        columns = _by_number(path, wanted if choice or width > 1 else ["1"], width)
        first, *others = rows
        if others and not any(map(NUMBER.fullmatch, rows[first])) and width > 1:
            rows = {n: rows[n] for n in others} if _holds_numbers(rows[others[0]]) else rows
    for number, cells in rows.items():
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{path}, line {number}: has {len(cells)} values where {width} are expected. "
                "Put quotation marks around a label with blanks, and write nan for none."
            )
    return np.array([[cells[column] for column in columns] for cells in rows.values()], str)


def _is_table(rows: dict[int, list[str]]) -> bool:
    return all(len(cells) > 1 for cells in rows.values())


def _holds_numbers(cells: list[str]) -> bool:
    return any(map(NUMBER.fullmatch, cells))


def _header(
    lines: dict[int, str], separator: str | None, wanted: list[str]
) -> tuple[int, list[int]]:
    """The line that names all of the `wanted` columns, perhaps as a comment, and their places."""
    if not any(name.isdigit() for name in wanted):
        for number, line in list(lines.items())[:_TITLE_LINES]:
            text = line.lstrip("#%! ") if COMMENT.match(line.lstrip()) else line
            keys = [key_of(cell) for cell in split(text, separator)]
            usual = len(split(lines[max(lines)], separator))
            if {*map(key_of, wanted)} <= {*keys} and len(keys) in (1, usual, usual - 1):
                return number, [keys.index(key_of(name)) for name in wanted]
    return 0, []


def _by_number(path: Path, wanted: list[str], width: int) -> list[int]:
    for name in wanted:
        if not (name.isdecimal() and 1 <= int(name) <= width):
            raise InputError(
                f"{path}: none of its {width} column(s) is {name}. Choose by name or by number "
                f"from 1, as {path}:COLUMN, or as {path}:COLUMN,COLUMN for a path's two ends."
            )
    return [int(name) - 1 for name in wanted]
