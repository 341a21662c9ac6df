"""How much room a grid and its cells take up."""

from dataclasses import replace

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.grid import Grid


def with_widths(grid: Grid) -> Grid:
    """The grid with something to draw in each cell, though a table gave only the centres."""
    bounds = grid.bounds.copy()
    flat = np.ptp(bounds, axis=2).max(axis=0) == 0
    for axis in np.flatnonzero(flat):
        # Rings of latitude may each have their own number of cells.
        by_ring = grid.is_spherical and axis == 1
        rings = np.unique(grid.centres[:, 0], return_inverse=True)[1] * by_ring
        for ring in np.unique(rings):
            bounds[rings == ring, axis] = _halfway_sides(grid.centres[rings == ring, axis])
    if flat[:2].all() and _are_scattered(grid.centres[:, :2]):
        bounds[:, :2] = _even_squares(grid.centres[:, :2])
    if grid.is_spherical:
        bounds[:, 0] = bounds[:, 0].clip(-90, 90)
    return replace(grid, bounds=bounds)


def _halfway_sides(centres: Array) -> Array:
    levels, place = np.unique(centres, return_inverse=True)
    gaps = np.diff(levels) if len(levels) > 1 else np.ones(1)
    gaps = np.minimum(gaps, 3 * np.median(gaps))  # a wide gap is a hole, not a large cell
    halves = np.pad(gaps, (1, len(levels) - len(gaps)), mode="edge") / 2
    return np.column_stack([levels - halves[:-1], levels + halves[1:]])[place]


def _are_scattered(centres: Array) -> bool:
    """Whether the points stand in no rows: most have a first coordinate of their own."""
    return 2 * len(np.unique(centres[:, 0])) > len(np.unique(centres, axis=0))


def _even_squares(centres: Array) -> Array:
    """For scattered points: squares of one size that would just about cover them."""
    count, spans = len(np.unique(centres, axis=0)), np.ptp(centres, axis=0)
    side = max(np.sqrt(spans.prod() / count), spans.max() / max(count - 1, 1)) or 1.0
    return centres[:, :, None] + np.array([-side, side]) / 2


def cells_at_depth(grid: Grid, depth: float | None) -> Array:
    """The cells of one layer; all those of a 2-D grid. A boundary belongs to the layer below."""
    if len(grid.axes) == 2:
        if depth is not None:
            raise InputError("a depth was given, but the cells have none. Leave it out.")
        return np.arange(len(grid))
    tops, bottoms = grid.bounds[:, 2].T
    cells = np.flatnonzero((tops <= depth) & (depth < bottoms))
    cells = cells if cells.size else np.flatnonzero(bottoms == depth)
    if not cells.size:
        raise InputError(
            f"no cell lies at depth {depth:g}. The grid reaches from {tops.min():g} to "
            f"{bottoms.max():g}."
        )
    return cells


def longitude_range(sides: Array) -> tuple[float, float]:
    """West and east ends of the shortest arc that holds all these pairs of west and east sides."""
    wests = (sides[:, 0] + 180) % 360 - 180
    order = np.argsort(wests)
    wests, reached = wests[order], np.maximum.accumulate((wests + np.ptp(sides, axis=1))[order])
    reached = np.maximum(reached, reached[-1] - 360)
    gaps = np.append(wests[1:], wests[0] + 360) - reached
    widest = int(np.argmax(gaps))
    if gaps[widest] < 1e-6:
        return -180.0, 180.0
    west = wests[(widest + 1) % len(wests)]
    return west, west + 360 - gaps[widest]
