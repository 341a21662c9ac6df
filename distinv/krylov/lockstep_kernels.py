"""The updates of lock-step LSQR, fused: apart, they would cost as much as the pass.

Vectors are flat, with their lanes side by side. Each lane's numbers and sums are repeated to the
length of a run, so that the loops are vectorised for any number of lanes. Vectors and numbers may
be float32; sums are float64.
"""

from typing import Any

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel

_TILE = 128  # rows, which stay in the first cache while they are transposed
_REPEATS = 64  # of the lanes' numbers, in a run


def run_lanes(update: Any, vectors: tuple[Array, ...], sum_count: int, *numbers: Array) -> Array:
    """One of the updates below, on vectors with a column for each lane. Returns its sums."""
    sums = np.zeros((sum_count, _REPEATS * len(numbers[0])))
    flat = tuple(vector.reshape(-1) for vector in vectors)
    update(flat, *(np.tile(one.astype(flat[0].dtype), _REPEATS) for one in numbers), sums)
    return sums.reshape(sum_count, _REPEATS, -1).sum(axis=1)


@kernel
def turn_lanes(vectors: tuple[Array, Array, Array, Array], carried: Array, sums: Array) -> None:
    """The next direction and its image. Sums image·image and image·direction."""
    direction, image, descent, back = vectors
    squares, products = sums[0], sums[1]
    for first in range(0, direction.size, carried.size):
        for j in range(uint64(min(carried.size, direction.size - first))):
            k = uint64(first) + j
            direction[k] = ahead = carried[j] * direction[k] + descent[k]
            image[k] = seen = carried[j] * image[k] + back[k]
            squares[j] += np.float64(seen) * seen
            products[j] += np.float64(seen) * ahead


@kernel
def move_lanes(
    vectors: tuple[Array, Array, Array, Array, Array], step: Array, shift: Array, sums: Array
) -> None:
    """Step along the direction. Sums residual·residual, z·z and z·BᵀBz."""
    direction, image, rhs, residual, z = vectors
    left, lengths, energies = sums[0], sums[1], sums[2]
    for first in range(0, z.size, step.size):
        count = uint64(min(step.size, z.size - first))
        for j in range(count):
            k = uint64(first) + j
            residual[k] -= step[j] * (shift[j] * direction[k] + image[k])
            z[k] += step[j] * direction[k]
        for j in range(count):
            k = uint64(first) + j
            left[j] += np.float64(residual[k]) * residual[k]
            lengths[j] += np.float64(z[k]) * z[k]
            energies[j] += np.float64(z[k]) * (rhs[k] - residual[k] - shift[j] * z[k])


@kernel
def extend_lanes(vectors: tuple[Array, Array], carried: Array, sums: Array) -> None:
    """The next direction alone. Sums direction·direction."""
    (direction, descent), squares = vectors, sums[0]
    for first in range(0, direction.size, carried.size):
        for j in range(uint64(min(carried.size, direction.size - first))):
            k = uint64(first) + j
            direction[k] = ahead = carried[j] * direction[k] + descent[k]
            squares[j] += np.float64(ahead) * ahead


@kernel
def take_lanes(vectors: Array, lanes: Array) -> Array:
    """Those columns, as rows of float64. NumPy would read all of `vectors` for each."""
    rows = np.empty((lanes.size, len(vectors)))
    for first in range(0, len(vectors), _TILE):
        for number, lane in enumerate(lanes):
            for k in range(uint64(first), uint64(min(first + _TILE, len(vectors)))):
                rows[number, k] = vectors[k, uint64(lane)]
    return rows


@kernel
def put_lanes(vectors: Array, lanes: Array, rows: Array) -> None:
    """The reverse of `take_lanes`."""
    for first in range(0, len(vectors), _TILE):
        for number, lane in enumerate(lanes):
            for k in range(uint64(first), uint64(min(first + _TILE, len(vectors)))):
                vectors[k, uint64(lane)] = rows[number, k]
