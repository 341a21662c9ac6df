"""Test models of unit amplitude. Sizes and places are in the grid's own coordinates."""

from collections.abc import Sequence

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.extent import longitude_range
from distinv.grids.grid import Grid


def checkerboard(grid: Grid, sizes: Sequence[float]) -> Array:
    """Blocks of +1 and -1, counted from the grid's least corner. A cell goes by its centre."""
    blocks, _ = _blocks(grid, sizes, "--checkerboard")
    return 1.0 - 2 * (blocks.sum(axis=1) % 2)


def spike_lattice(grid: Grid, spacings: Sequence[float]) -> Array:
    """The checkerboard of these sizes, but only in the cell nearest to each block's middle."""
    blocks, places = _blocks(grid, spacings, "--spike-spacing")
    nearest_first = np.argsort(np.square(places - 0.5).sum(axis=1).round(9), kind="stable")
    cells = nearest_first[np.unique(blocks[nearest_first], axis=0, return_index=True)[1]]
    model = np.zeros(len(grid))
    model[cells] = checkerboard(grid, spacings)[cells]
    return model


def cell_at(grid: Grid, place: Sequence[float]) -> int:
    """The cell that holds a point; on an edge, the one on its upper side."""
    if len(place) != len(grid.axes):
        raise InputError(f"--spike: give {','.join(grid.axes)}, or the number of a cell.")
    offsets, widths = np.array(place) - grid.bounds[:, :, 0], np.ptp(grid.bounds, axis=2)
    if grid.is_spherical:
        offsets[:, 1] %= 360
    holding = np.flatnonzero(((offsets >= 0) & (offsets <= widths)).all(axis=1))
    if holding.size == 0:
        point = ", ".join(f"{axis} {at:g}" for axis, at in zip(grid.axes, place, strict=True))
        raise InputError(f"--spike: no cell holds {point}. Give a point in the grid.")
    return int(holding[np.argmin((offsets == widths)[holding].sum(axis=1))])


def _blocks(grid: Grid, sizes: Sequence[float], flag: str) -> tuple[Array, Array]:
    """Along each axis, every cell's block and its place in that block, from 0 to 1."""
    offsets = grid.centres - grid.bounds[:, :, 0].min(axis=0)
    if grid.is_spherical:
        offsets[:, 1] = (grid.centres[:, 1] - longitude_range(grid.bounds[:, 1])[0]) % 360
    sides = list(sizes) * (2 if grid.is_spherical else len(grid.axes)) if len(sizes) == 1 else sizes
    if not 2 <= len(sides) <= len(grid.axes) or min(sides) <= 0:
        raise InputError(f"{flag}: give one size above zero, or one for {','.join(grid.axes)}.")
    cell_sizes = np.median(np.ptp(grid.bounds, axis=2), axis=0)
    for axis, side, cell_size in zip(grid.axes, sides, cell_sizes, strict=False):
        if side < 0.7 * cell_size:
            raise InputError(
                f"{flag}: {side:g} in {axis} is less than a cell, which spans about "
                f"{cell_size:.3g}. Give a larger size."
            )
    # With no size for the third axis, one block spans it.
    whole = np.ptp(grid.bounds[:, -1]) * (1 + 1e-6) or 1.0
    blocks, places = np.divmod(offsets / np.append(sides, whole)[: len(grid.axes)] + 1e-9, 1)
    return blocks.astype(int), places
