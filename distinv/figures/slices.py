"""Two-dimensional cuts through a grid: layers, and sections along a line."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.figures.frames import Frame, Range, Rectangle, Wedge, path
from distinv.figures.projections import frame_around, latitude_text, longitude_text
from distinv.figures.scalars import labelled, plain
from distinv.grids.extent import cells_at_depth
from distinv.grids.grid import EARTH_RADIUS_KM, Grid, unit_vectors

_TRACK_STEPS = 1440
_CURVED_BELOW_KM = 1000.0

Mark = Callable[[Axes, Frame], None]


@dataclass(frozen=True)
class Slice:
    """The cells that a surface meets. A cell may be met more than once."""

    cells: Array
    boxes: Array
    """Shape (cells, 2, 2), in the coordinates of `frame`."""
    frame: Frame
    title: str = ""
    marks: tuple[Mark, ...] = ()
    """What is drawn over the cells."""


@dataclass(frozen=True)
class Track:
    """A line on the surface, in equal steps: a great circle on the Earth, else straight."""

    points: Array
    """The middle of each step."""
    length: float
    """In degrees, on the Earth."""
    title: str


def layer_depths(grid: Grid, most: int, among: Array) -> list[float | None]:
    """The middles of up to `most` layers, evenly picked from those with cells in a mask."""
    if len(grid.axes) == 2:
        return [None]
    middles = np.unique(grid.centres[among if among.any() else slice(None), 2])
    count = min(most, len(middles))
    return middles[((np.arange(count) + 0.5) * len(middles) / count).astype(int)].tolist()


def layer(
    grid: Grid, depth: float | None = None, centre: float | None = None, units: str = ""
) -> Slice:
    """The map of a 2-D grid, or of a 3-D one at `depth`. `units` are those of x, y and z."""
    cells = cells_at_depth(grid, depth)
    title = ""
    if depth is not None:
        top, bottom = grid.bounds[cells, 2].T
        span = (
            f"{top[0]:g} to {bottom[0]:g}" if np.ptp(top) == np.ptp(bottom) == 0 else f"{depth:g}"
        )
        title = f"{span} km" if grid.is_spherical else plain(f"z = {span} {units}".strip())
    if grid.is_spherical:
        frame = frame_around(grid.bounds[:, :2], centre)
    elif centre is None:
        low, high = _extent(grid, 1)
        up = (high, low) if grid.axes[1] == "z" else (low, high)
        frame = Rectangle(
            _extent(grid, 0), up, (labelled("x", units), labelled(grid.axes[1], units))
        )
    else:
        raise InputError("a central longitude was given, but the grid is flat. Leave it out.")
    return Slice(cells, grid.bounds[cells, :2], frame, title)


def track_between(grid: Grid, ends: Sequence[float]) -> Track:
    """The shortest line between two points, given as four coordinates."""
    if len(ends) != 4:
        form = "LAT1,LON1,LAT2,LON2" if grid.is_spherical else "X1,Y1,X2,Y2"
        raise InputError(f"the section has {len(ends)} coordinates. Give {form}.")
    start, end = np.reshape(ends, (2, 2)).astype(float)
    fractions = ((np.arange(_TRACK_STEPS) + 0.5) / _TRACK_STEPS)[:, None]
    if not grid.is_spherical:
        if (start == end).all():
            raise InputError("the section's ends coincide. Give two different points.")
        title = "({:g}, {:g}) to ({:g}, {:g})".format(*start, *end)
        return Track(start + fractions * (end - start), float(np.hypot(*(end - start))), title)
    if max(abs(start[0]), abs(end[0])) > 90:
        raise InputError("the section has a latitude beyond 90°. Give LAT1,LON1,LAT2,LON2.")
    first, last = unit_vectors(*start), unit_vectors(*end)
    sine = np.linalg.norm(np.cross(first, last))
    if sine < 1e-9:
        raise InputError(
            "the section's ends coincide or are antipodal, so no one great circle joins them. "
            "Move one a little."
        )
    angle = np.arctan2(sine, first @ last)
    x, y, z = (np.sin((1 - fractions) * angle) * first + np.sin(fractions * angle) * last).T
    points = np.degrees(path(np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)))
    names = [f"{latitude_text(north)} {longitude_text(east)}" for north, east in (start, end)]
    return Track(points, float(np.degrees(angle)), " to ".join(names))


def crossings(grid: Grid, track: Track) -> tuple[Array, Array]:
    """The cells under a track, and the distances along it where it enters and leaves each."""
    footprints, footprint_of = np.unique(grid.bounds[:, :2], axis=0, return_inverse=True)
    order = np.argsort(footprint_of.ravel(), kind="stable")
    columns = np.split(order, np.cumsum(np.bincount(footprint_of.ravel()))[:-1])
    corners, sizes = footprints[:, :, 0], np.ptp(footprints, axis=2)
    # A track along a cell's side must keep to one side of it, whatever the rounding.
    slack = 1e-9 * sizes.max(axis=0)

    def holding(point: Array) -> Array:
        for nudge in (slack, -slack):
            offsets = point + nudge - corners
            if grid.is_spherical:
                offsets[:, 1] %= 360
            found = np.flatnonzero(((offsets >= 0) & (offsets < sizes)).all(axis=1))
            if found.size:
                break
        return found

    under = [holding(point) for point in track.points]
    met = np.unique(np.concatenate(under))
    if not met.size:
        raise InputError(f"the section from {track.title} meets no cell. Move it into the grid.")
    is_under = np.array([np.isin(met, found) for found in under]).T
    which, steps = np.nonzero(np.diff(is_under, axis=1, prepend=False, append=False))
    stacks = [columns[footprint] for footprint in met[which[::2]]]
    spans = steps.reshape(-1, 2) * track.length / len(track.points)
    return np.concatenate(stacks), np.repeat(spans, [len(stack) for stack in stacks], axis=0)


def section(grid: Grid, track: Track, units: str = "") -> Slice:
    """The vertical cut under a track through a deep grid."""
    cells, spans = crossings(grid, track)
    top, bottom = _extent(grid, 2)
    frame: Frame
    if not grid.is_spherical:
        labels = labelled("distance", units), labelled("z", units)
        frame = Rectangle((0, track.length), (bottom, top), labels)
    elif bottom > _CURVED_BELOW_KM and track.length > 20:
        frame = Wedge(track.length, (top, bottom))
    else:
        km_per_degree = np.radians(EARTH_RADIUS_KM)
        spans, labels = spans * km_per_degree, ("distance (km)", "depth (km)")
        frame = Rectangle((0, track.length * km_per_degree), (bottom, top), labels)
    return Slice(cells, np.stack([spans, grid.bounds[cells, 2]], axis=1), frame, track.title)


def _extent(grid: Grid, axis: int) -> Range:
    return float(grid.bounds[:, axis].min()), float(grid.bounds[:, axis].max())
