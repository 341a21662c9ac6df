"""The grid that a user names, as in `equal-area:2`, `plane:40x30` or a table of cells."""

import os
import re
from collections.abc import Sequence

import numpy as np

from distinv.arrays import number
from distinv.errors import InputError
from distinv.grids.grid import Grid
from distinv.grids.sphere import equal_area_grid, latlon_grid, layered_grid
from distinv.io.atomic import PathLike
from distinv.io.tables.cell_table import read_cells
from distinv.tracing.paths import Paths
from distinv.tracing.straight import box_grid

_SPHERICAL = {"equal-area": equal_area_grid, "latlon": latlon_grid}
FORMS = "equal-area:DEG, latlon:DEG, plane:NXxNY, box:NXxNYxNZ, or a table of cells"


class GridPlan:
    """Its geometry says how to read the paths; a box with no region then takes their extent."""

    def __init__(
        self, name: Grid | PathLike, region: Sequence[float] | None, depths: Sequence[float] | None
    ) -> None:
        kind, colon, size = name.partition(":") if isinstance(name, str) else ("", "", "")
        self._counts: list[int] = []
        if colon and kind in _SPHERICAL:
            grid = _SPHERICAL[kind](number(size, f"grid {name}: the cell size"), region)
        elif colon and kind in ("plane", "box") and re.fullmatch(r"\d+([xX×]\d+){1,2}", size):
            counts = [int(count) for count in re.findall(r"\d+", size)]
            grid = box_grid(counts, [0, 1] * len(counts) if region is None else region)
            self._counts = counts if region is None else []
        elif not isinstance(name, Grid) and not os.path.exists(name):
            raise InputError(f"grid {name}: is neither a known grid nor a file. Give {FORMS}.")
        elif region is not None:
            raise InputError("region: the cells were given one by one. Leave the region out.")
        else:
            grid = name if isinstance(name, Grid) else read_cells(name)
        self._grid = grid if depths is None else layered_grid(grid, depths)
        self.geometry = self._grid.geometry

    def grid_for(self, paths: Paths) -> Grid:
        if not self._counts:
            return self._grid
        points = np.concatenate([paths.starts, paths.ends])
        region = np.column_stack([points.min(axis=0), points.max(axis=0)])
        for axis, (low, high) in zip(self._grid.axes, region, strict=True):
            if low == high:
                raise InputError(f"grid: all paths lie at {axis} = {low:g}. Give a region.")
        return box_grid(self._counts, region.ravel().tolist())
