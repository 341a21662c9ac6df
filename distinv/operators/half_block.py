"""Sparse rows rounded to float16, for iterations that exact products correct from time to time.

The copy shares the slabs' indices, so it adds two bytes for each stored value. Every column is
scaled to one length before rounding, so that the units of a field do not matter. An entry then
keeps three digits unless it is below 1e-9 of its column's length.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators import half_kernels as kernels
from distinv.operators.block import Block
from distinv.operators.lanes import aligned_zeros, has_half_instructions
from distinv.operators.slab import Slab
from distinv.operators.sweep_kernels import DOT, HEIGHT, SCATTER, SQUARES

_COLUMN_LENGTH = 2.0**15  # float16 ends at twice this
_MOST_GROWTH = 0.28  # of a rank's memory; the solver's vectors bring that to 30 %
_BARE_PROCESS = 250e6  # bytes that a rank takes with no matrix
_NO_VECTOR = np.empty(0, np.float32)


def half_block(exact: Block, slabs: list[Slab], room: float) -> "HalfBlock | None":
    """The copy of the block that has these slabs, unless the processor or memory rules it out."""
    held = _BARE_PROCESS + sum(array.nbytes for slab in slabs for array in slab)
    needed = 2 * sum(slab.values.size for slab in slabs)
    if not (0 < needed <= min(room, _MOST_GROWTH * held) and has_half_instructions()):
        return None
    squares = exact.column_squares()
    return HalfBlock(exact, slabs, squares) if np.isfinite(squares).all() else None


def _largest(vector: Array) -> float:
    """What to divide a vector by, so that float32's range holds it."""
    return max(float(vector.max(initial=0.0)), -float(vector.min(initial=0.0)), 1e-300)


class HalfBlock(Block):
    """Its products take one vector at a time, and are summed in float32."""

    def __init__(self, exact: Block, slabs: list[Slab], column_squares: Array) -> None:
        self._exact, self._slabs, self._squares = exact, slabs, column_squares
        self.shape, self.nnz, self.dtype = exact.shape, exact.nnz, np.dtype(np.float16)
        self._units = np.sqrt(column_squares) / _COLUMN_LENGTH
        ends = np.cumsum([0] + [slab.row_count for slab in slabs]).tolist()
        self._spans = [slice(*ends[k : k + 2]) for k in range(len(slabs))]
        self._lanes = aligned_zeros(HEIGHT * self.shape[1], dtype=np.float32)
        self._values = [aligned_zeros(slab.values.size, dtype=np.uint16) for slab in slabs]
        column_scale = 1 / np.where(self._units > 0, self._units, np.inf)
        for slab, values in zip(slabs, self._values, strict=True):
            run = kernels.round_panels if slab.height > 1 else kernels.round_rows
            run(tuple(slab), column_scale, values)

    def forward(self, x: Array) -> Array:
        single, size = self._by_column(x)
        stored = [np.empty(slab.scale.size, np.float32) for slab in self._slabs]
        self._run(DOT, single, stored)
        image = np.empty(self.shape[0])
        for slab, span, part in zip(self._slabs, self._spans, stored, strict=True):
            kernels.from_storage_order(part, slab.rows, size, image[span])
        return image

    def adjoint(self, y: Array) -> Array:
        factors, size = self._by_row(y)
        return self._run(SCATTER, _NO_VECTOR, factors) * self._units * size

    def column_squares(self, weights: Array | None = None) -> Array:
        if weights is None:
            return self._squares.copy()
        factors, size = self._by_row(weights)
        return self._run(SQUARES, _NO_VECTOR, factors) * self._units**2 * size

    def normal_product(self, weights: Array | None) -> Callable[[Array], tuple[Array, Any]]:
        factors, heaviest = self._by_row(np.ones(self.shape[0]) if weights is None else weights)
        units = heaviest * self._units

        def product(x: Array) -> tuple[Array, float]:
            single, size = self._by_column(x)
            out = self._run(DOT | SCATTER, single, factors)
            out *= units
            out *= size
            return out, float(x @ out)

        return product

    def stored_pieces(self) -> Iterator[tuple[sparse.csr_array, Array]]:
        return self._exact.stored_pieces()

    def _by_column(self, x: Array) -> tuple[Array, float]:
        """x in the units of the stored columns, as float32 times a number."""
        _check_length(x, self.shape[1])
        scaled = x * self._units
        size = _largest(scaled)
        scaled *= 1 / size
        return scaled.astype(np.float32), size

    def _by_row(self, y: Array) -> tuple[list[Array], float]:
        """y in each slab's order of storage, as float32 times a number."""
        _check_length(y, self.shape[0])
        y, size = np.require(y, np.float64, ["C", "W"]), _largest(y)
        stored = [np.empty(slab.scale.size, np.float32) for slab in self._slabs]
        for slab, span, part in zip(self._slabs, self._spans, stored, strict=True):
            kernels.to_storage_order(y[span], slab.rows, 1 / size, part)
        return stored, size

    def _run(self, mode: int, x: Array, factors: list[Array]) -> Array:
        out = np.zeros(0 if mode == DOT else self.shape[1])
        # Each slab's sums go on in float64, so that rounding does not grow with the matrix.
        for slab, values, own in zip(self._slabs, self._values, factors, strict=True):
            run = kernels.sweep_half_panels if slab.height > 1 else kernels.sweep_half_rows
            run(slab.starts, slab.columns, values, own, x, self._lanes, mode)
            kernels.drain_half_lanes(self._lanes, slab.height, out)
        return out


def _check_length(vector: Array, length: int) -> None:
    if vector.shape != (length,):  # the kernels check no bounds
        raise ValueError(f"an array of shape {vector.shape} where ({length},) is needed")
