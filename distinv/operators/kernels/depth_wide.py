"""The pass of depth.py for WIDTH right-hand sides, in the precision of `x` and `out`.

So many models overflow the cache. A few neighbouring paths at a time are therefore integrated
through two sheets of the model after another, where a sheet has one cache line for each cell of a
layer. Their data then weigh those sums, and the result is spread back in the same way.
"""

from typing import Any

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel
from distinv.operators.kernels.depth import DataArrays
from distinv.operators.kernels.sweep import DOT, SCATTER, WIDTH, SlabArrays
from distinv.operators.lanes import (
    LINE_BYTES,
    load,
    load_line,
    multiply,
    multiply_add,
    prefetch,
    splat,
    splat_line,
    store,
)

AT_ONCE = 4
"""Data of a path, which share each reading of its sums."""

Paths = tuple[Array, Array, Array]
"""Of those at hand: their starts, the places of their cells in a sheet, and their lengths there."""


@kernel
def sweep_layers_wide(
    slab: SlabArrays,
    data: DataArrays,
    kernels: Array,
    sheets: Array,
    vectors: tuple[Array, Array, Array, Array, Array],
    work: tuple[Array, Array],
    mode: int,
) -> None:
    """`vectors` are x, u, keep, out and energy. `sheets` has where each begins, in pairs."""
    starts, columns, values, rows, _ = slab
    (x, u, keep, out, energy), (sums, factors) = vectors, work
    for first in range(0, rows.size, len(sums)):
        own, ends = rows[first : first + len(sums)], starts[first : first + len(sums) + 1]
        places = columns[ends[0] : ends[-1]].astype(np.int64) * WIDTH
        paths = ends - ends[0], places, values[ends[0] : ends[-1]].astype(x.dtype)
        if mode & DOT:
            _integrate(paths, sheets, x, sums)
        _weigh(own, data, kernels, u, keep, energy, sums, factors, mode)
        if mode & SCATTER:
            _spread(paths, sheets, sums, out)


@kernel
def _integrate(paths: Paths, sheets: Array, x: Array, sums: Array) -> None:
    """`sums` gets a line for each path and sheet."""
    ends, places, lengths = paths
    line, step = LINE_BYTES // x.itemsize, sums.shape[1]
    for pair in range(len(sheets)):
        near, far = sheets[pair]
        next_near, next_far = sheets[min(pair + 1, len(sheets) - 1)]
        for path in range(ends.size - 1):
            upper = lower = splat_line(0.0, x)
            for k in range(uint64(ends[path]), uint64(ends[path + 1])):
                length, place = splat_line(lengths[k], x), places[k]
                prefetch(x, next_near + place)
                prefetch(x, next_far + place)
                upper = multiply_add(length, load_line(x, near + place), upper)
                lower = multiply_add(length, load_line(x, far + place), lower)
            store(sums, path * step + 2 * pair * line, upper)
            store(sums, path * step + (2 * pair + 1) * line, lower)


@kernel
def _spread(paths: Paths, sheets: Array, sums: Array, out: Array) -> None:
    """The transpose of `_integrate`."""
    ends, places, lengths = paths
    line, step = LINE_BYTES // out.itemsize, sums.shape[1]
    for pair in range(len(sheets)):
        near, far = sheets[pair]
        next_near, next_far = sheets[min(pair + 1, len(sheets) - 1)]
        for path in range(ends.size - 1):
            upper = load_line(sums, path * step + 2 * pair * line)
            lower = load_line(sums, path * step + (2 * pair + 1) * line)
            for k in range(uint64(ends[path]), uint64(ends[path + 1])):
                length, place = splat_line(lengths[k], out), places[k]
                prefetch(out, next_near + place)
                prefetch(out, next_far + place)
                store(out, near + place, multiply_add(length, upper, load_line(out, near + place)))
                store(out, far + place, multiply_add(length, lower, load_line(out, far + place)))


@kernel
def _weigh(
    paths: Array,
    data: DataArrays,
    kernels: Array,
    u: Array,
    keep: Array,
    energy: Array,
    sums: Array,
    factors: Array,
    mode: int,
) -> None:
    """Replace each path's `sums`, WIDTH for each layer, by what its data send back."""
    firsts, kernel_of, gains, weights = data
    line, step, layers = LINE_BYTES // sums.itemsize, sums.shape[1], kernels.shape[1]
    flat, squares = kernels.reshape(-1), load(energy, 0, WIDTH)

    # Numba inlines these. The last datum stands in for any beyond it, with a factor of zero.
    def row(i: int, last: int) -> Any:
        return kernel_of[uint64(min(i, last - 1))] * layers

    def plus(entry: Any, other: Any, so_far: Any) -> Any:
        return multiply_add(splat_line(flat[uint64(entry)], sums), other, so_far)

    for slot, path in enumerate(paths):
        first, last = firsts[path], firsts[path + 1]
        for i in range(first, last, 8):
            prefetch(gains, i)
            prefetch(weights, min(i, weights.size))
        for side in range(0, WIDTH if mode & DOT else 0, line):
            for i in range(first, last, AT_ONCE):
                k0, k1, k2, k3 = row(i, last), row(i + 1, last), row(i + 2, last), row(i + 3, last)
                r0 = r1 = r2 = r3 = splat_line(0.0, sums)
                for layer in range(layers):
                    own = load_line(sums, slot * step + layer * WIDTH + side)
                    r0, r1 = plus(k0 + layer, own, r0), plus(k1 + layer, own, r1)
                    r2, r3 = plus(k2 + layer, own, r2), plus(k3 + layer, own, r3)
                for lane, found in enumerate((r0, r1, r2, r3)):
                    store(factors, (i - first + lane) * WIDTH + side, found)
        for i in range(first, last):
            gain, at = splat(gains[uint64(i)], WIDTH), (i - first) * WIDTH
            image = multiply(gain, load(factors, at, WIDTH)) if mode & DOT else splat(0.0, WIDTH)
            if u.size:
                image = multiply_add(load(keep, 0, WIDTH), load(u, i * WIDTH, WIDTH), image)
                if mode & DOT:
                    store(u, i * WIDTH, image)
            weighted = multiply(image, splat(weights[uint64(i)] if weights.size else 1.0, WIDTH))
            squares = multiply_add(weighted, image, squares)
            store(factors, at, multiply(weighted, gain))
        for lane in range(AT_ONCE):
            store(factors, (last - first + lane) * WIDTH, splat(0.0, WIDTH))
        for top in range(0, step, line):
            store(sums, slot * step + top, splat_line(0.0, sums))
        for side in range(0, WIDTH if mode & SCATTER else 0, line):
            for i in range(first, last, AT_ONCE):
                k0, k1, k2, k3 = row(i, last), row(i + 1, last), row(i + 2, last), row(i + 3, last)
                at = (i - first) * WIDTH + side
                r0, r1 = load_line(factors, at), load_line(factors, at + WIDTH)
                r2, r3 = load_line(factors, at + 2 * WIDTH), load_line(factors, at + 3 * WIDTH)
                for layer in range(layers):
                    at = slot * step + layer * WIDTH + side
                    own = plus(k1 + layer, r1, plus(k0 + layer, r0, load_line(sums, at)))
                    store(sums, at, plus(k3 + layer, r3, plus(k2 + layer, r2, own)))
    store(energy, 0, squares)
