"""Harwell-Boeing and Rutherford-Boeing files, with their right-hand sides.

SciPy reads only square unsymmetric matrices with no right-hand side.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.formats.stored import (
    ReadOptions,
    StoredMatrix,
    as_vector,
    check_shape,
    chosen_number,
    complex_values,
    in_memory,
    refuse_name,
)
from distinv.io.reading import damaged, text_blocks, text_of
from distinv.io.tables.table_block import fortran_number
from distinv.io.tables.table_layout import NUMBER

_TYPE = re.compile(r"([rcpiq])([suhzr])([ae]) +(\d{1,18}) +(\d{1,18}) +(\d{1,18})", re.I | re.ASCII)
_FORMAT = re.compile(
    r"\((?:(-?\d)P,?)?(\d{0,3})\(?(?:(-?\d)P,?)?(?:I|ES?|D|F|G)([1-9]\d?)(?:\.(\d\d?))?(?:E\d)?\)+",
    re.ASCII,
)
_MIRROR = {"S": 1, "H": 1, "Z": -1}


def recognises(path: Path, head: bytes) -> bool:
    lines = text_of(head).splitlines()
    return len(lines) > 3 and bool(_TYPE.match(lines[2])) and lines[3].lstrip().startswith("(")


def matrix(path: Path, request: ReadOptions) -> StoredMatrix:
    refuse_name(path, request)
    return in_memory(path, _Cards(path).matrix())


def vector(path: Path, request: ReadOptions) -> Array:
    cards = _Cards(path)
    if not cards.sides:
        raise InputError(f"{path}: holds no right-hand side. Give the data as a second file.")
    chosen = chosen_number(path, request, cards.sides, "right-hand sides")
    cards.matrix()
    return as_vector(in_memory(path, cards.right_hand_sides()[:, [chosen]]))


class _Cards:
    """The file's lines, read once from the top."""

    def __init__(self, path: Path) -> None:
        self._path, self._line = path, 0
        self._lines = (line for _, text in text_blocks(path) for line in text.split("\n")[:-1])
        _, counts, kind, formats = (self._next() for _ in range(4))
        found = _TYPE.match(kind.upper())
        if found is None or len(counts.split()) not in (4, 5):
            raise damaged(path, "lines 2 and 3 are no Harwell-Boeing header")
        self._field, self._symmetry, storage = found.groups()[:3]
        self._rows, self._columns, self._entries = map(int, found.groups()[3:])
        if self._field == "C":
            raise complex_values(path, ", line 3")
        if storage == "E":
            raise InputError(
                f"{path}, line 3: is an elemental matrix ({kind[:3]}), a list of finite elements. "
                "Assemble it, and give the assembled matrix."
            )
        check_shape(path, (self._rows, self._columns), self._entries)
        self._formats = re.findall(r"\((?:[^()]|\([^()]*\))*\)", formats.upper().replace(" ", ""))
        self._side_kind, self.sides, self._side_entries = "F", 0, 0
        if [*counts.split(), "0"][4].strip("0"):
            sides = re.match(r"([FM])\D{2,}(\d{1,9})\s*(\d{0,18})", self._next().upper(), re.ASCII)
            if sides is None:
                raise damaged(path, "line 5 does not describe right-hand sides")
            self._side_kind, self.sides = sides[1], int(sides[2])
            self._side_entries = int(sides[3] or 0)

    def matrix(self) -> sparse.csc_array:
        stored = self._sparse(self._columns, self._entries, None if self._field in "PQ" else 2)
        if self._symmetry not in _MIRROR:
            return stored
        lower, upper = sparse.tril(stored, -1), sparse.triu(stored, 1)
        if self._rows != self._columns or (lower.nnz and upper.nnz):
            raise damaged(self._path, "it is called symmetric, but is not one triangle of a square")
        return stored + _MIRROR[self._symmetry] * (lower + upper).T

    def right_hand_sides(self) -> Array | sparse.csc_array:
        if self._side_kind == "M":
            return self._sparse(self.sides, self._side_entries, 3)
        return self._numbers(self._rows * self.sides, 3).reshape(self.sides, self._rows).T

    def _sparse(self, columns: int, entries: int, value_format: int | None) -> sparse.csc_array:
        starts = self._indices(columns + 1, 0, entries + 1, "column pointer")
        if starts[0] != 0 or starts[-1] != entries or (np.diff(starts) < 0).any():
            raise damaged(
                self._path, f"the column pointers up to line {self._line} are in disorder"
            )
        rows = self._indices(entries, 1, self._rows, "row index")
        values = np.ones(entries) if value_format is None else self._numbers(entries, value_format)
        return sparse.csc_array((values, rows, starts), (self._rows, columns))

    def _indices(self, count: int, which: int, most: int, what: str) -> Array:
        first = self._line + 1
        values = self._numbers(count, which)
        wrong = (values < 1) | (values > most) | (values != np.floor(values))
        if wrong.any():
            at = int(np.argmax(wrong))
            raise InputError(
                f"{self._path}, line {first + at // self._format(which)[0]}: a {what} is "
                f"{values[at]:.15g}, out of the range 1 to {most}. Write the file again."
            )
        return values.astype(np.int64) - 1

    def _format(self, which: int) -> tuple[int, int, int, int]:
        """Fields to a line, their width, their decimals, and the scale factor."""
        text = self._formats[which] if which < len(self._formats) else "(nothing)"
        found = _FORMAT.fullmatch(text)
        if found is None:
            raise InputError(
                f"{self._path}, line 4: the format {text} is not understood. "
                "Use one such as (16I5) or (1P,5D16.9)."
            )
        scale, repeat, inner_scale, width, decimals = (int(part or 0) for part in found.groups())
        return repeat or 1, width, 0 if "I" in text else decimals, scale or inner_scale

    def _numbers(self, count: int, which: int) -> Array:
        return np.fromiter(self._fields(count, *self._format(which)), np.float64)

    def _fields(
        self, count: int, repeat: int, width: int, decimals: int, scale: int
    ) -> Iterator[float]:
        while count:
            line, here = self._next(), min(repeat, count)
            count -= here
            cells = line.split()
            # Some writers ignore their own widths, and full fields may touch.
            if len(cells) != here or not all(map(NUMBER.fullmatch, cells)):
                cells = [line[k * width : (k + 1) * width] for k in range(here)]
                cells = [cell.replace(" ", "") * (len(cell) == width) for cell in cells]
            for cell in cells:
                if "," in cell or not NUMBER.fullmatch(cell):
                    raise damaged(self._path, f"line {self._line} has {cell!r} for a number")
                # Fortran implies a point that is not written, and scales only without an exponent.
                shift = decimals * ("." not in cell) + scale * bool(re.fullmatch(r".?[\d.]*", cell))
                yield fortran_number(cell) / 10.0**shift

    def _next(self) -> str:
        line = next(self._lines, None)
        if line is None:
            raise damaged(self._path, f"it ends at line {self._line}, before all its numbers")
        self._line += 1
        return line
