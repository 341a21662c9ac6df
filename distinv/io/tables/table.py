"""The one reader of text tables: paths, cells and vectors, as people save them."""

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

    def __len__(self) -> int:
        return sum(map(len, self._blocks))

    def has(self, *spellings: str) -> bool:
        return bool(self._matches(spellings))

    def unit(self, *spellings: str) -> str | None:
        """What the header gives in brackets after the column's name."""
        return unit_of(self.names[self._index(spellings)])

    def numbers(
        self, *spellings: str, low: float | None = None, high: float | None = None
    ) -> Array:
        """A column of finite numbers, none below `low` or above `high`."""
        index = self._index(spellings)
        values = self.column(index)
        least, most = -np.inf if low is None else low, np.inf if high is None else high
        outside = (values < least) | (values > most)
        if outside.any():
            row = int(np.argmax(outside))
            limit = f"below {least:g}" if values[row] < least else f"above {most:g}"
            raise self.refusal(
                row,
                f"{self.names[index]} is {values[row]:.10g}, which is {limit}. "
                "Check the value, and the order of the columns.",
            )
        return values

    def column(self, index: int) -> Array:
        """The finite numbers of a column, by its place."""
        return np.concatenate([block.numbers(index) for block in self._blocks])

    def words(self, *spellings: str) -> Array:
        """A column of text, with no cell empty."""
        index = self._index(spellings)
        words = np.array([word.strip() for block in self._blocks for word in block.words(index)])
        if (words == "").any():
            row = int(np.argmax(words == ""))
            raise self.refusal(row, f"{self.names[index]} is empty. Fill it in, or remove the row.")
        return words

    def line_of(self, row: int) -> int:
        """The line of the file, from 1, that holds a row, from 0."""
        for block in self._blocks:
            if row < len(block):
                return block.line_of(row)
            row -= len(block)
        raise IndexError(row)

    def refusal(self, row: int, cause: str) -> InputError:
        """The error to raise about one row."""
        return InputError(f"{self.path}, line {self.line_of(row)}: {cause}")

    def _matches(self, spellings: tuple[str, ...]) -> list[int]:
        """The columns that bear the first of the spellings that any bears."""
        keys = [key_of(name) for name in self.names]
        wanted = next((key for key in map(key_of, spellings) if key in keys), None)
        return [index for index, key in enumerate(keys) if key == wanted]

    def _index(self, spellings: tuple[str, ...]) -> int:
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
        return matches[0]


def read_table(path: PathLike, headerless: Headerless | None = None) -> Table:
    """Read a table. `headerless` names the columns of a file with no header, by their count."""
    return Table(path, list(table_blocks(path, headerless)))
