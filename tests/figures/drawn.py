"""Made-up results, and reading back what a figure shows."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from distinv.fields import Field, laid_out
from distinv.figures.kinds import draw
from distinv.figures.layout import View
from distinv.grids.grid import Grid
from distinv.grids.sphere import latlon_grid
from distinv.io.results.dataset import Dataset


def unit_boxes(*shape):
    corners = np.indices(shape, float).reshape(len(shape), -1).T
    return Grid("plane" if len(shape) == 2 else "box", np.stack([corners, corners + 1], -1), shape)


def unequal_cells(grid, seed, axes=3):
    """Cells of unequal size: some are halved, along any axis."""
    random, bounds = np.random.default_rng(seed), grid.bounds
    for axis in [*range(len(grid.axes))][:axes] * 2:
        chosen = random.random(len(bounds)) < 0.3
        lower, upper = bounds[chosen].copy(), bounds[chosen].copy()
        lower[:, axis, 1] = upper[:, axis, 0] = bounds[chosen, axis].mean(axis=1)
        bounds = np.concatenate([bounds[~chosen], lower, upper])
    return Grid(grid.geometry, random.permutation(bounds))


def several_fields(azimuth=30):
    """Two velocities on one grid, two stations, and anisotropy of 2 % on a grid of its own."""
    cells, coarse = latlon_grid(30), latlon_grid(90)
    stations = {"labels": ["ANMO", "=A1"], "places": [[35, -106], [60, 10]], "positive": "slow"}
    fields = [
        *(Field(name, grid=cells, units="%", positive="fast") for name in ("vs", "vp")),
        Field("station", units="s", long_name="station delay", **stations),
        *(Field(k, grid=coarse, units="%", family="2psi", component=k) for k in ("cos2", "sin2")),
    ]
    dataset = Dataset("solve", cells, fields=laid_out(fields))
    angle = np.radians(2 * azimuth)
    axes = np.repeat([2 * np.cos(angle), 2 * np.sin(angle)], 8)
    dataset.add_by_field("model", np.r_[:72, -np.arange(72), 1.5, -0.5, axes])
    dataset.add("coverage", "cell", np.arange(72), "paths through the cell")
    return dataset


def fitted(grid, model, **attrs):
    dataset = Dataset("solve", grid, attrs)
    dataset.add("model", "cell", np.asarray(model, float), "model")
    return dataset


def figure_of(dataset, kind=None, **view):
    return draw(dataset, kind, View(**view))[1]


def titled(figure):
    """The panels by their titles."""
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def bars(figure):
    """The limits of the colour bars by their labels."""
    found = [axes for axes in figure.axes if axes.get_label() == "<colorbar>"]
    return {axes.get_xlabel(): axes.get_xlim() for axes in found}


def value_at(axes, point):
    """The value of the one cell that is drawn at a point of the page."""
    cells = axes.collections[0]
    (number,) = [k for k, shape in enumerate(cells.get_paths()) if shape.contains_point(point)]
    return cells.get_array()[number]


def pixels_at(axes, points):
    """Red, green and blue of the rendered figure."""
    canvas = FigureCanvasAgg(axes.figure)
    canvas.draw()
    image = np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int)
    columns, rows = axes.transData.transform(points).astype(int).T
    return image[rows, columns]


def line(axes, name):
    """The points of the line with this label or id."""
    (found,) = [drawn for drawn in axes.lines if name in (drawn.get_label(), drawn.get_gid())]
    return found.get_xydata()
