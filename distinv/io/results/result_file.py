"""The result file: named arrays with dimensions and units, in netCDF-4."""

from dataclasses import dataclass, field
from typing import Any

import h5netcdf
import numpy as np

from distinv.arrays import Array
from distinv.grids.grid import AXES, Grid
from distinv.io.atomic import PathLike
from distinv.io.hdf5 import opened, plain_attributes, stamp
from distinv.io.hdf5_draft import replacing_hdf5

_AXIS_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east", "depth": "km"}


@dataclass
class Variable:
    dimensions: tuple[str, ...]
    values: Array
    attrs: dict[str, Any]


@dataclass
class Dataset:
    """What a result file holds. Values per cell lie along the dimension "cell"."""

    kind: str
    """The command that makes such a result, such as "solve" or "sola"."""
    grid: Grid | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    """Strings, numbers and flags. Flags are stored as 0 or 1, and None is left out."""
    variables: dict[str, Variable] = field(default_factory=dict)

    def add(
        self,
        name: str,
        dimensions: str | tuple[str, ...],
        values: Any,
        long_name: str,
        **attrs: Any,
    ) -> None:
        dimensions = (dimensions,) if isinstance(dimensions, str) else dimensions
        self.variables[name] = Variable(
            dimensions, np.asarray(values), {"long_name": long_name, **attrs}
        )

    def __getitem__(self, name: str) -> Array:
        return self.variables[name].values

    def __contains__(self, name: str) -> bool:
        return name in self.variables


def write_result(path: PathLike, dataset: Dataset) -> None:
    """Write the file from this rank alone."""
    attrs = {**dataset.attrs, **stamp("result"), "kind": dataset.kind, "Conventions": "CF-1.8"}
    grid = dataset.grid
    if grid is not None:
        attrs.update(grid_geometry=grid.geometry, grid_name=grid.name, grid_shape=grid.shape)
    with replacing_hdf5(path) as draft, h5netcdf.File(draft, "w") as file:
        file.attrs.update(_storable(attrs))
        for name, variable in {**_grid_variables(grid), **dataset.variables}.items():
            values = variable.values
            for dimension, length in zip(variable.dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.dimensions[dimension] = length
            values = values.astype(np.int8) if values.dtype == bool else values
            stored = file.create_variable(name, variable.dimensions, data=values)
            stored.attrs.update(_storable(variable.attrs))
            if grid is not None and name in dataset and "cell" in variable.dimensions:
                stored.attrs["coordinates"] = " ".join(grid.axes)


def read_result(path: PathLike) -> Dataset:
    """Read a whole result file."""
    with opened(path, "result"), h5netcdf.File(path, "r", locking=False) as file:
        attrs = plain_attributes(file.attrs)
        variables = {
            name: Variable(stored.dimensions, stored[...], plain_attributes(stored.attrs))
            for name, stored in file.variables.items()
        }
        grid = _take_grid(attrs, variables)
        return Dataset(attrs.pop("kind"), grid, attrs, variables)


def _storable(attrs: dict[str, Any]) -> dict[str, Any]:
    def storable(value: Any) -> Any:
        if isinstance(value, str):  # file names may hold bytes that are no UTF-8
            return value.encode(errors="backslashreplace").decode()
        return int(value) if isinstance(value, bool | np.bool_) else value

    return {
        name: storable(value)
        for name, value in attrs.items()
        if value is not None and not (isinstance(value, str) and not value)
    }


def _grid_variables(grid: Grid | None) -> dict[str, Variable]:
    if grid is None:
        return {}
    variables = {}
    for index, axis in enumerate(grid.axes):
        attrs = {"long_name": axis, "units": _AXIS_UNITS.get(axis), "bounds": f"{axis}_bounds"}
        variables[axis] = Variable(("cell",), grid.centres[:, index], attrs)
        variables[f"{axis}_bounds"] = Variable(("cell", "side"), grid.bounds[:, index], {})
    return variables


def _take_grid(attrs: dict[str, Any], variables: dict[str, Variable]) -> Grid | None:
    geometry = attrs.pop("grid_geometry", None)
    if geometry is None:
        return None
    sides = [variables.pop(f"{axis}_bounds").values for axis in AXES[geometry]]
    for axis in AXES[geometry]:
        del variables[axis]
    shape = attrs.pop("grid_shape", None)
    shape = None if shape is None else tuple(np.atleast_1d(shape).tolist())
    return Grid(geometry, np.stack(sides, axis=1), shape, attrs.pop("grid_name", ""))
