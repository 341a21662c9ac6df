"""The powers |t|^q."""

from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.objective.norm import Norm
from distinv.objective.smoothing import SmoothedPower


class Square(Norm):
    """t²."""

    is_quadratic = True
    is_convex = True
    growth = 2.0
    slope_limit = np.inf

    def value(self, t: Array) -> Array:
        return t * t

    def slope(self, t: Array) -> Array:
        return 2 * t

    def curvature(self, t: Array) -> Array:
        return np.full(t.shape, 2.0)

    weight = curvature

    def derivatives_along(self, t: Array, directions: Array) -> tuple[Array, Array]:
        return 2 * (directions @ t), 2 * np.einsum("ik,jk->ij", directions, directions)

    def inverse_slope(self, y: Array) -> Array:
        return y / 2

    def prox(self, t: Array, step: Any) -> Array:
        return t / (1 + 2 * step)


class Power(Norm):
    """|t|^q for q in (0, 2]: one q for all entries, or one for each."""

    needs_smoothing = True

    def __init__(self, power: Any) -> None:
        self.power = power
        self.growth = float(np.mean(power))
        self.is_convex = bool(np.all(power >= 1))
        self.is_absolute = bool(np.all(power == 1))
        self.slope_limit = np.where(power > 1, np.inf, 1.0)[()]

    def value(self, t: Array) -> Array:
        return np.abs(t) if self.is_absolute else np.abs(t) ** self.power

    def slope(self, t: Array) -> Array:
        if self.is_absolute:
            return np.sign(t)
        return self.power * self.value(t) / np.where(t == 0, 1.0, t)

    def curvature(self, t: Array) -> Array:
        return (self.power - 1) * self.slope(t) / np.where(t == 0, 1.0, t)

    def smoothed(self, width: float, kind: str) -> Norm:
        return SmoothedPower(self.power, width, kind)

    def inverse_slope(self, y: Array) -> Array:
        with np.errstate(over="ignore", divide="ignore"):
            size = (np.abs(y) / self.power) ** np.divide(1, self.power - 1)
        return np.copysign(np.where((self.power == 1) & (np.abs(y) <= 1), 0.0, size), y)

    def conjugate(self, y: Array) -> Array:
        if self.is_absolute:
            return np.zeros(y.shape)
        with np.errstate(over="ignore"):
            return (1 - 1 / self.power) * y * self.inverse_slope(self.nearest_dual(y))

    def conjugate_prox(self, y: Array, step: Array) -> Array:
        return np.clip(y, -1.0, 1.0) if self.is_absolute else super().conjugate_prox(y, step)

    def prox(self, t: Array, step: Any) -> Array:
        size = np.abs(t)
        shrunk = np.maximum(size - step, 0.0)
        if not self.is_absolute:
            power, step = np.broadcast_to(self.power, t.shape), np.broadcast_to(step, t.shape)
            for chosen, solve in ((power > 1, _convex_prox), (power < 1, _concave_prox)):
                chosen = chosen & (size > 0) & (step > 0)
                shrunk[chosen] = solve(size[chosen], step[chosen], power[chosen])
        return np.copysign(shrunk, t)


def power_norm(power: Any) -> Norm:
    return Square() if np.all(power == 2) else Power(power)


def _convex_prox(size: Array, step: Array, power: Array) -> Array:
    """Solve s + step·q·s^(q−1) = size for w = s^(q−1), in which Newton's method is monotone."""
    exponent, factor = 1 / (power - 1), step * power
    w = np.minimum(size ** (power - 1), size / factor)
    for _ in range(100):
        ratio = w ** (exponent - 1)
        change = ((ratio + factor) * w - size) / (exponent * ratio + factor)
        w = w - change
        if (change <= 1e-9 * w / exponent).all():
            break
    return w**exponent


def _concave_prox(size: Array, step: Array, power: Array) -> Array:
    """Zero up to the size at which the outer minimum becomes the lower; then that minimum."""
    jump = (2 * step * (1 - power)) ** (1 / (2 - power))
    kept = size > jump + step * power * jump ** (power - 1)
    s = np.where(kept, size, jump)
    for _ in range(100):
        pull = step * power * s ** (power - 1)
        change = kept * (s + pull - size) / (1 + (power - 1) * pull / s)
        s = s - change
        if (change <= 1e-9 * s).all():
            break
    return s * kept
