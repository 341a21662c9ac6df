"""Arcs of great circles through cells on the sphere."""

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.grids.grid import EARTH_RADIUS_KM, Grid, unit_vectors
from distinv.tracing.tracer import COINCIDENT, Tracer
from distinv.tracing.tracing_kernels import trace_arcs

NO_DIRECTION = 1e-8
"""Ends within this many radians (6 cm) of each other, or of antipodes, fix no great circle."""
ANTIPODAL = "has antipodal ends, which no single great circle joins"


class GreatCircles(Tracer):
    """Lengths in km, between rows of latitude and longitude; the long way round where `major`."""

    def __init__(self, grid: Grid, starts: Array, ends: Array, major: Array | None = None) -> None:
        super().__init__(grid)
        self.circles, self.arcs = circles_through(starts, ends)
        self.faults = {
            COINCIDENT: self.arcs < NO_DIRECTION,
            ANTIPODAL: self.arcs > np.pi - NO_DIRECTION,
        }
        if major is not None:
            self.circles[major] = reversed_circles(self.circles[major])
            self.arcs[major] = 2 * np.pi - self.arcs[major]
        self.totals = EARTH_RADIUS_KM * self.arcs

    def trace(self, paths: Array) -> sparse.csr_array:
        rows = self._rows(trace_arcs, self.circles[paths], self.arcs[paths])
        rows.data *= EARTH_RADIUS_KM
        return rows


def reversed_circles(circles: Array) -> Array:
    """The same circles from the same starts, the other way round."""
    return circles * [1, 1, -1, -1] + [np.pi, 0, 0, np.pi]


def poles(circles: Array) -> Array:
    """The unit vectors about which the circles run anticlockwise."""
    nodes, sines, cosines, _ = circles.T
    return np.column_stack([sines * np.sin(nodes), -sines * np.cos(nodes), cosines])


def points_along(circles: Array, angles: Array | float) -> Array:
    """The unit vector on each circle that lies at its angle from the start."""
    crossings = unit_vectors(np.zeros(len(circles)), np.degrees(circles[:, 0]))
    past = (circles[:, 3] + angles)[:, None]
    return np.cos(past) * crossings + np.sin(past) * np.cross(poles(circles), crossings)


def circles_through(starts: Array, ends: Array) -> tuple[Array, Array]:
    """The great circle from each start to its end, and the angle between the two.

    A circle is a row of: the longitude of its node, where it crosses the equator northwards; the
    sine and cosine of its tilt; and the angle from the node to the start. All are in radians.
    """
    first, last = unit_vectors(starts[:, 0], starts[:, 1]), unit_vectors(ends[:, 0], ends[:, 1])
    cosines = np.sum(first * last, axis=1)
    # Crossing with the short chord keeps the pole square to the start, however close the ends.
    axes = np.cross(first, last - np.where(cosines < 0, -1, 1)[:, None] * first)
    sines = np.linalg.norm(axes, axis=1)
    meridians = unit_vectors(np.zeros(len(starts)), starts[:, 1] - 90)  # where any circle would do
    axes = np.divide(axes, sines[:, None], out=meridians, where=sines[:, None] > 1e-14)
    nodes = np.arctan2(axes[:, 0], -axes[:, 1])
    crossings = unit_vectors(np.zeros(len(nodes)), np.degrees(nodes))
    origins = np.arctan2(
        np.sum(np.cross(crossings, first) * axes, axis=1), np.sum(crossings * first, axis=1)
    )
    tilts = np.minimum(np.hypot(axes[:, 0], axes[:, 1]), 1)  # rounding may take a sine past 1
    return np.column_stack([nodes, tilts, axes[:, 2], origins]), np.arctan2(sines, cosines)
