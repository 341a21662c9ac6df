"""The prior deviation of each further family of fields."""

from collections.abc import Mapping, Sequence

import numpy as np

from distinv.arrays import Array, number
from distinv.errors import InputError
from distinv.fields import Field


def given_prior_std(
    fields: Sequence[Field], given: Mapping[str, float] | None
) -> dict[str, float | None]:
    """For the family of each of `fields`: as `given`, else as a field states it, else None."""
    known: dict[str, float | None] = {}
    for field in fields:
        known[field.family] = known.get(field.family) or field.prior_std
    if not isinstance(given, Mapping | None):
        raise InputError('prior_std needs the names of fields. Give {"station": 0.5, ...}.')
    for name, value in (given or {}).items():
        if name not in known:
            remedy = f"Give {', '.join(known)}." if known else "This problem has no further field."
            raise InputError(f"prior_std: {name!r} is no further field or family. {remedy}")
        known[name] = number(value, f"prior_std of {name}", above=0)
    return known


def damping_of(fields: Sequence[Field], prior_std: Mapping[str, float]) -> Array:
    """1/τ² for each column of `fields`."""
    weights = [prior_std[field.family] ** -2.0 for field in fields]
    return np.repeat(weights, [field.size for field in fields])
