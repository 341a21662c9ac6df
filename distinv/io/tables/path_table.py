"""A table of paths: one row for each, with its two ends and its measurement."""

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.grid import AXES
from distinv.io.atomic import PathLike
from distinv.io.tables.table import Table, read_table
from distinv.tracing.paths import LIMITS, QUANTITIES, Paths
from distinv.tracing.units import Unit, unit

_STEMS = {"latitude": ("lat", "latitude"), "longitude": ("lon", "long", "longitude")}
_END_NAMES = (
    ("1", "source", "event", "src", "ev", "evt", "eq", "e", "start", "from", "a"),
    ("2", "receiver", "station", "rec", "rcv", "sta", "st", "r", "end", "to", "b"),
)
_TRADE_NAMES = {  # as SAC and SEG-Y have them
    "latitude": (("evla",), ("stla",)),
    "longitude": (("evlo",), ("stlo",)),
    "depth": (("evdp", "depth"), ()),
    "x": (("sx",), ("gx",)),
    "y": (("sy",), ("gy",)),
    "z": (("sz",), ("gz",)),
}
_MEASUREMENTS = {
    "velocity": ("velocity", "vel", "v", "phase_velocity", "group_velocity", "speed"),
    "slowness": ("slowness", "slow", "phase_slowness", "group_slowness"),
    "time": ("travel_time", "ttime", "tt", "time", "t"),
    "delay": ("delay", "delay_time", "dt", "residual", "time_residual", "res"),
}
_ERRORS = ("sigma", "std", "error", "err", "uncertainty", "stdev", "stddev", "sd", "std_err")
_PHASES = ("phase", "phase_name")


def read_paths(
    path: PathLike,
    geometry: str,
    *,
    kind: str | None = None,
    units: str | None = None,
    phase: str | None = None,
    with_errors: bool = True,
) -> Paths:
    """Paths for a grid of this geometry. The keywords state what the table leaves open."""
    axes = AXES[geometry]
    start_columns = [(axis, _spellings(axis, 0)) for axis in axes]
    end_columns = [(axis, _spellings(axis, 1)) for axis in axes if axis != "depth"]
    # Only on the sphere is there a layout, seislib's, to tell what a bare column holds.
    bare = [names[0] for _, names in start_columns + end_columns]
    bare += ["phase"] * (geometry == "shell" and phase is None) + [kind or "velocity"]
    known = kind is not None or geometry == "sphere"
    table = read_table(path, {len(bare): bare, len(bare) + 1: [*bare, "sigma"]} if known else {})
    if not table.names:
        order = " ".join([*bare[:-1], "VALUE", "[sigma]"])
        raise InputError(
            f"{path}: has {table.width} columns and no header. Name the columns in a line above "
            f"the rows, or give them as {order} and say with --data what VALUE is."
        )
    _refuse_other_geometry(table, geometry)
    starts, ends = (
        np.column_stack([_coordinate(table, *column) for column in columns])
        for columns in (start_columns, end_columns)
    )
    kind = kind or _only_kind(table)
    names = _MEASUREMENTS[kind]
    values = table.numbers(*names) if kind == "delay" else _positive(table, names, kind)
    stated = _unit(table, names, QUANTITIES[kind])
    given = None if units is None else unit(units, QUANTITIES[kind], "--units")
    if stated and given and stated != given:
        raise InputError(
            f"{path}: its {kind} is in {stated.name}, but --units says {given.name}. Correct one."
        )
    return Paths(
        starts,
        ends,
        kind,
        values,
        _errors(table, kind, values, stated or given) if with_errors else None,
        stated or given,
        _length_unit(table, start_columns + end_columns) if "x" in axes else None,
        _phases(table, phase, geometry),
        lambda row: f"{path}, line {table.line_of(row)}",
    )


def _spellings(axis: str, end: int) -> list[str]:
    stems = _STEMS.get(axis, (axis,))
    names = [f"{stem}{'12'[end]}" for stem in stems[:1]] + list(_TRADE_NAMES[axis][end])
    for word in _END_NAMES[end]:
        names += [name for stem in stems for name in (f"{stem}_{word}", f"{word}_{stem}")]
    return names


