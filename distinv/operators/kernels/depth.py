"""One pass over a slab of paths in plain rows, for all the data on each path. As in sweep.py, but
the row of datum i is gainᵢ · (its depth kernel ⊗ its path's row). Each kernel returns Σ wᵢ uᵢ², and
takes an empty `u` when it is not wanted.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel, kernel_for
from distinv.operators.kernels.sweep import DOT, SCATTER, SlabArrays, longest
from distinv.operators.lanes import (
    add_products,
    load,
    multiply_add,
    prefetch,
    splat,
    store,
    total,
    transposed,
)

LINE = 8
"""Values in a cache line."""
_SUMS = 4  # lanes, which is one register
_TILE = 64  # cells, whose layers stay in the first cache while they are transposed

DataArrays = tuple[Array, Array, Array, Array]
"""Each path's first datum; and each datum's kernel, gain and weight."""


def widths_for(layers: int) -> tuple[int, int]:
    """Two vectors that hold so many layers. Only powers of two are kept in registers."""
    head = max(_SUMS, 1 << (layers - 1).bit_length() >> 1)
    return head, max(_SUMS, 1 << max(layers - head - 1, 0).bit_length())


@kernel
def to_cells(x: Array, starts: Array, by_cell: Array) -> None:
    """Copy the layers of x, which begin at `starts`, to a row for each cell."""
    cells, step = by_cell.shape
    for first in range(0, cells, _TILE):
        stop = min(first + _TILE, cells)
        for top in range(0, starts.size, 4):
            whole = first + (stop - first) // 4 * 4 * (top + 4 <= starts.size)
            for cell in range(first, whole, 4):
                upper = load(x, starts[top] + cell, 4), load(x, starts[top + 1] + cell, 4)
                lower = load(x, starts[top + 2] + cell, 4), load(x, starts[top + 3] + cell, 4)
                for k, layers in enumerate(transposed(upper + lower)):
                    store(by_cell, (cell + k) * step + top, layers)
            for layer in range(top, min(top + 4, starts.size)):
                for cell in range(whole, stop):
                    by_cell[cell, layer] = x[starts[layer] + cell]


@kernel
def drain_cells(by_cell: Array, starts: Array, x: Array) -> None:
    """The reverse of `to_cells`, which leaves `by_cell` zero."""
    cells, step = by_cell.shape
    for first in range(0, cells, _TILE):
        stop = min(first + _TILE, cells)
        for top in range(0, starts.size, 4):
            whole = first + (stop - first) // 4 * 4 * (top + 4 <= starts.size)
            for cell in range(first, whole, 4):
                at = cell * step + top
                upper = load(by_cell, at, 4), load(by_cell, at + step, 4)
                lower = load(by_cell, at + 2 * step, 4), load(by_cell, at + 3 * step, 4)
                for k, values in enumerate(transposed(upper + lower)):
                    store(x, starts[uint64(top + k)] + cell, values)
            for layer in range(top, min(top + 4, starts.size)):
                for cell in range(whole, stop):
                    x[starts[layer] + cell] = by_cell[cell, layer]
        by_cell[first:stop] = 0.0


@cache
def layer_sweep(head: int, tail: int) -> Callable[..., float]:
    """The pass for these `widths_for`. `x` and `out` have a row of layers for each cell.

    A path's sums through all layers stay in the registers, from the model to its data and back.
    """
    step = head + tail

    def sweep_layers(
        slab: SlabArrays,
        data: DataArrays,
        kernels: Array,
        x: Array,
        u: Array,
        keep: float,
        out: Array,
        mode: int,
    ) -> float:
        (starts, columns, values, rows, _), (firsts, kernel_of, gains, weights) = slab, data
        factors, energy = np.empty(longest(firsts)), 0.0

        def plus(pair: Any, factor: float, array: Array, row: Any) -> Any:  # Numba inlines this
            upper = multiply_add(splat(factor, head), load(array, row * step, head), pair[0])
            lower = load(array, row * step + head, tail)
            return upper, multiply_add(splat(factor, tail), lower, pair[1])

        for slot, path in enumerate(rows):
            coming = rows[min(slot + 2, rows.size - 1)]  # its data lie anywhere in memory
            for i in range(firsts[coming], firsts[coming + 1] + LINE - 1, LINE):
                prefetch(kernel_of, i)
                prefetch(gains, i)
                prefetch(u, min(i, u.size))
                prefetch(weights, min(i, weights.size))
            start, stop = uint64(starts[slot]), uint64(starts[slot + 1])
            first, last = uint64(firsts[path]), uint64(firsts[path + 1])
            sums = splat(0.0, head), splat(0.0, tail)
            for k in range(start, stop if mode & DOT else start):
                sums = plus(sums, values[k], x, columns[k])
            for i in range(first, last):
                image = keep * u[i] if u.size else 0.0
                if mode & DOT:
                    at = kernel_of[i] * step
                    dots = add_products(load(kernels, at, head), sums[0], splat(0.0, _SUMS))
                    dots = add_products(load(kernels, at + head, tail), sums[1], dots)
                    image += gains[i] * total(dots)
                    if u.size:
                        u[i] = image
                weighted = image * weights[i] if weights.size else image
                energy += weighted * image
                factors[i - first] = weighted * gains[i]
            if not mode & SCATTER:
                continue
            sums = splat(0.0, head), splat(0.0, tail)
            for i in range(first, last):
                sums = plus(sums, factors[i - first], kernels, kernel_of[i])
            for k in range(start, stop):
                at, length = columns[k] * step, values[k]
                store(out, at, multiply_add(splat(length, head), sums[0], load(out, at, head)))
                at += head
                store(out, at, multiply_add(splat(length, tail), sums[1], load(out, at, tail)))
        return energy

    return kernel_for(f"{head}_{tail}", sweep_layers)


@kernel
def sweep_maps(
    slab: SlabArrays, data: DataArrays, x: Array, u: Array, keep: float, out: Array, mode: int
) -> float:
    """`x` and `out` have a row for each kernel: the map that it makes of the layers."""
    (starts, columns, values, rows, _), (firsts, kernel_of, gains, weights) = slab, data
    energy = 0.0
    for slot, path in enumerate(rows):
        start, stop = uint64(starts[slot]), uint64(starts[slot + 1])
        for i in range(firsts[path], firsts[path + 1]):
            own, image = uint64(kernel_of[i]), keep * u[i] if u.size else 0.0
            if mode & DOT:
                dot = 0.0
                for k in range(start, stop):
                    dot += values[k] * x[own, columns[k]]
                image += gains[i] * dot
                if u.size:
                    u[i] = image
            weighted = image * weights[i] if weights.size else image
            energy += weighted * image
            if mode & SCATTER:
                factor = weighted * gains[i]
                for k in range(start, stop):
                    out[own, columns[k]] += factor * values[k]
    return energy
