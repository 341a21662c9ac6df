"""A linear inverse problem: matrix, data, errors and cells."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from distinv.arrays import Array, finite_vector, positive_vector
from distinv.errors import InputError
from distinv.grids.grid import Grid
from distinv.operators.block import Block
from distinv.operators.checksum_kernels import checksum_rows
from distinv.operators.conversion import as_matrix, block_of, share_of
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.parallel.communicator import Communicator, communicator

Attributes = Mapping[str, str | int | float]


class Problem:
    """G m = d, with the rows split over the ranks of `comm` (by default, all of them).

    Collective: every rank passes the whole matrix and keeps a copy of its own rows. `matrix` is a
    SciPy sparse or NumPy array, or a SciPy or PyLops operator. `sigma` is one error for all data
    or one for each. `volumes` default to the grid's. `dtype="float32"` halves the matrix's memory.
    `attrs` travel into files; figures use `model_units` and `data_units`.
    """

    matrix: RowBlockMatrix
    """G with each row divided by its error."""
    local_data: Array
    local_sigma: Array | None

    def __init__(
        self,
        matrix: Any,
        data: Any,
        sigma: Any = None,
        *,
        grid: Grid | None = None,
        volumes: Any = None,
        dtype: Any = None,
        attrs: Attributes | None = None,
        comm: Any = None,
    ) -> None:
        comm = communicator(comm)
        with comm.together():
            matrix = as_matrix(matrix)
            data, sigma = checked_data(data, sigma, matrix.shape[0])
        if len(set(comm.allgather((tuple(matrix.shape), _digest(data))))) > 1:
            raise InputError(
                "the ranks passed different problems. Give all the same matrix and data (seed any "
                "random numbers), or give each its own rows with Problem.from_local_rows."
            )
        span = share_of(matrix, comm.rank, comm.size)
        data, sigma = data[span].copy(), None if sigma is None else sigma[span].copy()
        with comm.together():
            block = block_of(matrix, span, row_scale(sigma, data.size), dtype, span.start)
        self._assemble(block, data, sigma, grid, volumes, attrs, comm)

    @classmethod
    def from_local_rows(
        cls,
        matrix: Any,
        data: Any,
        sigma: Any = None,
        *,
        grid: Grid | None = None,
        volumes: Any = None,
        dtype: Any = None,
        attrs: Attributes | None = None,
        comm: Any = None,
    ) -> Self:
        """Collective: each rank passes its own rows, perhaps none. They stack in rank order."""
        comm = communicator(comm)
        with comm.together():
            matrix = as_matrix(matrix)
        layouts = comm.allgather((*matrix.shape, sigma is None))
        if len({columns for _, columns, _ in layouts}) > 1:
            counts = sorted({columns for _, columns, _ in layouts})
            raise InputError(f"matrix: the ranks have {counts} columns. Give all the same number.")
        unweighted = {lacks_sigma for rows, _, lacks_sigma in layouts if rows}
        if len(unweighted) > 1:
            raise InputError("sigma: only some ranks gave errors. Give them on all ranks or none.")
        rows, first = matrix.shape[0], sum(layout[0] for layout in layouts[: comm.rank])
        if rows == 0:
            sigma = None if True in unweighted else 1.0
        with comm.together():
            data, sigma = checked_data(data, sigma, rows, first)
            block = block_of(matrix, slice(0, rows), row_scale(sigma, rows), dtype, first)
        return cls.from_block(block, data, sigma, grid, volumes, attrs, comm)

    @classmethod
    def from_block(cls, *parts: Any) -> Self:
        """For readers inside the package: the arguments of `_assemble`, already checked."""
        problem = cls.__new__(cls)
        problem._assemble(*parts)
        return problem

    def _assemble(
        self,
        block: Block,
        data: Array,
        sigma: Array | None,
        grid: Grid | None,
        volumes: Any,
        attrs: Attributes | None,
        comm: Communicator,
    ) -> None:
        self.comm, self.grid, self.attrs = comm, grid, dict(attrs or {})
        self.matrix = RowBlockMatrix(block, comm)
        self.shape = self.matrix.shape
        self.local_data, self.local_sigma = data, sigma
        if self.shape[0] == 0:
            raise InputError("matrix: it has no rows. Give at least one datum.")
        with comm.together():
            self.given_volumes = checked_cells(grid, volumes, self.shape[1])

    @property
    def volumes(self) -> Array:
        """Each cell's volume: as given, else the grid's, else one."""
        if self.given_volumes is not None:
            return self.given_volumes
        if self.grid is not None and (self.grid.volumes > 0).all():
            return self.grid.volumes
        return np.ones(self.shape[1])

    @property
    def scaled_data(self) -> Array:
        """This rank's data divided by their errors, to match `matrix`."""
        return self.local_data * row_scale(self.local_sigma, self.local_data.size)

    @cached_property
    def fingerprint(self) -> str:
        """A checksum of all the numbers, equal on any number of ranks. Collective on first use."""
        first = self.matrix.rows.start
        scale = row_scale(self.local_sigma, self.local_data.size)
        vectors = _checksum(sparse.csr_array(np.column_stack([self.local_data, scale])), first)
        entries = 0
        for piece, _ in self.matrix.block.stored_pieces():
            entries += _checksum(piece, first)
            first += piece.shape[0]
        totals = [
            sum(part) % 2**64 for part in zip(*self.comm.allgather((entries, vectors)), strict=True)
        ]
        # The grid's own volumes are left out: sines round differently from processor to processor.
        cells = [self.given_volumes, None if self.grid is None else self.grid.bounds]
        digests = [_digest(array) for array in cells if array is not None]
        summary = np.array([*self.shape, *totals], np.uint64)
        return hashlib.sha256("".join([_digest(summary), *digests]).encode()).hexdigest()[:32]

    def __repr__(self) -> str:
        return f"<Problem: {self.shape[0]} data, {self.shape[1]} cells, {self.comm.size} rank(s)>"


def checked_data(data: Any, sigma: Any, rows: int, first: int = 0) -> tuple[Array, Array | None]:
    per = "row of the matrix"
    if np.isscalar(data) and rows != 1:
        raise InputError(f"data: one number, but {rows} are needed. Give one value per {per}.")
    data = finite_vector(data, rows, "data", per, first=first)
    if sigma is not None:
        sigma = positive_vector(sigma, rows, "sigma (the data errors)", per, first=first)
    return data, sigma


def checked_cells(grid: Grid | None, volumes: Any, columns: int) -> Array | None:
    """The volumes as a vector, once they and the grid are known to fit the matrix."""
    if not isinstance(grid, Grid | None):
        raise InputError(
            f"grid is a {type(grid).__name__}. Give a distinv.Grid, such as another problem's."
        )
    if grid is not None and len(grid) != columns:
        raise InputError(
            f"grid: {len(grid)} cells, but the matrix has {columns} columns. "
            "Give one cell per column."
        )
    if volumes is None:
        return None
    return positive_vector(volumes, columns, "volumes", "column of the matrix")


def row_scale(sigma: Array | None, rows: int) -> Array:
    return np.ones(rows) if sigma is None else 1 / sigma


def _checksum(piece: sparse.csr_array, first: int) -> int:
    bits = piece.data.astype(np.float64, copy=False).view(np.uint64)
    return int(checksum_rows(piece.indptr, piece.indices, bits, first))


def _digest(array: Array) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()
