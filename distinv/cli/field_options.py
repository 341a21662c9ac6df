"""Flags that give a number for each of several fields."""

from collections.abc import Sequence

import click

from distinv.arrays import number
from distinv.errors import InputError


def numbers_by_name(words: Sequence[str], flag: str, default: str = "") -> dict[str, float]:
    """From words such as "event=1,station=0.5". A bare number is for `default`, if there is one."""
    numbers: dict[str, float] = {}
    for word in (part for text in words for part in text.split(",")):
        name, _, value = word.rpartition("=")
        if not (name := name.strip() or default):
            raise InputError(f"{flag} is {word!r}. Name the field, as in {flag} station=0.5.")
        numbers[name] = number(value, flag)
    return numbers


def smooth_of(words: Sequence[str], first: str) -> float | dict[str, float] | None:
    """What `smooth_option` gave, as `solve` takes it. `first` names the first field."""
    weights = numbers_by_name(words, "--smooth", first)
    return weights[first] if set(weights) == {first} else weights or None


smooth_option = click.option(
    "--smooth",
    multiple=True,
    metavar="[FIELD=]MU",
    help="The weight of the model's squared roughness. Repeat it to smooth other fields.",
)
prior_std_option = click.option(
    "--prior-std",
    multiple=True,
    metavar="FIELD=X",
    callback=lambda _, __, words: numbers_by_name(words, "--prior-std") or None,
    help="The standard deviation of a further field or family, such as station=0.5. It may be "
    "repeated.  [default: estimated from the data]",
)
