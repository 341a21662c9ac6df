"""A symmetric positive definite matrix that a node holds once, and inverts in place.

Only the lower triangle is stored, in strips of square tiles. BLAS is called on one thread at a
time for a run of tiles: OpenBLAS's threaded routines crash on whole matrices of this size.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from distinv.arrays import Array
from distinv.dense import blas
from distinv.dense.inverse import RowsLike, SymmetricInverse
from distinv.dense.product_kernels import times_strips
from distinv.dense.turn_kernels import Turns
from distinv.operators.block import Block
from distinv.parallel.shared import shared_zeros
from distinv.parallel.thread_pool import NodeThreads

_LARGE_SIDE = 768
_FILLED_AT_ONCE = 192  # rows
_SPARSE_SHARE = 0.25  # of nonzeros, from which BLAS is quicker although it multiplies zeros
_LEAST_FOR_KERNEL = 6000  # rows; a smaller matrix does not repay compiling it
_CACHED_ENTRIES = 1 << 17
_TURNS_EACH = 6  # of a worker in one step, at least, where the tiles allow
_PADDING = 16  # keeps the rows of a strip from falling on the same cache sets


def _spans(order: int) -> list[slice]:
    """Strips of nearly equal height, in whole cache lines."""
    count = math.ceil(order / (_LARGE_SIDE if order > 10 * _LARGE_SIDE else _LARGE_SIDE // 2))
    side = 8 * math.ceil(order / count / 8)
    return [slice(start, min(start + side, order)) for start in range(0, order, side)]


def tile_bytes(order: int, dtype: Any) -> int:
    """The memory that `Tiles` of this order take on each node."""
    spans = _spans(order)
    strips = sum((span.stop - span.start) * (span.stop + _PADDING) for span in spans)
    return np.dtype(dtype).itemsize * (strips + (order + spans[0].stop) * spans[0].stop)


class Tiles(SymmetricInverse):
    """`solve` is not collective, and threads may call it at once. Each node is given all rows."""

    name = "inverse"

    def __init__(self, order: int, dtype: Any, pool: NodeThreads) -> None:
        self.spans, self.dtype, self._pool = _spans(order), np.dtype(dtype), pool
        memory = shared_zeros(pool.node, tile_bytes(order, dtype) // self.dtype.itemsize, dtype)
        self._memory, self.strips, starts = memory, [], []
        for span in self.spans:
            size = (span.stop - span.start) * (span.stop + _PADDING)
            self.strips.append(memory[:size].reshape(-1, span.stop + _PADDING))
            starts.append(
                self._memory.size - memory.size + np.arange(0, size, span.stop + _PADDING)
            )
            memory = memory[size:]
        side = self.spans[0].stop
        self._panel, self._inverse_root = np.split(memory.reshape(-1, side), [order])
        self._row_starts, self._in_turn = np.concatenate(starts), Turns(pool)
        self._factored: int | None = None
        """The step whose pivot has been factored."""

    def fill(self, block: Block, scale: Array) -> None:
        def fill_rows(place: tuple[int, int]) -> None:
            number, first = place
            span, stop = self.spans[number], min(first + _FILLED_AT_ONCE, self.spans[number].stop)
            sums = np.zeros((stop - first, stop))
            block.add_gram_rows(sums, first)
            self._scaled_into(self.strips[number][first - span.start :, :stop], sums, first, scale)

        places = [
            (number, first)
            for number, span in enumerate(self.spans)
            for first in range(span.start, span.stop, _FILLED_AT_ONCE)
        ]
        self._in_turn(fill_rows, places[::-1])

    def _factor(self, step: int) -> None:
        """Invert the pivot's Cholesky factor, or leave NaN if it has none."""
        root, failure = lapack.dpotrf(self.strips[step][:, self.spans[step]], lower=True)
        inverse = np.nan if failure else lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        self._inverse_root[: len(root), : len(root)] = inverse

    def sweep(self, step: int) -> bool:
        pivot = self.spans[step]
        if self._factored != step:
            self._in_turn(self._factor, [step])
        width = pivot.stop - pivot.start
        inverse_root, panel = self._inverse_root[:width, :width], self._panel[:, :width]
        if np.isnan(inverse_root[0, 0]):
            return False

        def scale_column(number: int) -> None:
            span = self.spans[number]
            if number == step:
                self.strips[step][:, pivot] = -(inverse_root.T @ inverse_root)
                return
            tile = self.strips[number][:, pivot] if number > step else self.strips[step][:, span].T
            blas.times_triangle(tile, inverse_root, transposed=True)
            panel[span] = tile
            blas.times_triangle(tile, inverse_root, transposed=False)

        def update(piece: tuple[int, slice]) -> None:
            number, columns = piece
            span, strip = self.spans[number], self.strips[number]
            if columns != span:
                blas.subtract_product(strip[:, columns], panel[span], panel[columns])
                return
            blas.subtract_square(strip[:, span], panel[span])
            if number == step + 1:  # while the others are still at this step
                self._factor(number)

        self._in_turn(scale_column, range(len(self.spans)))
        self._in_turn(update, self._pieces(step))
        self._factored = step + 1
        return True

    def _pieces(self, step: int) -> list[tuple[int, slice]]:
        """The strip and the columns of each piece of an update: the next pivot, then by size."""
        pivot, side = self.spans[step], self.spans[0].stop
        others = [(number, span) for number, span in enumerate(self.spans) if number != step]
        entries = sum(span.start for _, span in others)
        most = max(entries // (_TURNS_EACH * self._pool.size), side // 2)
        pieces = []
        for number, span in others:
            for start, stop in (0, min(pivot.start, span.start)), (pivot.stop, span.start):
                count = math.ceil((stop - start) / most)
                if count > 0:
                    width = 16 * math.ceil((stop - start) / count / 16)
                    firsts = range(start, stop, width)
                    pieces += [(number, slice(at, min(at + width, stop))) for at in firsts]
        pieces.sort(key=lambda piece: piece[1].start - piece[1].stop)
        following = [pair for pair in others if pair[0] == step + 1]
        return following + pieces + [pair for pair in others if pair[0] != step + 1]

    def complete(self) -> None:
        """Mirror the tiles on the diagonal."""

        def mirror(number: int) -> None:
            tile = self.strips[number][:, self.spans[number]]
            np.copyto(tile, tile.T.copy(), where=~np.tri(len(tile), dtype=bool))

        self._in_turn(mirror, range(len(self.spans)))

    def export(self, keep: Callable[[int, Array], None]) -> None:
        if self._pool.node.any(self._pool.comm.is_root):  # the other nodes hold the same
            for span, strip in self._own_strips():
                keep(span.start, strip)
        self._pool.comm.barrier()

    def restore(self, fetch: Callable[[int, tuple[int, ...]], Array | None]) -> None:
        for span, strip in self._own_strips():
            if (saved := fetch(span.start, strip.shape)) is None:
                return
            strip[...] = saved

    def _own_strips(self) -> list[tuple[slice, Array]]:
        node = self._pool.node
        return list(zip(self.spans, self.strips, strict=True))[node.rank :: node.size]

    def solve(self, rows: RowsLike, factor: float) -> Array:
        """The inverse is read only where some row is not zero."""
        used, factors, sizes = self._nonzero_part(rows)
        out, sizes = np.empty(rows.shape), -factor * sizes
        if len(used) == rows.shape[1]:
            return np.multiply(self._times_all(factors), sizes, out=out)
        edges = np.array([0, *(span.stop for span in self.spans)])
        is_large = rows.shape[1] >= _LEAST_FOR_KERNEL
        if is_large and np.count_nonzero(factors) < _SPARSE_SHARE * factors.size:
            entries = sparse.csr_array(factors)
            csr = entries.indptr, entries.indices, entries.data
            times_strips(self._memory, self._row_starts, edges, used, csr, sizes[:, 0].copy(), out)
            return out
        ends = np.searchsorted(used, edges)
        by_strip = [
            (number, used[ends[number] : ends[number + 1]] - span.start)
            for number, span in enumerate(self.spans)
            if ends[number + 1] > ends[number]
        ]
        for number, span in enumerate(self.spans):
            end = ends[number + 1]
            part = factors[:, :end] @ self.strips[number].take(used[:end], axis=1).T
            if end < len(used):
                below = [self.strips[other][own, span] for other, own in by_strip if other > number]
                part += factors[:, end:] @ np.concatenate(below)
            np.multiply(part, sizes, out=out[:, span])
        return out

    def solve_alike(self, rows: Array, factor: float) -> Array:
        """The workers share the strips, and read them in pieces that stay in the cache."""
        sizes = np.abs(rows).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
        factors, pool = (rows / sizes).astype(self.dtype), self._pool

        def multiply(worker: int) -> Array:
            out = np.zeros(rows.shape)
            for span, strip in list(zip(self.spans, self.strips, strict=True))[worker :: pool.size]:
                height = max(_CACHED_ENTRIES // span.stop, 16)
                for first in range(span.start, span.stop, height):
                    own = slice(first, min(first + height, span.stop))
                    piece = strip[first - span.start :][:height, : span.stop]
                    out[:, own] += factors[:, : span.stop] @ piece.T
                    out[:, : span.start] += factors[:, own] @ piece[:, : span.start]
            return out

        return -factor * sizes * pool.node.sum(sum(pool.map(multiply, pool.own_workers)))

    def _times_all(self, factors: Array) -> Array:
        out = np.zeros_like(factors)
        for span, strip in zip(self.spans, self.strips, strict=True):
            out[:, span] += factors[:, : span.stop] @ strip[:, : span.stop].T
            out[:, : span.start] += factors[:, span] @ strip[:, : span.start]
        return out
