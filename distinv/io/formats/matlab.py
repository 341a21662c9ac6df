"""MAT files: v4 to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

import struct
import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.io.formats.file_array import FileArray, OpenFile
from distinv.io.formats.stored import (
    ReadOptions,
    StoredMatrix,
    as_vector,
    check_real,
    check_shape,
    in_memory,
)
from distinv.io.formats.variables import matrix_name, vector_name
from distinv.io.hdf5 import plain_attributes
from distinv.io.reading import library_errors

_NUMERIC = ("double", "single", "sparse", "logical", "int", "uint")
_COMPRESSED, _PART_TYPES = 15, (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)
_SPARSE, _LAST_NUMERIC = 5, 15


def recognises(path: Path, head: bytes) -> bool:
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI"):
        return True
    return len(head) > 20 and any(_is_version_4(head, order) for order in (0, 1))


def _is_version_4(head: bytes, order: int) -> bool:
    """Version 4 has no mark: five integers describe the first variable, and its name follows."""
    code, rows, columns, imaginary, length = struct.unpack("<>"[order] + "5i", head[:20])
    name = head[20 : 20 + max(0, length)]
    typed = code - 1000 * order in [10 * number + kind for number in range(6) for kind in range(3)]
    named = name[:1].isalpha() and name.endswith(b"\0")
    return typed and named and min(rows, columns) >= 0 and imaginary in (0, 1)


def matrix(path: Path, request: ReadOptions) -> StoredMatrix:
    return _variable(path, request, matrix_name)


def vector(path: Path, request: ReadOptions) -> Array:
    return as_vector(_variable(path, request, vector_name))


def _variable(path: Path, request: ReadOptions, choose: Any) -> StoredMatrix:
    from scipy.io import matlab

    source = OpenFile.decompressed(path, request.scratch)
    with library_errors(path):
        version = matlab.matfile_version(source.file)[0]
        if version == 1:
            _check_elements(source)
        if version == 2:
            with h5py.File(source.file, "r") as file:
                shapes = {name: shape for name in file if (shape := _shape(file[name]))}
                return in_memory(path, _array(path, file[choose(path, shapes, request)]))
        listing = matlab.whosmat(source.file)
        shapes = {name: shape for name, shape, kind in listing if kind.startswith(_NUMERIC)}
        name = choose(path, shapes, request)
        return in_memory(
            path, matlab.loadmat(source.file, variable_names=[name], spmatrix=False)[name]
        )


def _check_elements(source: OpenFile) -> None:
    """SciPy crashes the process on a v5 array whose parts are missing or of an unknown type."""
    word = "<u4" if FileArray(source, 126, "u1", 1)[:][0] == ord("I") else ">u4"
    offset = 128
    while offset < source.size:
        kind, length = FileArray(source, offset, word, 2)[:].tolist()
        content = FileArray(source, offset + 8, "u1", length)
        if kind == _COMPRESSED:  # its checksum covers it
            stream = zlib.decompressobj()
            for start in range(0, length, 1 << 16):
                stream.decompress(content[start : start + (1 << 16)].data)
        else:
            flags = int(FileArray(source, offset + 16, word, 1)[:][0])
            is_complex, array_class = bool(flags & 0x800), flags & 0xFF
            parts = 4 + 2 * (array_class == _SPARSE) + is_complex
            at = offset + 8
            for _ in range(parts if _SPARSE <= array_class <= _LAST_NUMERIC else 0):
                part, size = FileArray(source, at, word, 2)[:].tolist()
                if part & 0xFFFF not in _PART_TYPES or at >= content.end:
                    raise ValueError(f"no part of an array begins at byte {at}")
                at += 8 if part >> 16 else 8 + -(-size // 8) * 8
        offset = content.end


def _shape(item: Any) -> tuple[int, ...] | None:
    """The shape of a v7.3 variable that holds numbers."""
    marks = plain_attributes(item.attrs)
    if not str(marks.get("MATLAB_class")).startswith(_NUMERIC) or "MATLAB_empty" in marks:
        return None
    if "MATLAB_sparse" in marks:
        return marks["MATLAB_sparse"], len(item["jc"]) - 1
    return item.shape[::-1]


def _array(path: Path, item: Any) -> Any:
    if isinstance(item, h5py.Dataset):
        check_real(path, item.dtype)
        return item[...].T
    shape: Any = _shape(item)
    if "data" not in item:  # MATLAB leaves out the arrays of a matrix of zeros
        check_shape(path, shape, 0)
        return sparse.csr_array(shape)
    check_real(path, item["data"].dtype)
    indices, starts = (item[name][:].astype(np.int64) for name in ("ir", "jc"))
    return sparse.csc_array((item["data"][:], indices, starts), shape)
