"""Sparse rows rounded to float16, for iterations that exact products correct from time to time.

The copy shares the slabs' indices, so it adds two bytes for each stored value. Every column is
scaled to one length before rounding, so that the units of a field do not matter. An entry then
keeps three digits unless it is below 1e-9 of its column's length.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.operators.block import Block
from distinv.operators.compiled_block import writable
from distinv.operators.kernels import half as kernels
from distinv.operators.kernels.sweep import DOT, HEIGHT, SCATTER, SQUARES
from distinv.operators.lanes import aligned_zeros, has_half_instructions
from distinv.operators.slab import Slab

_COLUMN_LENGTH = 2.0**15  # float16 ends at twice this
_MOST_GROWTH = 0.28  # of a rank's memory; the solver's vectors bring that to 30 %
_BARE_PROCESS = 250e6  # bytes that a rank takes with no matrix
_NO_VECTOR = np.empty(0, np.float32)


class Rounding:
    """The rounded values of some slabs, made once for all blocks that differ only in row scale."""

    def __init__(self, slabs: list[Slab]) -> None:
        self._scales = [slab.scale for slab in slabs]
        self.values: list[Array] = []
        self.units = np.empty(0)

    def block(
        self,
        exact: Block,
        slabs: list[Slab],
        room: float,
        squares_of: Callable[[list[Slab]], Array],
    ) -> "HalfBlock | None":
        """The copy of the block with these slabs, unless the processor or memory rules it out."""
        pairs = list(zip(slabs, self._scales, strict=True))
        if any(slab.scale[scale == 0].any() for slab, scale in pairs):  # these rows would be lost
            return Rounding(slabs).block(exact, slabs, room, squares_of)
        is_first = all(np.array_equal(slab.scale, scale) for slab, scale in pairs)
        if not self.values:
            held = _BARE_PROCESS + sum(array.nbytes for slab in slabs for array in slab)
            needed = 2 * sum(slab.values.size for slab in slabs)
            if not (0 < needed <= min(room, _MOST_GROWTH * held) and has_half_instructions()):
                return None
            first = [slab._replace(scale=scale) for slab, scale in pairs]
            squares = exact.column_squares() if is_first else squares_of(first)
            if not np.isfinite(squares).all():
                return None
            self.units = np.sqrt(squares) / _COLUMN_LENGTH
            self.values = [_rounded(slab, self.units) for slab in first]
        if is_first:
            return HalfBlock(exact, slabs, self, None)
        ratios = [
            slab.unstored(slab.scale / np.where(scale == 0, 1, scale)) for slab, scale in pairs
        ]
        return HalfBlock(exact, slabs, self, np.concatenate(ratios))


def _rounded(slab: Slab, units: Array) -> Array:
    values = aligned_zeros(slab.values.size, dtype=np.uint16)
    run = kernels.round_panels if slab.height > 1 else kernels.round_rows
    run(tuple(slab), 1 / np.where(units > 0, units, np.inf), values)
    return values


def _largest(vector: Array) -> float:
    """What to divide a vector by, so that float32's range holds it."""
    return max(float(vector.max(initial=0.0)), -float(vector.min(initial=0.0)), 1e-300)


class HalfBlock(Block):
    """Rounded rows, times `scale` if given. Products take one vector, and are summed in float32."""

    def __init__(
        self, exact: Block, slabs: list[Slab], rounding: Rounding, scale: Array | None
    ) -> None:
        self._exact, self._slabs, self._scale = exact, slabs, scale
        self._values, self._units = rounding.values, rounding.units
        self.shape, self.nnz, self.dtype = exact.shape, exact.nnz, np.dtype(np.float16)
        ends = np.cumsum([0] + [slab.row_count for slab in slabs]).tolist()
        self._spans = [slice(*ends[k : k + 2]) for k in range(len(slabs))]
        self._lanes = aligned_zeros(HEIGHT * self.shape[1], dtype=np.float32)

    def forward(self, x: Array) -> Array:
        single, size = self._by_column(x)
        stored = [np.empty(slab.scale.size, np.float32) for slab in self._slabs]
        self._run(DOT, single, stored, self._units, size)
        image = np.empty(self.shape[0])
        for slots, span, part in zip(self._slots, self._spans, stored, strict=True):
            kernels.take(part, slots, size, image[span])
        return image if self._scale is None else image * self._scale

    def adjoint(self, y: Array) -> Array:
        factors, size = self._by_row(y, 1)
        return self._run(SCATTER, _NO_VECTOR, factors, self._units, size)

    def column_squares(self, weights: Array | None = None) -> Array:
        if weights is None:
            return self._exact.column_squares()
        factors, size = self._by_row(weights, 2)
        return self._run(SQUARES, _NO_VECTOR, factors, self._units**2, size)

    def normal_product(self, weights: Array | None) -> Callable[[Array], tuple[Array, Any]]:
        factors, heaviest = self._by_row(np.ones(self.shape[0]) if weights is None else weights, 2)
        units = heaviest * self._units

        def product(x: Array) -> tuple[Array, float]:
            single, size = self._by_column(x)
            out = self._run(DOT | SCATTER, single, factors, units, size)
            return out, float(x @ out)

        return product

    @cached_property
    def _slots(self) -> list[Array]:
        """Where each row is stored in its slab. Reading at random is quicker than writing so."""
        return [slab.unstored(np.arange(slab.rows.size, dtype=np.int32)) for slab in self._slabs]

    def _by_column(self, x: Array) -> tuple[Array, float]:
        """x in the units of the stored columns, as float32 times a number."""
        _check_length(x, self.shape[1])
        single = np.empty(x.size, np.float32)
        return single, kernels.normalise(writable(x), self._units, single)

    def _by_row(self, y: Array, power: int) -> tuple[list[Array], float]:
        """y · scale^power in each slab's order of storage, as float32 times a number."""
        _check_length(y, self.shape[0])
        y = y if self._scale is None else y * self._scale**power
        y, size = writable(y), _largest(y)
        stored = [np.empty(slab.scale.size, np.float32) for slab in self._slabs]
        for slab, span, part in zip(self._slabs, self._spans, stored, strict=True):
            kernels.take(y[span], slab.rows, 1 / size, part)
        return stored, size

    def _run(self, mode: int, x: Array, factors: list[Array], units: Array, size: float) -> Array:
        out = np.zeros(0 if mode == DOT else self.shape[1])
        # Each slab's sums go on in float64, so that rounding does not grow with the matrix.
        for slab, values, own in zip(self._slabs, self._values, factors, strict=True):
            sweeps = kernels.PANEL_SWEEPS if slab.height > 1 else kernels.ROW_SWEEPS
            sweeps[mode](slab.starts, slab.columns, values, own, x, self._lanes)
            step = max(slab.height, 1 + (mode == DOT | SCATTER))
            kernels.drain_half_lanes(self._lanes, step, units, size, out)
        return out


def _check_length(vector: Array, length: int) -> None:
    if vector.shape != (length,):  # the kernels check no bounds
        raise ValueError(f"an array of shape {vector.shape} where ({length},) is needed")
