"""What is to be exported: some of a result's variables, and the cells that they lie on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.extent import cells_at_depth, with_widths
from distinv.grids.grid import Grid
from distinv.io.exports.lattice import Lattice, lattice_over
from distinv.io.results.dataset import Dataset, Variable


@dataclass(frozen=True)
class Selection:
    variables: dict[str, Variable]
    attrs: dict[str, Any]
    cells: Grid | None
    """None unless the result has a grid and the variables have one value for each cell."""
    spacing: float | None = None
    kept: Array | None = None

    @property
    def grid(self) -> Grid:
        if self.cells is None:
            name, variable = next(iter(self.variables.items()))
            if variable.dimensions != ("cell",):
                along = " and ".join(variable.dimensions)
                raise InputError(
                    f"{name} lies along {along}, not on cells. Export it as CSV or .npy."
                )
            raise InputError(
                "its cells have no coordinates. Give --cells FILE, or export CSV or .npy."
            )
        return self.cells

    @cached_property
    def lattice(self) -> Lattice:
        return lattice_over(self.grid, self.spacing)

    def layer_at(self, depth: float) -> "Selection":
        """The cells at one depth, as a grid of two dimensions."""
        kept = cells_at_depth(with_widths(self.grid), depth)
        surface = Grid("sphere" if self.grid.is_spherical else "plane", self.grid.bounds[kept, :2])
        variables = {
            name: replace(own, values=own.values[kept]) for name, own in self.variables.items()
        }
        return Selection(
            variables, {**self.attrs, "layer_depth": depth}, surface, self.spacing, kept
        )

    @property
    def numbers(self) -> Array:
        """The place of each value in the result."""
        count = len(next(iter(self.variables.values())).values)
        return np.arange(count) if self.kept is None else self.kept


def select(
    dataset: Dataset, names: Sequence[str], *, companions: bool, spacing: float | None = None
) -> Selection:
    """The named variables. By default the model, with `companions` all others of its length too."""
    held = dataset.variables
    for name in names:
        if name not in held:
            raise InputError(f"has no variable {name}. Choose among {', '.join(held)}.")
    if not names:
        on_cells = [name for name in held if held[name].dimensions == ("cell",)]
        main = next(name for name in ["model", "singular_values", *on_cells, *held] if name in held)
        alike = [name for name in held if held[name].dimensions == held[main].dimensions]
        names = [main, *alike] if companions and held[main].values.ndim == 1 else [main]
    variables = {name: held[name] for name in names}
    dimensions = {variable.dimensions for variable in variables.values()}
    if len(dimensions) > 1:
        raise InputError(f"{' and '.join(variables)} lie along different axes. Export them apart.")
    grid = dataset.grid if ("cell",) in dimensions else None
    if grid is not None and len(grid) != (count := len(held[names[0]].values)):
        raise InputError(f"has {count} cells, and {grid.name} has {len(grid)}. Give its own cells.")
    return Selection(variables, dataset.attrs, grid, spacing)
