"""Finding cells: any set of boxes, sorted into nested intervals, with one level for each axis."""

from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.grid import Grid

_SNAP = 1e-4  # edges closer than this share of the narrowest cell are one edge, rounded two ways
_RANGES = {"latitude": (-90.0, 90.0), "longitude": (-180.0, 180.0)}


class Level(NamedTuple):
    """How one axis divides each interval of the level above, its parent.

    An interval has the number of its lower edge. A parent's intervals cover the whole axis.
    """

    starts: Array
    """Parent p has the edges from `starts[p]` up to `starts[p + 1]`, which rise."""
    edges: Array
    owners: Array
    """A cell that lies in each interval, or -1. On the last level it is the only one."""


def cell_index(grid: Grid) -> tuple[Level, Level, Level]:
    """Three levels: depth, latitude, longitude, or x, y, z. In 2-D the first is one interval."""
    cells, bounds = cut_at_date_line(grid)
    items, parents = np.arange(len(cells)), np.zeros(len(cells), np.intp)
    levels = []
    if len(grid.axes) == 2:
        levels.append(Level(np.array([0, 2]), np.array([-np.inf, np.inf]), np.array([0, -1])))
    for axis in (2, 0, 1) if grid.geometry == "shell" else range(len(grid.axes)):
        parent_count = len(levels[-1].edges) if levels else 1
        starts, edges, kept, parents = divide(
            grid, axis, bounds[items, axis], parents, parent_count
        )
        items = items[kept]
        owners = np.full(len(edges), -1)
        owners[parents] = cells[items]
        levels.append(Level(starts, edges, owners))
    if (hidden := owners[parents] != cells[items]).any():
        at = np.argmax(hidden)
        raise InputError(
            f"grid: cells {cells[items[at]]} and {owners[parents[at]]} (counting from 0) overlap. "
            "Give cells that at most touch."
        )
    return levels[0], levels[1], levels[2]


def cut_at_date_line(grid: Grid) -> tuple[Array, Array]:
    """Boxes with longitudes in [-180, 180], and before them the cell that each is a part of."""
    cells, bounds = np.arange(len(grid)), grid.bounds.copy()
    if not grid.is_spherical:
        return cells, bounds
    slack = tolerance(grid, 1)
    bounds[:, 1] -= 360 * np.floor((bounds[:, 1, :1] + 180 + slack) / 360)
    cut = bounds[:, 1, 1] > 180 + slack
    beyond = bounds[cut]
    beyond[:, 1] -= 360
    bounds = np.concatenate([bounds, beyond])
    bounds[:, 1] = bounds[:, 1].clip(-180, 180)
    return np.concatenate([cells, cells[cut]]), bounds


def tolerance(grid: Grid, axis: int) -> float:
    widths = np.ptp(grid.bounds[:, axis], axis=1)
    if widths.min() == 0:
        raise InputError(
            f"grid: cell {widths.argmin()} (counting from 0) has no extent in {grid.axes[axis]}. "
            "Give the cells' edges, not only their centres."
        )
    return _SNAP * float(widths.min())


def divide(
    grid: Grid, axis: int, sides: Array, parents: Array, parent_count: int
) -> tuple[Array, Array, Array, Array]:
    """Cut each parent at the `sides` of the boxes in it.

    Gives a level's starts and edges, then the box and the interval of each piece of a box.
    """
    low, high = _RANGES.get(grid.axes[axis], (-np.inf, np.inf))
    values = np.concatenate([sides.ravel(), np.tile([low, high], parent_count)])
    groups = np.concatenate([parents, np.arange(parent_count)]).repeat(2)
    numbers, edges = merged(values, groups, tolerance(grid, axis))
    spans, limits = np.split(numbers.reshape(-1, 2), [len(sides)])
    edges[limits[:, 1]] = high
    counts = spans[:, 1] - spans[:, 0]
    boxes = np.arange(len(sides)).repeat(counts)
    intervals = np.arange(len(boxes)) + (spans[:, 1] - np.cumsum(counts))[boxes]
    return np.append(limits[:, 0], len(edges)), edges, boxes, intervals


def merged(values: Array, groups: Array, slack: float) -> tuple[Array, Array]:
    """Each value's number among the distinct values, sorted by group first; and those values."""
    order = np.lexsort((values, groups))
    is_new = np.append(True, (np.diff(values[order]) > slack) | (np.diff(groups[order]) > 0))
    numbers = np.empty(len(values), np.intp)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers, values[order[is_new]]
