"""`--columns` and `--select`: using a table as it stands, whatever its names and its other rows."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.tables.table import Table
from distinv.watch import Watch

ColumnNames = str | Sequence[str] | Mapping[str, str | int]
Conditions = str | Sequence[str] | Mapping[str, object]

_CONDITION = re.compile(r"\s*([^<>=!]+?)\s*(<=|>=|!=|==?|<|>)\s*([^<>=]*?)\s*")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def parsed_names(columns: ColumnNames | None) -> list[str] | dict[str, str]:
    """The names of all columns in their order, or for some names the column that bears each."""
    if isinstance(columns, Mapping):
        return {name: str(column) for name, column in columns.items()}
    words = [
        word.strip() for word in (columns.split(",") if isinstance(columns, str) else columns or ())
    ]
    pairs = [[part.strip() for part in word.split("=", 1)] for word in words]
    if all(len(pair) == 1 for pair in pairs):
        return words
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise InputError(
            f"--columns {','.join(words)}: give a name for every column, as in "
            "-,lat1,lon1,lat2,lon2,time, or pairs, as in lat1=2,time=picked."
        )
    named = {pair[0]: pair[1] for pair in pairs}
    if len(named) < len(pairs):
        raise InputError(f"--columns {','.join(words)}: a name stands twice. Give each once.")
    return named


def name_columns(table: Table, names: list[str] | dict[str, str]) -> dict[str, int]:
    """Rename the columns, and return the one that each pair of `names` meant."""
    if isinstance(names, dict):
        chosen = {name: _column(table, [column], "--columns") for name, column in names.items()}
        table.used.clear()
        table.rename(chosen)
        return chosen
    if names and len(names) != table.width:
        raise InputError(
            f"--columns: {len(names)} names, but {table.path} has {table.width} columns. "
            "Give one for each, and - for those that are not needed."
        )
    # Passed over, a column must not be found by the name in its header.
    names = [f"column {k + 1}" if name in ("", "-", "_") else name for k, name in enumerate(names)]
    if len(set(names)) < len(names):
        raise InputError("--columns: a name stands twice. Give each once.")
    table.rename({name: index for index, name in enumerate(names)})
    return {}


def selected_rows(
    table: Table, select: Conditions | None, spellings: Callable[[str], Sequence[str]], watch: Watch
) -> tuple[Array, set[int]]:
    """Which rows meet all the conditions, and the columns that these look at."""
    chosen, columns = np.ones(len(table), bool), set()
    for name, relation, values in _conditions(select):
        text = f"--select {name}{relation}{','.join(values)}"
        index = _column(table, [name, *spellings(name)], text)
        columns.add(index)
        chosen &= _meeting(table, index, relation, values, text, watch)
        if not chosen.any():
            held = np.unique(table.cells(index)).tolist()
            raise InputError(
                f"{text}: no row of {table.path} is left. The column holds {', '.join(held[:12])}"
                f"{' and more' * (len(held) > 12)}."
            )
    if columns:
        watch.note(f"selected {chosen.sum():,} of {len(table):,} rows.")
    return chosen, columns


def _conditions(select: Conditions | None) -> list[tuple[str, str, list[str]]]:
    if isinstance(select, Mapping):
        return [
            (name, "=", [str(one) for one in np.ravel(np.array(values, object))])
            for name, values in select.items()
        ]
    found = []
    for text in [select] if isinstance(select, str) else select or ():
        if not (parts := _CONDITION.fullmatch(text)):
            raise InputError(
                f"--select {text}: is no condition. Give one such as period=50, phase=S,ScS or "
                "'snr>=5', and repeat the flag for more."
            )
        found.append((parts[1], parts[2], [word.strip() for word in parts[3].split(",")]))
    return found


def _column(table: Table, names: Sequence[str], flag: str) -> int:
    """By name, or else by number from 1."""
    if table.has(names[0]):
        return table.index(names[0])
    if table.has(*names):
        return table.index(*names)
    if names[0].isdecimal() and 1 <= int(names[0]) <= table.width:
        return int(names[0]) - 1
    listed = f"one of {', '.join(filter(None, table.names[:20]))}, or " if table.names else ""
    raise InputError(
        f"{flag}: {table.path} has no column {names[0]}. "
        f"Give {listed}a number from 1 to {table.width}."
    )


def _meeting(
    table: Table, index: int, relation: str, values: list[str], text: str, watch: Watch
) -> Array:
    numbers = [_number(value) for value in values]
    if relation in _ORDERS:
        if len(numbers) != 1 or np.isnan(numbers[0]):
            raise InputError(f"{text}: give one number after {relation}.")
        return _ORDERS[relation](table.scan(index), numbers[0])
    matches = [
        table.cells(index) == value
        if np.isnan(number)
        else np.isclose(table.scan(index), number, rtol=0 if number % 1 == 0 else 1e-6, atol=0)
        for value, number in zip(values, numbers, strict=True)
    ]
    equal = np.any(matches, axis=0)
    for value, found in zip(values, matches, strict=True):
        if not found.any() and (equal.any() or relation == "!="):
            watch.warn(f"{text}: no row has {value!r}.")
    return ~equal if relation == "!=" else equal


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
