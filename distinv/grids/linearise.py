"""Turning measurements into data that are linear in the velocity anomaly, in per cent."""

from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.grids.paths import Paths


class Linearised(NamedTuple):
    scale: Array
    """What each tracer's row is multiplied by."""
    data: Array
    sigma: Array | None
    attrs: dict[str, str | float]


def linearise(
    paths: Paths, totals: Array, kept: Array, sigma: Array | float | None, velocity: float | None
) -> Linearised:
    """For the `kept` paths. `sigma`, in the unit of the data, replaces the paths' own errors."""
    values = paths.values[kept]
    slowness = 1 / values if paths.kind == "velocity" else values
    reference = slowness.mean() if velocity is None else 1 / velocity
    errors = None
    if sigma is not None:
        errors = np.broadcast_to(sigma, kept.shape)[kept]
    elif paths.errors is not None:
        errors = 100 * paths.errors[kept] / values * slowness / reference
    attrs: dict[str, str | float] = {
        "model_name": "velocity anomaly",
        "model_units": "%",
        "data_units": "%",
        "reference_velocity": 1 / reference,
    }
    return Linearised(1 / totals[kept], 100 * (1 - slowness / reference), errors, attrs)
