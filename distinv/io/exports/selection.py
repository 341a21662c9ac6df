"""What is to be exported: some of a result's variables, and the cells that they lie on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.fields import Field, field_named
from distinv.grids.extent import cells_at_depth, with_widths
from distinv.grids.grid import Grid
from distinv.io.exports.lattice import Lattice, lattice_over
from distinv.io.results.azimuthal import fast_axes
from distinv.io.results.dataset import Dataset, Variable


@dataclass(frozen=True)
class Selection:
    variables: dict[str, Variable]
    attrs: dict[str, Any]
    cells: Grid | None
    """None unless the result has a grid and the variables have one value for each cell."""
    spacing: float | None = None
    kept: Array | None = None
    depth_step: float | None = None
    labels: Array | None = None
    """In place of cells: the station or event of each value."""
    places: dict[str, Array] = field(default_factory=dict)
    """Where the labels lie, by axis."""

    @property
    def grid(self) -> Grid:
        if self.cells is None:
            name, variable = next(iter(self.variables.items()))
            if variable.dimensions != ("cell",):
                along = " and ".join(variable.dimensions)
                raise InputError(
                    f"{name} lies along {along}, not on cells. Export it as CSV or .npy."
                )
            if self.labels is not None:
                others = "CSV, xyz or .npy" if self.places else "CSV or .npy"
                raise InputError(f"this field has labels and no cells. Export it as {others}.")
            raise InputError(
                "its cells have no coordinates. Give --cells FILE, or export CSV or .npy."
            )
        return self.cells

    @cached_property
    def lattice(self) -> Lattice:
        return lattice_over(self.grid, self.spacing, self.depth_step)

    def layer_at(self, depth: float) -> "Selection":
        """The cells at one depth, as a grid of two dimensions."""
        kept = cells_at_depth(with_widths(self.grid), depth)
        surface = Grid("sphere" if self.grid.is_spherical else "plane", self.grid.bounds[kept, :2])
        variables = {
            name: replace(own, values=own.values[kept]) for name, own in self.variables.items()
        }
        attrs = {**self.attrs, "layer_depth": depth}
        return replace(self, variables=variables, attrs=attrs, cells=surface, kept=kept)

    @property
    def numbers(self) -> Array:
        """The place of each value in the result."""
        count = len(next(iter(self.variables.values())).values)
        return np.arange(count) if self.kept is None else self.kept


def select(
    dataset: Dataset,
    names: Sequence[str],
    *,
    companions: bool,
    field: str | None = None,
    spacing: float | None = None,
    depth_step: float | None = None,
) -> Selection:
    """The named variables. By default the model, with `companions` all others of its length too.

    `field` names a field or a family. So does a variable such as model_station.
    """
    fields = dataset.fields or (dataset.mapped,)
    along: dict[tuple[str, ...], Field] = {(f"{one.name}_cell",): one for one in fields[1:]}
    owners = [along.get(dataset.variables[name].dimensions) for name in names if name in dataset]
    members = [one for one in fields if one.name == field]
    members = members or [one for one in fields if one.family == field]
    lead = members[0] if members else field_named(fields, field)
    if field is None and owners and owners[0] is not None:
        lead = owners[0]
    held = _along_cells(dataset, lead, members or fields)
    if len(members) == 1:  # its variables go by their plain names too
        plain = _along_cells(dataset.of_field(lead.name), lead, [lead])
        held = held | plain if names else plain
    for name in names:
        if name not in held:
            raise InputError(f"has no variable {name}. Choose among {', '.join(held)}.")
    if not names:
        names = _usual(held, companions, members)
    variables = {name: held[name] for name in names}
    dimensions = {variable.dimensions for variable in variables.values()}
    if len(dimensions) > 1:
        raise InputError(f"{' and '.join(variables)} lie along different axes. Export them apart.")
    part = dataset.of_field(lead.name)
    found = Selection(variables, part.attrs, None, spacing, depth_step=depth_step)
    if ("cell",) not in dimensions:
        return found
    if part.grid is not None and len(part.grid) != (count := len(held[names[0]].values)):
        raise InputError(
            f"has {count} cells, and {part.grid.name} has {len(part.grid)}. Give its own cells."
        )
    axes = ("place_1", "place_2") if dataset.grid is None else dataset.grid.axes[:2]
    places = {} if lead.places is None else dict(zip(axes, lead.places.T, strict=True))
    return replace(found, cells=part.grid, labels=lead.labels, places=places)


def _along_cells(dataset: Dataset, lead: Field, fields: Sequence[Field]) -> dict[str, Variable]:
    """The variables. Those of `fields` on the cells of `lead` get the dimension "cell"."""
    first, held = dataset.mapped.name, dict(dataset.variables)
    renamed: dict[tuple[str, ...], tuple[str, ...]] = {("cell",): (f"{first}_cell",)}
    for one in fields:
        dimensions = ("cell" if one.name == first else f"{one.name}_cell",)
        if one.name == lead.name or _have_one_place(one, lead):
            renamed[dimensions] = ("cell",)
        name = "model" if one.name == first else f"model_{one.name}"
        if one.positive and name in held:
            held[name] = replace(
                held[name], attrs={**held[name].attrs, "positive_means": one.positive}
            )
    for family, axes in fast_axes(dataset).items():
        dimensions = (f"{axes.cosine.name}_cell",)
        azimuth = {"long_name": "fast axis, clockwise from north or from y", "units": "degrees"}
        amplitude = {"long_name": f"amplitude of {axes.order} psi", "units": axes.cosine.units}
        held[f"azimuth_{family}"] = Variable(dimensions, axes.azimuth, azimuth)
        held[f"amplitude_{family}"] = Variable(dimensions, axes.amplitude, amplitude)
    return {
        name: replace(one, dimensions=renamed.get(one.dimensions, one.dimensions))
        for name, one in held.items()
    }


def _have_one_place(first: Field, second: Field) -> bool:
    if first.grid is not None and second.grid is not None:
        return np.array_equal(first.grid.bounds, second.grid.bounds)
    is_labelled = first.labels is not None and second.labels is not None
    return is_labelled and np.array_equal(first.labels, second.labels)  # type: ignore[arg-type]


def _usual(held: dict[str, Variable], companions: bool, members: Sequence[Field]) -> list[str]:
    on_cells = [name for name in held if held[name].dimensions == ("cell",)]
    if members and not on_cells:
        raise InputError(
            f"has no values for the field {members[0].name}. Give a result of `solve`."
        )
    if len(members) > 1:
        axes = [f"{stem}_{members[0].family}" for stem in ("azimuth", "amplitude")]
        own = axes if axes[0] in held else [f"model_{one.name}" for one in members]
        main = [name for name in own if name in on_cells] or on_cells[:1]
    else:
        main = [next(one for one in ["model", "singular_values", *on_cells, *held] if one in held)]
    alike = [name for name in held if held[name].dimensions == held[main[0]].dimensions]
    return [*main, *alike] if companions and held[main[0]].values.ndim == 1 else main
