"""A symmetric positive definite matrix that a node holds once, and inverts in place.

Only the lower triangle is stored, in strips of square tiles. BLAS is called on one thread at a
time for a run of tiles: OpenBLAS's threaded routines crash on whole matrices of this size.
"""

import math
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from distinv.arrays import Array
from distinv.dense import blas
from distinv.dense.inverse import SymmetricInverse
from distinv.dense.product_kernels import times_strips
from distinv.operators.block import Block
from distinv.parallel.shared import shared_zeros
from distinv.parallel.thread_pool import NodeThreads

_LARGE_SIDE = 768
_FILLED_AT_ONCE = 192  # rows
_SPARSE_SHARE = 0.25  # of nonzeros, from which BLAS is quicker although it multiplies zeros
_LEAST_FOR_KERNEL = 6000  # rows; a smaller matrix does not repay compiling it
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
    return np.dtype(dtype).itemsize * (strips + order * spans[0].stop)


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
        self._panel, self._row_starts = memory.reshape(order, -1), np.concatenate(starts)

    def fill(self, block: Block, scale: Array) -> None:
        def fill_strips(numbers: Sequence[int]) -> None:
            for number in numbers:
                span, strip = self.spans[number], self.strips[number]
                for first in range(span.start, span.stop, _FILLED_AT_ONCE):
                    sums = np.zeros((min(_FILLED_AT_ONCE, span.stop - first), span.stop))
                    block.add_gram_rows(sums, first)
                    self._scaled_into(strip[first - span.start :, : span.stop], sums, first, scale)

        # Strips grow in cost, so each worker gets some from all along.
        numbers = sorted(range(len(self.spans)), key=lambda number: number % self._pool.size)
        self._pool.share_out(fill_strips, numbers)

    def sweep(self, step: int) -> bool:
        pivot = self.spans[step]
        root, failure = lapack.dpotrf(self.strips[step][:, pivot], lower=True)
        if self._pool.node.any(failure):
            return False
        inverse_root = np.ascontiguousarray(lapack.dtrtri(root, lower=True)[0], self.dtype)
        panel = self._panel[:, : len(root)]

        def scale_column(numbers: Sequence[int]) -> None:
            for number in numbers:
                span = self.spans[number]
                if number == step:
                    self.strips[step][:, pivot] = -(inverse_root.T @ inverse_root)
                    continue
                tile = (
                    self.strips[number][:, pivot] if number > step else self.strips[step][:, span].T
                )
                work = tile.copy()
                blas.times_triangle(work, inverse_root, transposed=True)
                panel[span] = work
                blas.times_triangle(work, inverse_root, transposed=False)
                tile[...] = work

        def joinable(half: tuple[int, slice]) -> tuple[int, bool, bool]:
            number, columns = half
            return number, columns.start > pivot.start, columns == self.spans[number]

        def update(halves: Sequence[tuple[int, slice]]) -> None:
            for (number, *_), run in groupby(halves, joinable):
                columns = [span for _, span in run]
                span, strip = self.spans[number], self.strips[number]
                if columns[0] == span:
                    blas.subtract_square(strip[:, span], panel[span])
                else:
                    across = slice(columns[0].start, columns[-1].stop)
                    blas.subtract_product(strip[:, across], panel[span], panel[across])

        self._pool.share_out(scale_column, range(len(self.spans)))
        self._pool.share_out(update, self._half_tiles(step))
        return True

    def _half_tiles(self, step: int) -> list[tuple[int, slice]]:
        """The strip and the columns of each piece of an update. They are of equal cost."""
        others = [number for number in range(len(self.spans)) if number != step]
        halves = []
        for place, number in enumerate(others):
            for span in (self.spans[column] for column in others[:place]):
                middle = (span.start + span.stop) // 2
                halves += [(number, slice(span.start, middle)), (number, slice(middle, span.stop))]
            halves.append((number, self.spans[number]))
        return halves

    def complete(self) -> None:
        """Mirror the tiles on the diagonal."""

        def mirror(numbers: Sequence[int]) -> None:
            for number in numbers:
                tile = self.strips[number][:, self.spans[number]]
                tile[...] = np.tril(tile) + np.tril(tile, -1).T

        self._pool.share_out(mirror, range(len(self.spans)))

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

    def solve(self, rows: Array, factor: float) -> Array:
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

    def _times_all(self, factors: Array) -> Array:
        out = np.zeros_like(factors)
        for span, strip in zip(self.spans, self.strips, strict=True):
            out[:, span] += factors[:, : span.stop] @ strip[:, : span.stop].T
            out[:, : span.start] += factors[:, span] @ strip[:, : span.start]
        return out
