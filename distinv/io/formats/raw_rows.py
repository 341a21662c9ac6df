"""petscinv's and flexinv's files: values in xxx, columns in indx, row ends in poin, data in rhs."""

import glob
import re
from pathlib import Path

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.formats import text_vector
from distinv.io.formats.file_array import FileArray, OpenFile
from distinv.io.formats.stored import (
    MOST_INDEX,
    PIECE_NONZEROS,
    ReadOptions,
    StoredMatrix,
    compressed_rows,
    refuse_name,
)
from distinv.io.reading import damaged
from distinv.io.tables.table import read_table

_PART = re.compile(r"(.*)(?<![a-zA-Z])(xxx|indx?|poin|pnt)(?![a-zA-Z])(.*)")
_SHORT_NAMES = {"indx": "ind", "poin": "pnt"}


def recognises(path: Path, head: bytes) -> bool:
    """Raw numbers carry no mark, so this one format goes by name."""
    if path.is_dir():
        return bool(_values_in(path))
    found = _PART.fullmatch(path.name)
    return found is not None and (found[2] == "xxx" or _part(path, "xxx").exists())


def files(path: Path) -> list[Path]:
    return [_part(path, part) for part in ("xxx", "indx", "poin", "rhs")]


def matrix(path: Path, request: ReadOptions) -> StoredMatrix:
    refuse_name(path, request)
    values, indices = (
        OpenFile.decompressed(_part(path, part), request.scratch) for part in ("xxx", "indx")
    )
    indptr = _row_starts(_part(path, "poin"))
    count = int(indptr[-1])
    for source in (values, indices):
        if source.size != 4 * count:
            raise damaged(
                source.path,
                f"{source.size:,} bytes, where the {count:,} entries that "
                f"{_part(path, 'poin').name} counts take {4 * count:,}",
            )
    # Small integers in the wrong byte order are huge.
    order = min("<>", key=lambda order: FileArray(indices, 0, f"{order}u4", count)[:4096].sum())
    columns = FileArray(indices, 0, f"{order}i4", count)
    highest = _highest_column(indices.path, columns, request.columns or MOST_INDEX)
    if request.columns is None:
        request.watch.note(f"{indices.path}: {highest} columns, by the highest index")
    entries = FileArray(values, 0, f"{order}f4", count)
    return compressed_rows(
        values.path, indptr, columns, entries, request.columns or highest, base=1
    )


def vector(path: Path, request: ReadOptions) -> Array:
    return text_vector.vector(_part(path, "rhs"), request)


def _values_in(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.glob("*xxx*")) if _PART.fullmatch(path.name)]


def _part(path: Path, part: str) -> Path:
    """The file of the same set whose name has `part`."""
    if path.is_dir():
        found = _values_in(path)
        if len(found) > 1:
            names = ", ".join(item.name for item in found[:5])
            raise InputError(
                f"{path}: holds several matrices ({names}). Name the xxx file of each."
            )
        path = found[0]
    before, _, after = _PART.findall(path.name)[0]
    named = path.with_name(f"{before}{part}{after}")
    if part in _SHORT_NAMES:
        short = path.with_name(f"{before}{_SHORT_NAMES[part]}{after}")
        return short if path == short or (short.exists() and not named.exists()) else named
    if part == "rhs" and not named.exists():  # the data of a.xxx.P are often in d.rhs.P
        others = list(path.parent.glob(f"?{glob.escape(before[1:])}rhs{glob.escape(after)}"))
        return others[0] if len(others) == 1 and before[1:2] in (".", "_") else named
    return named


def _row_starts(path: Path) -> Array:
    table = read_table(path, {1: ("row end",)})
    if table.width != 1:
        raise table.refusal(0, f"has {table.width} values. Give the end of one row to a line.")
    ends = table.column(0)
    wrong = (np.diff(ends, prepend=0) < 0) | (ends != np.floor(ends)) | (ends > 2**53)
    if wrong.any():
        row = int(np.argmax(wrong))
        raise table.refusal(
            row, f"is {ends[row]:.15g}. Give the running count of entries, which never falls."
        )
    return np.concatenate([[0], ends]).astype(np.int64)


def _highest_column(path: Path, columns: FileArray, most: int) -> int:
    highest = 0
    for start in range(0, len(columns), PIECE_NONZEROS):
        part = columns[start : start + PIECE_NONZEROS]
        wrong = (part < 1) | (part > most)
        if wrong.any():
            at = int(np.argmax(wrong))
            raise InputError(
                f"{path}: entry {start + at + 1} names column {part[at]}, out of the range 1 to "
                f"{most}. Check the number of cells, and that the file holds 32-bit integers."
            )
        highest = max(highest, int(part.max()))
    return highest
