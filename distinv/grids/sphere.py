"""Grids on the sphere, and depth layers of them.

Cells are numbered layer by layer from the top, band by band from the north, and eastwards.
"""

from collections.abc import Sequence

import numpy as np

from distinv.arrays import Array, number, real_array
from distinv.errors import InputError
from distinv.grids.grid import Grid, check_cell_count

_GLOBE = (-180.0, 180.0, -90.0, 90.0)


def equal_area_grid(degrees: float, region: Sequence[float] | None = None) -> Grid:
    """Cells of exactly equal area, about `degrees` on a side, in bands of latitude.

    They fill `region`, given as west, east, south, north; by default, the globe.
    """
    degrees, (west, east, south, north) = _checked(degrees, region)
    height = np.degrees(np.ptp(np.sin(np.radians([south, north]))))
    check_cell_count(
        max(float(east - west) * float(height) / degrees, float(north - south)) / degrees
    )
    even = np.linspace(north, south, max(1, round((north - south) / degrees)) + 1)
    widths = (east - west) * np.cos(np.radians(even[:-1] + even[1:]) / 2)
    counts = np.maximum(1, np.rint(widths / degrees)).astype(int)
    # Whole numbers of cells leave the areas a little unequal, so the bands give way.
    above, total = np.append(0, np.cumsum(counts)), counts.sum()
    top, bottom = np.sin(np.radians([north, south]))
    latitudes = np.degrees(np.arcsin((top * (total - above) + bottom * above) / total))
    latitudes[[0, -1]] = north, south
    return Grid("sphere", _bands(latitudes, counts, west, east), name=f"equal-area:{degrees:g}")


def latlon_grid(degrees: float, region: Sequence[float] | None = None) -> Grid:
    """Cells of `degrees` in latitude and in longitude. `region` is as for `equal_area_grid`."""
    degrees, (west, east, south, north) = _checked(degrees, region)
    check_cell_count(float(east - west) / degrees * float(north - south) / degrees)
    spans = np.array([north - south, east - west])
    rows, columns = (max(1, round(span / degrees)) for span in spans)
    if not np.allclose([rows, columns], spans / degrees, rtol=1e-4, atol=0):
        raise InputError(
            f"grid: cells of {degrees:g}° do not fill {spans[0]:g}° of latitude by {spans[1]:g}° "
            "of longitude. Choose a size that divides both, or another region."
        )
    bounds = _bands(np.linspace(north, south, rows + 1), np.full(rows, columns), west, east)
    return Grid("sphere", bounds, (rows, columns), f"latlon:{degrees:g}")


def layered_grid(surface: Grid, depths: Sequence[float] | Array) -> Grid:
    """The cells of `surface` in each layer between `depths`, in km."""
    if surface.geometry != "sphere":
        raise InputError(
            f"grid: depth layers need cells on the sphere, not a {surface.geometry} grid. "
            "Leave the depths out."
        )
    edges = real_array(depths, "depths")
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise InputError("depths: give two or more boundaries of layers in km, from the top down.")
    layers = len(edges) - 1
    check_cell_count(layers * len(surface))
    bounds = np.empty((layers, len(surface), 3, 2))
    bounds[:, :, :2] = surface.bounds
    bounds[:, :, 2] = np.column_stack([edges[:-1], edges[1:]])[:, None]
    shape = None if surface.shape is None else (layers, *surface.shape)
    return Grid("shell", bounds.reshape(-1, 3, 2), shape, f"{surface.name} in {layers} layers")


def _checked(degrees: float, region: Sequence[float] | None) -> tuple[float, Array]:
    degrees = number(degrees, "grid: the cell size in degrees", above=0)
    sides = real_array(_GLOBE if region is None else region, "region")
    if sides.shape != (4,) or not np.isfinite(sides).all():
        raise InputError("region: give four numbers in degrees: west, east, south, north.")
    if sides[1] < sides[0]:  # across the date line
        sides[1] += 360
    west, east, south, north = sides
    if not (-90 <= south < north <= 90 and 0 < east - west <= 360):
        raise InputError(
            f"region: longitudes {west:g} to {east:g} and latitudes {south:g} to {north:g} are "
            "no part of the globe. Give west, east, south, north, in that order."
        )
    return degrees, sides


def _bands(latitudes: Array, counts: Array, west: float, east: float) -> Array:
    band = np.arange(len(counts)).repeat(counts)
    column = np.arange(len(band)) - (np.cumsum(counts) - counts)[band]
    longitudes = west + (east - west) * (column[:, None] + [0, 1]) / counts[band, None]
    return np.stack([latitudes[np.column_stack([band + 1, band])], longitudes], axis=1)
