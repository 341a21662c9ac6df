import pickle

import numpy as np
import pytest

import distinv
from distinv.dense import scalapack
from tests.backus_gilbert.clustered.test_variance import clustered, survey
from tests.backus_gilbert.engines.test_direct import rank_deficient
from tests.backus_gilbert.oracles import (
    assert_agrees,
    awkward_case,
    by_svd,
    contrast_case,
    kkt,
    problem_of,
)
from tests.backus_gilbert.test_inputs import kkt as kkt_with_fields
from tests.backus_gilbert.test_inputs import study
from tests.ranks import on_new_ranks, on_ranks
from tests.support import require

START = """
    import pickle, distinv
    import numpy as np
    from scipy import sparse
    from distinv.backus_gilbert.engines import inverting
    from distinv.dense import block_cyclic
    from distinv.parallel.communicator import communicator
    from tests.backus_gilbert.oracles import *

    comm = communicator()
    monkeypatch.setattr(block_cyclic, "_SIDE", 16)

    def sola(problem, case, eta=0.7, **options):
        return distinv.sola(problem, eta, case.targets, engine="scalapack", **options)
"""


@pytest.fixture(autouse=True)
def library():
    require(scalapack.obstacle() is None, "ScaLAPACK")


def test_contrasts_agree_with_the_dense_oracle():
    source = """
    case = contrast_case(90, 41)
    result = sola(problem_of(case), case)
    """
    assert_agrees(on_ranks(2, START + source)[0], kkt(contrast_case(90, 41), 0.7))


def test_one_to_six_ranks_agree_with_the_dense_oracle():
    source = """
    case, result = awkward_case(90, 41), dict()
    for ranks in range(1, 7):
        some = comm.mpi.Split(int(comm.rank >= ranks))
        if comm.rank < ranks:
            result[ranks] = sola(problem_of(case, comm=some), case, keep="rows,kernels")
        comm.barrier()
    """
    expected = kkt(awkward_case(90, 41), 0.7)
    for result in (found := on_new_ranks(6, START + source)[0]).values():
        assert_agrees(result, expected, tol=1e-7)
        np.testing.assert_allclose(result.rows, expected.rows, atol=1e-9)
        np.testing.assert_allclose(result.kernels.toarray(), expected.kernels, atol=1e-9)
    assert len(found) == 6


def test_it_gives_the_same_appraisal_and_no_rank_gathers_the_matrix():
    source = """
    from tests.backus_gilbert.clustered.test_variance import clustered, survey
    from tests.backus_gilbert.engines.test_direct import rank_deficient
    from tests.backus_gilbert.test_inputs import sola as with_fields, study

    wide, hard, large = awkward_case(25, 70), rank_deficient((120, 45)), awkward_case(600, 400)
    problem, targets, _ = survey(1, 1.0, 1500)
    result = [
        sola(problem_of(wide, sparse.csr_array.toarray), wide, keep="covariance"),
        sola(problem_of(hard), hard, 3e-3),
        with_fields(study(), 1.0, engine="scalapack"),
        clustered(problem, targets, engine="scalapack"),
    ]
    monkeypatch.setattr(inverting, "_LEAST_SINGLE_ORDER", 0)
    result.append(sola(problem_of(large), large, 40.0))
    assert problem.matrix._gathered is None
    """
    wide, refined, fields, shared, single = on_ranks(2, START + source)[0]
    assert_agrees(wide, expected := kkt(awkward_case(25, 70), 0.7), tol=1e-7)
    np.testing.assert_allclose(wide.covariance, expected.rows @ expected.rows.T, atol=1e-9)
    assert_agrees(refined, by_svd(rank_deficient((120, 45)), 3e-3))
    assert refined.iterations.any()
    assert_agrees(fields, kkt_with_fields(study(), 1.0))
    right = clustered(*survey(1, 1.0, 1500)[:2], engine="direct").model_std_clustered
    np.testing.assert_allclose(shared.model_std_clustered, right, rtol=1e-3)
    assert_agrees(single, by_svd(awkward_case(600, 400), 40.0))


def test_a_stopped_inversion_carries_on_on_other_ranks():
    stop = """
    case = awkward_case(120, 60)
    watch = Keeper(until=lambda watch: comm.rank == 1 and watch.tasks.count("inverting, step") == 3)
    assert sola(problem_of(case), case, watch=watch).stopped
    result = watch.states
    """
    states = {name: one for part in on_ranks(2, START + stop) for name, one in part.items()}
    resume = f"""
    case, watch = awkward_case(120, 60), Keeper(pickle.loads({pickle.dumps(states)}))
    result = sola(problem_of(case), case, watch=watch), watch.tasks
    """
    result, tasks = on_ranks(1, START + resume)[0]
    assert tasks.count("inverting, step") == 2 and "Gram matrix, rows" not in tasks
    assert_agrees(result, kkt(awkward_case(120, 60), 0.7), tol=1e-7)


def test_auto_takes_it_where_it_alone_fits():
    source = """
    from distinv.backus_gilbert.engines import planning
    from distinv.operators.row_block_matrix import Costs, RowBlockMatrix
    from distinv.parallel.memory import Room

    monkeypatch.setattr(comm, "node", type(comm)(comm.mpi.Split(comm.rank)))
    monkeypatch.setattr(RowBlockMatrix, "costs", lambda _: Costs(0, 0, 10**9))
    monkeypatch.setattr(planning, "available_memory", lambda _: Room(10**8, "in this test"))
    case = awkward_case(90, 41)
    result = distinv.sola(problem_of(case), 0.7, case.targets)
    """
    result = on_ranks(2, START + source)[0]
    assert result.engine == "scalapack"
    assert_agrees(result, kkt(awkward_case(90, 41), 0.7))


def test_without_the_library_it_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(scalapack, "_candidates", lambda _: [])
    with pytest.raises(distinv.InputError, match=r"extra \[scalapack\].*DISTINV_SCALAPACK"):
        distinv.sola(problem_of(awkward_case(30, 9)), 1.0, radius=0, engine="scalapack")
