"""Fields as lines: against the cell number where there is no grid, or along a track."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from distinv.arrays import Array
from distinv.figures.frames import Range, figure_of
from distinv.figures.scalars import Scalars


def profile_figure(
    fields: Sequence[Scalars],
    cells: Array,
    spans: Array,
    label: str,
    limits: Range | None,
    ax: Axes | None = None,
) -> Figure:
    """A step for each of `cells`, over its span of the axis. `limits` are the top panel's."""
    order = np.argsort(spans[:, 0])
    cells, along = cells[order], spans[order].ravel()
    holes = 2 * np.flatnonzero(along[2::2] > along[1:-1:2] + 1e-9) + 2

    def steps(values: Array) -> Array:
        return np.insert(np.repeat(values[cells].astype(float), 2), holes, np.nan)

    along = np.insert(along, holes, along[holes])
    panels = [ax] if ax else []
    if not panels:
        figure = Figure((8, 0.8 + 3.0 * len(fields)), layout="constrained")
        panels = list(figure.subplots(len(fields), squeeze=False, sharex=True)[:, 0])
    for axes, field in zip(panels, fields, strict=False):
        values = steps(field.values)
        # A cell among uncomputed neighbours is too short a step to see.
        marker = "." if np.isnan(field.values[cells]).mean() > 0.5 else ""
        axes.plot(along, values, linewidth=1, marker=marker)
        if field.errors is not None:
            errors = steps(field.errors)
            band = values - errors, values + errors
            axes.fill_between(along, *band, color="C0", alpha=0.25, label=field.errors_label)
            axes.legend()
        axes.set(title=field.title, ylabel=field.label)
        axes.set_yscale("log" if field.logarithmic else "linear")
        axes.grid(color="0.9")
    panels[0].set_ylim(limits)
    panels[-1].set(xlabel=label, xlim=(along[0], along[-1]))
    return figure_of(panels[0])
