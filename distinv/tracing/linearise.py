"""Turning measurements into data that are linear in the model.

The model is 100·(1 − slowness / reference slowness): the velocity anomaly in per cent, to first
order. Only delays with no reference velocity have the slowness anomaly itself as their model.
"""

from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.fields import Field
from distinv.grids.grid import Grid
from distinv.tracing.paths import Paths
from distinv.tracing.units import Unit

_FASTEST_KM_PER_S = 20.0  # no wave in the Earth is faster, so a greater number is in m/s
_UNIT_SLIP = 5.0  # a reference this far from the data is in another unit


class Linearised(NamedTuple):
    scale: Array
    """What each of the tracer's rows is multiplied by."""
    data: Array
    errors: Array | None
    field: Field
    attrs: dict[str, str | float]


def linearise(
    paths: Paths, grid: Grid, totals: Array, kept: Array, velocity: float | None
) -> Linearised:
    """For the `kept` paths, about the reference `velocity`; by default, 1 / mean slowness."""
    values, totals = paths.values[kept], totals[kept]
    errors = None if paths.errors is None else paths.errors[kept]
    if paths.kind in ("velocity", "slowness"):
        slowness = 1 / values if paths.kind == "velocity" else values
        unit = _velocity_unit(paths, grid, 1 / slowness.mean())
        velocity = _reference(velocity, slowness, unit)
        errors = None if errors is None else 100 * errors / values * slowness * velocity
        field = _anomaly(grid, velocity, unit)
        return _labelled(1 / totals, 100 * (1 - slowness * velocity), errors, field, "%")

    tick = paths.unit or Unit("s", 1.0)
    length = "km" if grid.is_spherical else paths.length_unit and paths.length_unit.name
    if grid.geometry == "shell":
        times, field = totals / tick.size, _anomaly(grid, None, "")
    elif paths.kind == "delay" and velocity is None:
        unit = f"{tick.name}/{length or 'unit length'}"
        field = Field(
            "slowness", grid=grid, units=unit, long_name="slowness anomaly", positive="slow"
        )
        return _labelled(np.ones(len(totals)), values, errors, field, tick.name)
    else:
        unit = f"{length}/s" if length else ""
        if paths.kind == "time" or velocity is None:
            velocity = _reference(velocity, values * tick.size / totals, unit)
        if grid.is_spherical and velocity > _FASTEST_KM_PER_S:
            raise InputError(
                f"the reference velocity is {velocity:g} km/s, faster than any seismic wave. Give "
                "it in km/s, and check that the times are whole travel times in their unit."
            )
        times, field = totals / velocity / tick.size, _anomaly(grid, velocity, unit)
    delays = values if paths.kind == "delay" else values - times
    if grid.geometry == "shell" and np.median(np.abs(delays) / times) > 0.5:
        raise InputError(
            f"{paths.place(int(np.argmax(kept)))}: the {paths.kind} is {values[0]:g} {tick.name} "
            f"for a ray that takes {times[0]:g} {tick.name}, and most paths are as far off. A "
            "time is a whole travel time, and a delay is its excess over the Earth model's. "
            "Check the name and the unit of the column."
        )
    return _labelled(-times / totals / 100, delays, errors, field, tick.name)


def _velocity_unit(paths: Paths, grid: Grid, mean: float) -> str:
    if paths.unit is not None:
        parts = paths.unit.name.split("/")
        return "/".join(parts if paths.kind == "velocity" else parts[::-1])
    if grid.is_spherical:  # only a label: the data are ratios
        return "m/s" if mean > _FASTEST_KM_PER_S else "km/s"
    return ""


def _reference(given: float | None, slowness: Array, unit: str) -> float:
    mean = 1 / float(slowness.mean())
    if given is not None and not 1 / _UNIT_SLIP < given / mean < _UNIT_SLIP:
        raise InputError(
            f"the reference velocity is {given:g}, but the paths average {mean:g} {unit}".rstrip()
            + ". Give it in the same unit."
        )
    return mean if given is None else given


def _anomaly(grid: Grid, velocity: float | None, unit: str) -> Field:
    return Field(
        "velocity",
        grid=grid,
        units="%",
        long_name="velocity anomaly",
        positive="fast",
        reference_velocity=velocity,
        velocity_units=unit,
    )


def _labelled(
    scale: Array, data: Array, errors: Array | None, field: Field, unit: str
) -> Linearised:
    attrs: dict[str, str | float] = {"data_units": unit}
    if isinstance(field.reference_velocity, float):
        attrs["reference_velocity"] = field.reference_velocity
        attrs["reference_velocity_units"] = field.velocity_units
    return Linearised(scale, data, errors, field, attrs)
