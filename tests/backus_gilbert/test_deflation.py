import numpy as np
import pytest
from scipy import sparse

import distinv
from distinv.krylov import deflation
from tests.backus_gilbert.oracles import assert_agrees, awkward_case, by_svd, problem_of
from tests.ranks import on_ranks


def uneven_case(rows=900, columns=160, rank=None):
    """Coverage that varies a hundredfold, with nonzeros enough for the preconditioner to pay."""
    case = awkward_case(rows, columns)
    case.matrix = sparse.csr_array(case.matrix * np.geomspace(1, 0.01, columns))
    if rank:
        case.matrix = case.matrix[np.arange(rows) % rank]
    return case


def test_it_saves_iterations_and_keeps_the_answer(monkeypatch):
    case = uneven_case()
    with_it = distinv.sola(problem_of(case), 2.0, case.targets, engine="lsqr")
    monkeypatch.setattr(deflation, "_MOST_VECTORS", 0)
    without = distinv.sola(problem_of(case), 2.0, case.targets, engine="lsqr")
    assert_agrees(with_it, by_svd(case, 2.0))
    assert with_it.iterations.mean() < 0.6 * without.iterations.mean()


@pytest.mark.parametrize("eta", [0.01, 5.0])
@pytest.mark.parametrize("shape", [(900, 160), (400, 600), (900, 160, 12)], ids=str)
def test_tall_wide_and_of_lower_rank_than_the_preconditioner(shape, eta):
    case = uneven_case(*shape)
    result = distinv.sola(problem_of(case), eta, case.targets, engine="lsqr", only=slice(64))
    assert_agrees(result, by_svd(case, eta), where=slice(64))


def test_sampled_draws_are_the_same_with_it(monkeypatch):
    case = uneven_case(400, 600)
    settings = {"engine": "sampled", "samples": 32, "tol": 1e-6}
    with_it = distinv.sola(problem_of(case), 2.0, case.targets, **settings)
    monkeypatch.setattr(deflation, "_MOST_VECTORS", 0)
    assert_agrees(with_it, distinv.sola(problem_of(case), 2.0, case.targets, **settings), 1e-5)


def test_three_ranks_share_it():
    source = """
        import distinv
        from tests.backus_gilbert.oracles import problem_of
        from tests.backus_gilbert.test_deflation import uneven_case
        case = uneven_case()
        result = distinv.sola(problem_of(case), 2.0, case.targets, engine="lsqr")
    """
    case = uneven_case()
    found = on_ranks(3, source)[0]
    alone = distinv.sola(problem_of(case), 2.0, case.targets, engine="lsqr")
    assert_agrees(found, by_svd(case, 2.0))
    assert found.iterations.mean() == pytest.approx(alone.iterations.mean(), rel=0.05)
