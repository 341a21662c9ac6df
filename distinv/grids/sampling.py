"""Where a given model's values stand, and their means over the cells of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.extent import longitude_range, with_widths
from distinv.grids.grid import AXES, EARTH_RADIUS_KM, Grid, unit_vectors
from distinv.grids.overlap import holding_cells, lattice_means, shared_volumes

_LEAST_COVERED = 0.5 - 1e-6  # of a cell, for it to have a value
_MOST_DRAWN = 2_000_000
_MOST_NODES = 20_000_000


class Sampling(Protocol):
    @property
    def geometry(self) -> str: ...

    def means(self, values: Array, grid: Grid) -> Array:
        """By volume, over the part of each cell that has values. NaN where that is under half."""

    def cells(self, depths: Sequence[float] | None = None) -> Grid:
        """Cells that show the values, at least at these depths. Millions of nodes are merged."""


@dataclass(frozen=True)
class OnCells:
    """A value for each cell of a grid."""

    grid: Grid

    @property
    def geometry(self) -> str:
        return self.grid.geometry

    def means(self, values: Array, grid: Grid) -> Array:
        if np.array_equal(grid.bounds, self.grid.bounds):
            return values
        if not np.ptp(self.grid.bounds, axis=2).any():
            return AtPoints(self.geometry, self.grid.centres).means(values, grid)
        shares, known = shared_volumes(with_widths(grid), self.cells()), np.isfinite(values)
        return _where_covered(shares @ np.where(known, values, 0), shares @ known)

    def cells(self, depths: Sequence[float] | None = None) -> Grid:
        return with_widths(self.grid)


@dataclass(frozen=True)
class OnNodes:
    """An array with the geometry's axes. A value holds halfway to the next node."""

    geometry: str
    sides: tuple[Array, ...]
    """For each axis, the extent of each node, rising."""

    @classmethod
    def of(
        cls,
        geometry: str,
        nodes: Sequence[Array],
        values: Array,
        bounds: Sequence[Array | None] = (),
    ) -> tuple[Self, Array]:
        """From coordinates in any order, with the values sorted to match."""
        axes, sides = AXES[geometry], []
        sorts = [_rising(own, axis) for own, axis in zip(nodes, axes, strict=True)]
        steps = [np.diff(own).min() for _, own in sorts[:2] if len(own) > 1]
        for k, (axis, (order, own)) in enumerate(zip(axes, sorts, strict=True)):
            if bounds and (given := bounds[k]) is not None:
                extent = np.sort(given, axis=1)[order] + (own - nodes[k][order])[:, None]
            else:
                extent = _halfway(own, axis, min(steps, default=1e-6) if k < 2 else 1e-6)
            if axis == "longitude" and (excess := np.ptp(extent) - 360) > 0:
                extent = extent.clip(extent[0, 0] + excess / 2, extent[-1, 1] - excess / 2)
            sides.append(extent.clip(-90, 90) if axis == "latitude" else extent)
            if (np.diff(order) != 1).any():
                values = values.take(order, axis=k)
        return cls(geometry, tuple(sides)), values

    def means(self, values: Array, grid: Grid) -> Array:
        grid, known = with_widths(grid), np.isfinite(values)
        parts = np.where(known, values, 0), known
        return _where_covered(*(lattice_means(grid, self.sides, part) for part in parts))

    def cells(self, depths: Sequence[float] | None = None) -> Grid:
        sides = [own[np.ptp(own, axis=1) > 0] for own in self.sides]
        if depths and len(sides) == 3 and np.prod([len(own) for own in sides]) > _MOST_DRAWN:
            levels = np.searchsorted(sides[2][:, 0], depths, "right") - 1
            sides[2] = sides[2][np.unique(levels.clip(0))]
        stride = int(np.ceil(np.sqrt(np.prod([len(own) for own in sides]) / _MOST_DRAWN)))
        for k in (0, 1):
            firsts = np.arange(0, len(sides[k]), stride)
            lasts = np.minimum(firsts + stride, len(sides[k])) - 1
            sides[k] = np.column_stack([sides[k][firsts, 0], sides[k][lasts, 1]])
        places = np.indices([len(own) for own in sides]).reshape(len(sides), -1)
        boxes = [own[at] for own, at in zip(sides, places, strict=True)]
        return Grid(self.geometry, np.stack(boxes, axis=1))


