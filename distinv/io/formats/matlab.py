"""MAT files: v4 to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

import struct
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.io.formats.file_array import OpenFile
from distinv.io.formats.stored import (
    Request,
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


def matrix(path: Path, request: Request) -> StoredMatrix:
    return _variable(path, request, matrix_name)


def vector(path: Path, request: Request) -> Array:
    return as_vector(_variable(path, request, vector_name))


def _variable(path: Path, request: Request, choose: Any) -> StoredMatrix:
    from scipy.io import matlab

    source = OpenFile.decompressed(path, request.scratch)
    with library_errors(path):
        if matlab.matfile_version(source.file)[0] == 2:
            with h5py.File(source.file, "r") as file:
                shapes = {name: shape for name in file if (shape := _shape(file[name]))}
                return in_memory(path, _array(path, file[choose(path, shapes, request)]))
        listing = matlab.whosmat(source.file)
        shapes = {name: shape for name, shape, kind in listing if kind.startswith(_NUMERIC)}
        name = choose(path, shapes, request)
        return in_memory(
            path, matlab.loadmat(source.file, variable_names=[name], spmatrix=False)[name]
        )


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
