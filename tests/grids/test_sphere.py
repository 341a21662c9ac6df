import numpy as np
import pytest

from distinv.errors import InputError
from distinv.grids.sphere import equal_area_grid, latlon_grid, layered_grid
from tests.support import reference


@pytest.mark.parametrize(("degrees", "cells"), [(1, 41252), (2, 10312), (7, 858), (400, 1)])
def test_equal_areas_cover_the_globe(degrees, cells):
    grid = equal_area_grid(degrees)
    assert len(grid) == pytest.approx(cells, rel=0.01)
    np.testing.assert_allclose(grid.volumes, 4 * np.pi * 6371**2 / len(grid), rtol=1e-10)


def test_five_degrees_are_the_published_cells():
    published = np.loadtxt(reference("global/cells.csv"), delimiter=",", skiprows=1)
    np.testing.assert_allclose(equal_area_grid(5).bounds.reshape(-1, 4), published, atol=5.1e-5)


def test_a_region_across_the_date_line():
    grid = equal_area_grid(2, (165, -170, -50, -30))
    assert grid.bounds.min(axis=(0, 2)).tolist() == [-50, 165]
    assert grid.bounds.max(axis=(0, 2)).tolist() == [-30, 190]
    area = 6371**2 * np.radians(25) * (np.sin(np.radians(50)) - 0.5)
    np.testing.assert_allclose(grid.volumes, area / len(grid))
    assert grid.volumes[0] == pytest.approx((2 * 111.2) ** 2, rel=0.05)


def test_layers_fill_the_shell_in_the_order_of_their_shape():
    grid = layered_grid(latlon_grid(30), [0, 660, 2891])
    assert grid.volumes.sum() == pytest.approx(4 / 3 * np.pi * (6371**3 - 3480**3))
    assert grid.centres.reshape(*grid.shape, 3)[1, 0, 2].tolist() == [75, -105, 1775.5]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: latlon_grid(7), "do not fill 180°"),
        (lambda: equal_area_grid(0), "above 0"),
        (lambda: equal_area_grid(1e-300), "Choose larger cells"),
        (lambda: equal_area_grid(1, (-40, -10, 110, 155)), "west, east, south, north"),
        (lambda: layered_grid(latlon_grid(30), [0, 660, 410]), "from the top down"),
        (lambda: layered_grid(latlon_grid(30), [0, 660000]), "Give km"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()
