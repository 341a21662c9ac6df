"""Paths, and what was measured along them."""

from collections.abc import Callable
from dataclasses import dataclass

from distinv.arrays import Array

KINDS = ("velocity", "slowness")


def _by_number(path: int) -> str:
    return f"path {path} (counting from 0)"


@dataclass(frozen=True)
class Paths:
    """Checked numbers, the same on every rank."""

    starts: Array
    """Shape (paths, axes), in the coordinates of the grid; `ends` likewise."""
    ends: Array
    kind: str
    """What `values` are: one of KINDS."""
    values: Array
    errors: Array | None = None
    """The standard deviations of `values`, in their unit."""
    units: str | None = None
    place: Callable[[int], str] = _by_number
    """Where a path came from, for messages."""

    def __len__(self) -> int:
        return len(self.values)
