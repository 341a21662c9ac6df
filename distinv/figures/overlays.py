"""A user's lines and points, drawn over maps."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.figures.frames import Frame, path
from distinv.figures.slices import Mark
from distinv.grids.grid import Grid, unit_vectors
from distinv.io.overlays import Overlay

_STYLES = (("#00a040", "^"), ("#c000c0", "o"), ("#e0a000", "s"), ("k", "*"))
_LONGEST_DEGREES = 1.0  # of a piece of line that still looks straight on any map


def overlay_marks(overlays: Sequence[Overlay], grid: Grid) -> tuple[Mark, ...]:
    """Each file has its own colour and symbol."""
    marks = []
    for number, overlay in enumerate(overlays):
        lines, points = overlay.lines, overlay.points
        if grid.is_spherical:
            east, north = np.abs(np.concatenate([points, *lines])).max(axis=0)
            if not (north <= 90 + 1e-6 and east <= 720):
                raise InputError(
                    f"{overlay.source} has a latitude of {north:g} or a longitude of {east:g}. "
                    "Give longitude and then latitude, in degrees."
                )
            lines = [_filled_in(one[:, ::-1], overlay.follows_great_circles) for one in lines]
            points = points[:, ::-1]
        broken = [np.empty((0, 2)), *(np.vstack([one, [np.nan] * 2]) for one in lines)]
        marks.append(partial(_draw, np.concatenate(broken), points, _STYLES[number % len(_STYLES)]))
    return tuple(marks)


def _draw(line: Array, points: Array, style: tuple[str, str], axes: Axes, frame: Frame) -> None:
    colour, symbol = style
    axes.plot(*frame.line(line).T, color=colour, linewidth=1, zorder=3, gid="overlay lines")
    axes.plot(
        *frame.project(frame.near(points)).T,
        symbol,
        color=colour,
        markeredgecolor="k",
        markeredgewidth=0.4,
        markersize=6 if len(points) < 500 else 3,
        zorder=4,
        gid="overlay points",
    )


def _filled_in(line: Array, on_great_circles: bool) -> Array:
    """With points enough between its own, in latitude and longitude, for any projection."""
    line = path(
        line[:, 0], np.unwrap(line[:, 1], period=360, discont=180 if on_great_circles else 340)
    )
    pieces = np.ceil(np.abs(np.diff(line, axis=0)).max(axis=1) / _LONGEST_DEGREES).clip(1)
    known = np.append(0, np.cumsum(pieces))
    corners = unit_vectors(*line.T) if on_great_circles else line
    found = [np.interp(np.arange(known[-1] + 1), known, own) for own in corners.T]
    if not on_great_circles:
        return path(*found)
    x, y, z = found
    return np.degrees(path(np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)))
