"""Which cells touch."""

import numpy as np

from distinv.arrays import Array
from distinv.grids.cell_index import cut_at_date_line, divide, merged, tolerance
from distinv.grids.grid import Grid


def neighbour_pairs(grid: Grid) -> tuple[Array, Array, Array]:
    """First cell, second cell and axis of each pair that shares part of a face, once.

    The second cell lies on the first one's upper side along the axis. Longitude is periodic.
    """
    cells, bounds = cut_at_date_line(grid)
    found = [cells[_touching(grid, bounds, axis)] for axis in range(len(grid.axes))]
    axes = np.arange(len(found)).repeat([pairs.shape[1] for pairs in found])
    first, second = np.concatenate(found, axis=1)
    names = np.minimum(first, second) * len(grid) + np.maximum(first, second)
    once = np.unique(names, return_index=True)[1]
    once = once[first[once] != second[once]]
    return first[once], second[once], axes[once]


def _touching(grid: Grid, bounds: Array, axis: int) -> Array:
    """Shape (2, pairs): boxes whose faces across `axis` overlap. A pair may repeat."""
    places, slack = bounds[:, axis].ravel(), tolerance(grid, axis)
    if grid.axes[axis] == "longitude":
        places = np.where(places >= 180 - slack, -180.0, places)
    # Face 2b is the lower one of box b. Faces in one plane are cut into patches that they share.
    faces = np.arange(len(places))
    patches, edges = merged(places, np.zeros_like(faces), slack)
    for other in range(len(grid.axes)):
        if other != axis:
            _, edges, kept, patches = divide(
                grid, other, bounds[faces // 2, other], patches, len(edges)
            )
            faces = faces[kept]
    sides = np.full((2, len(edges)), -1)
    sides[1 - faces % 2, patches] = faces // 2
    return sides[:, (sides >= 0).all(axis=0)]
