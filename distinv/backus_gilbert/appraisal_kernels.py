"""One pass over each averaging kernel, to find how far it spreads."""

import numpy as np

from distinv.arrays import Array
from distinv.operators.jit import kernel

_RINGS = 8192


@kernel
def holding_radius(
    masses: Array, points: Array, centres: Array, extent: float, wanted: Array, out: Array
) -> None:
    """The least distance from each centre within which its row of `masses` adds up to `wanted`.

    `points` has three rows of coordinates, and no distance is above `extent`.
    """
    rings = np.empty(_RINGS + 1)
    ring_of = np.empty(points.shape[1], np.uint32)
    per_length = _RINGS / extent
    for row in range(masses.shape[0]):
        x, y, z = centres[row, 0], centres[row, 1], centres[row, 2]
        for cell in range(ring_of.size):
            square = (points[0, cell] - x) ** 2 + (points[1, cell] - y) ** 2
            square += (points[2, cell] - z) ** 2
            ring_of[cell] = np.int32(min(np.sqrt(square) * per_length + 0.5, _RINGS))
        for ring in range(rings.size):
            rings[ring] = 0.0
        for cell in range(ring_of.size):
            rings[ring_of[cell]] += masses[row, cell]
        ring, held = 0, rings[0]
        while held < wanted[row] and ring < _RINGS:
            ring += 1
            held += rings[ring]
        out[row] = ring / per_length
