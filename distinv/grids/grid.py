"""The cells of a model."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distinv.arrays import Array, real_array
from distinv.errors import InputError

EARTH_RADIUS_KM = 6371.0
_MOST_CELLS = 30_000_000  # every rank holds all cells, and each pass sums a model over the ranks
_BYTES_PER_CELL = 600  # at the peak, while their neighbours are found

AXES = {
    "sphere": ("latitude", "longitude"),
    "shell": ("latitude", "longitude", "depth"),
    "plane": ("x", "y"),
    "section": ("x", "z"),
    "box": ("x", "y", "z"),
}
"""The axes of each geometry. Angles are in degrees; depth is in km, positive down."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells that are boxes in the coordinates of their geometry.

    Parameters
    ----------
    geometry : {"sphere", "shell", "plane", "section", "box"}
        The axes are latitude and longitude in degrees; those and depth in km, positive down; x
        and y; x and z, positive down; or x, y and z.
    bounds : array of shape (cells, axes, 2)
        Each cell's least and greatest value on each axis. Cells may differ in size and leave gaps.
    shape : tuple of int, optional
        For a regular grid, the shape that a model takes as an array in C order.
    name : str, optional
        What summaries call the grid.

    Attributes
    ----------
    axes : tuple of str
        The names of the coordinates.
    centres : array of shape (cells, axes)
        The middle of each cell.
    volumes : array
        Each cell's area or volume; in km² or km³ for the Earth.

    Examples
    --------
    >>> import distinv
    >>> grid = distinv.Grid("plane", [[[0, 1], [0, 2]], [[1, 4], [0, 2]]])
    >>> grid.volumes.tolist()
    [2.0, 6.0]
    """

    geometry: str
    bounds: Array
    shape: tuple[int, ...] | None = None
    name: str = ""

    def __post_init__(self) -> None:
        if self.geometry not in AXES:
            raise InputError(f"grid: no geometry {self.geometry!r}. Give one of {', '.join(AXES)}.")
        bounds = real_array(self.bounds, "grid")
        if bounds.shape[1:] != (len(self.axes), 2) or len(bounds) == 0:
            raise InputError(
                f"grid: the bounds have shape {bounds.shape}, not (cells, {len(self.axes)}, 2). "
                f"Give each cell's least and greatest {', '.join(self.axes)}."
            )
        for axis, sides in zip(self.axes, bounds.transpose(1, 2, 0), strict=True):
            _check_sides(axis, *sides)
        object.__setattr__(self, "bounds", bounds)
        if self.shape is not None:
            object.__setattr__(self, "shape", tuple(int(count) for count in self.shape))
            if math.prod(self.shape) != len(bounds) or min(self.shape, default=0) < 1:
                raise InputError(
                    f"grid: the shape {self.shape} does not hold {len(bounds)} cells. "
                    "Correct it, or leave it out."
                )

    def __repr__(self) -> str:
        return f"<Grid: {self.name or self.geometry}, {len(self)} cells>"

    def __len__(self) -> int:
        return len(self.bounds)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the coordinates."""
        return AXES[self.geometry]

    @property
    def is_spherical(self) -> bool:
        """Whether the first two axes are latitude and longitude."""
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


def _check_sides(axis: str, low: Array, high: Array) -> None:
    def refuse(bad: Array, remedy: str) -> None:
        if bad.any():
            cell = np.argmax(bad)
            raise InputError(
                f"grid: cell {cell} (counting from 0) runs from {axis} {low[cell]:g} to "
                f"{high[cell]:g}. {remedy}"
            )

    refuse(~np.isfinite(low) | ~np.isfinite(high), "Give finite numbers.")
    across = " Across the date line, go on past 180." if axis == "longitude" else ""
    refuse(low > high, f"Give the lesser value first.{across}")
    if axis == "latitude":
        refuse((low < -90 - 1e-9) | (high > 90 + 1e-9), "Give degrees from -90 to 90.")
    elif axis == "longitude":
        refuse(high - low > 360 + 1e-9, "A cell can span 360° at most.")
    elif axis == "depth":
        refuse(high > EARTH_RADIUS_KM, f"Give km, down to {EARTH_RADIUS_KM:g} at most.")


def check_cell_count(count: float, ranks: int = 1) -> None:
    """Refuse a mistyped size before the cells of a node's `ranks` fill its memory."""
    if count > _MOST_CELLS:
        raise InputError(f"grid: it would have over {_MOST_CELLS:,} cells. Choose larger cells.")
    if (needed := ranks * count * _BYTES_PER_CELL) > 1e8:
        from distinv.parallel.communicator import Communicator
        from distinv.parallel.memory import available_memory, format_bytes

        if needed > (room := available_memory(Communicator())).bytes:
            raise InputError(
                f"grid: its {count:,.0f} cells would take about {format_bytes(needed)} on a "
                f"node, which has {room}. Choose larger cells, or a smaller region."
            )


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    """Points on the unit sphere, along a new last axis, from degrees."""
    phi, theta = np.radians(latitude), np.radians(longitude)
    return np.stack(
        [np.cos(phi) * np.cos(theta), np.cos(phi) * np.sin(theta), np.sin(phi)], axis=-1
    )
