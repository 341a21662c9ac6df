"""The one reader of tables: paths, cells and vectors, as people save them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.atomic import PathLike
from distinv.io.tables.table_block import TableBlock, table_blocks
from distinv.io.tables.table_layout import Headerless, key_of, unit_of


class Table:
    """Columns by name. Names match whatever their case, spaces, `_`, `-` and unit in brackets.

    Only the columns asked for are checked, so the others may hold anything.
    """

    def __init__(self, path: PathLike, blocks: list[TableBlock]) -> None:
        self.path, self._blocks = Path(path), blocks
        layout = blocks[0].layout
        self.names, self.width, self.has_header = layout.names, layout.filled, layout.has_header
        self.decimal_comma = layout.decimal_comma
        self._given: dict[str, int] = {}
        self.used: set[int] = set()
        """The columns that were looked up by name."""

    def __len__(self) -> int:
        return sum(map(len, self._blocks))

    def has(self, *spellings: str) -> bool:
        return bool(self._matches(spellings))

    def rename(self, columns: Mapping[str, int]) -> None:
        """Give columns these names. They keep their units, and come before any of like meaning."""
        names = [*self.names, *[""] * (self.width - len(self.names))]
        for name, index in columns.items():
            unit = None if unit_of(name) else unit_of(names[index])
            names[index], self._given[key_of(name)] = f"{name} ({unit})" if unit else name, index
        self.names = tuple(names)

    def was_renamed(self, *spellings: str) -> bool:
        return any(key_of(name) in self._given for name in spellings)

    def unit(self, *spellings: str) -> str | None:
        """What the header gives in brackets after the column's name."""
        return unit_of(self.names[self.index(*spellings)])

    def numbers(
        self, *spellings: str, low: float | None = None, high: float | None = None
    ) -> Array:
        """A column of finite numbers, none below `low` or above `high`."""
        index = self.index(*spellings)
        values = self.column(index)
        if (outside := outside_of(values, low, high)).any():
            row = int(np.argmax(outside))
            raise self.refusal(row, why_outside(self.names[index], values[row], low, high))
        return values

    def column(self, index: int) -> Array:
        """The finite numbers of a column, by its place."""
        return np.concatenate([block.numbers(index) for block in self._blocks])

    def words(self, *spellings: str) -> Array:
        """A column of text, with no cell empty."""
        index = self.index(*spellings)
        words = np.array([word.strip() for block in self._blocks for word in block.words(index)])
        if (words == "").any():
            row = int(np.argmax(words == ""))
            raise self.refusal(row, f"{self.names[index]} is empty. Fill it in, or remove the row.")
        return words

    def scan(self, index: int) -> Array:
        """A column as numbers, unchecked: NaN stands for whatever is none."""
        return np.concatenate([block.scan(index) for block in self._blocks])

    def cells(self, index: int) -> Array:
        """A column as text, unchecked."""
        return np.array([word.strip() for block in self._blocks for word in block.cells(index)])

    def why_no_number(self, row: int, index: int) -> str:
        block, row = self._block_of(row)
        return block.why_no_number(row, index)

    def broken_rows(self) -> dict[int, tuple[str, str]]:
        """The rows of no use at all, each with a reason for a tally and a cause for a message."""
        firsts = np.cumsum([0, *map(len, self._blocks)]).tolist()
        return {
            first + row: ("has too few or too many values", cause)
            for first, block in zip(firsts, self._blocks, strict=False)
            for row, cause in block.ragged().items()
        }

    def line_of(self, row: int) -> int:
        """The line of the file, from 1, that holds a row, from 0."""
        block, row = self._block_of(row)
        return block.line_of(row)

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.line_of(row)}"

    def refusal(self, row: int, cause: str) -> InputError:
        """The error to raise about one row."""
        return InputError(f"{self.place(row)}: {cause}")

    def _block_of(self, row: int) -> tuple[TableBlock, int]:
        for block in self._blocks:
            if row < len(block):
                return block, row
            row -= len(block)
        raise IndexError(row)

    def _matches(self, spellings: tuple[str, ...]) -> list[int]:
        """The columns that bear the first of the spellings that any bears."""
        if given := [self._given[key] for key in map(key_of, spellings) if key in self._given]:
            return given[:1]
        keys = [key_of(name) for name in self.names]
        wanted = next((key for key in map(key_of, spellings) if key in keys), None)
        return [index for index, key in enumerate(keys) if key == wanted]

    def index(self, *spellings: str) -> int:
        matches = self._matches(spellings)
        if len(matches) > 1:
            raise InputError(
                f"{self.path}: columns {matches[0] + 1} and {matches[1] + 1} are both named "
                f"{self.names[matches[0]]}. Rename one."
            )
        if not matches:
            found = (
                f"its columns are {', '.join(self.names[:20])}"
                if self.has_header
                else f"it has {self.width} column(s) and no header"
            )
            raise InputError(
                f"{self.path}: no column named {' or '.join(spellings[:3])}; {found}. "
                "Name the columns in a line above the rows."
            )
        self.used.add(matches[0])
        return matches[0]


def outside_of(values: Array, low: float | None, high: float | None) -> Array:
    return (values < (-np.inf if low is None else low)) | (
        values > (np.inf if high is None else high)
    )


def why_outside(name: str, value: float, low: float | None, high: float | None) -> str:
    limit = f"below {low:g}" if low is not None and value < low else f"above {high:g}"
    return (
        f"{name} is {value:.10g}, which is {limit}. Check the value, and the order of the columns."
    )


def read_table(path: PathLike, headerless: Headerless | None = None) -> Table:
    """Read a table. `headerless` names the columns of a file with no header, by their count."""
    return Table(path, list(table_blocks(path, headerless)))
