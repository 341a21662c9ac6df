"""Regular grids in a rectangle or a box, and straight rays through any cells there."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from distinv.arrays import Array, real_array
from distinv.errors import InputError
from distinv.grids.grid import Grid, check_cell_count
from distinv.tracing.tracer import COINCIDENT, Tracer
from distinv.tracing.tracing_kernels import trace_lines

_ROUNDING = 1e-14


def box_grid(counts: Sequence[int], region: Sequence[float]) -> Grid:
    """`counts` equal cells along x, y and perhaps z, in `region`: least and greatest x, then y...

    Cells are numbered with x fastest, so a model's shape is (y, x) or (z, y, x).
    """
    if len(counts) not in (2, 3) or min(counts) < 1:
        raise InputError("grid: give two or three counts of cells, each 1 or more.")
    check_cell_count(math.prod(counts))
    sides = real_array(region, "region").ravel()
    if len(sides) != 2 * len(counts) or not (
        np.isfinite(sides).all() and (sides[::2] < sides[1::2]).all()
    ):
        raise InputError(
            f"region: give {2 * len(counts)} numbers, the least and then the greatest value of "
            f"each of {', '.join('xyz'[: len(counts)])}."
        )
    shape = tuple(counts[::-1])
    places = np.indices(shape).reshape(len(shape), -1, 1)[::-1]
    bounds = [
        np.linspace(low, high, count + 1)[place + np.arange(2)]
        for (low, high), count, place in zip(sides.reshape(-1, 2), counts, places, strict=True)
    ]
    geometry = "plane" if len(counts) == 2 else "box"
    name = f"{geometry}:{'x'.join(map(str, counts))}"
    return Grid(geometry, np.stack(bounds, axis=1), shape, name)


class StraightRays(Tracer):
    """Lengths in the unit of the coordinates."""

    def __init__(self, grid: Grid, starts: Array, ends: Array) -> None:
        super().__init__(grid)
        slack = _ROUNDING * np.abs(grid.bounds).max(axis=(0, 2))
        runs = np.where(np.abs(ends - starts) > slack, ends - starts, 0.0)
        self._lines = np.zeros((len(starts), 3, 3))
        self._lines[:, -len(slack) :] = np.stack(np.broadcast_arrays(starts, runs, slack), axis=2)
        self.totals = np.linalg.norm(runs, axis=1)
        self.faults = {COINCIDENT: self.totals == 0}

    def trace(self, paths: Array) -> sparse.csr_array:
        rows = self._rows(trace_lines, self._lines[paths])
        rows.data *= self.totals[paths].repeat(np.diff(rows.indptr))
        rows.eliminate_zeros()
        return rows


def trace_straight(grid: Grid, starts: Array, ends: Array) -> sparse.csr_array:
    """The length of each ray in each cell. What lies outside the grid is in no column."""
    return StraightRays(grid, starts, ends).trace(np.arange(len(starts)))
