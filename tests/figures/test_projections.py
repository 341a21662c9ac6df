import numpy as np
import pytest

from distinv.figures.coastlines import coastlines
from distinv.figures.projections import Cap, Globe, Region, frame_around
from distinv.grids.grid import EARTH_RADIUS_KM
from distinv.grids.sphere import equal_area_grid, latlon_grid


def areas_on_page(frame, grid):
    corners, owners = frame.quadrilaterals(grid.bounds)
    x, y = corners.T
    areas = np.abs((x * np.roll(y, 1, axis=0) - y * np.roll(x, 1, axis=0)).sum(axis=0)) / 2
    return np.bincount(owners, areas, len(grid))


@pytest.mark.parametrize("centre", [0, 180, -97.3])
@pytest.mark.parametrize("grid", [equal_area_grid(10), latlon_grid(15)], ids=["equal", "latlon"])
def test_the_globe_keeps_every_cell_s_area_wherever_it_is_cut(grid, centre):
    true = grid.volumes / EARTH_RADIUS_KM**2
    np.testing.assert_allclose(areas_on_page(Globe(centre), grid), true, rtol=2e-3)
    corners, _ = Globe(centre).quadrilaterals(grid.bounds)
    assert np.abs(corners[..., 0]).max() == pytest.approx(Globe().rim()[:, 0].max(), rel=1e-3)


def test_a_cap_keeps_areas_and_has_north_up_and_east_right():
    grid, cap = equal_area_grid(10), Cap(60, 170, 60)
    near = np.linalg.norm(cap.project(grid.centres), axis=1) < 0.8
    true = grid.volumes / EARTH_RADIUS_KM**2
    np.testing.assert_allclose(areas_on_page(cap, grid)[near], true[near], rtol=2e-3)
    north, east = cap.project(np.array([[70.0, 170], [60, -175]]))
    np.testing.assert_allclose(north, [0, 2 * np.sin(np.radians(5))], atol=1e-12)
    assert east[0] > 0.1


def test_the_map_suits_the_cells():
    def frame(*boxes, centre=None):
        return frame_around(np.array(boxes, float), centre)

    assert frame([[-90, 90], [0, 360]]) == Globe(0)
    assert frame([[60, 90], [0, 360]]) == Cap(90, 0, 30)
    assert frame([[-90, -50], [-180, 180]]) == Cap(-90, 0, 40)
    assert frame([[0, 10], [0, 10]], centre=0) == Globe(0)
    fiji = frame([[-20, -10], [170, 180]], [[-20, -10], [-180, -170]])
    assert isinstance(fiji, Region)
    assert (fiji.across, fiji.up) == ((170, 190), (-20, -10))


@pytest.mark.parametrize(("width", "within"), [(360, 1.0), (40, 0.3), (5, 0.1)])
def test_coasts_pass_known_capes_and_no_seam(width, within):
    shores = coastlines(width)
    for cape in ([-34.83, 20.0], [-10.69, 142.53], [8.08, 77.55]):  # Agulhas, York, Comorin
        assert np.nanmin(np.linalg.norm(shores - cape, axis=1)) < within
    assert np.nanmin(shores[:, 0]) > -86
    on_date_line = np.abs(shores[:, 1]) == 180
    assert not (on_date_line[1:] & on_date_line[:-1]).any()
    for centre in (0, 100):
        assert np.nanmax(np.abs(np.diff(Globe(centre).line(shores)[:, 0]))) < 0.3
