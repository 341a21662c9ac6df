"""The array type, and the checks that turn a user's numbers into it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distinv.errors import InputError

Array = NDArray[Any]


MAD_TO_STD = 1.4826
"""A Gaussian's standard deviation over its median absolute deviation."""


def column_dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)


def ratios(above: Array, below: Array) -> Array:
    """Zero where `below` is not positive."""
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


def real_array(values: Any, name: str) -> Array:
    """A float64 copy of `values`, refused unless they are real numbers."""
    if np.ma.is_masked(values):
        raise InputError(f"{name}: some values are masked. Remove them or fill them in.")
    try:
        if not np.iscomplexobj(values):
            return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: expected numbers ({error}).") from None
    raise InputError(f"{name}: complex values. Solve for the real and imaginary parts as reals.")


def finite_vector(values: Any, length: int, name: str, per: str, *, first: int = 0) -> Array:
    """A float64 copy of `values` with one finite entry `per` item; a scalar is repeated.

    `first` is the index of the first entry, for messages about a slice of a longer vector.
    """
    vector = real_array(values, name)
    if vector.ndim == 0:
        vector = np.full(length, vector)
    if vector.ndim == 2 and 1 in vector.shape:
        vector = vector.ravel()
    if vector.shape != (length,):
        found = f"{vector.size} values" if vector.ndim == 1 else f"shape {vector.shape}"
        raise InputError(f"{name}: {found}, but {length} are needed. Give one value per {per}.")
    _refuse(~np.isfinite(vector), vector, name, first, "Every value must be finite.")
    return vector


def positive_vector(values: Any, length: int, name: str, per: str, *, first: int = 0) -> Array:
    """Like `finite_vector`, for values that must be above zero."""
    vector = finite_vector(values, length, name, per, first=first)
    _refuse(vector <= 0, vector, name, first, "Every value must be above zero.")
    return vector


def _refuse(bad: Array, vector: Array, name: str, first: int, remedy: str) -> None:
    if bad.any():
        index = int(np.argmax(bad))
        raise InputError(
            f"{name}: entry {first + index} (counting from 0) is {vector[index]:g}. {remedy}"
        )


def number(
    value: Any, name: str, *, above: float | None = None, least: float | None = None
) -> float:
    """`value` as a finite float, refused unless it is `above` or at `least` the given limit."""
    try:
        result = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}. Give a number.") from None
    if not np.isfinite(result):
        raise InputError(f"{name} is {result}. Give a finite number.")
    if above is not None and result <= above:
        raise InputError(f"{name} is {result:g}. Give a number above {above:g}.")
    if least is not None and result < least:
        raise InputError(f"{name} is {result:g}. Give a number of at least {least:g}.")
    return result


def whole_number(value: Any, name: str, least: int) -> int:
    if number(value, name, least=least) % 1:
        raise InputError(f"{name} is {value}. Give a whole number.")
    return int(value)
