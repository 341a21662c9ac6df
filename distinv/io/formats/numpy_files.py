"""NumPy's .npy, and .npz archives: of named arrays, or from `scipy.sparse.save_npz`."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.formats.file_array import FileArray, OpenFile
from distinv.io.formats.stored import (
    ReadOptions,
    StoredMatrix,
    as_vector,
    check_real,
    dense,
    in_memory,
    refuse_name,
)
from distinv.io.formats.variables import matrix_name, vector_name
from distinv.io.reading import damaged, library_errors
from distinv.io.tables.workbook import is_workbook


def is_npy(path: Path, head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def is_npz(path: Path, head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06")) and not is_workbook(path)


def npy_matrix(path: Path, request: ReadOptions) -> StoredMatrix:
    refuse_name(path, request)
    source = OpenFile.decompressed(path, request.scratch)
    with library_errors(path):
        shape, by_columns, dtype = _header(source.file)
    check_real(path, dtype)
    values = FileArray(source, source.file.tell(), dtype, math.prod(shape))
    if by_columns:
        return dense(path, shape, dtype, values[:].reshape(shape, order="F").__getitem__)
    width = math.prod(shape[1:])
    return dense(path, shape, dtype, lambda span: values[span.start * width : span.stop * width])


def npz_matrix(path: Path, request: ReadOptions) -> StoredMatrix:
    return _from_archive(path, request, matrix_name)


def npz_vector(path: Path, request: ReadOptions) -> Array:
    return as_vector(_from_archive(path, request, vector_name))


def _from_archive(path: Path, request: ReadOptions, choose: Any) -> StoredMatrix:
    source = OpenFile.decompressed(path, request.scratch)
    with library_errors(path):
        headers = _members(path, source.file)
        source.file.seek(0)
        if {"format", "shape", "data"} <= headers.keys():
            refuse_name(path, request)
            found = sparse.load_npz(source.file)
            return in_memory(path, found.reshape((-1, 1)) if found.ndim == 1 else found)
        shapes = {name: shape for name, (shape, kind) in headers.items() if kind in "fiubc"}
        with np.load(source.file, allow_pickle=False) as archive:
            return in_memory(path, archive[choose(path, shapes, request)])


def _members(path: Path, file: Any) -> dict[str, tuple[tuple[int, ...], str]]:
    """The shape and kind of each array, once its bytes are known to be there."""
    headers: dict[str, tuple[tuple[int, ...], str]] = {}
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    shape, _, dtype = _header(stream)
                if not dtype.hasobject and math.prod(shape) * dtype.itemsize > member.file_size:
                    raise damaged(path, f"{member.filename} claims the impossible shape {shape}")
                headers[member.filename.removesuffix(".npy")] = shape, dtype.kind
    if not headers:
        raise InputError(
            f"{path}: is a ZIP file of no NumPy arrays. Unpack it, or save a spreadsheet as .xlsx."
        )
    return headers


def _header(stream: Any) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    npy = np.lib.format
    old = npy.read_magic(stream) == (1, 0)
    header = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if any(length < 0 for length in header[0]):
        raise ValueError(f"its shape is {header[0]}")
    return header
