import numpy as np
import pytest

from distinv.errors import InputError
from distinv.grids.cell_index import cell_index
from distinv.grids.grid import Grid

SQUARE = [[0, 1], [0, 1]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("torus", [SQUARE]), "no geometry 'torus'"),
        (("box", [SQUARE]), r"not \(cells, 3, 2\)"),
        (("plane", np.zeros((0, 2, 2))), "shape"),
        (("plane", [SQUARE, [[0, np.nan], [0, 1]]]), "cell 1 .* finite"),
        (("sphere", [[[0, 1], [170, -170]]]), "go on past 180"),
        (("sphere", [[[80, 100], [0, 1]]]), "-90 to 90"),
        (("sphere", [[[0, 1], [0, 400]]]), "360° at most"),
        (("plane", [SQUARE], (2, 2)), "does not hold 1 cells"),
    ],
)
def test_bad_cells_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Grid(*arguments)


def test_a_grid_keeps_its_own_bounds():
    bounds = np.array([SQUARE], float)
    grid = Grid("plane", bounds)
    bounds *= 2
    assert grid.volumes.tolist() == [1]


@pytest.mark.parametrize(
    ("geometry", "bounds", "message"),
    [
        ("plane", [SQUARE, [[2, 3], [0, 1]], [[0.5, 1.5], [0.5, 1.5]]], "cells 0 and 2 .* overlap"),
        ("sphere", [[[0, 1], [170, 190]], [[0, 1], [-175, -160]]], "overlap"),
        ("plane", [SQUARE, [[2, 2], [0, 1]]], "cell 1 .* no extent in x"),
    ],
)
def test_cells_that_cannot_be_traced(geometry, bounds, message):
    with pytest.raises(InputError, match=message):
        cell_index(Grid(geometry, bounds))
