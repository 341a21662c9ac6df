"""Columns in memory, such as a DataFrame's, read as a table in a file is."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.tables.table import Table


class Columns(Protocol):
    """A dict of arrays, or a pandas DataFrame."""

    def keys(self) -> Iterable[Any]: ...

    def __getitem__(self, name: Any, /) -> Any: ...


class ColumnTable(Table):
    def __init__(
        self,
        columns: Columns | Array,
        name: str = "table",
        place: Callable[[int], str] | None = None,
        broken: dict[int, tuple[str, str]] | None = None,
    ) -> None:
        keys = (
            columns.dtype.names or () if isinstance(columns, np.ndarray) else list(columns.keys())
        )
        self._columns = [np.ma.asarray(columns[key]) for key in keys]
        shapes = {column.shape for column in self._columns} - {()}
        if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape == (0,):
            raise InputError(f"{name}: give named columns, each with one value for each path.")
        self._columns = [np.ma.resize(column, shape) for column in self._columns]
        self.path, self.names, self.width = Path(name), tuple(map(str, keys)), len(keys)
        self.has_header, self.decimal_comma, self._given, self.used = True, False, {}, set()
        self._place, self._broken = place, broken or {}

    def __len__(self) -> int:
        return len(self._columns[0])

    def scan(self, index: int) -> Array:
        column = self._columns[index]
        if column.dtype.kind in "fiub":
            return np.ma.filled(column.astype(float), np.nan)
        return np.array([_number(cell) for cell in self.cells(index).tolist()])

    def cells(self, index: int) -> Array:
        words = np.char.strip(self._columns[index].data.astype(str))
        missing = np.isin(words, ("nan", "None", "<NA>", "NaT")) | self._columns[index].mask
        return np.where(missing, "", words)

    def why_no_number(self, row: int, index: int) -> str:
        cell = self._columns[index][row]
        return f"is {cell}, not a finite number. Correct it, or remove the row."

    def broken_rows(self) -> dict[int, tuple[str, str]]:
        return self._broken

    def place(self, row: int) -> str:
        return self._place(row) if self._place else f"{self.path}, row {row} (counting from 0)"


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
