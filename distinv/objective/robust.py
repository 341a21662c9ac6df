"""Norms that are quadratic up to a threshold τ and linear beyond it."""

from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.objective.norm import Norm


class Huber(Norm):
    """t²/2τ inside τ, and |t| − τ/2 outside."""

    is_convex = True
    slope_limit = 1.0

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold

    def value(self, t: Array) -> Array:
        slope = self.slope(t)
        return slope * (t - slope * self.threshold / 2)

    def slope(self, t: Array) -> Array:
        return np.clip(t / self.threshold, -1.0, 1.0)

    def curvature(self, t: Array) -> Array:
        return (np.abs(t) < self.threshold) / self.threshold

    def weight(self, t: Array) -> Array:
        return 1 / np.maximum(np.abs(t), self.threshold)

    def inverse_slope(self, y: Array) -> Array:
        return np.where(np.abs(y) <= 1, y * self.threshold, np.copysign(np.inf, y))

    def conjugate(self, y: Array) -> Array:
        return y * y * (self.threshold / 2)

    def prox(self, t: Array, step: Any) -> Array:
        return t - step * np.clip(t / (self.threshold + step), -1.0, 1.0)


class Hybrid(Norm):
    """τ²(√(1 + t²/τ²) − 1)."""

    is_convex = True

    def __init__(self, threshold: float) -> None:
        self.threshold = self.slope_limit = threshold

    def value(self, t: Array) -> Array:
        return t * t / (1 + 1 / self.weight(t))

    def slope(self, t: Array) -> Array:
        return t * self.weight(t)

    def curvature(self, t: Array) -> Array:
        weight = self.weight(t)
        return weight * weight * weight

    def weight(self, t: Array) -> Array:
        return 1 / np.sqrt(1 + (t / self.threshold) ** 2)

    def _room(self, y: Array) -> Array:
        return np.sqrt(np.maximum(1 - (y / self.threshold) ** 2, 0.0))

    def inverse_slope(self, y: Array) -> Array:
        with np.errstate(divide="ignore"):
            return y / self._room(y)

    def conjugate(self, y: Array) -> Array:
        return y * y / (1 + self._room(y))


THRESHOLD_NORMS: dict[str, type[Huber | Hybrid]] = {"huber": Huber, "hybrid": Hybrid}
