"""A linear inverse problem: matrix, data and errors, with their fields and groups."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

from distinv.arrays import Array, finite_vector, positive_vector
from distinv.errors import InputError
from distinv.fields import Field
from distinv.grids.grid import Grid
from distinv.groups import Grouping
from distinv.metadata import Attributes, Groups, Metadata
from distinv.operators.block import Block, are_alike
from distinv.operators.conversion import MatrixLike, as_matrix, block_of, share_of
from distinv.operators.kernels.checksum import checksum_of
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.parallel.communicator import CommLike, Communicator, communicator
from distinv.parallel.partition import balanced_share


class Problem:
    """The linear system G m = d, with its rows split over the ranks.

    Collective: every rank passes the whole matrix, and keeps a copy of its own rows.

    Parameters
    ----------
    matrix : sparse array, array, Product or linear operator
        G, with a row for each datum, in data units per model unit. SciPy's and PyLops' operators
        are taken; every rank applies the whole of one.
    data : array
        d, one value for each row.
    sigma : float or array, optional
        The standard deviation of the data, or of each datum, in the data's unit. Without it the
        errors are 1, and uncertainties have no scale.
    grid : Grid, optional
        The cells, one for each column, of a model that is a single field.
    volumes : array, optional
        The volumes of those cells in any one unit, in place of the grid's own.
    fields : list of Field, optional
        In place of `grid`: the parts of the model, in the order of their columns.
    groups : dict, optional
        A label for each datum under each name, such as "event" and "station". A path between
        stations has a row of two labels. None, NaN and "" stand for no group.
    auxiliary : dict, optional
        Further numbers for each datum, such as "path_length" in km.
    dtype : {"float32", "float64"}, optional
        How the matrix is stored. Float32 halves the memory, and sums are still float64.
    attrs : dict, optional
        Strings and numbers that travel into files, such as "data_units".
    comm : mpi4py communicator, optional
        The ranks that share the problem. By default, all of them.

    Attributes
    ----------
    shape : tuple of int
        The numbers of data and of columns.
    fields, groups, auxiliary, grid, volumes, attrs
        As above. `grid` and `volumes` are those of the first field.

    Examples
    --------
    >>> import distinv
    >>> G = [[1, 0], [0, 1], [1, 1]]
    >>> distinv.Problem(G, [1, 2, 3], sigma=0.1, groups={"station": ["A", "B", "A"]})
    <Problem: 3 data, 2 cells, 1 rank(s)>
    """

    matrix: RowBlockMatrix
    """G with each row divided by its error."""
    local_data: Array
    local_sigma: Array | None

    def __init__(
        self,
        matrix: MatrixLike,
        data: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        grid: Grid | None = None,
        volumes: ArrayLike | None = None,
        fields: Sequence[Field] | None = None,
        groups: Groups | None = None,
        auxiliary: Mapping[str, ArrayLike] | None = None,
        dtype: DTypeLike | None = None,
        attrs: Attributes | None = None,
        comm: CommLike = None,
    ) -> None:
        ranks = communicator(comm)
        with ranks.together():
            rows = as_matrix(matrix)
            data, sigma = checked_data(data, sigma, rows.shape[0])
            metadata = Metadata.checked(
                rows.shape,
                grid=grid,
                volumes=volumes,
                attrs=attrs,
                fields=fields,
                groups=groups,
                auxiliary=auxiliary,
            )
        if len(set(ranks.allgather((tuple(rows.shape), _digest(data))))) > 1:
            raise InputError(
                "the ranks passed different problems. Give all the same matrix and data (seed any "
                "random numbers), or give each its own rows with Problem.from_local_rows."
            )
        span = share_of(rows, ranks.rank, ranks.size)
        data, sigma = data[span].copy(), None if sigma is None else sigma[span].copy()
        with ranks.together():
            block = block_of(rows, span, row_scale(sigma, data.size), dtype, span.start)
        _check_factors(block, ranks)
        self._assemble(block, data, sigma, metadata, ranks)

    @classmethod
    def from_local_rows(
        cls,
        matrix: MatrixLike,
        data: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        grid: Grid | None = None,
        volumes: ArrayLike | None = None,
        fields: Sequence[Field] | None = None,
        groups: Groups | None = None,
        auxiliary: Mapping[str, ArrayLike] | None = None,
        dtype: DTypeLike | None = None,
        attrs: Attributes | None = None,
        comm: CommLike = None,
    ) -> Self:
        """A problem of which each rank passes only its own rows, perhaps none. Collective.

        Parameters
        ----------
        matrix, data, sigma, groups, auxiliary
            As for `Problem`, but for this rank's rows. They stack in the order of the ranks.
        grid, volumes, fields, dtype, attrs, comm
            As for `Problem`, and the same on every rank.

        Returns
        -------
        Problem

        Examples
        --------
        >>> import distinv
        >>> distinv.Problem.from_local_rows([[1, 0], [0, 1]], [1, 2]).shape
        (2, 2)
        """
        ranks = communicator(comm)
        with ranks.together():
            own = as_matrix(matrix)
        layouts = ranks.allgather((*own.shape, sigma is None))
        if len({columns for _, columns, _ in layouts}) > 1:
            counts = sorted({columns for _, columns, _ in layouts})
            raise InputError(f"matrix: the ranks have {counts} columns. Give all the same number.")
        unweighted = {lacks_sigma for rows, _, lacks_sigma in layouts if rows}
        if len(unweighted) > 1:
            raise InputError("sigma: only some ranks gave errors. Give them on all ranks or none.")
        rows, first = own.shape[0], sum(layout[0] for layout in layouts[: ranks.rank])
        if rows == 0:
            sigma = None if True in unweighted else 1.0
        with ranks.together():
            data, sigma = checked_data(data, sigma, rows, first)
            block = block_of(own, slice(0, rows), row_scale(sigma, rows), dtype, first)
            metadata = Metadata.checked(
                own.shape,
                grid=grid,
                volumes=volumes,
                attrs=attrs,
                fields=fields,
                groups=groups,
                auxiliary=auxiliary,
            )
        _check_factors(block, ranks)
        return cls.from_block(block, data, sigma, metadata.joined(rows, ranks), ranks)

    @classmethod
    def from_block(
        cls, block: Block, data: Array, sigma: Array | None, metadata: Metadata, comm: Communicator
    ) -> Self:
        """For readers inside the package: this rank's rows, already checked."""
        problem = cls.__new__(cls)
        problem._assemble(block, data, sigma, metadata, comm)
        return problem

    def _assemble(
        self, block: Block, data: Array, sigma: Array | None, metadata: Metadata, comm: Communicator
    ) -> None:
        self.comm, self.metadata = comm, metadata
        self.fields: tuple[Field, ...] = metadata.fields
        self.groups: dict[str, Grouping] = metadata.groups
        self.auxiliary, self.attrs = metadata.auxiliary, metadata.attrs
        self.grid, self.volumes = self.fields[0].grid, self.fields[0].cell_volumes
        self.matrix = RowBlockMatrix(block, comm)
        self.shape = self.matrix.shape
        self.local_data, self.local_sigma = data, sigma
        if self.shape[0] == 0:
            raise InputError("matrix: it has no rows. Give at least one datum.")

    @property
    def data(self) -> Array:
        """A copy of all the data. Collective."""
        return self.comm.join_rows(self.local_data)

    @property
    def sigma(self) -> Array | None:
        """A copy of all the data errors, if there are any. Collective."""
        return None if self.local_sigma is None else self.comm.join_rows(self.local_sigma)

    def to_sparse(self) -> sparse.csr_array:
        """The whole matrix G, not divided by the errors, on every rank. Collective.

        Returns
        -------
        scipy.sparse.csr_array

        Examples
        --------
        >>> import distinv
        >>> distinv.Problem([[1, 0], [0, 2]], [1, 2], sigma=0.1).to_sparse().toarray().tolist()
        [[1.0, 0.0], [0.0, 2.0]]
        """
        own = [piece for piece, _ in self.matrix.block.stored_pieces()]
        pieces = [piece for part in self.comm.allgather(own) for piece in part]
        return sparse.csr_array(sparse.vstack(pieces, format="csr"), copy=len(pieces) == 1)

    def select(self, rows: ArrayLike | slice) -> "Problem":
        """A problem with only these data, and all of the fields. Collective.

        Parameters
        ----------
        rows : array or slice
            One flag for each datum, or the numbers of the data, counted from 0, in any order.

        Returns
        -------
        Problem
            It holds the rows' entries where this one holds an operator. Factors stay factors.

        Examples
        --------
        >>> import distinv
        >>> problem = distinv.Problem([[1, 0], [0, 1], [1, 1]], [1, 2, 30])
        >>> problem.select(problem.data < 10).shape
        (2, 2)
        """
        comm = self.comm
        with comm.together():
            numbers = _row_numbers(rows, self.shape[0])
        if len(set(comm.allgather(_digest(numbers)))) > 1:
            raise InputError("the ranks chose different rows. Give all the same ones.")
        data, sigma, metadata = self.data[numbers], self.sigma, self.metadata.select(numbers)
        sigma = None if sigma is None else sigma[numbers]
        return dealt_evenly(self.matrix.block, numbers, data, sigma, metadata, comm)

    def with_data(self, data: ArrayLike | None = None, sigma: ArrayLike | None = None) -> Self:
        """This problem with other data or other errors. The matrix is shared. Collective.

        Parameters
        ----------
        data : array, optional
            One value for each datum. By default the data stay.
        sigma : float or array, optional
            The error of all data, or of each, in the data's unit. By default the errors stay.

        Returns
        -------
        Problem

        Examples
        --------
        >>> import distinv
        >>> distinv.Problem([[1, 0], [0, 1]], [1, 2]).with_data(sigma=0.5).sigma.tolist()
        [0.5, 0.5]
        """
        data, span = self.data if data is None else data, self.matrix.rows
        with self.comm.together():
            data, sigma = checked_data(data, sigma, self.shape[0])
        errors = self.local_sigma if sigma is None else sigma[span].copy()
        block = self.matrix.block.with_scale(row_scale(errors, self.local_data.size))
        metadata = self.metadata if sigma is None else self.metadata.with_inflation(None)
        return self.from_block(block, data[span].copy(), errors, metadata, self.comm)

    @property
    def local_inflation(self) -> Array | float:
        """This rank's errors over the scatter of its data. Used inside the package."""
        inflation = self.metadata.inflation
        return inflation[self.matrix.rows].copy() if np.ndim(inflation) else 1.0

    @property
    def scaled_data(self) -> Array:
        """This rank's data divided by their errors, to match `matrix`."""
        return self.local_data * row_scale(self.local_sigma, self.local_data.size)

    @cached_property
    def fingerprint(self) -> str:
        """A checksum of all the numbers, equal on any number of ranks. Collective on first use."""
        first = self.matrix.rows.start
        scale = row_scale(self.local_sigma, self.local_data.size)
        vectors = checksum_of(sparse.csr_array(np.column_stack([self.local_data, scale])), first)
        entries = self.matrix.block.checksum(first)
        totals = [
            sum(part) % 2**64 for part in zip(*self.comm.allgather((entries, vectors)), strict=True)
        ]
        # The grid's own volumes are left out: sines round differently from processor to processor.
        cells = []
        for field in self.fields:
            cells += [field.volumes, None if field.grid is None else field.grid.bounds]
            if field.start:
                cells.append(np.array([field.start, field.prior_std or 0.0]))
        digests = [_digest(array) for array in cells if array is not None]
        summary = np.array([*self.shape, *totals], np.uint64)
        return hashlib.sha256("".join([_digest(summary), *digests]).encode()).hexdigest()[:32]

    @property
    def cheap_fingerprint(self) -> str | None:
        """For results, inside the package: None for an operator, whose rows are dear to list."""
        return self.fingerprint if self.matrix.has_gram else None

    def __repr__(self) -> str:
        first, *others = self.fields
        more = "".join(f", {field.size} {field.name}" for field in others)
        return (
            f"<Problem: {self.shape[0]} data, {first.size} cells{more}, {self.comm.size} rank(s)>"
        )


