"""The kernels of surface waves' phase delays."""

import math

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.grids.grid import EARTH_RADIUS_KM
from distinv.tracing.finite_frequency.integration_kernels import integrate_surface
from distinv.tracing.finite_frequency.profiles import SPACING, surface_profile
from distinv.tracing.finite_frequency.spreading import (
    NEAR_ANTIPODE,
    TOO_WIDE,
    Spreading,
    frames_of,
    stacked,
)
from distinv.tracing.great_circle import GreatCircles

_WIDEST = 0.5  # radians from the path to the edge of its first Fresnel zone
_LINES_PER_CELL = 12
_LINES_PER_WIDE_CELL = 36  # where a kernel is narrower than a cell, and so quick to cross


class SurfaceKernels(Spreading):
    def __init__(
        self, tracer: GreatCircles, periods: Array, keep_partial: bool, velocity: float
    ) -> None:
        super().__init__(tracer, periods, keep_partial)
        self._tracer, self._wavenumbers = tracer, self._omegas * EARTH_RADIUS_KM / velocity
        # A major arc is widest at its middle, or between its ends and their antipodes.
        arcs = tracer.arcs
        spans = np.maximum(np.abs(np.tan(arcs / 2)), np.tan((arcs - np.pi).clip(0) / 2))
        self._widths = np.sqrt(np.pi * spans / self._wavenumbers)

    def failures(self, paths: Array) -> dict[str, Array]:
        wide, arcs = self._widths[paths] > _WIDEST, self._tracer.arcs[paths]
        is_focused = (arcs > np.pi / 2) & (np.abs(np.sin(arcs)) < 0.5)
        return {NEAR_ANTIPODE: wide & is_focused, TOO_WIDE: wide & ~is_focused}

    def rows(self, paths: Array, as_ray: Array) -> sparse.csr_array:
        rays, frames = self._tracer.trace(paths), frames_of(self._tracer.circles[paths])
        cell = self._cells.widths[0]
        kernel, rows = np.zeros(rays.shape[1]), []
        for number, path in enumerate(paths):
            if not as_ray[number]:
                arc, is_narrow = self._tracer.arcs[path], self._widths[path] < cell / 2
                density = _LINES_PER_WIDE_CELL if is_narrow else _LINES_PER_CELL
                lines = math.ceil(density * max(arc / cell, 1))
                wave = arc, self._wavenumbers[path], lines, surface_profile(), SPACING
                integrate_surface(self._cells, self._walks, frames[number], *wave, kernel)
            rows.append(self._finished(kernel, rays, number))
        return stacked(rows, rays.shape[1])
