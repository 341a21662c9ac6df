"""What a problem says about its columns and its rows, beside their numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from distinv.arrays import Array, real_array
from distinv.errors import InputError
from distinv.fields import Field, laid_out, undeclared_field
from distinv.grids.grid import Grid
from distinv.groups import Grouping
from distinv.parallel.communicator import Communicator

Attributes = Mapping[str, str | int | float]
Groups = Mapping[str, ArrayLike | Grouping]
INFLATION = "error_inflation"
"""The auxiliary value by which each datum's error exceeds its scatter, for the noise it shares."""


@dataclass(frozen=True, eq=False)
class Metadata:
    """Every rank holds the whole of it. `checked` makes one."""

    fields: tuple[Field, ...]
    groups: dict[str, Grouping]
    auxiliary: dict[str, Array]
    """Further numbers for each datum, such as `path_length`."""
    attrs: dict[str, str | int | float]

    @classmethod
    def checked(
        cls,
        shape: tuple[int, int],
        *,
        grid: Grid | None = None,
        volumes: ArrayLike | None = None,
        attrs: Attributes | None = None,
        fields: Sequence[Field] | None = None,
        groups: Groups | None = None,
        auxiliary: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """For a matrix of this shape. `grid` and `volumes` stand for a single field."""
        (rows, columns), attrs = shape, dict(attrs or {})
        if fields is None:
            if isinstance(grid, Grid) and len(grid) != columns:
                raise InputError(
                    f"grid: {len(grid)} cells, but the matrix has {columns} columns. "
                    "Give one cell per column."
                )
            fields = [undeclared_field(attrs, grid=grid, size=columns, volumes=volumes)]
        elif grid is not None or volumes is not None:
            raise InputError("fields have their own grids and volumes. Give those to each Field.")
        fields = laid_out(fields)
        if (total := sum(field.size for field in fields)) != columns:
            raise InputError(
                f"fields: together they have {total} columns, but the matrix has {columns}. "
                "Give each column to one field."
            )
        return cls(
            fields,
            {name: Grouping.of(labels, rows, name) for name, labels in _named(groups).items()},
            {name: _per_datum(values, rows, name) for name, values in _named(auxiliary).items()},
            {**labels_of(fields[0]), **attrs},
        )

    def joined(self, rows: int, comm: Communicator) -> Self:
        """For all data, from each rank's metadata of its own `rows`. Collective."""
        parts = [part for part in comm.allgather(rows and (self.groups, self.auxiliary)) if part]
        names = {(*groups, None, *auxiliary) for groups, auxiliary in parts}
        if len(names) > 1:
            raise InputError(
                "the ranks named different groups or auxiliary values. Name them alike."
            )
        if not parts:
            return self
        groups, auxiliary = zip(*parts, strict=True)
        return replace(
            self,
            groups={name: Grouping.stacked([own[name] for own in groups]) for name in groups[0]},
            auxiliary={k: np.concatenate([own[k] for own in auxiliary]) for k in auxiliary[0]},
        )

    @property
    def inflation(self) -> Any:
        """Each datum's error over its scatter, or 1.0. A joined set that had none has NaN."""
        return np.fmax(self.auxiliary.get(INFLATION, 1.0), 1.0)

    def with_inflation(self, inflation: Array | None) -> Self:
        """For other errors than before."""
        others = {name: values for name, values in self.auxiliary.items() if name != INFLATION}
        return replace(
            self, auxiliary=others | ({} if inflation is None else {INFLATION: inflation})
        )

    def select(self, rows: Array) -> Self:
        """For the data of these numbers."""
        return replace(
            self,
            groups={name: grouping.select(rows) for name, grouping in self.groups.items()},
            auxiliary={name: values[rows] for name, values in self.auxiliary.items()},
            attrs={k: v for k, v in self.attrs.items() if not k.startswith("data_set_")},
        )


def labels_of(field: Field) -> dict[str, str]:
    """The attributes by which files have always named the field that they map."""
    name = "" if field.long_name == "model" else field.long_name
    return {k: v for k, v in {"model_name": name, "model_units": field.units}.items() if v}


def _named(given: Mapping | None) -> Mapping:
    if not isinstance(given, Mapping | None):
        raise InputError('groups and auxiliary values need names. Give {"event": labels, ...}.')
    for name in given or ():
        if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
            raise InputError(
                f"{name!r} cannot name a column. Give letters, digits and underscores."
            )
    return given or {}


def _per_datum(values: ArrayLike, rows: int, name: str) -> Array:
    array = real_array(values, name)
    if np.shape(array) != (rows,):
        raise InputError(f"{name}: its shape is {array.shape}. Give one value for each datum.")
    return array
