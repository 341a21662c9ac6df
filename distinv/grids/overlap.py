"""Exact integrals over a grid's cells, of values that are constant in other boxes.

Both routines take one axis at a time, and treat cells that agree on the axes so far as one.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.grids.grid import EARTH_RADIUS_KM, Grid


def shared_volumes(first: Grid, second: Grid) -> sparse.csr_array:
    """The share of each cell of `first` that lies in each cell of `second`."""
    axes = first.axes
    ours, theirs = (_unwrapped(grid.bounds, axes, -180.0) for grid in (first, second))
    rows, columns, volumes = _meetings(_measured(ours[1], axes), _measured(theirs[1], axes), axes)
    rows, columns = ours[0][rows], theirs[0][columns]
    shape = len(first), len(second)
    return sparse.csr_array((volumes / _sizes(first)[rows], (rows, columns)), shape)


def holding_cells(grid: Grid, points: Array) -> Array:
    """The cell that each point lies in, or −1. An edge belongs to the cell above it."""
    sizes = 1e-6 * np.ptp(grid.bounds, axis=2).min(axis=0)
    specks = np.stack([points, points + sizes], axis=2)
    ours, theirs = (_unwrapped(boxes, grid.axes, -180.0) for boxes in (specks, grid.bounds))
    rows, columns, _ = _meetings(ours[1], theirs[1], grid.axes)
    cells = np.full(len(points), -1)
    cells[ours[0][rows]] = theirs[0][columns]
    return cells


def lattice_means(grid: Grid, sides: Sequence[Array], values: Array) -> Array:
    """Each cell's mean of `values`, which count as zero off their lattice.

    `values` has the grid's axes, in their order. `sides` has, for each, its nodes' rising extents.
    """
    axes = grid.axes
    cells, boxes = _unwrapped(grid.bounds, axes, sides[1][0, 0])
    boxes, order = _measured(boxes, axes), _nesting(axes)
    sums, groups = values.transpose(order).reshape(1, -1), np.zeros(len(boxes), np.intp)
    for axis in order:
        own = _measure(sides[axis], axes[axis])
        parents, spans, groups = _refined(groups, boxes[:, axis])
        starts = np.searchsorted(own[:, 1], spans[:, 0], "right")
        rows, nodes = _ranges(starts, np.searchsorted(own[:, 0], spans[:, 1]))
        entries = _shared(spans[rows], own[nodes]), (rows, parents[rows] * len(own) + nodes)
        weights = sparse.csr_array(entries, (len(spans), len(sums) * len(own)))
        sums = weights @ sums.reshape(weights.shape[1], -1)
    return np.bincount(cells, sums[groups, 0], len(grid)) / _sizes(grid)


def _meetings(ours: Array, theirs: Array, axes: Sequence[str]) -> tuple[Array, Array, Array]:
    """Each pair of boxes that overlap, and the volume that they share."""
    our_groups, their_groups = np.zeros(len(ours), np.intp), np.zeros(len(theirs), np.intp)
    left, right, volumes = np.zeros(1, np.intp), np.zeros(1, np.intp), np.ones(1)
    for axis in _nesting(axes):
        our_parents, our_spans, our_groups = _refined(our_groups, ours[:, axis])
        their_parents, their_spans, their_groups = _refined(their_groups, theirs[:, axis])
        pairs, left = _ranges(*(np.searchsorted(our_parents, left, s) for s in ("left", "right")))
        # Whole numbers that sort by parent and then by edge let one search serve every parent.
        edges = np.union1d(our_spans, their_spans)
        keys = np.searchsorted(edges, their_spans) + len(edges) * their_parents[:, None]
        wanted = np.searchsorted(edges, our_spans)[left] + len(edges) * right[pairs, None]
        starts = np.searchsorted(np.maximum.accumulate(keys[:, 1]), wanted[:, 0], "right")
        found, right = _ranges(starts, np.searchsorted(keys[:, 0], wanted[:, 1]))
        left = left[found]
        volumes = volumes[pairs[found]] * _shared(our_spans[left], their_spans[right])
        left, right, volumes = left[volumes > 0], right[volumes > 0], volumes[volumes > 0]
    members = [
        sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))
        for groups in (our_groups, their_groups)
    ]
    shape = members[0].shape[1], members[1].shape[1]
    met = (members[0] @ sparse.csr_array((volumes, (left, right)), shape) @ members[1].T).tocoo()
    return met.row, met.col, met.data


def _refined(groups: Array, spans: Array) -> tuple[Array, Array, Array]:
    """Split groups by their boxes' spans: each new one's parent and span, and each box's group."""
    order = np.lexsort((spans[:, 1], spans[:, 0], groups))
    changes = (np.diff(groups[order]) > 0) | np.diff(spans[order], axis=0).any(axis=1)
    is_new = np.append(True, changes)
    refined = np.empty_like(groups)
    refined[order] = np.cumsum(is_new) - 1
    return groups[order[is_new]], spans[order[is_new]], refined


def _ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Every number in these ranges, and before them the range that each is in."""
    counts = np.maximum(stops - starts, 0)
    owners = np.arange(len(starts)).repeat(counts)
    return owners, np.arange(len(owners)) + (starts + counts - np.cumsum(counts))[owners]


def _shared(first: Array, second: Array) -> Array:
    lengths = np.minimum(first[:, 1], second[:, 1]) - np.maximum(first[:, 0], second[:, 0])
    return np.maximum(lengths, 0)


def _nesting(axes: Sequence[str]) -> list[int]:
    return [2, 0, 1] if len(axes) == 3 else [0, 1]


def _unwrapped(boxes: Array, axes: Sequence[str], west: float) -> tuple[Array, Array]:
    """Boxes in the 360° east of `west`, and before them the box that each is a part of."""
    owners = np.arange(len(boxes))
    if axes[1] != "longitude":
        return owners, boxes
    boxes = boxes.copy()
    boxes[:, 1] -= 360 * np.floor((boxes[:, 1, :1] - west) / 360)
    cut = boxes[:, 1, 1] > west + 360
    beyond = boxes[cut]
    beyond[:, 1] -= 360
    boxes = np.concatenate([boxes, beyond])
    boxes[:, 1] = boxes[:, 1].clip(west, west + 360)
    return np.concatenate([owners, owners[cut]]), boxes


def _measure(values: Array, axis: str) -> Array:
    """A rising coordinate in which volumes are products of lengths."""
    if axis == "latitude":
        return np.sin(np.radians(values))
    return (values / EARTH_RADIUS_KM - 1) ** 3 if axis == "depth" else values


def _measured(boxes: Array, axes: Sequence[str]) -> Array:
    return np.stack([_measure(boxes[:, k], axis) for k, axis in enumerate(axes)], axis=1)


def _sizes(grid: Grid) -> Array:
    return np.ptp(_measured(grid.bounds, grid.axes), axis=2).prod(axis=1)
