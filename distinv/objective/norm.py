"""What a misfit or a penalty is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from distinv.arrays import Array

_LARGEST = 1e100


def _increasing_root(function: Callable[[Array], Array], target: Array, most: Any) -> Array:
    """The least t in [0, most] with function(t) ≥ target, by bisection on the bits of t."""
    low = np.zeros(target.shape, np.int64)
    high = np.full(target.shape, most, np.float64).view(np.int64)
    with np.errstate(all="ignore"):
        for _ in range(63):
            middle = low + (high - low) // 2
            short = function(middle.view(np.float64)) < target
            low, high = np.where(short, middle, low), np.where(short, high, middle)
    return high.view(np.float64)


class Norm(ABC):
    """An even function ρ(t) with ρ(0) = 0, summed over the residuals or over the model.

    A subclass gives `value`, `slope` and `curvature`, entry by entry. All else has a default that
    is derived from those three, the duality gap included.
    """

    @abstractmethod
    def value(self, t: Array) -> Array:
        """ρ(t)."""

    @abstractmethod
    def slope(self, t: Array) -> Array:
        """ρ′(t)."""

    @abstractmethod
    def curvature(self, t: Array) -> Array:
        """ρ″(t)."""

    is_quadratic = False
    needs_smoothing = False
    """Whether the curvature is unbounded at zero."""
    growth = 1.0
    """The power of t that ρ grows like. It scales the axes of the L-curve."""

    @cached_property
    def is_convex(self) -> bool:
        with np.errstate(all="ignore"):
            slopes = self.slope(np.logspace(-30, 30, 1201))
        slopes = slopes[np.isfinite(slopes)]
        return bool((np.diff(slopes) >= -1e-12 * np.abs(slopes[1:])).all())

    @cached_property
    def slope_limit(self) -> Any:
        """The supremum of the slope, beyond which the conjugate is infinite."""
        with np.errstate(all="ignore"):
            slopes = self.slope(np.logspace(0, 50, 51))
        return float(slopes[np.isfinite(slopes)].max())

    def total(self, t: Array) -> float:
        return float(self.value(t).sum())

    def derivatives(self, t: Array) -> tuple[Array, Array]:
        """The slope and the curvature, for norms that share work between the two."""
        return self.slope(t), self.curvature(t)

    def derivatives_along(self, t: Array, directions: Array) -> tuple[Array, Array]:
        """The gradient and Hessian of the total, in the coordinates of the rows of `directions`."""
        slope, curvature = self.derivatives(t)
        return directions @ slope, (directions * curvature) @ directions.T

    def weight(self, t: Array) -> Array:
        """ρ′(t)/t: the curvature of the even parabola that touches ρ at t."""
        zero = t == 0
        ratio = self.slope(t) / np.where(zero, 1.0, t)
        return np.where(zero, self.curvature(t), ratio) if zero.any() else ratio

    def smoothed(self, width: float, kind: str) -> "Norm":
        """The norm with its corner rounded over `width`."""
        return self

    def inverse_slope(self, y: Array) -> Array:
        """The t that maximises y·t − ρ(t); huge or infinite beyond `slope_limit`."""
        return np.sign(y) * _increasing_root(self.slope, np.abs(y), _LARGEST)

    def conjugate(self, y: Array) -> Array:
        """ρ*(y) = max y·t − ρ(t), for a convex norm and y within `slope_limit`."""
        t = self.inverse_slope(y)
        return y * t - self.value(t)

    def dual_excess(self, y: Array) -> float:
        """What y must be divided by to come within `slope_limit`."""
        return float(np.max(np.abs(y) / self.slope_limit, initial=0.0))

    def nearest_dual(self, y: Array) -> Array:
        """The point within `slope_limit` that is nearest to y."""
        return np.clip(y, -self.slope_limit, self.slope_limit)

    def conjugate_prox(self, y: Array, step: Array) -> Array:
        """The s that minimises (s − y)²/2 + step·ρ*(s), by Moreau's identity."""
        return y - step * self.prox(y / step, 1 / step)

    def prox(self, t: Array, step: Any) -> Array:
        """The s that minimises (s − t)²/2 + step·ρ(s)."""
        size = np.abs(t)
        return np.sign(t) * _increasing_root(lambda s: s + step * self.slope(s), size, size)
