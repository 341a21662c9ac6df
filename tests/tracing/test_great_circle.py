import numpy as np
import pytest
from scipy import sparse

from distinv.grids.grid import Grid, unit_vectors
from distinv.grids.sphere import equal_area_grid, latlon_grid
from distinv.tracing.great_circle import ANTIPODAL, COINCIDENT, GreatCircles
from tests.support import reference

KM_PER_DEGREE = 6371 * np.pi / 180


def fractions(grid, coordinates):
    coordinates = np.atleast_2d(np.asarray(coordinates, float))
    tracer = GreatCircles(grid, coordinates[:, :2], coordinates[:, 2:])
    return sparse.csr_array(tracer.trace(np.arange(len(coordinates))) / tracer.totals[:, None])


def sampled_fractions(grid, path, samples=4000):
    """By testing evenly spaced points of the arc against every cell."""
    first, last = unit_vectors(*path[:2]), unit_vectors(*path[2:])
    arc, t = np.arccos(first @ last), (np.arange(samples)[:, None] + 0.5) / samples
    x, y, z = (np.sin((1 - t) * arc) * first + np.sin(t * arc) * last).T[:, :, None]
    latitude, longitude = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    (south, north), (west, east) = grid.bounds.transpose(1, 2, 0)
    inside = (south <= latitude) & (latitude < north) & ((longitude - west) % 360 < east - west)
    return inside.mean(axis=0)


def published_cells(folder):
    bounds = np.loadtxt(reference(f"{folder}/cells.csv"), delimiter=",", skiprows=1)
    return Grid("sphere", bounds.reshape(-1, 2, 2))


def test_every_row_of_the_published_global_matrix():
    paths = np.load(reference("global/paths.npz"))["coords"][::100]
    published = sparse.load_npz(reference("global/G_every_100th_path.npz"))
    assert abs(fractions(published_cells("global"), paths) - published).max() < 1e-12


def test_the_published_australian_matrix():
    paths = np.loadtxt(reference("australia/paths.csv"), delimiter=",", skiprows=1)[:, :4]
    grid = published_cells("australia")
    difference = abs(fractions(grid, paths) - sparse.load_npz(reference("australia/G.npz")))
    # The table rounds coordinates to ten digits, and a grazing crossing magnifies that.
    assert difference.max() < 5e-6
    assert np.median(difference.max(axis=1).toarray()) < 5e-8


PATCHWORK = Grid(
    "sphere",
    [
        [[60, 90], [0, 360]],
        [[-20, 60], [150, 230]],
        [[-20, 10], [-130, -20]],
        [[10, 45], [230, 300]],
        [[-90, -20], [-400, -250]],
        [[-5, 5], [0, 90]],
    ],
)


@pytest.mark.parametrize(
    "grid",
    [equal_area_grid(25), latlon_grid(30), equal_area_grid(20, (100, -100, -50, 90)), PATCHWORK],
    ids=["equal-area", "latlon", "regional", "cells with gaps"],
)
def test_random_paths_against_sampling(grid):
    random = np.random.default_rng(1)
    paths = random.uniform(-1, 1, (40, 4)) * [90, 360, 90, 360]
    paths[:5, 3] = paths[:5, 1] + 180 + [0, 1e-12, -1e-9, 1e-6, 1e-3]  # over and past the poles
    paths[5:9, 0] = 90, -90, 90 - 1e-9, -89.9999
    paths[9:11, 2] = 90, -90
    expected = [sampled_fractions(grid, path) for path in paths]
    np.testing.assert_allclose(fractions(grid, paths).toarray(), expected, atol=6e-4)


@pytest.mark.parametrize("grid", [latlon_grid(30), equal_area_grid(30)], ids=["latlon", "equal"])
def test_paths_between_all_corners_lose_nothing(grid):
    corners = np.array([(a, b) for a in range(-90, 91, 30) for b in range(-180, 181, 30)], float)
    paths = np.hstack([corners.repeat(len(corners), axis=0), np.tile(corners, (len(corners), 1))])
    tracer = GreatCircles(grid, paths[:, :2], paths[:, 2:])
    rows = fractions(grid, paths[~tracer.faults[COINCIDENT] & ~tracer.faults[ANTIPODAL]])
    np.testing.assert_allclose(rows.sum(axis=1), 1, atol=1e-10)
    assert rows.data.min() > 1e-9  # a corner that is only touched gets no entry


