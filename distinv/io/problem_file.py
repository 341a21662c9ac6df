"""The problem file: CSR arrays, data, errors, fields and groups in HDF5, sliceable by rows."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.grid import Grid
from distinv.io.atomic import PathLike, check_writable
from distinv.io.hdf5 import opened, stamp
from distinv.io.hdf5_draft import replacing_hdf5
from distinv.io.problem_metadata import read_metadata, write_metadata
from distinv.metadata import Attributes, Metadata
from distinv.operators.conversion import block_from_pieces, csr_pieces, storage_type
from distinv.parallel.communicator import Communicator, communicator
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


def load(path: PathLike, *, dtype: Any = None, comm: Any = None) -> Problem:
    """Open a problem file. Collective: each rank reads only its own rows."""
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


def save(problem: Problem, path: PathLike) -> None:
    """Write a problem file. Collective."""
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
    comm: Communicator,
) -> None:
    """Stream each rank's rows, in rank order, into a problem file. Collective.

    `pieces` are runs of rows that match this rank's `data` and `sigma`. Rank 0 alone writes, and
    holds one piece at a time. `metadata` is of all rows.
    """
    comm.on_root(lambda: check_writable(path))
    first = sum(comm.allgather(len(data))[: comm.rank])
    with comm.together():
        data, sigma = checked_data(data, sigma, len(data), first)
    data, sigma = comm.join_rows(data), None if sigma is None else comm.join_rows(sigma)
    stream = _pieces_on_root(pieces, comm)
    with comm.together():
        try:
            if comm.is_root:
                with replacing_hdf5(path) as draft, h5py.File(draft, "w") as file:
                    _write_rows(
                        file, draft.while_sound(stream), (len(data), columns), storage_type(dtype)
                    )
                    file.attrs.update(stamp("problem"))
                    file["data"] = data
                    if sigma is not None:
                        file["sigma"] = sigma
                    write_metadata(file, metadata or Metadata.checked((len(data), columns)))
        except InputError:
            _drain(stream)  # the other ranks are still sending
            raise
        _drain(stream)


def _drain(stream: Iterator[sparse.csr_array | InputError]) -> None:
    for _ in stream:
        pass


def _pieces_on_root(
    pieces: Iterable[sparse.csr_array], comm: Communicator
) -> Iterator[sparse.csr_array | InputError]:
    """On rank 0, every rank's pieces, and the refusal that cut any of them short."""

    def own() -> Iterator[sparse.csr_array | InputError]:
        try:
            yield from pieces
        except InputError as refusal:
            yield refusal

    if comm.is_root:
        yield from own()
        for rank in range(1, comm.size):
            while (piece := comm.receive(rank)) is not None:
                yield piece
    else:
        for piece in own():
            comm.send(piece, 0)
        comm.send(None, 0)


def _write_rows(
    file: h5py.File,
    pieces: Iterable[sparse.csr_array | InputError],
    shape: tuple[int, int],
    dtype: Any,
) -> None:
    index_type = np.uint16 if shape[1] <= 1 << 16 else np.uint32
    growing = {
        "shape": (0,),
        "maxshape": (None,),
        "chunks": (min(_CHUNK, max(1, shape[0] * shape[1])),),
    }
    indices = file.create_dataset("indices", dtype=index_type, **growing)
    values = file.create_dataset("values", dtype=dtype, **growing)
    ends, rows = [np.zeros(1, np.int64)], 0
    for given in pieces:
        if isinstance(given, InputError):
            raise given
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
