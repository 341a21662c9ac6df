"""A regular lattice over a grid, and the cell that each of its nodes lies in."""

from dataclasses import dataclass

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.extent import longitude_range, with_widths
from distinv.grids.grid import Grid

_MOST_NODES = 100_000_000
_USUAL_NODES = 10_000_000
_MOST_LEVELS = 10_000
_SNAP = 5e-3  # of a step: edges in a table are rounded


@dataclass(frozen=True)
class Lattice:
    """Arrays on it are in netCDF's order: (depth, latitude, longitude) or (z, y, x), all rising."""

    axes: tuple[str, ...]
    edges: tuple[Array, ...]
    cells: Array
    """The cell at each node, or −1."""
    is_exact: bool
    """Whether every edge of a cell is an edge of the lattice."""

    @property
    def nodes(self) -> tuple[Array, ...]:
        return tuple(map(_middles, self.edges))

    @property
    def cells_hit(self) -> int:
        return int(np.count_nonzero(np.bincount(self.cells[self.cells >= 0])))

    def sample(self, values: Array) -> Array:
        """Each node takes its cell's value: an average of uncertainties would not be one."""
        return np.append(values.astype(np.float64), np.nan)[self.cells]


def lattice_over(
    grid: Grid, spacing: float | None = None, depth_step: float | None = None
) -> Lattice:
    """The grid's own lattice if it has one, else one with a node in every cell.

    Layers are kept, unless `depth_step` asks for even levels.
    """
    bounds = with_widths(grid).bounds.copy()
    cells = np.arange(len(grid))
    if grid.is_spherical:
        cells, bounds = _unwrapped(bounds)
    layers = [_layer_edges(bounds[:, 2])] if len(grid.axes) == 3 else []
    if depth_step is not None:
        if not layers:
            raise InputError("--depth-step was given, but the cells have no layers. Leave it out.")
        layers = [_even_levels(layers[0], depth_step)]
    count = len(layers[0]) - 1 if layers else 1
    order = [0, 1] if grid.is_spherical else [1, 0]
    sides = [bounds[:, axis] for axis in order]
    steps = _steps(sides, count) if spacing is None else [spacing] * 2
    counts = [max(1.0, np.rint(np.ptp(own) / step)) for own, step in zip(sides, steps, strict=True)]
    if counts[0] * counts[1] * count > _MOST_NODES:
        raise InputError(
            f"the lattice would have over {_MOST_NODES:,} nodes. Give a larger --spacing."
        )
    across = [
        np.linspace(own.min(), own.max(), int(n) + 1) for own, n in zip(sides, counts, strict=True)
    ]
    order = [2, *order] if layers else order
    edges = (*layers, *across)
    owners = np.full([len(own) - 1 for own in edges], -1, np.int32)
    spans = [_spans(own, bounds[:, axis]) for own, axis in zip(edges, order, strict=True)]
    for cell, *span in zip(cells, *spans, strict=True):
        owners[tuple(span)] = cell
    is_exact = depth_step is None and all(
        _fits(own, np.ptp(own) / n) for own, n in zip(sides, counts, strict=True)
    )
    return Lattice(tuple(grid.axes[axis] for axis in order), edges, owners, is_exact)


def _middles(edges: Array) -> Array:
    return (edges[:-1] + edges[1:]) / 2


def _spans(edges: Array, sides: Array) -> list[slice]:
    """The nodes within each cell. One that lies on an edge goes to the cell above it."""
    nodes = _middles(edges) + 1e-6 * np.diff(edges)
    return [slice(*span) for span in np.searchsorted(nodes, sides).tolist()]


def _unwrapped(bounds: Array) -> tuple[Array, Array]:
    """Boxes in one unbroken range of longitude, and before them the cell that each is a part of."""
    slack = _SNAP * np.ptp(bounds[:, 1], axis=1).min()
    west, east = longitude_range(bounds[:, 1] + [-slack, slack])
    is_global = east - west > 360 - 1e-9
    if is_global:  # begin at the edge nearest to the date line, so that a regular grid stays so
        offsets = bounds[:, 1, 0] % 360 - 180
        west = -180 + offsets[np.argmin(np.abs(offsets))]
    bounds[:, 1] -= 360 * np.floor((bounds[:, 1, :1] - west + 2 * slack) / 360)
    cells = np.arange(len(bounds))
    if not is_global:
        return cells, bounds
    cut = bounds[:, 1, 1] > west + 360 + slack
    bounds = np.concatenate([bounds, bounds[cut] - np.array([0, 360, 0])[: bounds.shape[1], None]])
    bounds[:, 1] = bounds[:, 1].clip(west, west + 360)
    return np.concatenate([cells, cells[cut]]), bounds


def _layer_edges(sides: Array) -> Array:
    edges = np.unique(sides)
    if len(edges) == 1:  # one level, given by its centre
        return edges + np.array([0.0, 1.0])
    return edges[np.diff(edges, prepend=-np.inf) > _SNAP * np.ptp(sides, axis=1).min()]


def _even_levels(edges: Array, step: float) -> Array:
    """Edges around the multiples of `step` that lie in these layers."""
    first, stop = np.ceil(edges[[0, -1]] / step - 1e-9)
    if not 2 <= stop - first <= _MOST_LEVELS:
        raise InputError(
            f"--depth-step {step:g} gives {stop - first:.0f} level(s) between {edges[0]:g} and "
            f"{edges[-1]:g}. Give a step that makes 2 to {_MOST_LEVELS:,}."
        )
    return step * (np.arange(first, stop + 1) - 0.5)


def _fits(sides: Array, step: float) -> bool:
    places = (sides - sides.min()) / step
    return bool(np.abs(places - np.rint(places)).max() < _SNAP)


def _steps(sides: list[Array], layers: int) -> list[float]:
    """The cells' own steps, or else a round one of at most half the narrowest cell."""
    widths = [np.ptp(own, axis=1) for own in sides]
    least = [own[own > 0].min(initial=np.inf) for own in widths]
    if not np.isfinite(least).all():
        raise InputError("the cells cover no area, so they make no map. Export them as CSV.")
    steps = [
        np.ptp(own) / np.rint(np.ptp(own) / width) for own, width in zip(sides, least, strict=True)
    ]
    area = np.ptp(sides[0]) * np.ptp(sides[1]) * layers
    if all(map(_fits, sides, steps)) and area / np.prod(steps) <= _MOST_NODES:
        return steps
    step = max(0.55 * min(least), np.sqrt(area / _USUAL_NODES))
    decade = 10.0 ** np.floor(np.log10(step))
    return [max(digit * decade for digit in (1, 2, 2.5, 5) if digit * decade <= step)] * 2
