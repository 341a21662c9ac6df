import itertools

import numpy as np
import pytest

from distinv.errors import InputError
from distinv.grids.grid import Grid
from distinv.tracing.straight import box_grid, trace_straight


def clipped_lengths(grid, starts, ends):
    """By clipping every ray to every cell."""
    runs = (ends - starts)[:, None, :, None]
    meetings = np.sort((grid.bounds - starts[:, None, :, None]) / runs, axis=3)
    enters, leaves = (
        meetings[..., 0].max(axis=2).clip(0),
        meetings[..., 1].min(axis=2).clip(None, 1),
    )
    return (leaves - enters).clip(0) * np.linalg.norm(ends - starts, axis=1)[:, None]


BRICKS = Grid("plane", [[[0, 2], [0, 1]], [[2, 3], [0, 3]], [[0.5, 1], [1, 2]], [[1, 2], [1.5, 3]]])


@pytest.mark.parametrize(
    "grid",
    [box_grid((7, 5), (0, 3, 0, 3)), box_grid((3, 4, 5), (0, 3, 1, 2, 0.5, 3)), BRICKS],
    ids=repr,
)
@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e-9, 0), (10, 5e6)])
def test_random_rays_against_clipping(grid, scale, origin):
    grid = Grid(grid.geometry, origin + scale * grid.bounds)
    starts, ends = origin + scale * np.random.default_rng(0).uniform(
        -1, 4, (2, 300, len(grid.axes))
    )
    lengths = trace_straight(grid, starts, ends).toarray()
    np.testing.assert_allclose(lengths, clipped_lengths(grid, starts, ends), atol=1e-10 * scale)


@pytest.mark.parametrize("axes", [2, 3])
def test_rays_between_all_corners_lose_nothing(axes):
    corners = np.array(list(itertools.product([0, 0.1, 0.2, 0.3], repeat=axes)))
    starts, ends = corners.repeat(len(corners), axis=0), np.tile(corners, (len(corners), 1))
    lengths = trace_straight(box_grid([3] * axes, [0, 0.3] * axes), starts, ends)
    np.testing.assert_allclose(lengths.sum(axis=1), np.linalg.norm(ends - starts, axis=1))
    assert lengths.data.min() > 0.01


def test_rays_that_graze_the_rim_lose_nothing():
    gaps = np.logspace(-16, -8, 50)
    starts, ends = np.column_stack([0 * gaps, 0.3 - gaps]), np.tile([0.2 + 1e-6, 0.3], (50, 1))
    lengths = trace_straight(box_grid((3, 3), (0, 0.3, 0, 0.3)), starts, ends)
    np.testing.assert_allclose(lengths.sum(axis=1), 0.2 + 1e-6, rtol=1e-10)


def test_x_runs_fastest_and_an_edge_belongs_to_the_cell_above():
    grid = box_grid((3, 2), (0, 3, 0, 2))
    starts, ends = np.array([[0, 1], [3, 0.5], [0, 0]]), np.array([[2.5, 1], [3, 2], [0.5, 0]])
    expected = [[[0, 0, 0], [1, 1, 0.5]], [[0, 0, 0.5], [0, 0, 1]], [[0.5, 0, 0], [0, 0, 0]]]
    lengths = trace_straight(grid, starts, ends).toarray()
    np.testing.assert_allclose(lengths.reshape(3, *grid.shape), expected)


@pytest.mark.parametrize(
    ("counts", "region", "message"),
    [
        ((3, 0), (0, 1, 0, 1), "1 or more"),
        ((3, 3), (0, 0, 1, 1), "least and then the greatest"),
        ((3, 3, 3), (0, 1, 0, 1), "give 6 numbers"),
        ((10**9, 10**12), (0, 1, 0, 1), "Choose larger cells"),
    ],
)
def test_refusals(counts, region, message):
    with pytest.raises(InputError, match=message):
        box_grid(counts, region)