def dealt_evenly(
    block: Block,
    numbers: Array,
    data: Array,
    sigma: Array | None,
    metadata: Metadata,
    comm: Communicator,
) -> Problem:
    """The problem of these rows of the ranks' blocks. All else is for all of them. Collective."""
    work = comm.join_rows(block.row_work())[numbers]
    own = balanced_share(np.append(0, np.cumsum(work)), comm.rank, comm.size)
    data, sigma = data[own].copy(), None if sigma is None else sigma[own].copy()
    chosen = block.selected(numbers[own], row_scale(sigma, len(data)), comm)
    return Problem.from_block(chosen, data, sigma, metadata, comm)


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem is a {type(problem).__name__}. Give a distinv.Problem(G, d).")


def checked_data(
    data: ArrayLike, sigma: ArrayLike | None, rows: int, first: int = 0
) -> tuple[Array, Array | None]:
    per = "row of the matrix"
    if np.isscalar(data) and rows != 1:
        raise InputError(f"data: one number, but {rows} are needed. Give one value per {per}.")
    data = finite_vector(data, rows, "data", per, first=first)
    if sigma is None:
        return data, None
    return data, positive_vector(sigma, rows, "sigma (the data errors)", per, first=first)


def _check_factors(block: Block, comm: Communicator) -> None:
    if comm.size > 1 and not are_alike(block.structure, comm):
        raise InputError("matrix: the ranks passed different right factors. Give all the same one.")


def _row_numbers(rows: ArrayLike | slice, count: int) -> Array:
    numbers = np.arange(count)[rows] if isinstance(rows, slice) else np.atleast_1d(rows)
    if numbers.dtype == bool and numbers.shape == (count,):
        numbers = np.flatnonzero(numbers)
    if numbers.size == 0:
        raise InputError("rows: they pick no datum. Give at least one.")
    if numbers.ndim != 1 or numbers.dtype.kind not in "iu":
        raise InputError(f"rows: give whole numbers, or one flag for each of the {count} data.")
    if (outside := numbers[(numbers < -count) | (numbers >= count)]).size:
        raise InputError(f"rows: there is no datum {outside[0]}. Give 0 to {count - 1}.")
    return numbers.astype(np.int64) % count


def row_scale(sigma: Array | None, rows: int) -> Array:
    return np.ones(rows) if sigma is None else 1 / sigma


def _digest(array: Array) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()
