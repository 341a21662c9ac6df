"""A table of paths: one row for each, with its two ends and its measurement."""

import numpy as np

from distinv.errors import InputError
from distinv.grids.paths import KINDS, Paths
from distinv.io.atomic import PathLike
from distinv.io.table import read_table

_ENDS = ("lat1", "lon1", "lat2", "lon2")


def read_paths(path: PathLike) -> Paths:
    table = read_table(path, {5: (*_ENDS, "velocity"), 6: (*_ENDS, "velocity", "sigma")})
    limits = [90, 720, 90, 720]
    ends = np.column_stack(
        [table.numbers(n, low=-most, high=most) for n, most in zip(_ENDS, limits, strict=True)]
    )
    kinds = [kind for kind in KINDS if table.has(kind)]
    if len(kinds) != 1:
        raise InputError(f"{path}: give one column named {' or '.join(KINDS)}.")
    return Paths(
        ends[:, :2],
        ends[:, 2:],
        kinds[0],
        table.numbers(kinds[0], low=1e-300),
        table.numbers("sigma", "std", low=1e-300) if table.has("sigma", "std") else None,
        table.unit(kinds[0]),
        lambda row: f"{path}, line {table.line_of(row)}",
    )
