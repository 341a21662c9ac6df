"""A symmetric matrix in ScaLAPACK's layout: square blocks, dealt out over a grid of ranks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from distinv.arrays import Array
from distinv.dense.inverse import RowsLike, SymmetricInverse
from distinv.dense.scalapack import ProcessGrid, grid_shape
from distinv.operators.block import Block
from distinv.parallel.communicator import Communicator
from distinv.parallel.exchange import exchange

_SIDE = 128
_MOST_BLOCKS_A_STEP = 8


def block_cyclic_bytes(order: int, dtype: Any, ranks: int) -> int:
    """On the rank that holds most, with PBLAS's copies of a step's panels."""
    rows, columns = (_SIDE * math.ceil(order / _SIDE / count) for count in grid_shape(ranks))
    panels = 2 * _SIDE * _MOST_BLOCKS_A_STEP * (rows + columns)
    return np.dtype(dtype).itemsize * (rows * columns + panels)


class BlockCyclic(SymmetricInverse):
    """`filled` hears how many rows are done, on all ranks at once, and may raise."""

    name = "cyclic-inverse"

    def __init__(
        self, order: int, dtype: Any, comm: Communicator, filled: Callable[[int, int], None]
    ) -> None:
        self.dtype, self._order, self._comm, self._filled = np.dtype(dtype), order, comm, filled
        self._grid = grid = ProcessGrid.of(comm)
        self._strips = _runs(order, _SIDE)
        self.spans = _runs(order, _SIDE * min(_MOST_BLOCKS_A_STEP, 1 + len(self._strips) // 12))
        blocks = np.arange(order) // _SIDE
        self._rows_of, self._columns_of = (
            [np.flatnonzero(blocks % count == place) for place in range(count)]
            for count in grid.shape
        )
        self._rows, self._columns = self._share(comm.rank)
        self._local = np.zeros((max(len(self._rows), 1), len(self._columns)), dtype, order="F")
        self._matrix = grid.describe(self._local, order, _SIDE)

    def _share(self, rank: int) -> tuple[Array, Array]:
        row, column = divmod(rank, self._grid.shape[1])
        return self._rows_of[row], self._columns_of[column]

    def _own_part(self, strip: slice) -> tuple[Array, Array]:
        """This rank's entries of a strip of the lower triangle, and their columns."""
        rows = slice(*np.searchsorted(self._rows, [strip.start, strip.stop]))
        count = np.searchsorted(self._columns, strip.stop) * (rows.stop > rows.start)
        return self._local[rows, :count], self._columns[:count]

    def _take(self, strip: slice, entries: Array) -> None:
        part, columns = self._own_part(strip)
        part[...] = entries[: len(part), columns]

    def fill(self, block: Block, scale: Array) -> None:
        """Each rank gives its own rows as `block`."""
        for strip in self._strips:
            sums = np.zeros((strip.stop - strip.start, strip.stop))
            block.add_gram_rows(sums, strip.start)
            self._comm.sum_in_place(sums)
            if self._own_part(strip)[0].size:
                self._scaled_into(sums, sums, strip.start, scale)
                self._take(strip, sums)
            self._filled(strip.stop, self._order)

    def sweep(self, step: int) -> bool:
        start, stop, call, at = self.spans[step].start, self.spans[step].stop, self._call, self._at
        width, after = stop - start, self._order - stop
        pivot, left, below = at(start, start), at(start, 0), at(stop, start)
        # Every rank factors the small pivot itself: p?potrf hangs between nodes in MPICH on UCX.
        rows, columns = (
            slice(*np.searchsorted(own, [start, stop])) for own in (self._rows, self._columns)
        )
        own = self._local[rows, columns]
        places = np.ix_(self._rows[rows] - start, self._columns[columns] - start)
        whole = np.zeros((width, width))
        whole[places] = own
        root, failure = lapack.dpotrf(self._comm.sum_in_place(whole), lower=True)
        if self._comm.any(failure):
            return False
        own[...] = root[places]

        def divide(transposed: bool) -> None:
            if start:
                call("trsm", "L", "L", "NT"[transposed], "N", width, start, 1.0, *pivot, *left)
            if after:
                call("trsm", "R", "L", "TN"[transposed], "N", after, width, 1.0, *pivot, *below)

        divide(False)
        if start:
            call("syrk", "L", "T", start, width, -1.0, *left, 1.0, *at(0, 0))
        if after:
            call("syrk", "L", "N", after, width, -1.0, *below, 1.0, *at(stop, stop))
        if start and after:
            call("gemm", "N", "N", after, start, width, -1.0, *below, *left, 1.0, *at(stop, 0))
        divide(True)
        own[...] = -lapack.dpotri(root, lower=True)[0][places]
        return True

    def complete(self) -> None:
        """Mirror the lower triangle, so that `solve` reads whole columns."""
        for strip in self._strips:
            height, start = strip.stop - strip.start, strip.start
            if start:
                self._call(
                    "tran", start, height, 1.0, *self._at(start, 0), 0.0, *self._at(0, start)
                )
            part, columns = self._own_part(strip)
            if columns.size and columns[-1] >= start:
                corner = part[:, -height:]
                corner[...] = np.tril(corner) + np.tril(corner, -1).T

    def solve(self, rows: RowsLike, factor: float) -> Array:
        """Each rank's rows go round the ring of ranks, which all add their part."""
        comm, out = self._comm, np.zeros(rows.shape)
        used, entries, sizes = self._nonzero_part(rows)
        for shift in range(comm.size):
            helper, helped = (comm.rank + shift) % comm.size, (comm.rank - shift) % comm.size
            their_rows, their_columns = self._share(helper)
            theirs = np.isin(used, their_columns)
            request = np.searchsorted(their_columns, used[theirs]), entries[:, theirs]
            columns, factors = exchange(comm, request, helper, helped)
            whole = len(columns) == len(self._columns)
            part = factors @ (self._local.T if whole else self._local.T[columns])
            out[:, their_rows] += exchange(comm, part[:, : len(self._rows)], helped, helper)
        out *= -factor * sizes
        return out

    def export(self, keep: Callable[[int, Array], None]) -> None:
        comm = self._comm
        for first in range(0, len(self._strips), comm.size):  # ranks write side by side
            own = None
            for rank, strip in enumerate(self._strips[first : first + comm.size]):
                entries = np.zeros((strip.stop - strip.start, strip.stop), self.dtype)
                part, columns = self._own_part(strip)
                entries[: len(part), columns] = part
                comm.sum_in_place(entries)
                own = (strip.start, entries) if rank == comm.rank else own
            with comm.together():
                if own is not None:
                    keep(*own)

    def restore(self, fetch: Callable[[int, tuple[int, ...]], Array | None]) -> None:
        comm = self._comm
        for number, strip in enumerate(self._strips):
            reader, shape = number % comm.size, (strip.stop - strip.start, strip.stop)
            entries = (
                fetch(strip.start, shape) if comm.rank == reader else np.empty(shape, self.dtype)
            )
            if comm.any(entries is None):
                return
            self._take(strip, comm.broadcast_in_place(np.ascontiguousarray(entries), reader))

    def _at(self, row: int, column: int) -> tuple[Array, int, int, Array]:
        """The four arguments by which ScaLAPACK knows the part that begins here."""
        return self._local, row + 1, column + 1, self._matrix

    def _call(self, name: str, *arguments: str | int | float | Array) -> None:
        self._grid.call(name, self.dtype, *arguments)


def _runs(order: int, side: int) -> list[slice]:
    return [slice(start, min(start + side, order)) for start in range(0, order, side)]
