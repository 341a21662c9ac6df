"""A field as plain attributes and arrays, for problem and result files to store."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.fields import Field
from distinv.grids.grid import Grid

ARRAYS = ("labels", "volumes", "places", "reference_velocity")


def stored_parts(field: Field) -> tuple[dict[str, Any], dict[str, Array]]:
    """Its strings and numbers, and its arrays; without the grid."""
    names = (part.name for part in dataclasses.fields(field) if part.name != "grid")
    given = {name: value for name in names if (value := getattr(field, name)) is not None}
    arrays = {name: value for name, value in given.items() if isinstance(value, np.ndarray)}
    return {name: value for name, value in given.items() if name not in arrays}, arrays


def restored_field(marks: Mapping[str, Any], arrays: Mapping[str, Any], grid: Grid | None) -> Field:
    parts = {**marks, **arrays}
    if "labels" in parts:
        parts["labels"] = as_text(parts["labels"])
    return Field(**parts, grid=grid)


def as_text(stored: Array) -> Array:
    """Labels as HDF5 returns them, as strings."""
    return np.array([one.decode() if isinstance(one, bytes) else one for one in stored], str)
