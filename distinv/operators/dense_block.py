"""Dense rows, multiplied by BLAS."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators.block import Block, by_row

_STRIP_ENTRIES = 1 << 18


class DenseBlock(Block):
    def __init__(self, rows: Array, scale: Array) -> None:
        self._rows, self._scale = rows, scale
        self.shape = (rows.shape[0], rows.shape[1])
        self.nnz = rows.size
        self.dtype = rows.dtype

    def _spans(self, entries: int) -> Iterator[slice]:
        height = max(1, entries // self.shape[1])
        return (slice(start, start + height) for start in range(0, self.shape[0], height))

    def _strips(self) -> Iterator[tuple[slice, Array]]:
        """The rows in float64. Float32 is widened a strip at a time, so that sums are float64."""
        if self.dtype == np.float64:
            yield slice(None), self._rows
        else:
            for span in self._spans(_STRIP_ENTRIES):
                yield span, self._rows[span].astype(np.float64)

    def forward(self, x: Array) -> Array:
        image = np.empty((self.shape[0], *x.shape[1:]))
        for span, strip in self._strips():
            image[span] = strip @ x
        image *= by_row(self._scale, image)
        return image

    def adjoint(self, y: Array) -> Array:
        scaled = y * by_row(self._scale, y)
        out = np.zeros((self.shape[1], *y.shape[1:]))
        for span, strip in self._strips():
            out += strip.T @ scaled[span]
        return out

    def with_scale(self, scale: Array) -> Block:
        return DenseBlock(self._rows, scale)

    def column_squares(self, weights: Array | None = None) -> Array:
        factors = self._scale**2 * (1.0 if weights is None else weights)
        out = np.zeros(self.shape[1])
        for span in self._spans(_STRIP_ENTRIES):
            out += factors[span] @ np.square(self._rows[span], dtype=np.float64)
        return out

    def add_gram_rows(self, out: Array, first: int = 0, weights: Array | None = None) -> None:
        factors = self._scale**2 * (1.0 if weights is None else weights)
        stop = first + len(out)
        for span in self._spans(16 * _STRIP_ENTRIES):
            strip = self._rows[span, :stop].astype(np.float64, copy=False)
            out[:, :stop] += (strip[:, first:] * factors[span, None]).T @ strip

    def stored_pieces(self) -> Iterator[tuple[sparse.csr_array, Array]]:
        for span in self._spans(16 * _STRIP_ENTRIES):
            yield sparse.csr_array(self._rows[span]), self._scale[span]