def _refuse_other_geometry(table: Table, geometry: str) -> None:
    def has(axis: str) -> bool:
        return table.has(*_spellings(axis, 0))

    if geometry == "plane" and all(map(has, AXES["box"])):
        cause, remedy = "a z coordinate", "Give a box as the grid, or remove the z columns."
    elif geometry == "sphere" and has("depth") and table.has(*_PHASES):
        cause, remedy = "depths and phases", "Give the grid layers with --depths or --layers."
    else:
        return
    raise InputError(f"{table.path}: its paths have {cause}, but the grid has two axes. {remedy}")


def _coordinate(table: Table, axis: str, names: list[str]) -> Array:
    if axis in LIMITS:
        if (table.unit(*names) or "").casefold().startswith("rad"):
            raise InputError(f"{table.path}: {axis} is in radians. Give degrees.")
        return table.numbers(*names, low=-LIMITS[axis], high=LIMITS[axis])
    values = table.numbers(*names)
    if axis == "depth" and (stated := _unit(table, names, "length")):
        return values * (stated.size / 1000)
    return values


def _length_unit(table: Table, columns: list[tuple[str, list[str]]]) -> Unit | None:
    stated = {found for _, names in columns if (found := _unit(table, names, "length"))}
    if len(stated) > 1:
        listed = " and ".join(sorted(found.name for found in stated))
        raise InputError(f"{table.path}: its coordinates are in {listed}. Give all in one unit.")
    return stated.pop() if stated else None


def _only_kind(table: Table) -> str:
    kinds = [kind for kind, names in _MEASUREMENTS.items() if table.has(*names)]
    if len(kinds) > 1:
        raise InputError(f"{table.path}: holds {' and '.join(kinds)}. Choose one with --data.")
    if not kinds:
        raise InputError(
            f"{table.path}: no measurement among its columns {', '.join(table.names[:20])}. "
            f"Name one of them {' or '.join(_MEASUREMENTS)}."
        )
    return kinds[0]


def _unit(table: Table, names: list[str] | tuple[str, ...], quantity: str) -> Unit | None:
    text = table.unit(*names)
    return None if text is None else unit(text, quantity, f"{table.path}, in its header")


def _positive(table: Table, names: list[str] | tuple[str, ...], what: str) -> Array:
    values = table.numbers(*names)
    if (values <= 0).any():
        row = int(np.argmax(values <= 0))
        hint = " If these are residuals, name the column delay." if what == "time" else ""
        raise table.refusal(row, f"the {what} is {values[row]:g}. Give a value above zero.{hint}")
    return values


def _errors(table: Table, kind: str, values: Array, values_unit: Unit | None) -> Array | None:
    """In the unit of the values."""
    pairs = [(name, error) for name in _MEASUREMENTS[kind] for error in _ERRORS]
    names = [*(f"{a}_{b}" for a, b in pairs), *(f"{b}_{a}" for a, b in pairs), *_ERRORS]
    if not table.has(*names):
        return None
    errors = _positive(table, names, "error")
    if table.unit(*names) == "%" and kind != "delay":
        return errors * values / 100
    stated = _unit(table, names, QUANTITIES[kind])
    if stated is None:
        return errors
    if values_unit is None and QUANTITIES[kind] != "time":
        raise InputError(
            f"{table.path}: its errors are in {stated.name}, but its {kind} has no unit. "
            "State it in the header, or with --units."
        )
    return errors * (stated.size / (values_unit.size if values_unit else 1.0))


def _phases(table: Table, phase: str | None, geometry: str) -> Array | None:
    if phase is not None:
        if table.has(*_PHASES):
            raise InputError(f"{table.path}: has a column of phases. Leave out --phase.")
        return np.full(len(table), phase)
    if geometry != "shell":
        return None
    if not table.has(*_PHASES):
        raise InputError(f"{table.path}: no column named phase. Add one, or give --phase.")
    return table.words(*_PHASES)
