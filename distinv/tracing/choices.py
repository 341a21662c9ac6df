"""How paths become a problem: the flags of `distinv build`, and the keywords that follow them."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Choices:
    sigma: ArrayLike | None = None
    """In the unit of the data. It replaces the paths' own errors."""
    reference_velocity: float | None = None
    earth_model: str | None = None
    skip_bad: bool = False
    keep_partial: bool = False
    correct: tuple[str, ...] = ()
    crust: Path | None = None
    kernel: str = "ray"
    period: float | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From the arguments of a call, which may hold others."""
        names = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in arguments.items() if name in names})
