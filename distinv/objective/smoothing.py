"""Smooth stand-ins φ for |t|, each giving (φ, φ′, φ″) at a width σ, and their powers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.objective.norm import Norm
from distinv.objective.smoothing_kernels import fill_gaussian, fill_hyperbola

Jet = tuple[Array, Array, Array]
_PEAK = np.sqrt(2 / np.pi)


def _compiled(fill: Any, t: Array, width: float) -> Jet:
    flat = np.require(t, np.float64, ["C", "W"]).ravel()
    value, slope, curvature = (np.empty(np.shape(t)) for _ in range(3))
    fill(flat, float(width), value.ravel(), slope.ravel(), curvature.ravel())
    return value, slope, curvature


def _hyperbola(t: Array, width: float) -> Jet:
    """√(t² + σ²), the one behind IRLS."""
    return _compiled(fill_hyperbola, t, width)


def _gaussian(t: Array, width: float) -> Jet:
    """|t| convolved with a Gaussian."""
    return _compiled(fill_gaussian, t, width)


def _shifted(t: Array, width: float) -> Jet:
    """The convolution less its value at zero."""
    _, step, curvature = _gaussian(t, width)
    return t * step + _PEAK * width * np.expm1(-((t / width) ** 2) / 2), step, curvature


def _notched(t: Array, width: float) -> Jet:
    """The convolution less √(2/π) σ exp(−t²). Alone of these, it depends on the unit of t."""
    value, slope, curvature = _shifted(t, width)
    dip = _PEAK * width * np.expm1(-t * t)
    notch = dip + _PEAK * width
    return value - dip, slope + 2 * t * notch, curvature + (2 - 4 * t * t) * notch


def _erf(t: Array, width: float) -> Jet:
    """t erf(t/√2σ)."""
    _, step, curvature = _gaussian(t, width)
    return t * step, step + t * curvature, (2 - (t / width) ** 2) * curvature


SMOOTH_ABSOLUTES: dict[str, Callable[[Array, float], Jet]] = {
    "gaussian": _gaussian,
    "shifted": _shifted,
    "notched": _notched,
    "erf": _erf,
    "hyperbola": _hyperbola,
}


class SmoothedPower(Norm):
    """φ(t)^q."""

    def __init__(self, power: Any, width: float, kind: str) -> None:
        self._power, self._width, self._jet = power, width, SMOOTH_ABSOLUTES[kind]
        self._is_absolute = bool(np.all(power == 1))
        self.is_convex = bool(np.all(power >= 1)) and kind not in ("notched", "erf")

    def value(self, t: Array) -> Array:
        value = self._jet(t, self._width)[0]
        return value if self._is_absolute else np.maximum(value, 0.0) ** self._power

    def slope(self, t: Array) -> Array:
        return self.derivatives(t)[0]

    def curvature(self, t: Array) -> Array:
        return self.derivatives(t)[1]

    def derivatives(self, t: Array) -> tuple[Array, Array]:
        value, slope, curvature = self._jet(t, self._width)
        if self._is_absolute:
            return slope, curvature
        value = np.maximum(value, 1e-16 * self._width)  # some φ vanish at zero
        outer = self._power * value ** (self._power - 1)
        return outer * slope, outer * (curvature + (self._power - 1) * slope * slope / value)