@pytest.mark.parametrize(
    ("path", "cells"),
    [
        ((0, 170, 0, -160), {(2, 11): 1 / 3, (2, 0): 2 / 3}),
        ((0, 200, 0, 170), {(2, 11): 1 / 3, (2, 0): 2 / 3}),
        ((10, 30, 50, 30), {(2, 7): 0.5, (1, 7): 0.5}),
        ((50, 30, 10, 30), {(2, 7): 0.5, (1, 7): 0.5}),
        ((-10, 180, -20, -180), {(3, 0): 1}),
        ((80, 10, 60, -170), {(0, 6): 0.25, (0, 0): 0.75}),
        ((-90, 123, -50, 10), {(5, 6): 0.75, (4, 6): 0.25}),
        ((45, 45, 45.00001, 45.00001), {(1, 7): 1}),
    ],
)
def test_edges_poles_and_the_date_line(path, cells):
    """A path along an edge belongs to the cell north or east of it."""
    expected = np.zeros((6, 12))
    expected[tuple(np.transpose(list(cells)))] = list(cells.values())
    np.testing.assert_allclose(fractions(latlon_grid(30), path).toarray()[0], expected.ravel())


def test_a_path_over_a_pole_comes_down_on_the_far_side():
    longitudes = np.random.default_rng(0).uniform(0, 30, 300)
    for sign, band in ((1, 0), (-1, 5)):
        paths = [(sign * 70, at, sign * 70, at - 180) for at in longitudes]
        rows = fractions(latlon_grid(30), paths).toarray().reshape(-1, 6, 12)
        np.testing.assert_allclose(rows[:, band, [0, 6]], 0.5)


def test_a_path_along_the_rim_of_a_region_is_inside():
    rim = [(0, 160, 0, 180), (-20, 180, 0, 180), (0, 160, -20, 160)]
    rows = fractions(latlon_grid(10, (160, 180, -20, 0)), rim).toarray()
    np.testing.assert_allclose(2 * rows, [[1, 1, 0, 0], [0, 1, 0, 1], [1, 0, 1, 0]])


def test_lengths_and_ends_that_fix_no_circle():
    starts = np.array([[10, 20], [90, 0], [10, 20], [90, 5], [0, 0], [0, 0]], float)
    ends = np.array([[10, 380], [90, 77], [-10, -160], [-90, 0], [0, 179.999], [1e-4, 0]])
    tracer = GreatCircles(latlon_grid(30), starts, ends)
    assert np.flatnonzero(tracer.faults[COINCIDENT]).tolist() == [0, 1]
    assert np.flatnonzero(tracer.faults[ANTIPODAL]).tolist() == [2, 3]
    lengths = tracer.trace(np.array([4, 5])).sum(axis=1)
    np.testing.assert_allclose(lengths, KM_PER_DEGREE * np.array([179.999, 1e-4]))


def test_rows_longer_than_the_first_guess():
    row = fractions(latlon_grid(1), (0, 0, 0, 170))
    np.testing.assert_allclose(row.data, np.full(170, 1 / 170))


def test_the_major_arc_is_the_rest_of_the_circle():
    grid, path = equal_area_grid(15), np.array([-20.5, 170.0, 35.0, -110.0])
    tracer = GreatCircles(grid, path[None, :2], path[None, 2:], major=np.array([True]))
    # The two ends and their antipodes cut the major arc into three minor ones.
    corners = [path[:2], [-35.0, 70.0], [20.5, -10.0], path[2:]]
    thirds = GreatCircles(grid, np.array(corners[:-1]), np.array(corners[1:]))
    assert tracer.totals[0] == pytest.approx(thirds.totals.sum())
    expected = thirds.trace(np.arange(3)).sum(axis=0)
    np.testing.assert_allclose(tracer.trace(np.arange(1)).toarray()[0], expected, atol=1e-6)
