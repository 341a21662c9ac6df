"""A sheet of an Excel workbook as the lines of a text table, so that one reader takes both."""

import os
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from distinv.errors import InputError
from distinv.io.atomic import PathLike
from distinv.io.reading import library_errors, split_name

_ROWS_AT_ONCE = 50_000
_GLANCE = 200  # rows, in which a sheet shows whether it is a table


def is_workbook(path: PathLike) -> bool:
    file = split_name(path)[0]
    if not (os.path.isfile(file) and zipfile.is_zipfile(file)):
        return False
    with library_errors(file), zipfile.ZipFile(file) as archive:
        return "xl/workbook.xml" in archive.namelist()


def sheet_blocks(path: PathLike) -> Iterator[tuple[int, str]]:
    """Like `text_blocks`, with a line for each row. `FILE:SHEET` names one of several sheets."""
    import openpyxl

    file, name = split_name(path)
    with library_errors(file), open(file, "rb") as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        rows = [list(map(_text, row)) for row in _rows(_sheet(book, path, name))]
    filled = sorted({index for row in rows for index, cell in enumerate(row) if cell})
    columns = range(filled[0], filled[-1] + 1) if filled else range(0)
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        lines = (
            "\t".join(row[index] if index < len(row) else "" for index in columns)
            for row in rows[first : first + _ROWS_AT_ONCE]
        )
        yield first + 1, "\n".join(lines) + "\n"


def _sheet(book: Any, path: PathLike, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is None:
        shown = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
        tables = [title for title in shown if _has_numbers(sheets[title])] or shown[:1]
        if len(tables) > 1:
            raise InputError(
                f"{path}: its sheets {', '.join(tables)} all hold numbers. Name one, as in "
                f"{path}:{tables[0]}, or save it in a workbook of its own."
            )
        name = tables[0]
    if name not in sheets:
        raise InputError(f"{path}: there is no such sheet. Give one of {', '.join(sheets)}.")
    return sheets[name]


def _rows(sheet: Any) -> Iterator[tuple[object, ...]]:
    sheet.reset_dimensions()  # some programs state too small a range, and rows would be lost
    return sheet.iter_rows(values_only=True)


def _has_numbers(sheet: Any) -> bool:
    cells = (cell for row in islice(_rows(sheet), _GLANCE) for cell in row)
    return any(isinstance(cell, int | float) for cell in cells)


def _text(cell: object) -> str:
    text = "" if cell is None else " ".join(str(cell).replace("\u2212", "-").split())
    return text.replace('"', "'")
