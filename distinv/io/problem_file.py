"""The problem file: CSR arrays, data, errors, fields and groups in HDF5, sliceable by rows."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.grid import Grid
from distinv.io.atomic import PathLike, check_writable
from distinv.io.hdf5 import opened, stamp
from distinv.io.hdf5_draft import replacing_hdf5
from distinv.io.problem_metadata import read_metadata, write_metadata
from distinv.io.row_stream import check_disk, pieces_on_root
from distinv.metadata import Attributes, Metadata
from distinv.operators.conversion import block_from_pieces, csr_pieces, storage_type
from distinv.parallel.communicator import CommLike, Communicator, communicator
from distinv.parallel.partition import balanced_share
from distinv.problem import Problem, checked_data, row_scale

_CHUNK = 1 << 16


@dataclass(frozen=True)
class Header:
    """All that a problem file holds but its rows."""

    shape: tuple[int, int]
    nnz: int
    dtype: np.dtype[Any]
    has_sigma: bool
    metadata: Metadata

    @property
    def grid(self) -> Grid | None:
        return self.metadata.fields[0].grid

    @property
    def volumes(self) -> Array | None:
        return self.metadata.fields[0].volumes

    @property
    def attrs(self) -> Attributes:
        return self.metadata.attrs


def load(path: PathLike, *, dtype: DTypeLike | None = None, comm: CommLike = None) -> Problem:
    """Open a problem file. Collective: each rank reads only its own rows.

    Parameters
    ----------
    path : str or Path
        A file from `save`, `distinv build` or `distinv import`.
    dtype : {"float32", "float64"}, optional
        How the matrix is held in memory. By default, as the file has it.
    comm : mpi4py communicator, optional
        The ranks that share the problem. By default, all of them.

    Returns
    -------
    Problem

    Examples
    --------
    >>> import distinv
    >>> distinv.save(distinv.Problem([[1, 0], [0, 2]], [1, 2]), "problem.h5")
    >>> distinv.load("problem.h5").shape
    (2, 2)
    """
    comm = communicator(comm)
    with comm.together(), opened(path, "problem") as file, _naming(path):
        header = _header(file)
        span = balanced_share(file["indptr"], comm.rank, comm.size)
        indptr = file["indptr"][span.start : span.stop + 1]
        sigma = file["sigma"][span] if header.has_sigma else None
        data, sigma = checked_data(file["data"][span], sigma, len(indptr) - 1, span.start)
        stored, columns = storage_type(header.dtype, dtype), header.shape[1]
        pieces = csr_pieces(indptr, file["indices"], file["values"], columns, stored, span.start)
        nnz = int(indptr[-1] - indptr[0])
        block = block_from_pieces(pieces, row_scale(sigma, data.size), columns, nnz, stored)
    return Problem.from_block(block, data, sigma, header.metadata, comm)


def read_header(path: PathLike) -> Header:
    with opened(path, "problem") as file, _naming(path):
        return _header(file)


def read_row(path: PathLike, number: int) -> Array:
    """One row of the matrix, with a value for every column. The others are not read."""
    with opened(path, "problem") as file, _naming(path):
        rows, columns = file.attrs["shape"]
        if not 0 <= number < rows:
            raise InputError(f"there is no row {number}. Give 0 to {rows - 1}.")
        span = slice(*file["indptr"][number : number + 2])
        return np.bincount(file["indices"][span], file["values"][span], minlength=columns)


def save(problem: Problem, path: PathLike) -> None:
    """Write a problem file, whole or not at all. Collective.

    Parameters
    ----------
    problem : Problem
        Its matrix, data, errors, fields and groups are all kept.
    path : str or Path
        The file to write, or to replace.

    Examples
    --------
    >>> import distinv
    >>> distinv.save(distinv.Problem([[1, 0], [0, 2]], [1, 2]), "problem.h5")
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem is a {type(problem).__name__}. Call save(problem, path).")
    write_problem(
        path,
        (piece for piece, _ in problem.matrix.block.stored_pieces()),
        problem.local_data,
        problem.local_sigma,
        columns=problem.shape[1],
        dtype=problem.matrix.block.dtype,
        metadata=problem.metadata,
        comm=problem.comm,
    )


