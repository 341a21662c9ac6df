"""Azimuthal anisotropy as fast axes, from a result's fields of cosine and sine."""

from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.fields import Field
from distinv.io.results.dataset import Dataset


class FastAxes(NamedTuple):
    """The velocity varies as amplitude × cos(order × (ψ − azimuth))."""

    cosine: Field
    order: int
    amplitude: Array
    azimuth: Array
    """In degrees clockwise from north, or from y."""


def fast_axes(dataset: Dataset) -> dict[str, FastAxes]:
    """By the name of each family that has both of its fields in the result."""
    members = {(field.family, field.component): field for field in dataset.fields}
    found = {}
    for (family, component), cosine in members.items():
        sine = members.get((family, f"sin{component[3:]}"))
        if component not in ("cos2", "cos4") or sine is None or sine.size != cosine.size:
            continue
        parts = [dataset.of_field(one.name) for one in (cosine, sine)]
        if all("model" in part for part in parts):
            order, sign = int(component[3]), -1 if cosine.positive == "slow" else 1
            both = sign * (parts[0]["model"] + 1j * parts[1]["model"])
            azimuth = np.angle(both, deg=True) % 360 / order
            found[family] = FastAxes(cosine, order, np.abs(both), azimuth)
    return found
