import numpy as np
import pytest

from distinv.errors import InputError
from distinv.grids.patterns import cell_at, checkerboard, spike_lattice
from distinv.grids.sphere import latlon_grid, layered_grid
from distinv.tracing.straight import box_grid


def board(*counts):
    return 1 - 2 * (np.indices(counts).sum(axis=0) % 2)


def test_a_checkerboard_in_a_box():
    grid = box_grid((6, 4, 2), (10, 16, 0, 4, 0, 1))
    model = checkerboard(grid, (3, 1, 0.5)).reshape(grid.shape)
    np.testing.assert_array_equal(model, board(2, 4, 2).repeat(3, axis=2))


def test_one_size_leaves_depth_alone_and_the_date_line_is_no_seam():
    grid = layered_grid(latlon_grid(5, (165, -155, 0, 20)), [0, 100, 700])
    expected = np.kron(board(2, 4), np.ones((2, 2)))[::-1]
    np.testing.assert_array_equal(checkerboard(grid, (10,)).reshape(grid.shape), [expected] * 2)


def test_a_lattice_has_one_spike_in_the_middle_of_each_block():
    grid = box_grid((9, 6), (0, 9, 0, 6))
    expected = np.kron(board(2, 3), np.pad([[1]], 1))
    np.testing.assert_array_equal(spike_lattice(grid, (3,)).reshape(grid.shape), expected)


@pytest.mark.parametrize(
    ("place", "cell"), [((45, 200), (1, 0)), ((0, 0), (2, 6)), ((90, 5), (0, 6))]
)
def test_the_cell_at_a_point(place, cell):
    assert np.unravel_index(cell_at(latlon_grid(30), place), (6, 12)) == cell


@pytest.mark.parametrize(
    ("make", "numbers", "message"),
    [
        (checkerboard, (2,), "less than a cell"),
        (checkerboard, (20, 20, 20), "one for latitude,longitude"),
        (spike_lattice, (0,), "above zero"),
        (cell_at, (50, 10), "no cell holds latitude 50, longitude 10"),
    ],
)
def test_refusals(make, numbers, message):
    with pytest.raises(InputError, match=message):
        make(latlon_grid(10, (0, 40, 0, 40)), numbers)
