import numpy as np
import pytest
from scipy.special import sph_harm_y

from distinv.grids.grid import Grid
from distinv.grids.harmonics import analysed, cross_power, synthesised
from distinv.grids.overlap import holding_cells, lattice_means, shared_volumes
from distinv.grids.sphere import equal_area_grid, latlon_grid, layered_grid
from tests.figures.drawn import unequal_cells


def pair_by_pair(first, second):
    shares = np.zeros((len(first), len(second)))
    for turn in (-360, 0, 360):
        moved = second.bounds + np.array([0, turn, 0])[: len(first.axes), None]
        low = np.maximum(first.bounds[:, None, :, 0], moved[:, :, 0])
        high = np.minimum(first.bounds[:, None, :, 1], moved[:, :, 1])
        rows, columns = np.nonzero((high > low).all(axis=2))
        if rows.size:
            both = Grid(first.geometry, np.stack([low, high], axis=-1)[rows, columns])
            shares[rows, columns] += both.volumes / first.volumes[rows]
    return shares


@pytest.mark.parametrize("region", [None, (100, 250, -40, 50)])
def test_shared_volumes_of_unequal_cells(region):
    first = unequal_cells(layered_grid(equal_area_grid(50, region), [0, 500, 2000]), 1)
    second = unequal_cells(layered_grid(latlon_grid(60, (0, 360, -90, 90)), [100, 900, 2891]), 2)
    np.testing.assert_allclose(
        shared_volumes(first, second).toarray(), pair_by_pair(first, second), atol=1e-12
    )
    assert holding_cells(second, second.centres - [0, 360, 0]).tolist() == [*range(len(second))]


def test_a_lattice_gives_what_its_boxes_give():
    grid = unequal_cells(layered_grid(equal_area_grid(50), [0, 500, 2000]), 3)
    edges = np.arange(-90, 61, 30.0), np.arange(20, 381, 40.0), np.array([100.0, 300, 2500])
    sides = [np.column_stack([own[:-1], own[1:]]) for own in edges]
    values = np.random.default_rng(0).standard_normal([len(own) for own in sides])
    places = np.indices(values.shape).reshape(3, -1)
    boxes = Grid("shell", np.stack([own[at] for own, at in zip(sides, places, strict=True)], 1))
    expected = pair_by_pair(grid, boxes) @ values.ravel()
    np.testing.assert_allclose(lattice_means(grid, sides, values), expected, atol=1e-12)


def test_harmonics_agree_with_scipy_and_keep_the_mean_square():
    coefficients = np.zeros((6, 6), complex)
    coefficients[2, 0], coefficients[5, 3] = 2, 1 - 0.5j
    grid = latlon_grid(1)
    north, east = np.radians(grid.centres.T)
    values = sum(
        (coefficients[at] * sph_harm_y(*at, np.pi / 2 - north, east)).real
        for at in [(2, 0), (5, 3)]
    )
    made = synthesised(coefficients, grid.bounds[::360, 0], grid.bounds[:360, 1])
    np.testing.assert_allclose(made.ravel(), values, atol=1e-3)
    found = analysed(grid.bounds, values, 5)
    np.testing.assert_allclose(found, coefficients, atol=1e-3)
    mean_square = np.average(values**2, weights=grid.volumes)
    assert cross_power(found, found).sum() == pytest.approx(mean_square, rel=1e-3)
