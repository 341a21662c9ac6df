"""Matrices in plain text: `row column value` triplets in any order, or one row to a line."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.formats.file_array import FileArray, OpenFile
from distinv.io.formats.stored import (
    MOST_INDEX,
    Request,
    StoredMatrix,
    check_shape,
    dense,
    refuse_name,
)
from distinv.io.formats.triplet_sort import TripletSort
from distinv.io.reading import leading_rows
from distinv.io.table_block import TableBlock, table_blocks
from distinv.io.table_layout import key_of

_ROW_NAMES = {"i", "row", "rows", "irow", "rowindex", "datum", "ray", "path"}
_COLUMN_NAMES = {"j", "col", "cols", "column", "columns", "icol", "jcol", "colindex", "cell"}


@dataclass(frozen=True)
class _Sizes:
    """What the lines above the triplets declare."""

    shape: tuple[int, int] | None = None
    entries: int | None = None
    last_line: int = 0


def matrix(path: Path, request: Request) -> StoredMatrix:
    refuse_name(path, request)
    sizes = _Sizes() if request.layout == "dense" else _declared_sizes(path)
    if sizes.entries == 0 and sizes.shape and len(leading_rows(path, 3)) == 2:
        return TripletSort(path, request).matrix(sizes.shape, 0)
    blocks = table_blocks(path, first_line=sizes.last_line + 1)
    first = next(blocks)
    blocks = chain([first], blocks)
    if sizes.last_line or _holds_triplets(first, request):
        return _triplets(path, blocks, sizes, request)
    return _full(path, blocks, first, request)


def checked_indices(block: TableBlock, column: int, least: int, most: int, what: str) -> Array:
    """A column of whole numbers from `least` to `most`."""
    values = block.numbers(column)
    wrong = (values < least) | (values > most) | (values != np.floor(values))
    if wrong.any():
        row = int(np.argmax(wrong))
        raise block.refusal(
            row,
            f"the {what} index is {values[row]:.15g}, out of range: it must be a whole number from "
            f"{least} to {most}. Check the entry, the size of the matrix and the index base.",
        )
    return values


def check_count(path: Path, line: int, declared: int, found: int) -> None:
    if declared != found:
        cause = "The file is cut short, or the count" if found < declared else "The count"
        raise InputError(
            f"{path}, line {line}: declares {declared} entries, but {found} follow. "
            f"{cause} is wrong; write it again."
        )


def _declared_sizes(path: Path) -> _Sizes:
    """A line `entries` and a line `rows columns`, or either, or one line `rows columns entries`."""
    lines = [
        (n, line.replace(",", " ").replace(";", " ").split()) for n, line in leading_rows(path, 400)
    ]
    counts = []
    for _, words in lines[:2]:
        if not all(word.isascii() and word.isdigit() and len(word) < 30 for word in words):
            break
        counts.append([int(word) for word in words])
    widths = [len(words) for _, words in lines]
    if len(counts) == 2 and widths[:2] == [1, 2]:
        return _Sizes((counts[1][0], counts[1][1]), counts[0][0], lines[1][0])
    if not counts or len(lines) < 2 or widths[1] not in (3, 4):
        return _Sizes()
    if not all(word.isdigit() for word in lines[1][1][:2]):
        return _Sizes()
    if widths[0] == 1:
        return _Sizes(None, counts[0][0], lines[0][0])
    if widths[0] == 2:
        return _Sizes((counts[0][0], counts[0][1]), None, lines[0][0])
    if widths[0] == 3 and _is_size_line(counts[0], [words for _, words in lines[1:]]):
        return _Sizes((counts[0][0], counts[0][1]), counts[0][2], lines[0][0])
    return _Sizes()


def _is_size_line(counts: list[int], below: list[list[str]]) -> bool:
    """Three integers are a size, not an entry, if they bound the entries below and their number."""
    inside = all(
        word.isascii() and word.isdigit() and float(word) <= count
        for words in below
        for word, count in zip(words[:2], counts, strict=False)
    )
    fractions = any(not "".join(words[2:]).isdigit() for words in below)
    return inside and (
        counts[2] == len(below) or (counts[2] > len(below) and (fractions or len(below) > 300))
    )


def _holds_triplets(block: TableBlock, request: Request) -> bool:
    if request.layout is not None or block.layout.filled != 3:
        return request.layout == "triplets"
    names = {key_of(name) for name in block.layout.names}
    if names & _ROW_NAMES and names & _COLUMN_NAMES:
        return True
    if request.columns not in (None, 3):
        return True
    values = block.all_numbers()
    whole = (values[:, :2] == np.floor(values[:, :2])).all(axis=1)
    if whole.mean() < 0.8 or np.mean(values[:, :2] < 0) > 0.1:
        return False
    if request.rows is not None and len(block) != request.rows:
        return True
    repeats = len(np.unique(values[:, :2], axis=0)) < len(values)
    if request.rows is None and not repeats and (values[:, 2] != np.floor(values[:, 2])).any():
        return True
    if request.rows is not None and values[:, 0].max() > request.rows:
        return False
    raise InputError(
        f"{block.path}: could hold `row column value` triplets, or a full matrix of 3 columns. "
        "Say which with --text-layout triplets or --text-layout dense, or add a line with its size."
    )


def _full(
    path: Path, blocks: Iterable[TableBlock], first: TableBlock, request: Request
) -> StoredMatrix:
    columns = first.layout.filled
    if first.layout.has_header and key_of(first.layout.names[0]) in ("", "index"):
        raise InputError(f"{path}: its first column only labels the rows. Save it without them.")
    spill = OpenFile.temporary(path, request.scratch)
    count = sum(len(spill.append(block.all_numbers())) for block in blocks)
    values = FileArray(spill, 0, np.float64, count)
    shape = (count // columns, columns)
    return dense(path, shape, np.float64, lambda s: values[s.start * columns : s.stop * columns])


def _triplets(
    path: Path, blocks: Iterator[TableBlock], sizes: _Sizes, request: Request
) -> StoredMatrix:
    if sizes.shape:
        check_shape(path, sizes.shape, sizes.entries or MOST_INDEX)
    counts = sizes.shape or (request.rows, request.columns)
    base = request.index_base
    entries = TripletSort(path, request)
    highest = [0, 0]
    for block in blocks:
        places = _places(block)
        if base is None:
            base = _evident_base(block, places, counts)
        least = base or 0
        indices = [
            checked_indices(
                block,
                places[axis],
                least,
                MOST_INDEX - 1 if count is None else count - (base == 0),
                ("row", "column")[axis],
            )
            for axis, count in enumerate(counts)
        ]
        highest = [max(high, int(own.max())) for high, own in zip(highest, indices, strict=True)]
        entries.add(indices[0], indices[1], block.numbers(places[2]))
    if sizes.entries is not None:
        check_count(path, leading_rows(path, 1)[0][0], sizes.entries, entries.count)
    if base is None:
        raise InputError(
            f"{path}: its indices could count from 0 or from 1. "
            "Say which with --index-base 0 or --index-base 1."
        )
    rows, columns = (count or high + 1 - base for count, high in zip(counts, highest, strict=True))
    if sizes.shape is None and highest[0] + 1 - base < rows:
        raise InputError(
            f"{path}: its last row is {highest[0]} (from {base}), but there are {rows} data. It "
            "may be cut short; if the last rows are truly empty, add a first line `rows columns`."
        )
    if counts[1] is None:
        request.watch.note(f"{path}: indices from {base}; {columns} columns, by the highest index")
    return entries.matrix((rows, columns), base)


def _places(block: TableBlock) -> list[int]:
    """Which columns hold the row, the column and the value."""
    if block.layout.filled != 3:
        raise block.refusal(0, f"has {block.layout.filled} values. Give `row column value`.")
    keys = [key_of(name) for name in block.layout.names[:3]]
    places = [
        k for names in (_ROW_NAMES, _COLUMN_NAMES) for k, key in enumerate(keys) if key in names
    ]
    return [*places, 3 - sum(places)] if len(places) == 2 else [0, 1, 2]


def _evident_base(
    block: TableBlock, places: list[int], counts: tuple[int | None, int | None]
) -> int | None:
    """0 if an index is 0, and 1 if one equals the size. The earlier sign counts."""
    indices = [block.numbers(place) for place in places[:2]]
    zero = (indices[0] == 0) | (indices[1] == 0)
    sign = zero | (indices[0] == (counts[0] or -1)) | (indices[1] == (counts[1] or -1))
    return int(not zero[np.argmax(sign)]) if sign.any() else None
