"""The Earth's flattening: geocentric latitudes, and the time that it adds along a ray."""

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.grid import EARTH_RADIUS_KM
from distinv.tracing.arrivals import Rays
from distinv.tracing.corrections.kernels import ellipticity_times
from distinv.tracing.earth_model import EarthModel

_FLATTENING = 1 / 298.257223563  # WGS 84
_SQUASH = (1 - _FLATTENING) ** 2
_SPIN = 2 * np.pi / 86164.0905  # rad/s
_GRAVITY = 6.6743e-8  # the constant, for densities in g/cm³
_DOUBT = 0.05  # the hydrostatic figures of real Earth models are within 1 % of the observed one


def geocentric(points: Array) -> Array:
    """Rows that begin with a geographic latitude, with the geocentric one in its place."""
    angles, points = np.radians(points[:, 0]), points.copy()
    points[:, 0] = np.degrees(np.arctan2(_SQUASH * np.sin(angles), np.cos(angles)))
    return points


def geographic_latitudes(directions: Array) -> Array:
    """In degrees, of unit vectors from the Earth's centre."""
    x, y, z = directions.T
    return np.degrees(np.arctan2(z, _SQUASH * np.hypot(x, y)))


def flattening(model: EarthModel) -> Array:
    """That of the level surfaces at depths of 0, 1, 2, ... km, in hydrostatic equilibrium.

    It follows from the densities by Clairaut's equation, in Radau's approximation.
    """
    edges = np.arange(EARTH_RADIUS_KM + 1)
    radii, densities = edges[1:], model.densities(EARTH_RADIUS_KM - edges[1:] + 0.5)
    masses = 4 * np.pi / 3 * np.cumsum(densities * np.diff(edges**3))
    moments = 8 * np.pi / 15 * np.cumsum(densities * np.diff(edges**5))
    with np.errstate(all="ignore"):
        slopes = (2.5 - 3.75 * moments / (masses * radii**2)) ** 2 - 1  # of log ε against log r
        surface = 2.5 * _SPIN**2 * radii[-1] ** 3 / (_GRAVITY * masses[-1]) / (slopes[-1] + 2)
    if not abs(surface / _FLATTENING - 1) < _DOUBT:
        raise InputError(
            f"the Earth model's densities give a flattening of 1/{1 / surface:.0f}, not about "
            "1/300. Give a model with the Earth's densities, or leave ellipticity uncorrected."
        )
    return surface * np.exp(-np.append(0, np.cumsum((slopes / radii)[::-1])))


def ellipticity(rays: Rays, profile: Array) -> tuple[Array, Array]:
    """The seconds that the `flattening` adds: off boundaries, and while gliding along them."""
    seconds = np.zeros((2, len(rays)))
    ellipticity_times(profile, rays.circles, rays.parameters, rays.steps, rays.starts, seconds)
    return seconds[0], seconds[1]
