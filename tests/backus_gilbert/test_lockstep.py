"""At any η, an answer that is called converged is right."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import distinv
from distinv.dense.tiles import Tiles
from tests.backus_gilbert.oracles import assert_agrees, awkward_case, by_svd, kkt, problem_of

T = (np.arange(40) + 0.5) / 40
KERNELS = {
    "gravity": 25 / 40 / (0.0625 + (T[:, None] - T) ** 2) ** 1.5,
    "blur": np.exp(-(((T[:, None] - T) / 0.08) ** 2)),
    "laplace": np.exp(-8 * np.outer(T[::2], T)),
}


@pytest.mark.parametrize("share", [1e-3, 1e-6, 1e-7])
@pytest.mark.parametrize("name", KERNELS)
def test_ill_posed_kernels_at_small_eta(name, share):
    matrix = KERNELS[name]
    noise, eta = (
        np.random.default_rng(0).normal(size=len(matrix)),
        share * np.linalg.norm(matrix, 2),
    )
    case = SimpleNamespace(
        matrix=sparse.csr_array(matrix),
        data=matrix @ (1e4 + np.sin(np.pi * T)) + noise,
        sigma=np.ones(len(matrix)),
        volumes=np.ones(40),
        targets=np.eye(40)[::13],
    )
    result = distinv.sola(problem_of(case), eta, case.targets, engine="lsqr")
    right = by_svd(case, eta)
    assert result.converged or share < 1e-6
    assert (np.abs(result.model_std / right.model_std - 1) <= 1e-4)[result.accurate].all()
    np.testing.assert_allclose(result.kernel_sum, 1, atol=1e-10, rtol=0)
    for other in (
        result,
        result.apply(problem_of(case)),
        distinv.sola(problem_of(case), eta, case.targets, engine="sampled", samples=0),
    ):
        assert other.converged or share < 1e-4
        assert (np.abs(other.model - right.model) <= 1e-4 * right.model_std)[other.accurate].all()


@pytest.mark.parametrize("shape", [(120, 45), (37, 80)])
@pytest.mark.parametrize("lasting", [False, True])
def test_direct_notices_one_wrong_row(shape, lasting, monkeypatch):
    """The inverse is sound for the probes, and then spoils a target once, or every time."""
    case, solve, spoilt = awkward_case(*shape), Tiles.solve, []

    def faulty(tiles, rows, factor):
        out = solve(tiles, rows, factor)
        if rows.shape[0] == shape[1] or (lasting and spoilt):
            out[0] += 1e-2 * np.random.default_rng(len(spoilt)).normal(size=out.shape[1])
            spoilt.append(True)
        return out

    monkeypatch.setattr(Tiles, "solve", faulty)
    result = distinv.sola(problem_of(case), 1.0, case.targets, engine="direct")
    assert np.flatnonzero(result.iterations).tolist() == [0]
    if lasting:
        assert np.flatnonzero(~result.accurate).tolist() == [0]
    else:
        assert_agrees(result, kkt(case, 1.0))
