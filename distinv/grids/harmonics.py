"""Spherical harmonics on boxes of latitude and longitude, integrated over each box.

A function is the real part of Σ c[l, m] Y_lm, over orders m ≥ 0, with SciPy's Y_lm.
"""

import numpy as np

from distinv.arrays import Array


def analysed(boxes: Array, values: Array, degree: int) -> Array:
    """c[..., l, m] of maps that are `values[..., k]` in box k, and zero elsewhere."""
    bands, band_of = np.unique(boxes[:, 0], axis=0, return_inverse=True)
    order = np.argsort(band_of.ravel(), kind="stable")
    members = np.split(order, np.cumsum(np.bincount(band_of.ravel()))[:-1])
    rings = [values[..., own] @ _around(boxes[own, 1], degree).conj() for own in members]
    found = np.einsum("lmb,b...m->...lm", _across(bands, degree), np.array(rings))
    return found * _doubled(degree)


def synthesised(coefficients: Array, latitudes: Array, longitudes: Array) -> Array:
    """Means in the boxes of a lattice, given as pairs of sides: [..., latitude, longitude]."""
    degree = coefficients.shape[-1] - 1
    across = _across(latitudes, degree) / np.ptp(np.sin(np.radians(latitudes)), axis=1)
    around = _around(longitudes, degree).T / np.ptp(np.radians(longitudes), axis=1)
    rings = np.einsum("...lm,lmb->...bm", coefficients, across)
    return rings.real @ around.real - rings.imag @ around.imag


def cross_power(first: Array, second: Array) -> Array:
    """Each degree's part in the mean, over the sphere, of the product of two functions."""
    products = (first * second.conj()).real / _doubled(first.shape[-1] - 1)
    return products.sum(axis=-1) / (4 * np.pi)


def _doubled(degree: int) -> Array:
    """Each order above zero stands for its negative too."""
    return np.where(np.arange(degree + 1) == 0, 1.0, 2.0)


def _across(bands: Array, degree: int) -> Array:
    """∫ Y_lm(θ, 0) sin θ dθ over each band of latitude: [l, m, band]."""
    from scipy.special import roots_legendre, sph_legendre_p_all  # slow to import

    sides = np.radians(90 - bands)
    halves = np.ptp(sides, axis=1) / 2
    total = np.zeros((degree + 1, degree + 1, len(bands)))
    for root, weight in zip(*roots_legendre(6 + int(degree * halves.max())), strict=True):
        angles = sides.mean(axis=1) + root * halves
        values = sph_legendre_p_all(degree, degree, angles)[0, :, : degree + 1]
        total += weight * halves * np.sin(angles) * values
    return total


def _around(sides: Array, degree: int) -> Array:
    """∫ exp(i m φ) dφ between each pair of longitudes: [box, m]."""
    middles, widths = np.radians([sides.mean(axis=1), np.ptp(sides, axis=1)])[:, :, None]
    orders = np.arange(degree + 1)
    return widths * np.sinc(orders * widths / (2 * np.pi)) * np.exp(1j * orders * middles)
