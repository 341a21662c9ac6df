"""Which cuts of its fields a figure shows: maps, a section or lines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from distinv.errors import InputError
from distinv.grids.extent import with_widths
from distinv.grids.grid import Grid
from distinv.io.results.dataset import Dataset
from distinv.plot.frames import Range, path
from distinv.plot.maps import map_figure
from distinv.plot.profiles import profile_figure
from distinv.plot.scalars import Scalars, labelled, length_units
from distinv.plot.slices import (
    Track,
    crossings,
    layer,
    layer_depths,
    section,
    track_between,
)


@dataclass(frozen=True)
class View:
    """What the user asked to see. Each name is that of a flag of `distinv plot`."""

    variable: str | None = None
    depth: Sequence[float] | None = None
    section: Sequence[float] | None = None
    centre: float | None = None
    limits: Range | None = None
    target: int | None = None
    at: Sequence[float] | None = None


def fields_figure(dataset: Dataset, fields: Sequence[Scalars], view: View) -> Figure:
    grid, units, count = dataset.grid, length_units(dataset), len(fields[0].values)
    if grid is None or len(grid) != count:
        if (view.depth, view.section, view.centre) != (None, None, None):
            raise InputError(
                "these values have no places, so they make no map. Leave out --depth, --section "
                "and --centre, or import the problem with --cells."
            )
        numbers = np.arange(count)
        label = "cell" if grid is None else "target"
        return profile_figure(
            fields, numbers, path(numbers - 0.5, numbers + 0.5), label, view.limits
        )
    grid = with_widths(grid)
    if view.section is None:
        shown = np.isfinite(fields[0].values)
        depths = view.depth or layer_depths(grid, 6 if len(fields) == 1 else 3, shown)
        return map_figure(fields, [layer(grid, depth, view.centre, units) for depth in depths])
    if view.depth is not None:
        raise InputError("--depth asks for maps and --section for a vertical cut. Give one.")
    track = track_between(grid, view.section)
    if len(grid.axes) == 2:
        label = labelled(f"distance from {track.title}", "degrees" if grid.is_spherical else units)
        return profile_figure(fields, *crossings(grid, track), label, view.limits)
    figure = map_figure(fields, [section(grid, track, units)], extra_row=True)
    _draw_locator(figure.axes[0], grid, track, view.centre)
    return figure


def _draw_locator(axes: Axes, grid: Grid, track: Track, centre: float | None) -> None:
    """A small map of where a section runs, with a dot at its left end."""
    frame = layer(grid, float(grid.centres[0, 2]), centre).frame
    line = frame.line(track.points)
    axes.plot(*line.T, color="C3", linewidth=2, marker="o", markevery=[0], zorder=3, gid="track")
    frame.decorate(axes)
    axes.tick_params(labelsize="x-small")
