"""Matrix Market: coordinate or array; real, integer or pattern; general, symmetric or skew.

SciPy's reader holds the whole file in memory and stops silently at the D of 1.5D+03.
"""

from pathlib import Path

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.formats.stored import (
    ReadOptions,
    StoredMatrix,
    check_shape,
    complex_values,
    refuse_name,
)
from distinv.io.formats.text_matrix import check_count, checked_indices
from distinv.io.formats.triplet_sort import TripletSort
from distinv.io.reading import head_of, leading_rows, text_of
from distinv.io.tables.table_block import TableBlock, table_blocks

_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")


def recognises(path: Path, head: bytes) -> bool:
    return text_of(head).lstrip().lower().startswith(("%%matrixmarket", "%matrixmarket"))


def matrix(path: Path, request: ReadOptions) -> StoredMatrix:
    refuse_name(path, request)
    is_vector, is_array, field, mirror = _banner(path)
    line, shape, declared = _sizes(path, is_vector, is_array, mirror)
    width = 1 if is_array else 3 - is_vector - (field == "pattern")
    entries, count = TripletSort(path, request), 0
    triangles: set[float] = set()
    for block in table_blocks(path, first_line=line + 1, width=width):
        values = np.ones(len(block)) if field == "pattern" else block.numbers(width - 1)
        if count + len(block) > declared:
            raise block.refusal(
                declared - count, f"is beyond the {declared} entries declared. Correct the count."
            )
        if is_array:
            rows, columns = _array_places(count + np.arange(len(block)), shape[0], mirror)
        else:
            rows = checked_indices(block, 0, 1, shape[0], "row")
            columns = (
                np.ones_like(rows)
                if is_vector
                else checked_indices(block, 1, 1, shape[1], "column")
            )
        count += len(block)
        entries.add(rows, columns, values)
        if mirror:
            _check_triangle(block, np.sign(rows - columns), values, mirror, triangles)
            off = rows != columns
            entries.add(columns[off], rows[off], mirror * values[off])
    check_count(path, line, declared, count)
    return entries.matrix(shape, base=1)


def _banner(path: Path) -> tuple[bool, bool, str, int]:
    words = text_of(head_of(path)).lstrip().splitlines()[0].lower().split()[1:]
    if "complex" in words:
        raise complex_values(path, ", line 1")
    kind, form, field, symmetry = [*words, "general", "", "", ""][:4]
    known = kind in ("matrix", "vector") and form in ("coordinate", "array") and field in _FIELDS
    if not known or symmetry not in _MIRROR or (form, field) == ("array", "pattern"):
        raise InputError(
            f"{path}, line 1: {' '.join(words)[:80]!r} is no kind of Matrix Market file. "
            "Write, for instance, `%%MatrixMarket matrix coordinate real general`."
        )
    return kind == "vector", form == "array", field, _MIRROR[symmetry]


def _sizes(
    path: Path, is_vector: bool, is_array: bool, mirror: int
) -> tuple[int, tuple[int, int], int]:
    """The line that gives the size, the shape, and how many entries follow."""
    line, text = [*leading_rows(path, 1), (2, "")][0]
    words = text.split()
    wanted = ["rows", *["columns"] * (not is_vector), *["entries"] * (not is_array)]
    if len(words) != len(wanted) or not all(
        w.isascii() and w.isdigit() and len(w) < 30 for w in words
    ):
        raise InputError(f"{path}, line {line}: is not a size. Give `{' '.join(wanted)}` there.")
    rows, columns = int(words[0]), 1 if is_vector else int(words[1])
    if mirror and rows != columns:
        raise InputError(f"{path}, line {line}: a symmetric matrix must be square. Check line 1.")
    full = rows * (rows + mirror) // 2 if mirror else rows * columns
    declared = full if is_array else int(words[-1])
    check_shape(path, (rows, columns), declared)
    return line, (rows, columns), declared


def _array_places(at: Array, rows: int, mirror: int) -> tuple[Array, Array]:
    """Row and column, from 1, of the values of an array, which run down each column in turn."""
    if not mirror:
        return at % rows + 1, at // rows + 1
    skip = int(mirror < 0)
    before = np.arange(min(rows, at[-1] + 1))
    starts = before * (rows - skip) - before * (before - 1) // 2
    columns = np.searchsorted(starts, at, "right") - 1
    return at - starts[columns] + columns + skip + 1, columns + 1


def _check_triangle(
    block: TableBlock, sides: Array, values: Array, mirror: int, seen: set[float]
) -> None:
    """Entries on both sides of the diagonal would be counted twice."""
    if not seen and sides.any():
        seen.add(sides[np.argmax(sides != 0)])
    wrong = np.where(sides == 0, (mirror < 0) & (values != 0), sides != max(seen, default=0))
    if wrong.any():
        raise block.refusal(
            int(np.argmax(wrong)),
            "lies outside the one triangle that a symmetric or skew-symmetric file lists. "
            "Write `general` in line 1 if the whole matrix is given.",
        )
