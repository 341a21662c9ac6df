"""Paths, and what was measured along them."""

from collections.abc import Callable
from dataclasses import dataclass

from distinv.arrays import Array
from distinv.tracing.units import Unit

QUANTITIES = {"velocity": "velocity", "slowness": "slowness", "time": "time", "delay": "time"}
"""The kinds of measurement, each with the quantity that its unit must be one of."""

LIMITS = {"latitude": 90.0, "longitude": 540.0}
"""The greatest magnitudes. Catalogues count longitude from -180 or from 0, and may run past."""


def _by_number(path: int) -> str:
    return f"path {path} (counting from 0)"


@dataclass(frozen=True)
class Paths:
    """Checked numbers, the same on every rank."""

    starts: Array
    """Shape (paths, axes), in the coordinates of the grid."""
    ends: Array
    """Likewise, but with no depth: the stations of body waves are at the surface."""
    kind: str
    """What `values` are: a key of QUANTITIES."""
    values: Array
    errors: Array | None = None
    """The standard deviations of `values`, in their unit."""
    unit: Unit | None = None
    length_unit: Unit | None = None
    """That of x, y and z."""
    phases: Array | None = None
    place: Callable[[int], str] = _by_number
    """Where a path came from, for messages."""

    def __len__(self) -> int:
        return len(self.values)
