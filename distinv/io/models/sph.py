"""The .sph format of S20RTS and S40RTS: spherical harmonics on 21 radial splines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.extent import with_widths
from distinv.grids.grid import EARTH_RADIUS_KM, Grid
from distinv.grids.harmonics import synthesised
from distinv.grids.sampling import OnNodes
from distinv.grids.sphere import latlon_grid, layered_grid
from distinv.io.reading import text_blocks, text_of
from distinv.placing import GivenModel

_TOP_KM, _BOTTOM_KM = 25.0, 2891.0
_KNOTS = np.array([
    -1, -0.78631, -0.59207, -0.41550, -0.25499, -0.10909, 0.02353, 0.14409, 0.25367, 0.35329,
    0.44384, 0.52615, 0.60097, 0.66899, 0.73081, 0.78701, 0.83810, 0.88454, 0.92675, 0.96512, 1,
])  # fmt: skip
_HEADER = re.compile(r"\s*(\d+)\s+([01]{2,})\s+\d+\s+([01]{21,})[ \t]*[\r\n]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?|\S+")


@dataclass(frozen=True)
class _Expansion:
    """Values are coefficients for `synthesised`, at each knot from the core up."""

    geometry: str = "shell"

    def means(self, values: Array, grid: Grid) -> Array:
        depths = np.unique(with_widths(grid).bounds[:, 2].clip(_TOP_KM, _BOTTOM_KM))
        if len(depths) < 2:
            return np.full(len(grid), np.nan)
        layers = np.column_stack([depths[:-1], depths[1:]])
        rows = 9 * max(values.shape[1] - 1, 20)  # 18 nodes to the shortest wavelength
        edges = np.linspace(-90, 90, rows + 1), np.linspace(-180, 180, 2 * rows + 1)
        sides = [np.column_stack([own[:-1], own[1:]]) for own in edges]
        coefficients = np.tensordot(_spline_means(layers), values, 1)
        maps = synthesised(coefficients, *sides)
        return OnNodes("shell", (*sides, layers)).means(np.moveaxis(maps, 0, -1), grid)

    def cells(self, depths: Sequence[float] | None = None) -> Grid:
        edges = np.array([_TOP_KM, *range(75, 2850, 50), _BOTTOM_KM])
        if depths:
            edges = np.unique(np.clip(np.add.outer(depths, [-1, 1]), _TOP_KM, _BOTTOM_KM))
        return layered_grid(latlon_grid(2), edges if len(edges) > 1 else [_TOP_KM, _BOTTOM_KM])


def recognises(path: Path, head: bytes) -> bool:
    return path.suffix.lower() == ".sph" or _HEADER.match(text_of(head)) is not None


def read(path: Path) -> GivenModel:
    text = "".join(block for _, block in text_blocks(path))
    header = _HEADER.match(text)
    if header is None or "0" in header[2] or header[3].count("1") != len(_KNOTS):
        raise InputError(
            f"{path}, line 1: is not the header of a .sph model with every degree on "
            f"{len(_KNOTS)} splines. Give a file laid out as S20RTS.sph or S40RTS.sph is."
        )
    size, numbers = int(header[1]) + 1, []
    for word in _NUMBER.finditer(text, header.end()):
        if word[1] is None:
            line = text.count("\n", 0, word.start()) + 1
            raise InputError(f"{path}, line {line}: {word[0][:20]!r} is no number. Mend the file.")
        numbers.append(float(word[0].lower().replace("d", "e")))
    if len(numbers) != (needed := len(_KNOTS) * size**2):
        raise InputError(
            f"{path}: has {len(numbers):,} coefficients, and one model of degree {size - 1} has "
            f"{needed:,}. Copy it again; if it holds several models, split it."
        )
    stored = 100 * np.reshape(numbers, (len(_KNOTS), -1))[::-1]
    values = np.zeros((len(_KNOTS), size, size), complex)
    for degree in range(size):
        own = stored[:, degree**2 : (degree + 1) ** 2]
        values[:, degree, 0] = own[:, 0]
        values[:, degree, 1 : degree + 1] = own[:, 1::2] - 1j * own[:, 2::2]
    return GivenModel(values, _Expansion(), path.stem, "%", "velocity anomaly", "fast")


def _spline_means(layers: Array) -> Array:
    """Each spline's mean by volume in each layer. Its slope at an end is that of a parabola."""
    from scipy.interpolate import CubicSpline

    ones = np.eye(len(_KNOTS))
    slopes = np.gradient(ones, _KNOTS, axis=0, edge_order=2)
    splines = CubicSpline(_KNOTS, ones, bc_type=((1, slopes[0]), (1, slopes[-1])))
    shares = (np.arange(200) + 0.5) / 200
    depths = layers[:, :1] + np.ptp(layers, axis=1, keepdims=True) * shares
    weights = (EARTH_RADIUS_KM - depths) ** 2
    values = splines(1 - 2 * (depths - _TOP_KM) / (_BOTTOM_KM - _TOP_KM))
    return np.einsum("ld,ldk->lk", weights / weights.sum(axis=1, keepdims=True), values)
