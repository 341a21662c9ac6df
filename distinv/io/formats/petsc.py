"""PETSc's binary files: a matrix, vectors, or a matrix and then vectors.

No header gives the type of the values. It is the one with which each object ends where the next
begins, and the last where the file does.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.formats.file_array import FileArray, OpenFile
from distinv.io.formats.stored import (
    MOST_INDEX,
    ReadOptions,
    StoredMatrix,
    check_shape,
    chosen_number,
    complex_values,
    compressed_rows,
    dense,
    refuse_name,
)
from distinv.io.reading import damaged

_MATRIX, _VECTOR, _INDEX_SET = 1211216, 1211214, 1211218
_DENSE = -1  # in place of the count of nonzeros


@dataclass(frozen=True)
class _Object:
    shape: tuple[int, ...]
    values: FileArray
    counts: FileArray | None = None
    indices: FileArray | None = None


def recognises(path: Path, head: bytes) -> bool:
    return _integer_type(head) is not None


def _integer_type(head: bytes) -> str | None:
    for size in (4, 8):
        if len(head) >= size and int.from_bytes(head[:size]) in (_MATRIX, _VECTOR):
            return f">i{size}"
    return None


def matrix(path: Path, request: ReadOptions) -> StoredMatrix:
    found = _objects(path, request)
    matrices = [item for item in found if len(item.shape) == 2]
    if not matrices:
        raise InputError(
            f"{path}: holds a PETSc vector, not a matrix. Check the order of the files."
        )
    if len(matrices) == 1:
        refuse_name(path, request)
    item = matrices[chosen_number(path, request, len(matrices), "matrices", "--matrix-variable")]
    values, columns = item.values, item.shape[1]
    if item.counts is None:
        return dense(
            path, item.shape, values.dtype, lambda s: values[s.start * columns : s.stop * columns]
        )
    check_shape(path, item.shape, len(values))
    counts = item.counts[:].astype(np.int64)
    if counts.min() < 0 or counts.max() > len(values) or counts.sum() != len(values):
        raise damaged(path, f"its rows' counts do not add up to its {len(values)} nonzeros")
    indptr = np.concatenate([[0], np.cumsum(counts)])
    return compressed_rows(path, indptr, item.indices, values, columns)


def vector(path: Path, request: ReadOptions) -> Array:
    found = _objects(path, request)
    vectors = [item for item in found if len(item.shape) == 1]
    if not vectors:
        raise InputError(
            f"{path}: holds a PETSc matrix and no vector. Give the data as a second file."
        )
    # PETSc's own programs store the right-hand side after the matrix, and then a first guess.
    if request.name is None and len(found[0].shape) == 2 and "data" in request.spellings:
        if len(vectors) > 1:
            request.watch.note(f"{path}: taking the first of {len(vectors)} vectors as the data")
        return vectors[0].values[:]
    return vectors[chosen_number(path, request, len(vectors), "vectors")].values[:]


def _objects(path: Path, request: ReadOptions) -> list[_Object]:
    source = OpenFile.decompressed(path, request.scratch)
    integer = str(_integer_type(source.file.read(8)))
    try:
        found = list(_walk(source, integer, ">f8"))
    except InputError:
        with suppress(InputError):
            found = list(_walk(source, integer, ">f4"))
            if not _is_half_of_doubles(found[0].values[:4096]):
                return found
        if _begins_complex(source, integer):
            raise complex_values(path) from None
        raise
    if _is_single_complex(found[0].values[:4096]):
        raise complex_values(path)
    return found


def _walk(source: OpenFile, integer: str, scalar: str) -> Iterator[_Object]:
    offset = 0
    while offset < source.size:
        header = FileArray(source, offset, integer, 2)
        kind, rows = header[:].tolist()
        if kind == _INDEX_SET:
            offset = FileArray(source, header.end, integer, rows).end
            continue
        if kind == _VECTOR:
            found = _Object((rows,), FileArray(source, header.end, scalar, rows))
        elif kind == _MATRIX:
            found = _matrix_at(source, header.end, rows, integer, scalar)
        else:
            raise damaged(source.path, f"no PETSc matrix or vector begins at byte {offset}")
        yield found
        offset = found.values.end


def _matrix_at(source: OpenFile, offset: int, rows: int, integer: str, scalar: str) -> _Object:
    header = FileArray(source, offset, integer, 2)
    columns, entries = header[:].tolist()
    if entries == _DENSE:
        return _Object((rows, columns), FileArray(source, header.end, scalar, rows * columns))
    counts = FileArray(source, header.end, integer, rows)
    if entries == MOST_INDEX:  # PETSc 3.20 to 3.22 write this for any count that does not fit
        entries = int(counts[:].sum(dtype=np.int64))
    indices = FileArray(source, counts.end, integer, entries)
    return _Object(
        (rows, columns), FileArray(source, indices.end, scalar, entries), counts, indices
    )


def _begins_complex(source: OpenFile, integer: str) -> bool:
    """Only the first object counts, since PETSc may put real vectors after complex ones."""
    try:
        end = next(_walk(source, integer, ">c16")).values.end
        return end == source.size or FileArray(source, end, integer, 1)[:][0] in (_MATRIX, _VECTOR)
    except InputError:
        return False


def _ordinary(singles: Array) -> Array:
    """Which values have a size that measurements have. Random bits have it one time in four."""
    return (singles == 0) | ((np.abs(singles) > 1e-10) & (np.abs(singles) < 1e10))


def _is_single_complex(doubles: Array) -> bool:
    """Single-precision complex values take 8 bytes too. The low half of a double is noise or 0."""
    halves = doubles.astype(">f8").view(">f4")
    low = np.unique(halves[1::2][halves[1::2] != 0])
    return len(low) >= 24 and bool(_ordinary(low).all() and _ordinary(halves[::2]).all())


def _is_half_of_doubles(singles: Array) -> bool:
    """Whether these are doubles from a file that was cut in the middle of its values."""
    high, low = np.abs(singles[::2]), singles[1::2]
    # Read as a single, the high half of a double from 1e-10 to 1e10 lies between 0.09 and 40.
    if len(low) < 4 or not ((high == 0) | ((high > 0.09) & (high < 40))).all():
        return False
    return bool(np.mean(~_ordinary(low)) > 0.4)
