"""The preconditioner of a correlated prior on a layered grid."""

import numpy as np
import pytest
from scipy import sparse

from distinv import Field, Problem
from distinv.grids.sphere import equal_area_grid, latlon_grid, layered_grid
from distinv.parallel.communicator import Communicator
from distinv.solvers.prior import Prior, Profile
from tests.ranks import on_ranks

DEPTHS = [0, 25, 70, 200, 660, 1500, 2891]


@pytest.mark.parametrize("surface", [equal_area_grid(30), latlon_grid(10, (20, 80, 40, 90))])
def test_without_data_it_is_the_inverse_of_the_prior(surface, monkeypatch):
    monkeypatch.setattr("distinv.krylov.sparse_factor._WIDEST_BAND", 0)
    field = Field("vs", grid=layered_grid(surface, DEPTHS))
    lengths = Profile((3000, 6000), (0, 2000)), Profile((300, 900), (0, 1000))
    damping, *squares = Prior(field, Profile((2, 0.3), (100, 700)), lengths, (660,)).terms(True)
    hessian = sum(one.weight * (one.operator.T @ one.operator).toarray() for one in squares)
    hessian = 7 * (hessian + np.diag(damping.weight))
    inverse = damping.inverse(7 * damping.weight, hessian.diagonal(), Communicator())
    model = np.random.default_rng(0).standard_normal(field.size)
    np.testing.assert_allclose(inverse(hessian @ model), model, atol=1e-2)


def study():
    """More cells than a dense factor takes, and station terms."""
    grid, random = layered_grid(equal_area_grid(7), DEPTHS), np.random.default_rng(0)
    rays = sparse.random_array((1500, len(grid)), density=0.002, rng=random)
    matrix = sparse.hstack([rays, sparse.eye_array(30, format="csr")[np.arange(1500) % 30]])
    fields = [Field("vs", grid=grid), Field("station", size=30, prior_std=0.5)]
    data = rays @ grid.directions[:, 0] + random.standard_normal(1500)
    return Problem(matrix, data, 1.0, fields=fields)


def test_it_saves_passes_and_changes_no_answer_on_three_ranks():
    fits = on_ranks(
        3,
        """
        from distinv import solve
        from distinv.krylov import sparse_factor
        from distinv.solvers.prior import Prior
        from tests.krylov.test_layered_inverse import study
        monkeypatch.setattr(sparse_factor, "_WIDEST_BAND", 0)
        problem = study()
        prior = {"prior_std": {"vs": 1}, "correlation_length": {"vs": (2000, 200)}}
        cases = [{"posterior_draws": 2}, {"misfit": "huber", "bounds": (-9, 9)}]
        cases.append({"misfit": "huber", "method": "conv"})
        result = [[solve(problem, **prior, **case) for case in cases]]
        monkeypatch.setattr(Prior, "_layered_inverse", lambda prior: None)
        result.append([solve(problem, **prior, **case) for case in cases])
        """,
    )[-1]
    for layered, plain in zip(*fits, strict=True):
        assert layered.converged and plain.converged
        assert layered.objective == pytest.approx(
            plain.objective, rel=layered.gap + plain.gap + 1e-12
        )
        assert layered.passes < plain.passes / 2
    assert fits[0][0].posterior_std == pytest.approx(fits[1][0].posterior_std, abs=0.1)
