"""Gridded CF netCDF with the names of IRIS EMC, in the classic format that every program reads."""

from pathlib import Path
from typing import Any

import numpy as np

from distinv.io.exports.lattice import Lattice
from distinv.io.exports.selection import Selection

_AXES = {
    "latitude": {"units": "degrees_north", "standard_name": "latitude", "axis": "Y"},
    "longitude": {"units": "degrees_east", "standard_name": "longitude", "axis": "X"},
    "depth": {"units": "km", "standard_name": "depth", "axis": "Z", "positive": "down"},
    **{axis: {"axis": axis.upper()} for axis in "xyz"},
}
_EXTENTS = {"latitude": "lat", "longitude": "lon", "depth": "vertical"}
_PRIVATE = ("distinv_format", "format_version")


def write(path: Path, selection: Selection) -> None:
    from scipy.io import netcdf_file

    lattice = selection.lattice
    with netcdf_file(path, "w", version=2) as file:
        _describe(file, {**global_attributes(selection), "node_offset": 1})
        _write_axes(file, lattice, has_bounds=selection.depth_step is None)
        for name, variable in selection.variables.items():
            values = lattice.sample(variable.values)
            stored = file.createVariable(name, "d", lattice.axes)
            stored[:] = values
            known = values[np.isfinite(values)]
            span = np.array([known.min(), known.max()]) if known.size else None
            marks = {"display_name": variable.attrs.get("long_name"), "actual_range": span}
            _describe(
                stored, {**variable.attrs, **marks, "coordinates": None, "_FillValue": np.nan}
            )


def axis_attributes(lattice: Lattice, axis: str) -> dict[str, Any]:
    down = {"positive": "down"} if lattice.axes == ("z", "x") and axis == "z" else {}
    return {"long_name": axis, **_AXES[axis], **down}


def _write_axes(file: Any, lattice: Lattice, has_bounds: bool) -> None:
    """Even levels go without bounds, which GMT's grdinterpolate -T would take for the grid."""
    for axis, nodes, edges in zip(lattice.axes, lattice.nodes, lattice.edges, strict=True):
        file.createDimension(axis, len(nodes))
        stored = file.createVariable(axis, "d", (axis,))
        stored[:] = nodes
        _describe(stored, axis_attributes(lattice, axis))
        if axis in lattice.axes[-2:]:
            # With node_offset, this tells GMT that values fill the pixels around the nodes.
            _describe(stored, {"actual_range": edges[[0, -1]]})
        elif has_bounds:
            file.createDimension("side", 2)
            bounds = file.createVariable(f"{axis}_bounds", "d", (axis, "side"))
            bounds[:] = np.column_stack([edges[:-1], edges[1:]])
            _describe(stored, {"bounds": f"{axis}_bounds"})


def global_attributes(selection: Selection) -> dict[str, Any]:
    attrs = {name: value for name, value in selection.attrs.items() if name not in _PRIVATE}
    attrs |= {"Conventions": "CF-1.8", "history": attrs.get("command")}
    attrs["title"] = attrs.get("model_name", "distinv result")
    lattice = selection.lattice
    for axis, nodes in zip(lattice.axes, lattice.nodes, strict=True):
        if axis in _EXTENTS:
            stem = f"geospatial_{_EXTENTS[axis]}"
            attrs |= {f"{stem}_min": nodes[0], f"{stem}_max": nodes[-1]}
            attrs[f"{stem}_units"] = _AXES[axis]["units"]
            if axis == "depth":
                attrs[f"{stem}_positive"] = "down"
            elif len(nodes) > 1:
                attrs[f"{stem}_resolution"] = nodes[1] - nodes[0]
    return attrs


def _describe(target: Any, attrs: dict[str, Any]) -> None:
    """Set attributes in the types that the classic format has."""
    for name, value in attrs.items():
        if value is None:
            continue
        array = np.asarray(value)
        if array.dtype.kind not in "fiub":
            value = str(value).encode(errors="backslashreplace")
        else:
            small = array.dtype.kind != "f" and (np.abs(array.astype(float)) < 2**31).all()
            value = np.atleast_1d(array).astype(np.int32 if small else np.float64)
        # Not setattr: a name such as "mode" or "data" would replace the object's own field.
        target._attributes[name] = value
