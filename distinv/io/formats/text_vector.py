"""Vectors in plain text: a value to a line, one line of values, or a column of a table."""

from pathlib import Path

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.formats.stored import ReadOptions
from distinv.io.tables.table import Table, read_table
from distinv.io.tables.table_layout import counts_rows, key_of

DATA = ("data", "d", "datum", "rhs", "b", "dobs", "observed", "delay", "residual")
SIGMA = (
    "sigma",
    "σ",
    "std",
    "dstd",
    "stddev",
    "stdev",
    "sd",
    "sig",
    "error",
    "errors",
    "err",
    "uncertainty",
)
VOLUMES = ("volume", "volumes", "v", "vol", "area")
_LABELS = ("", "index", "i", "n", "no", "id", "row", "cell")


def vector(path: Path, request: ReadOptions) -> Array:
    return _chosen(read_table(path, {1: ("the value",)}), request)[0]


def data_and_errors(path: Path, request: ReadOptions) -> tuple[Array, Array | None]:
    """The data, and their errors where a column is named for them or each line is `d σ`."""
    table = read_table(path, {1: ("the value",), 2: ("data", "sigma")})
    data, is_column = _chosen(table, request)
    if table.width == 1 and table.decimal_comma and not table.has_header:
        _refuse_integer_pairs(table, data)
    if not is_column or table.width == 1 or not table.has(*SIGMA):
        return data, None
    if not table.has_header and request.name is not None:
        return data, None
    if not table.has_header and counts_rows(data):
        raise table.refusal(
            0,
            "the first column counts the rows, so this is not `datum error`. "
            f"Choose the data with --data-variable 2, or as {path}:2.",
        )
    if not table.has_header:
        request.watch.note(f"{path}: taking the second column as the data errors")
    return data, _above_zero(table, table.numbers(*SIGMA), "error")


def _chosen(table: Table, request: ReadOptions) -> tuple[Array, bool]:
    """The vector, and whether it is a column."""
    name = request.name
    if name is not None and name in map(str, range(1, table.width + 1)) and not table.has(name):
        values = table.column(int(name) - 1)
    elif name is not None:
        values = table.numbers(name)
    elif len(table) == 1 and not table.has_header and request.rows != 1:
        return np.concatenate([table.column(k) for k in range(table.width)]), False
    else:
        values = _evident_column(table, request)
    if request.spellings in (SIGMA, VOLUMES):
        _above_zero(table, values, "error" if request.spellings == SIGMA else "volume")
    return values, True


def _evident_column(table: Table, request: ReadOptions) -> Array:
    if table.width == 1:
        return table.column(0)
    usual = [name for name in request.spellings if table.has(name)]
    if len(usual) == 1:
        return table.numbers(*usual)
    if table.has_header and not usual:
        passed_over = (*_LABELS, *(SIGMA if request.spellings == DATA else ()))
        others = [k for k, name in enumerate(table.names) if key_of(name) not in passed_over]
        if len(others) == 1 and others[0] < table.width:
            return table.column(others[0])
        if table.has("value"):
            return table.numbers("value")
    columns = ", ".join(table.names[:12]) if table.has_header else "with no names"
    flag = "--data-variable COLUMN, or " if request.spellings == DATA else ""
    raise InputError(
        f"{table.path}, line {table.line_of(0)}: has {table.width} columns ({columns}) where one "
        f"is needed. Choose by name or number with {flag}{table.path}:COLUMN."
    )


def _refuse_integer_pairs(table: Table, values: Array) -> None:
    """Lines such as 3,1 were read as decimals, but may be `index,datum` or `datum,error`."""
    fractions, wholes = np.modf(values)
    fractions = np.abs(fractions)
    one_error = len(values) > 4 and np.ptp(fractions) < 1e-9 < min(fractions[0], np.ptp(wholes))
    if one_error or counts_rows(wholes):
        raise table.refusal(
            0,
            "its comma could be a decimal mark or a separator. "
            "Add a header: `d`, `d,sigma` or `index,d`.",
        )


def _above_zero(table: Table, values: Array, what: str) -> Array:
    if (values <= 0).any():
        row = int(np.argmax(values <= 0))
        raise table.refusal(row, f"the {what} is {values[row]:g}. Every {what} must be above zero.")
    return values
