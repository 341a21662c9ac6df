import itertools

import numpy as np
import pytest

from distinv.grids.grid import Grid
from distinv.grids.neighbours import neighbour_pairs
from distinv.grids.sphere import equal_area_grid, latlon_grid, layered_grid


def touching(grid):
    """By comparing every cell with every other."""
    turns = [(-360, 0, 360) if axis == "longitude" else (0,) for axis in grid.axes]
    found = set()
    for shift in itertools.product(*turns):
        a, b = grid.bounds[:, None], grid.bounds[None] + np.array(shift)[:, None]
        shared = np.minimum(a[..., 1], b[..., 1]) - np.maximum(a[..., 0], b[..., 0]) > 1e-6
        meets = (abs(a[..., 1] - b[..., 0]) < 1e-6) & (shared.sum(2) == len(turns) - 1)[..., None]
        found |= set(map(tuple, np.argwhere(meets).tolist()))
    return found


def patchwork(seed):
    """A cube cut at random again and again, with holes, rounded edges and no order."""
    random, boxes = np.random.default_rng(seed), [np.array([[0.0, 1.0]] * 3)]
    for _ in range(60):
        lower, axis = boxes[random.integers(len(boxes))], random.integers(3)
        boxes.append(lower.copy())
        lower[axis, 1] = boxes[-1][axis, 0] = lower[axis].mean()
    return Grid("box", random.permutation(boxes)[5:] + random.normal(0, 1e-12, (56, 3, 2)))


@pytest.mark.parametrize(
    "grid",
    [
        equal_area_grid(20),
        latlon_grid(30, (0, 360, -90, 90)),
        latlon_grid(40, (20, 380, -40, 40)),
        equal_area_grid(10, (155, -150, -20, 40)),
        layered_grid(equal_area_grid(40), [0, 100, 660, 2891]),
        patchwork(0),
        patchwork(1),
    ],
    ids=repr,
)
def test_pairs_against_comparing_all(grid):
    pairs = np.column_stack(neighbour_pairs(grid)).tolist()
    assert sorted(map(tuple, pairs)) == sorted(touching(grid))


def test_cells_that_meet_twice_or_meet_themselves():
    grid = Grid("sphere", [[[0, 90], [-180, 180]], [[-90, 0], [0, 180]], [[-90, 0], [180, 360]]])
    first, second, axes = neighbour_pairs(grid)
    pairs = sorted(zip(np.minimum(first, second), np.maximum(first, second), axes, strict=True))
    assert pairs == [(0, 1, 0), (0, 2, 0), (1, 2, 1)]
