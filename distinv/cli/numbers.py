"""A flag that takes several numbers."""

import math
import re
from typing import Any

import click


class Numbers(click.ParamType):
    """Numbers between commas or slashes."""

    name = "numbers"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[float, ...]:
        try:
            numbers = tuple(float(word) for word in re.split("[,/]", value))
        except ValueError:
            numbers = (math.nan,)
        if not all(map(math.isfinite, numbers)):
            self.fail(f"{value!r} is no list of numbers. Separate them by , or /.", param, ctx)
        return numbers
