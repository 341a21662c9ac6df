"""The problem file: CSR arrays, data, errors and grid in HDF5, sliceable by rows."""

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
from distinv.io.hdf5 import opened, plain_attributes, stamp
from distinv.io.hdf5_draft import replacing_hdf5
from distinv.operators.conversion import block_from_pieces, csr_pieces, storage_type
from distinv.parallel.communicator import Communicator, communicator
from distinv.parallel.partition import balanced_share
from distinv.problem import Attributes, Problem, checked_cells, checked_data, row_scale

_CHUNK = 1 << 16


@dataclass(frozen=True)
class Header:
    """All that a problem file holds but its rows."""

    shape: tuple[int, int]
    nnz: int
    dtype: np.dtype[Any]
    has_sigma: bool
    grid: Grid | None
    volumes: Array | None
    attrs: Attributes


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
    return Problem.from_block(block, data, sigma, header.grid, header.volumes, header.attrs, comm)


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
        grid=problem.grid,
        volumes=problem.given_volumes,
        attrs=problem.attrs,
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
    grid: Grid | None = None,
    volumes: Array | None = None,
    attrs: Attributes | None = None,
    comm: Communicator,
) -> None:
    """Stream each rank's rows, in rank order, into a problem file. Collective.

    `pieces` are runs of rows that match this rank's `data` and `sigma`. Rank 0 alone writes, and
    holds one piece at a time.
    """
    comm.on_root(lambda: check_writable(path))
    first = sum(comm.allgather(len(data))[: comm.rank])
    with comm.together():
        data, sigma = checked_data(data, sigma, len(data), first)
        volumes = checked_cells(grid, volumes, columns)
    data, sigma = comm.join_rows(data), None if sigma is None else comm.join_rows(sigma)
    stream = _pieces_on_root(pieces, comm)
    with comm.together():
        try:
            if comm.is_root:
                with replacing_hdf5(path) as draft, h5py.File(draft, "w") as file:
                    _write_rows(
                        file, draft.while_sound(stream), (len(data), columns), storage_type(dtype)
                    )
                    _write_rest(file, data, sigma, grid, volumes, attrs or {})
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


def _write_rest(
    file: h5py.File,
    data: Array,
    sigma: Array | None,
    grid: Grid | None,
    volumes: Array | None,
    attrs: Attributes,
) -> None:
    file.attrs.update(stamp("problem"))
    for name, vector in (("data", data), ("sigma", sigma), ("volumes", volumes)):
        if vector is not None:
            file[name] = vector
    file.create_group("metadata").attrs.update(attrs)
    if grid is not None:
        file["grid"] = grid.bounds
        file["grid"].attrs.update(geometry=grid.geometry, name=grid.name)
        if grid.shape is not None:
            file["grid"].attrs["shape"] = grid.shape


def _header(file: h5py.File) -> Header:
    rows, columns = (int(count) for count in file.attrs["shape"])
    if len(file["indptr"]) != rows + 1 or len(file["data"]) != rows:
        raise InputError("its arrays differ in length. Build or import it again.")
    grid = None
    if "grid" in file:
        marks = file["grid"].attrs
        shape = tuple(marks["shape"].tolist()) if "shape" in marks else None
        grid = Grid(marks["geometry"], file["grid"][:], shape, marks["name"])
    return Header(
        (rows, columns),
        len(file["values"]),
        file["values"].dtype,
        "sigma" in file,
        grid,
        file["volumes"][:] if "volumes" in file else None,
        plain_attributes(file["metadata"].attrs),
    )


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
