import numpy as np
import pytest

from distinv.grids.extent import longitude_range, with_widths
from distinv.grids.grid import Grid
from distinv.grids.sphere import equal_area_grid, latlon_grid


def centres_only(geometry, centres):
    return Grid(geometry, np.stack([centres, centres], axis=-1))


def test_centres_get_their_cells_back():
    grid = latlon_grid(15)
    np.testing.assert_allclose(
        with_widths(centres_only("sphere", grid.centres)).bounds, grid.bounds
    )
    rings = equal_area_grid(10)
    widened = with_widths(centres_only("sphere", rings.centres))
    np.testing.assert_allclose(widened.bounds[:, 1], rings.bounds[:, 1], atol=1e-9)
    assert widened.volumes.sum() == pytest.approx(rings.volumes.sum(), rel=1e-3)
    assert np.array_equal(with_widths(rings).bounds, rings.bounds)


@pytest.mark.parametrize("geometry", ["plane", "sphere"])
def test_scattered_points_get_squares_that_about_cover_them(geometry):
    points = np.random.default_rng(0).uniform(0, 10, (400, 2))
    sides = np.ptp(with_widths(centres_only(geometry, points)).bounds, axis=2)
    np.testing.assert_allclose(sides, 0.5, rtol=0.05)


@pytest.mark.parametrize(
    ("sides", "expected"),
    [
        ([[10, 20], [40, 50]], (10, 50)),
        ([[350, 360], [0, 10]], (-10, 10)),
        ([[170, 180], [-180, -160]], (170, 200)),
        ([[170, 200], [-175, -170]], (170, 200)),
        ([[0, 180], [180, 360]], (-180, 180)),
    ],
)
def test_longitude_range(sides, expected):
    assert longitude_range(np.array(sides, float)) == expected
