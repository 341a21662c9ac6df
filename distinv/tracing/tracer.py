"""What the tracers of all geometries share."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Any, Self

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.grids.cell_index import cell_index
from distinv.grids.grid import Grid

COINCIDENT = "has no length, since its ends coincide"


class Tracer(ABC):
    """Some paths, ready to be traced through a grid."""

    paths_at_once = 8192
    totals: Array
    """Each path's whole length; for body waves, its travel time or difference of times."""
    faults: dict[str, Array]
    """Which paths cannot be traced, under a reason that completes "this path ..."."""
    waves: tuple[str, ...] = ()
    """For body waves, "S", "P" or both. Each has a column for every cell."""

    def __init__(self, grid: Grid) -> None:
        self.remarks: dict[str, Array] = {}
        """Which paths were traced in a way that the user should know of, worded as `faults` are."""
        self.corrections: dict[str, Array] = {}
        """By name, the seconds that each adds to `totals`."""
        self.attrs: dict[str, str] = {}
        self._use(grid)

    def _use(self, grid: Grid) -> None:
        self.grid = grid
        self._room_per_path = 64
        top, middle, last = cell_index(grid)
        if grid.is_spherical:
            middle = middle._replace(edges=np.radians(middle.edges))
            last = last._replace(edges=np.radians(last.edges))
        self.index = (top, middle, last)

    def on(self, grid: Grid) -> Self:
        """The same paths on other cells, in the same depth layers if any."""
        moved = copy(self)
        moved._use(grid)
        return moved

    @property
    def lengths(self) -> Array:
        """For body waves, the km that they cover along the surface."""
        return self.totals

    @property
    def durations(self) -> Array:
        """As `totals`, but the two times of a difference are added."""
        return self.totals

    @property
    def differential(self) -> Array:
        """Which data are the difference of two phases' times."""
        return np.zeros(len(self.totals), bool)

    @abstractmethod
    def trace(self, paths: Array) -> sparse.csr_array:
        """How much of `totals` lies in each cell, for the paths with these numbers."""

    def outside(self, paths: Array, rows: sparse.csr_array) -> Array:
        """The share of each path that the grid misses, given the `rows` that `trace` made."""
        return 1 - rows.sum(axis=1) / self.totals[paths]

    def _rows(self, kernel: Any, *per_path: Any, blocks: int = 1) -> sparse.csr_array:
        """Run a kernel of `tracing_kernels`, which fills so many `blocks` of a column a cell."""
        rows = len(per_path[0])
        indptr, room = np.zeros(rows + 1, np.int64), rows * self._room_per_path
        while True:
            cells, amounts = np.empty(room, np.int32), np.empty(room)
            kernel(self.index, *per_path, indptr, cells, amounts)
            count = int(indptr[-1])
            if count <= room:
                break
            room = count
            self._room_per_path = 2 * count // rows
        cells, amounts = cells[:count], amounts[:count]
        amounts[cells < 0] = 0
        starts = indptr.astype(np.int32) if count < 1 << 31 else indptr
        shape = rows, blocks * len(self.grid)
        matrix = sparse.csr_array((amounts, cells.clip(0), starts), shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix.copy()  # lets go of the spare room
