"""The cells of a model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distinv.arrays import Array

EARTH_RADIUS_KM = 6371.0

AXES = {
    "sphere": ("latitude", "longitude"),
    "shell": ("latitude", "longitude", "depth"),
    "plane": ("x", "y"),
    "box": ("x", "y", "z"),
}
"""The axes of each geometry. Angles are in degrees; depth is in km, positive down."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells that are boxes in the coordinates of their geometry."""

    geometry: str
    bounds: Array
    """Shape (cells, axes, 2): each cell's least and greatest value on each axis."""
    shape: tuple[int, ...] | None = None
    """For a regular grid, the shape that a model takes as an array in C order."""
    name: str = ""

    def __len__(self) -> int:
        return len(self.bounds)

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[self.geometry]

    @property
    def is_spherical(self) -> bool:
        return self.geometry in ("sphere", "shell")

    @cached_property
    def centres(self) -> Array:
        """Shape (cells, axes)."""
        return self.bounds.mean(axis=2)

    @cached_property
    def volumes(self) -> Array:
        """Areas or volumes; in km² or km³ for the Earth."""
        if not self.is_spherical:
            return np.ptp(self.bounds, axis=2).prod(axis=1)
        latitudes, longitudes = np.radians(self.bounds[:, 0]), np.radians(self.bounds[:, 1])
        solid_angles = np.ptp(np.sin(latitudes), axis=1) * np.ptp(longitudes, axis=1)
        if self.geometry == "sphere":
            return solid_angles * EARTH_RADIUS_KM**2
        return solid_angles * np.ptp((EARTH_RADIUS_KM - self.bounds[:, 2]) ** 3, axis=1) / 3

    @cached_property
    def directions(self) -> Array:
        """The unit vector from the Earth's centre towards each cell of a spherical grid."""
        return unit_vectors(self.centres[:, 0], self.centres[:, 1])


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    """Points on the unit sphere, along a new last axis, from degrees."""
    phi, theta = np.radians(latitude), np.radians(longitude)
    return np.stack(
        [np.cos(phi) * np.cos(theta), np.cos(phi) * np.sin(theta), np.sin(phi)], axis=-1
    )
