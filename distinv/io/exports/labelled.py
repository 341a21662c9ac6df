"""A result as an xarray Dataset: as its file holds it, or on a regular lattice."""

import xarray

from distinv.io.exports.export import blaming, checked_steps, report_lattice
from distinv.io.exports.gridded import axis_attributes, global_attributes
from distinv.io.exports.selection import select
from distinv.io.problem_summary import Viewable, as_dataset
from distinv.io.results.result_file import flattened
from distinv.watch import Watch


def to_xarray(
    source: Viewable,
    *,
    regular: bool = False,
    field: str | None = None,
    spacing: float | None = None,
) -> xarray.Dataset:
    """Every variable of the result. With `regular` or a `spacing`, a field's on a lattice."""
    dataset = as_dataset(source)
    if not regular and spacing is None:
        attrs, variables = flattened(dataset.of_field(field))
        named = " ".join(one.attrs.pop("coordinates", "") for one in variables.values())
        arrays = {name: (one.dimensions, one.values, one.attrs) for name, one in variables.items()}
        return xarray.Dataset(arrays, attrs=attrs).set_coords(sorted({*named.split()}))
    with blaming(source):
        selection = select(
            dataset, (), companions=True, field=field, **checked_steps(spacing, None)
        )
        lattice = selection.lattice
    report_lattice(selection, Watch())
    return xarray.Dataset(
        {
            name: (lattice.axes, lattice.sample(one.values), _stated(one.attrs))
            for name, one in selection.variables.items()
        },
        {
            axis: (axis, nodes, axis_attributes(lattice, axis))
            for axis, nodes in zip(lattice.axes, lattice.nodes, strict=True)
        },
        _stated(global_attributes(selection)),
    )


def _stated(attrs: dict[str, object]) -> dict[str, object]:
    """Those that netCDF can store."""
    return {
        name: int(value) if isinstance(value, bool) else value
        for name, value in attrs.items()
        if value is not None and name != "coordinates"
    }
