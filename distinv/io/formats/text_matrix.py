"""Matrices in plain text: `row column value` triplets in any order, or one row to a line."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.atomic import PathLike
from distinv.io.formats.file_array import FileArray, OpenFile
from distinv.io.formats.stored import (
    MOST_INDEX,
    ReadOptions,
    StoredMatrix,
    check_shape,
    dense,
    refuse_name,
)
from distinv.io.formats.triplet_sort import TripletSort
from distinv.io.reading import leading_rows
from distinv.io.tables.table_block import TableBlock, table_blocks
from distinv.io.tables.table_layout import counts_rows, key_of, split
from distinv.io.tables.workbook import is_workbook

_SAMPLE = 400
_INDEX_NAMES = {"", "index", "idx", "id", "row", "unnamed:0"}
_ROW_NAMES = {"i", "row", "rows", "irow", "rowindex", "datum", "ray", "path"}
_COLUMN_NAMES = {"j", "col", "cols", "column", "columns", "icol", "jcol", "colindex", "cell"}
_VALUE_NAMES = {"value", "values", "val", "v", "g", "gij", "entry", "length"}


@dataclass(frozen=True)
class _Sizes:
    """What the lines above the triplets declare."""

    shape: tuple[int, int] | None = None
    entries: int | None = None
    first_line: int = 0
    last_line: int = 0


def matrix(path: Path, request: ReadOptions) -> StoredMatrix:
    refuse_name(path, request)
    is_bare = request.layout in ("dense", "indexed") or is_workbook(path)
    sizes = _Sizes() if is_bare else _declared_sizes(path, request)
    if sizes.shape and sizes.entries is not None and len(leading_rows(path, 3)) == 2:
        check_count(path, sizes.first_line, sizes.entries, 0)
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


def _declared_sizes(path: Path, request: ReadOptions) -> _Sizes:
    """A line `entries` and a line `rows columns`, or either, or one line `rows columns entries`."""
    lines: list[tuple[int, list[Any]]] = []
    for number, text in leading_rows(path, _SAMPLE):
        is_title = not lines and re.match(r"[^#%!]*[^\W\deEdD]|[^\d]*$", text)
        if not is_title:
            lines.append((number, _integers(text)))
        elif _named_indices(re.findall(r"\w+", text)):
            return _Sizes()
    if len(lines) < 2 or None in lines[0][1]:
        return _Sizes()
    (line, first), (next_line, second) = lines[:2]
    if len(first) == 1 and len(second) == 2 and None not in second:
        return _Sizes((second[0], second[1]), first[0], line, next_line)
    if len(second) not in (3, 4) or None in second[:2]:
        return _Sizes()
    if len(first) == 1:
        return _Sizes(None, first[0], line, line)
    if len(first) == 2:
        if first == [len(lines) - 1, 3] and request.layout is None:
            raise _three_columns(path, request)
        return _Sizes((first[0], first[1]), None, line, line)
    if len(first) == 3 and _is_size_line(first, [words for _, words in lines[1:]]):
        return _Sizes((first[0], first[1]), first[2], line, line)
    return _Sizes()


def _integers(line: str) -> list[Any]:
    """A line's cells as counts, with None for those that are something else."""
    if re.search(r"[,;|\t] *[,;|\t]\s*[^\s,;|]", line):  # a row with an empty cell
        return [None]
    line = line.replace(";", " ").replace("|", " ")
    words = split(line, None)
    words = words if len(words) > 1 and "," not in words[0] else split(line, ",")
    return [int(word) if re.fullmatch("[0-9]{1,30}", word) else None for word in words if word]


def _is_size_line(counts: list[int], below: list[list[Any]]) -> bool:
    """Three integers are a size, not an entry, if they bound the entries and are unlike them."""
    inside = [
        index is not None and index <= count
        for words in below
        for index, count in zip(words, counts[:2], strict=False)
    ]
    fractions = 2 * sum(words[2:] == [None] for words in below) > len(below)
    if counts[2] == len(below) and (fractions or all(inside)):
        return True
    return counts[2] > 1 and all(inside) and (fractions or counts[2] > len(below) > _SAMPLE / 2)


def _doubt(path: PathLike, request: ReadOptions, cause: str, flags: str) -> InputError:
    say = "Say which" if " or " in flags else "Say so"
    remedy = f"{say} with {flags}" if request.has_flags else "Save it as Matrix Market or .npz"
    return InputError(f"{path}: {cause}. {remedy}.")