@dataclass(frozen=True)
class AtPoints:
    """A value at each of some points: the cells' centres, a lattice, or scattered in layers."""

    geometry: str
    points: Array

    def means(self, values: Array, grid: Grid) -> Array:
        grid = with_widths(grid)
        cells = holding_cells(grid, self.points)
        inside = np.flatnonzero(cells >= 0)
        offsets = self.points[inside] - grid.centres[cells[inside]]
        if grid.is_spherical:
            offsets[:, 1] = (offsets[:, 1] + 180) % 360 - 180
        widths = np.ptp(grid.bounds[cells[inside]], axis=2)
        are_centres = inside.size and (np.abs(offsets) <= 0.1 * widths).all()
        counts = np.bincount(cells[inside], minlength=len(grid))
        # The nodes of a coarser lattice may be centres too, but of few cells.
        if are_centres and counts.max() == 1 and (counts.mean() > 0.5 or len(values) == 1):
            placed = np.full(len(grid), np.nan)
            placed[cells[inside]] = values[inside]
            return placed
        nodes, owners = self._lattice()
        return nodes.means(np.append(values, np.nan)[owners], grid)

    def cells(self, depths: Sequence[float] | None = None) -> Grid:
        return self._lattice()[0].cells()

    def _lattice(self) -> tuple[OnNodes, Array]:
        """A lattice, and the point that gives each node its value, or −1."""
        found = [np.unique(own, return_inverse=True) for own in self.points.T]
        nodes, places = (list(part) for part in zip(*found, strict=True))
        shape = [len(own) for own in nodes]
        if np.prod(shape, dtype=float) > 2 * len(self.points):
            return self._nearest(nodes[2:], places[2] if places[2:] else 0 * places[0])
        owners = np.full(shape, -1)
        owners[tuple(places)] = np.arange(len(self.points))
        return OnNodes.of(self.geometry, nodes, owners)

    def _nearest(self, depths: list[Array], levels: Array) -> tuple[OnNodes, Array]:
        """In each level, a node takes the nearest point, if that has no nearer fourth neighbour."""
        from scipy.spatial import KDTree

        if np.bincount(levels).min() < 5:
            raise InputError(
                "its points are not the cells' centres, and lie neither on a lattice nor in "
                "layers of five or more. Interpolate them onto a lattice."
            )
        is_earth = AXES[self.geometry][0] == "latitude"

        def in_space(points: Array) -> Array:
            return np.degrees(unit_vectors(points[:, 0], points[:, 1])) if is_earth else points

        lateral = self.points[:, :2]
        members = [np.flatnonzero(levels == level) for level in range(levels.max() + 1)]
        trees = [KDTree(in_space(lateral[own])) for own in members]
        reaches = [tree.query(tree.data, [5])[0][:, 0] for tree in trees]
        spacing = min(np.median(own) for own in reaches)
        ends = np.array([lateral.min(axis=0), lateral.max(axis=0)]).T
        ends += [-spacing / 2, spacing / 2]
        if is_earth:
            halves = np.minimum(spacing / 2 / np.cos(np.radians(lateral[:, :1])), 180)
            ends = np.array(
                [ends[0].clip(-90, 90), longitude_range(lateral[:, 1:] + halves * [-1, 1])]
            )
        area = np.ptp(ends, axis=1).prod() * len(members)
        step = max(spacing / 4, np.sqrt(area / _MOST_NODES))
        edges = [np.linspace(low, high, int((high - low) / step) + 3) for low, high in ends]
        nodes = [(own[1:] + own[:-1]) / 2 for own in edges]
        wanted = in_space(np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, 2))
        owners = []
        for own, tree, reach in zip(members, trees, reaches, strict=True):
            distances, nearest = tree.query(wanted)
            owners.append(np.where(distances <= reach[nearest], own[nearest], -1))
        shape = [len(own) for own in (*nodes, *depths)]
        return OnNodes.of(self.geometry, [*nodes, *depths], np.transpose(owners).reshape(shape))


def _where_covered(sums: Array, shares: Array) -> Array:
    return sums / np.where(shares >= _LEAST_COVERED, shares, np.nan)


def _rising(nodes: Array, axis: str) -> tuple[Array, Array]:
    """The order that sorts the nodes, and the sorted nodes. Longitudes come in one unbroken arc."""
    order = np.arange(len(nodes))[:: -1 if nodes[0] > nodes[-1] else 1]
    order = order[np.argsort(nodes[order], kind="stable")]  # a discontinuity has two nodes
    own = nodes[order]
    if axis == "longitude" and len(own) > 1:
        gaps = np.diff(own)
        if gaps.max() > 1.5 * max(360 - np.ptp(own), np.median(gaps) * (len(own) > 2)):
            first = int(gaps.argmax()) + 1
            return np.roll(order, -first), np.append(own[first:], own[:first] + 360)
    return order, own


def _halfway(nodes: Array, axis: str, lone_width: float) -> Array:
    gaps = np.diff(nodes) if len(nodes) > 1 else np.array([lone_width])
    if axis in ("latitude", "longitude"):  # a wide gap is a hole; layers do thicken with depth
        gaps = np.where(gaps > 10 * np.median(gaps), np.median(gaps), gaps)
    halves = np.pad(gaps, (1, len(nodes) - len(gaps)), mode="edge") / 2
    sides = np.column_stack([nodes - halves[:-1], nodes + halves[1:]])
    return sides.clip(min(nodes[0], 0), EARTH_RADIUS_KM) if axis == "depth" else sides
