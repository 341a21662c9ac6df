"""The time that CRUST1.0 adds to that through an Earth model's own crust."""

import gzip
import io
import warnings
import zlib
from pathlib import Path

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.grid import EARTH_RADIUS_KM
from distinv.tracing.arrivals import Rays
from distinv.tracing.corrections.ellipticity import geographic_latitudes
from distinv.tracing.corrections.kernels import LEG, crustal_legs
from distinv.tracing.earth_model import Layers
from distinv.tracing.great_circle import points_along

_SHAPE = (180 * 360, 9)
_SOLID = slice(1, 8)  # between the water and the mantle
_LIMITS = {"bnds": (-150.0, 10.0), "vp": (0.0, 10.0), "vs": (0.0, 6.0)}
_REMEDY = "Give the folder of CRUST1.0 as it is distributed, with crust1.bnds, .vp and .vs."


class Crust:
    """A folder with the layout of CRUST1.0: cells of 1° from 90°N 180°W, with nine layers each."""

    def __init__(self, folder: Path) -> None:
        files = {name: crust_file(folder, name) for name in _LIMITS}
        tops, vp, vs = (_read(file, *_LIMITS[name]) for name, file in files.items())
        self.depths = -tops[:, _SOLID.start :]
        """Of the solid layers' tops and of the Moho, in km below sea level."""
        self.velocities = np.array([vp[:, _SOLID], vs[:, _SOLID]])
        thicknesses = np.diff(self.depths)
        _refuse(files["bnds"], thicknesses < 0, "a layer's top lies above that of the one before")
        for name, velocities in zip(("vp", "vs"), self.velocities, strict=True):
            _refuse(files[name], (thicknesses > 0) & (velocities == 0), "a layer has no velocity")
        _refuse(files["vs"], vs > vp, "S is faster than P")

    def cells(self, rays: Rays, which: Array, angles: Array, on_ellipsoid: bool) -> Array:
        """Under points of some rays. `on_ellipsoid` says that their latitudes are geocentric."""
        points = points_along(rays.circles[which], angles)
        x, y, z = points.T
        latitudes = np.degrees(np.arctan2(z, np.hypot(x, y)))
        latitudes = geographic_latitudes(points) if on_ellipsoid else latitudes
        # Rounding must not decide for a station on an edge: it belongs north and east of it.
        bands = np.ceil(90 - latitudes.round(7)).clip(1, 180) - 1
        columns = np.floor(np.degrees(np.arctan2(y, x)).round(7) + 180) % 360
        return (360 * bands + columns).astype(np.intp)

    def times(self, rays: Rays, layers: Layers, moho: float, on_ellipsoid: bool) -> Array:
        """Seconds at source, bounce points and station; NaN for a ray that depends on more.

        Each passage adds the difference of the two columns' intercept times, from their surfaces
        down to the deeper Moho. The model's mantle fills whatever lies under a thinner crust.
        """
        legs, regular = np.empty(8 * len(rays), LEG), np.ones(len(rays), bool)
        while (count := crustal_legs(rays.steps, rays.starts, moho, legs, regular)) > len(legs):
            legs = np.empty(count, LEG)
        legs = legs[:count]
        cells = self.cells(rays, legs["ray"], legs["angle"], on_ellipsoid)
        p, seconds = rays.parameters[legs["ray"], None], np.zeros(len(legs))
        for wave, name in enumerate("PS"):
            own = legs["wave"] == wave
            depths, span = (
                self.depths[cells[own]],
                (legs["top"][own, None], legs["bottom"][own, None]),
            )
            base = np.maximum(depths[:, -1:], moho)
            mantle = np.full_like(base, layers.velocities(name, np.array([moho]))[0])
            velocities = np.hstack([self.velocities[wave, cells[own]], mantle])
            real = _intercept(np.hstack([depths, base]).clip(*span), velocities, p[own])
            edges = np.unique(layers.table[:, :2].clip(0, base.max(initial=moho)))
            velocities = layers.velocities(name, (edges[:-1] + edges[1:]) / 2)
            seconds[own] = real - _intercept(edges.clip(0, base).clip(*span), velocities, p[own])
        return np.where(regular, np.bincount(legs["ray"], seconds, len(rays)), np.nan)


def _intercept(edges: Array, velocities: Array, p: Array) -> Array:
    """Thickness times vertical slowness, summed over the layers between rows of depths."""
    level = p / (EARTH_RADIUS_KM - (edges[:, :-1] + edges[:, 1:]) / 2)
    squares = np.divide(1, velocities**2, out=np.zeros_like(velocities), where=velocities > 0)
    return np.sum(np.diff(edges) * np.sqrt((squares - level**2).clip(0)), axis=1)


def crust_file(folder: Path, name: str) -> Path:
    for file in (folder / f"crust1.{name}", folder / f"crust1.{name}.gz"):
        if file.is_file():
            return file
    cause = f"has no crust1.{name}" if folder.is_dir() else "is not a folder"
    raise InputError(f"{folder}: {cause}. {_REMEDY}")


def _read(file: Path, least: float, greatest: float) -> Array:
    try:
        content = file.read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        with warnings.catch_warnings(action="ignore"):  # of an empty file
            values = np.loadtxt(io.StringIO(content.decode(encoding), newline=None), ndmin=2)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"{file}: cannot be read ({str(error).rstrip('.')}). {_REMEDY}") from None
    if values.shape != _SHAPE:
        raise InputError(
            f"{file}: has {len(values):,} rows of {values.shape[1]} numbers, not 64,800 of 9. "
            f"{_REMEDY}"
        )
    outside = ~((least <= values) & (values <= greatest))
    _refuse(file, outside, f"a value is not between {least:g} and {greatest:g}")
    return values


def _refuse(file: Path, bad: Array, cause: str) -> None:
    if bad.any():
        raise InputError(f"{file}, row {np.argmax(bad.any(axis=1)) + 1}: {cause}. {_REMEDY}")
