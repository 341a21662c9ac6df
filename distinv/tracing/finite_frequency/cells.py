"""A spherical grid as the integration walks through it."""

from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.grids.cell_index import Level
from distinv.grids.grid import EARTH_RADIUS_KM, Grid

_FINE_PERCENT = 10  # a few slivers must not set the spacing for all


class Cells(NamedTuple):
    """Layers are numbered from the top, as the intervals of `cell_index` are."""

    levels: tuple[Level, Level, Level]
    """Angles are in radians. In the last level, each interval stands for itself."""
    owners: Array
    """The cell of each of those intervals, or -1."""
    radii: Array
    """The top of each layer, and at last the bottom. The outermost two are infinite."""
    twins: Array
    """For each layer, the first that is divided just as it is; or -1 if it has no cells."""
    shifts: Array
    """How far each layer's intervals lie beyond its twin's."""
    widths: Array
    """The size of each layer's finer cells, in radians."""
    heights: Array
    """Each layer's thickness in km."""


def walkable(grid: Grid, index: tuple[Level, Level, Level]) -> Cells:
    """`index` is a tracer's, of the same grid."""
    layers, bands, columns = index
    count = len(layers.edges) - 1
    sizes = np.radians(np.ptp(grid.bounds[:, :2], axis=2).min(axis=1))
    twins, shifts = np.full(count, -1), np.zeros(count, np.intp)
    widths = np.full(count, np.percentile(sizes, _FINE_PERCENT))
    seen: dict[tuple[bytes, ...], tuple[int, int]] = {}
    for layer in np.flatnonzero(layers.owners >= 0).tolist():
        own_bands = slice(bands.starts[layer], bands.starts[layer + 1])
        first, stop = columns.starts[[own_bands.start, own_bands.stop]]
        edges = bands.edges[own_bands].tobytes(), columns.edges[first:stop].tobytes()
        twins[layer], twin_first = seen.setdefault(edges, (layer, first))
        shifts[layer] = first - twin_first
        cells = columns.owners[first:stop]
        widths[layer] = np.percentile(sizes[cells[cells >= 0]], _FINE_PERCENT)
    numbered = columns._replace(owners=np.arange(len(columns.edges)))
    heights = np.diff(layers.edges.clip(0, EARTH_RADIUS_KM))
    radii = EARTH_RADIUS_KM - layers.edges
    return Cells((layers, bands, numbered), columns.owners, radii, twins, shifts, widths, heights)
