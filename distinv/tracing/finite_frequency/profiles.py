"""The shape of a kernel across its ray, which is the same for all rays once offsets are scaled.

An offset q along a principal axis of the Hessian M is scaled to q·√(ω|M|/2), where ω belongs to
the period. Its square is then the phase lag of a wave that is scattered there. A body wave's
table holds integrals outwards from the ray, so a cell's share of a line is a difference of two
entries.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from distinv.arrays import Array

SPACING = 1 / 64
REACH = 4.0
"""The scaled offset at which all kernels have ended."""
SURFACE_BAND = 0.2
"""The standard deviation of a surface wave's band, as a share of its frequency."""

_RING_REACH = 2.75  # beyond it lies 0.015 % of the sum
_SADDLE_TAPER = 2.5
_OFFSETS = SPACING * np.arange(round(REACH / SPACING) + 2)


class BodyProfiles(NamedTuple):
    """First the rings about a ray of least or greatest time, and then the saddle of a minimax."""

    integrals: Array
    """By shape, offset in the ray's plane (half a spacing on), and offset out of that plane."""
    ends: Array
    """By shape and offset in the plane, how many spacings out of it the kernel reaches."""


@cache
def body_profiles() -> BodyProfiles:
    """For a pulse whose power spectrum, ν² exp(−ν²), peaks at the period, where ν is 1."""
    frequencies = np.linspace(0, 5, 201)
    weights = frequencies**4 * np.exp(-(frequencies**2))
    lags = np.linspace(0, 2 * _OFFSETS[-1] ** 2 + 1, 4001)
    waves = np.exp(1j * np.outer(lags, frequencies)) @ (frequencies * weights / weights.sum())
    x, y = np.meshgrid(_OFFSETS[:-2] + SPACING / 2, _OFFSETS, indexing="ij")
    radii = np.hypot(x, y)
    rings = np.interp(x**2 + y**2, lags, waves.imag) * (radii < _RING_REACH)
    # A saddle's arms never fade, but narrow into stripes that cancel within any cell.
    taper = np.clip((REACH - radii) / (REACH - _SADDLE_TAPER), 0, 1)
    saddle = np.interp(np.abs(x**2 - y**2), lags, waves.real) * np.sin(taper * np.pi / 2) ** 2
    shapes = np.stack([rings, saddle]) / np.pi
    integrals = cumulative_trapezoid(shapes, dx=SPACING, initial=0).astype(np.float32)
    return BodyProfiles(integrals, np.count_nonzero(shapes, axis=2))


@cache
def surface_profile() -> Array:
    """The band's mean of √ν cos(ν·lag − π/4), at phase lags a spacing apart, up to REACH²."""
    deviations = np.linspace(-4.5, 4.5, 91)
    frequencies, weights = 1 + SURFACE_BAND * deviations, np.exp(-(deviations**2) / 2)
    lags = SPACING * np.arange(round(REACH**2 / SPACING) + 2)
    waves = np.sqrt(frequencies) * np.cos(np.outer(lags, frequencies) - np.pi / 4)
    return waves @ weights / weights.sum()