def write_problem(
    path: PathLike,
    pieces: Iterable[sparse.csr_array],
    data: Array,
    sigma: Array | None,
    *,
    columns: int,
    dtype: Any = np.float64,
    metadata: Metadata | None = None,
    expected_nonzeros: int | None = None,
    comm: Communicator,
) -> int:
    """Stream each rank's rows, in rank order, into a problem file; count its nonzeros. Collective.

    `pieces` are runs of rows that match this rank's `data` and `sigma`. Rank 0 alone writes, and
    holds one piece at a time. `metadata` is of all rows. `expected_nonzeros`, of all ranks, is for
    pieces that are slow to make: a disk without room for them is refused first, and the ranks
    make them side by side.
    """
    comm.on_root(lambda: check_writable(path))
    first = sum(comm.allgather(len(data))[: comm.rank])
    with comm.together():
        data, sigma = checked_data(data, sigma, len(data), first)
    data, sigma = comm.join_rows(data), None if sigma is None else comm.join_rows(sigma)
    shape, stored, nonzeros = (len(data), columns), storage_type(dtype), 0
    if expected_nonzeros is not None:
        entry = stored.itemsize + np.dtype(_index_type(columns)).itemsize
        check_disk(path, expected_nonzeros * entry, expected_nonzeros * (stored.itemsize + 4), comm)
        pieces = (piece.astype(stored, copy=False) for piece in pieces)
    with (
        comm.together(),
        pieces_on_root(pieces, comm, None if expected_nonzeros is None else path) as stream,
    ):
        if comm.is_root:
            with replacing_hdf5(path) as draft, h5py.File(draft, "w") as file:
                _write_rows(file, draft.while_sound(stream), shape, stored)
                file.attrs.update(stamp("problem"))
                file["data"] = data
                if sigma is not None:
                    file["sigma"] = sigma
                write_metadata(file, metadata or Metadata.checked(shape))
                nonzeros = len(file["values"])
    return comm.broadcast(nonzeros)


def _index_type(columns: int) -> type[np.unsignedinteger]:
    return np.uint16 if columns <= 1 << 16 else np.uint32


def _write_rows(
    file: h5py.File,
    pieces: Iterable[sparse.csr_array],
    shape: tuple[int, int],
    dtype: Any,
) -> None:
    index_type = _index_type(shape[1])
    growing = {
        "shape": (0,),
        "maxshape": (None,),
        "chunks": (min(_CHUNK, max(1, shape[0] * shape[1])),),
    }
    indices = file.create_dataset("indices", dtype=index_type, **growing)
    values = file.create_dataset("values", dtype=dtype, **growing)
    ends, rows = [np.zeros(1, np.int64)], 0
    for given in pieces:
        for piece in csr_pieces(given.indptr, given.indices, given.data, shape[1], dtype, rows):
            start = len(values)
            for dataset, part in (
                (indices, piece.indices.astype(index_type)),
                (values, piece.data),
            ):
                dataset.resize((start + piece.nnz,))
                dataset[start:] = part
            ends.append(piece.indptr[1:].astype(np.int64) + start)
            rows += piece.shape[0]
    if rows != shape[0] or rows == 0:
        raise InputError(
            f"the matrix has {rows} rows, but there are {shape[0]} data. Give one datum per row."
        )
    file["indptr"] = np.concatenate(ends)
    file.attrs["shape"] = shape


def _header(file: h5py.File) -> Header:
    rows, columns = (int(count) for count in file.attrs["shape"])
    if len(file["indptr"]) != rows + 1 or len(file["data"]) != rows:
        raise InputError("its arrays differ in length. Build or import it again.")
    shape, values = (rows, columns), file["values"]
    return Header(shape, len(values), values.dtype, "sigma" in file, read_metadata(file, shape))


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
