"""Thresholding functions that set entries up to `level` to zero, and differ in what they keep."""

from typing import Any

import numpy as np

from distinv.arrays import Array


def soft(t: Array, level: Any) -> Array:
    return np.copysign(np.maximum(np.abs(t) - level, 0.0), t)


def hard(t: Array, level: Any) -> Array:
    return np.where(np.abs(t) > level, t, 0.0)


def firm(t: Array, level: Any, hardness: float = 0.5) -> Array:
    """Rises linearly from `level` until it meets t: soft at hardness 0, and hard at 1."""
    if hardness >= 1:
        return hard(t, level)
    return np.copysign(np.minimum(np.abs(soft(t, level)) / (1 - hardness), np.abs(t)), t)


def p_threshold(t: Array, level: Any, power: Any) -> Array:
    """Shrinks by level^(2−p)·|t|^(p−1): soft at p = 1, and ever less far from zero below it."""
    size = np.maximum(np.abs(t), level)
    return t * (1 - (level / np.where(size > 0, size, 1.0)) ** (2 - power))
