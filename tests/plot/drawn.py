"""Made-up results, and reading back what a figure shows."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from distinv.grids.grid import Grid
from distinv.io.results.dataset import Dataset
from distinv.plot.kinds import draw
from distinv.plot.layout import View


def unit_boxes(*shape):
    corners = np.indices(shape, float).reshape(len(shape), -1).T
    return Grid("plane" if len(shape) == 2 else "box", np.stack([corners, corners + 1], -1), shape)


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