def _three_columns(path: PathLike, request: ReadOptions) -> InputError:
    cause = "could hold `row column value` triplets, or a full matrix of 3 columns"
    return _doubt(path, request, cause, "--text-layout triplets or --text-layout dense")


def _holds_triplets(block: TableBlock, request: ReadOptions) -> bool:
    if request.layout is not None:
        return request.layout == "triplets"
    if _named_indices(block.layout.names):
        return True
    if block.layout.filled != 3:
        return False
    if request.columns == 2 and counts_rows(block.numbers(0)) and (block.numbers(1) % 1).any():
        return False  # an index and two columns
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
    raise _three_columns(block.path, request)


def _has_index(block: TableBlock, request: ReadOptions) -> bool:
    """Whether the first column of a full matrix only labels its rows."""
    path, layout = block.path, block.layout
    if layout.filled == 1 or request.layout == "indexed":
        return layout.filled > 1
    if "index" in map(key_of, layout.names[1:]):
        raise InputError(f"{path}: its column index only labels the rows. Save it without that.")
    is_named = layout.has_header and key_of(layout.names[0]) in _INDEX_NAMES
    if not is_named and (request.layout == "dense" or request.columns == layout.filled):
        return False
    if not (is_named or counts_rows(block.numbers(0))):
        return False
    if request.columns == layout.filled - 1:
        request.watch.note(f"{path}: leaving out the first column, which labels the rows")
        return True
    if is_named:
        raise _doubt(
            path, request, "its first column only labels the rows", "--text-layout indexed"
        )
    cause = "its first column counts the rows, so it could be an index or a part of the matrix"
    raise _doubt(path, request, cause, "--text-layout indexed or --text-layout dense")


def _full(
    path: Path, blocks: Iterable[TableBlock], first: TableBlock, request: ReadOptions
) -> StoredMatrix:
    has_index = _has_index(first, request)
    columns = first.layout.filled - has_index

    def entries(block: TableBlock) -> Array:
        if not has_index:
            return block.all_numbers()
        return np.column_stack([block.numbers(1 + column) for column in range(columns)])

    spill = OpenFile.temporary(path, request.scratch)
    count = sum(len(spill.append(entries(block))) for block in blocks)
    values = FileArray(spill, 0, np.float64, count)
    shape = (count // columns, columns)
    return dense(path, shape, np.float64, lambda s: values[s.start * columns : s.stop * columns])


def _triplets(
    path: Path, blocks: Iterator[TableBlock], sizes: _Sizes, request: ReadOptions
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
        check_count(path, sizes.first_line, sizes.entries, entries.count)
    if base is None:
        cause = "its indices could count from 0 or from 1"
        raise _doubt(path, request, cause, "--index-base 0 or --index-base 1")
    rows, columns = (count or high + 1 - base for count, high in zip(counts, highest, strict=True))
    if sizes.shape is None and highest[0] + 1 - base < rows:
        raise InputError(
            f"{path}: its last row is {highest[0]} (from {base}), but there are {rows} data. It "
            "may be cut short; if the last rows are truly empty, add a first line `rows columns`."
        )
    if counts[1] is None:
        request.watch.note(f"{path}: indices from {base}; {columns} columns, by the highest index")
    return entries.matrix((rows, columns), base)


def _named_indices(names: Iterable[str]) -> list[int]:
    """Which columns are named as the row and the column; none, unless both are."""
    keys = [key_of(name) for name in names]
    places = [
        [k for k, key in enumerate(keys) if key in own] for own in (_ROW_NAMES, _COLUMN_NAMES)
    ]
    return [own[0] for own in places] if all(places) else []


def _places(block: TableBlock) -> list[int]:
    """Which columns hold the row, the column and the value."""
    names = block.layout.names
    indices = _named_indices(names) or [0, 1]
    others = [k for k in range(block.layout.filled) if k not in indices]
    named = [k for k in others if k < len(names) and key_of(names[k]) in _VALUE_NAMES]
    if len(named or others) != 1:
        raise block.refusal(0, f"has {block.layout.filled} values. Give `row column value`.")
    return indices + (named or others)


def _evident_base(
    block: TableBlock, places: list[int], counts: tuple[int | None, int | None]
) -> int | None:
    """0 if an index is 0, and 1 if one equals the size. The earlier sign counts."""
    indices = [block.numbers(place) for place in places[:2]]
    zero = (indices[0] == 0) | (indices[1] == 0)
    sign = zero | (indices[0] == (counts[0] or -1)) | (indices[1] == (counts[1] or -1))
    return int(not zero[np.argmax(sign)]) if sign.any() else None
