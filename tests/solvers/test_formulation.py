import numpy as np
import pytest

from distinv import Grid, Problem, solve


def unit_square(refined):
    """16 × 16 cells, of which those that `refined` picks by their corner are cut into four."""
    cells = []
    for x, y in np.ndindex(16, 16):
        side, steps = (0.5, (0, 0.5)) if refined(x, y) else (1, (0,))
        cells += [[[x + a, x + a + side], [y + b, y + b + side]] for a in steps for b in steps]
    return Grid("plane", np.array(cells) / 16)


def cost(grid, lam, **settings):
    """Of a bump in the right half, from a run that takes no step and has nothing to fit."""
    x, y = grid.centres.T
    bump = np.exp(-((x - 0.7) ** 2 + (y - 0.5) ** 2) / 0.02)
    problem = Problem(np.zeros((1, len(grid))), [0.0], grid=grid)
    with pytest.warns(RuntimeWarning, match="not converged"):
        return solve(problem, lam, start=bump, max_iter=0, **settings).history.objective[0]


@pytest.mark.parametrize(
    "settings",
    [
        {"lam": 0, "smooth": 1.0},
        {"lam": 0, "smooth": 1.0, "roughness": "laplacian"},
        {"lam": 1, "penalty": "tv"},
    ],
    ids=["gradient", "laplacian", "variation"],
)
def test_a_bump_is_as_rough_on_small_cells_as_on_large_ones(settings):
    even, split = unit_square(lambda x, y: False), unit_square(lambda x, y: x >= 5)
    assert cost(split, **settings) == pytest.approx(cost(even, **settings), rel=0.2)
