"""A symmetric positive definite matrix that a node holds once, and inverts in place.

Only the lower triangle is stored, in strips of square tiles. BLAS is called on one thread at a
time for a run of tiles: OpenBLAS's threaded routines crash on whole matrices of this size.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from scipy.linalg import lapack

from distinv.arrays import Array
from distinv.dense import blas
from distinv.operators.block import Block
from distinv.parallel.shared import shared_zeros
from distinv.parallel.thread_pool import NodeThreads

_LARGE_SIDE = 768
_FILLED_AT_ONCE = 192  # rows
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


class Tiles:
    """Calls are collective over the node, but for `solve`.

    Inversion is by the sweep operator, a symmetric Gauss-Jordan elimination. It costs order³
    operations, as Cholesky's way to the inverse does, and each of its steps is the same even
    piece of work. After the last step the strips hold minus the inverse.
    """

    def __init__(self, order: int, dtype: Any, pool: NodeThreads) -> None:
        self.spans, self.dtype, self._pool = _spans(order), np.dtype(dtype), pool
        memory = shared_zeros(pool.node, tile_bytes(order, dtype) // self.dtype.itemsize, dtype)
        self.strips = []
        for span in self.spans:
            size = (span.stop - span.start) * (span.stop + _PADDING)
            self.strips.append(memory[:size].reshape(-1, span.stop + _PADDING))
            memory = memory[size:]
        self._panel = memory.reshape(order, -1)

    def fill(self, block: Block, scale: Array) -> None:
        """Set the tiles to D AᵀA D + I, for the rows A of `block` and D = diag(scale)."""
        # Far below rounding, this keeps the inverse of a banded matrix clear of slow subnormals.
        floor = np.finfo(self.dtype).eps ** 2

        def fill_strips(numbers: Sequence[int]) -> None:
            for number in numbers:
                span, strip = self.spans[number], self.strips[number]
                for first in range(span.start, span.stop, _FILLED_AT_ONCE):
                    sums = np.zeros((min(_FILLED_AT_ONCE, span.stop - first), span.stop))
                    block.add_gram_rows(sums, first)
                    for row, line in enumerate(sums, first):
                        line *= scale[row] * scale[: span.stop]
                        line[row] += 1.0
                        strip[row - span.start, : span.stop] = line + floor

        # Strips grow in cost, so each worker gets some from all along.
        numbers = sorted(range(len(self.spans)), key=lambda number: number % self._pool.size)
        self._pool.share_out(fill_strips, numbers)

    def sweep(self, step: int) -> bool:
        """Eliminate one row and column of tiles. False if the pivot is not positive definite."""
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

    def mirror_diagonal(self) -> None:
        """Complete the tiles on the diagonal, as `solve` needs."""

        def mirror(numbers: Sequence[int]) -> None:
            for number in numbers:
                tile = self.strips[number][:, self.spans[number]]
                tile[...] = np.tril(tile) + np.tril(tile, -1).T

        self._pool.share_out(mirror, range(len(self.spans)))

    def solve(self, rows: Array) -> Array:
        """`rows` times the inverse, which is read only where some row is not zero."""
        used = np.flatnonzero(rows.any(axis=0))
        # Rows of any size are brought within single precision's range.
        sizes = np.abs(rows[:, used]).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
        factors = (rows[:, used] / sizes).astype(self.dtype)
        ends = np.searchsorted(used, [0, *(span.stop for span in self.spans)])
        by_strip = [
            (number, used[ends[number] : ends[number + 1]] - span.start)
            for number, span in enumerate(self.spans)
            if ends[number + 1] > ends[number]
        ]
        out = np.empty(rows.shape)
        for number, span in enumerate(self.spans):
            end = ends[number + 1]
            part = factors[:, :end] @ self.strips[number].take(used[:end], axis=1).T
            if end < len(used):
                below = [self.strips[other][own, span] for other, own in by_strip if other > number]
                part += factors[:, end:] @ np.concatenate(below)
            out[:, span] = part * -sizes
        return out
