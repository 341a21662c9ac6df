"""Halving cells, for grids that adapt to coverage."""

from dataclasses import replace

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.grid import Grid, check_cell_count

_SLACK = 0.9  # cells of equal area are only about as large as their name says
_MOST_HALVINGS = 7  # beyond, the index of the cells grows far faster than their number


def cell_sizes(grid: Grid) -> Array:
    """Shape (cells, axes that may be split): in degrees on the Earth, else along each axis."""
    sides = np.ptp(grid.bounds, axis=2)
    if not grid.is_spherical:
        return sides
    widths = sides[:, 1] * np.cos(np.radians(grid.centres[:, 0]))
    sizes = np.maximum(sides[:, 0], np.minimum(widths, np.sqrt(sides[:, 0] * widths)))
    return np.column_stack([sizes, sizes])


def least_size(grid: Grid, given: float | None) -> float:
    """The size down to which cells are split; by default, a quarter of the largest."""
    largest = float(cell_sizes(grid).max())
    if given is not None and given < _SLACK * largest / 2**_MOST_HALVINGS:
        raise InputError(
            f"--min-size {given:g}: cells of {largest:.3g} can be halved {_MOST_HALVINGS} times at "
            f"most, to {largest / 2**_MOST_HALVINGS:.3g}. Give a larger size, or a finer grid."
        )
    return given or largest / 4


def split_cells(grid: Grid, wanted: Array, least: float) -> Grid:
    """The `wanted` cells halved along each axis but depth, where the halves reach `least`.

    The parts of a cell take its place in the numbering. If none can be split, `grid` itself.
    """
    cuts = wanted[:, None] & (cell_sizes(grid) / 2 >= _SLACK * least)
    if not cuts.any():
        return grid
    check_cell_count(int((2 ** cuts.sum(axis=1)).sum()))
    bounds = grid.bounds
    for axis in range(cuts.shape[1]) if grid.is_spherical else range(cuts.shape[1])[::-1]:
        counts = 1 + cuts[:, axis]
        seconds = (np.cumsum(counts) - 1)[cuts[:, axis]]
        bounds, cuts = bounds.repeat(counts, axis=0), cuts.repeat(counts, axis=0)
        lower, upper = seconds - 1, seconds
        if grid.axes[axis] == "latitude":  # the north comes first
            lower, upper = upper, lower
        bounds[lower, axis, 1] = bounds[upper, axis, 0] = bounds[seconds, axis].mean(axis=1)
    name = f"{grid.name.removesuffix(', refined')}, refined"
    return replace(grid, bounds=bounds, shape=None, name=name)
