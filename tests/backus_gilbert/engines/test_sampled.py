import pickle

import numpy as np
import pytest

import distinv
from distinv.backus_gilbert.engines.sampled import unit_noise
from tests.backus_gilbert.clustered.test_variance import clustered, survey
from tests.backus_gilbert.oracles import Keeper, awkward_case, kkt, problem_of
from tests.ranks import on_ranks


def sample(case, **options):
    return distinv.sola(problem_of(case), 2.0, case.targets, engine="sampled", **options)


@pytest.mark.parametrize("shape", [(120, 60), (40, 70)])
def test_the_model_is_exact_and_the_stated_error_is_true(shape):
    case = awkward_case(*shape)
    result, expected = sample(case), kkt(case, 2.0)
    assert result.converged
    assert result.sampling_error <= 0.05
    assert np.abs((result.model - expected.model) / expected.model_std).max() < 1e-6
    np.testing.assert_allclose(result.kernel_sum, 1, atol=1e-10, rtol=0)
    for name, stated in ("model_std", 1), ("resolution_misfit", 2):
        errors = getattr(result, name) / getattr(expected, name) - 1
        assert 0.6 < np.sqrt(np.mean(errors**2)) / (stated * result.sampling_error) < 1.4


def test_no_draws_gives_the_model_alone():
    result = sample(awkward_case(40, 20), samples=0)
    assert np.isfinite(result.model).all()
    assert np.isnan(result.model_std).all()


def test_noise_depends_on_the_row_alone():
    whole = unit_noise((1, 2), slice(0, 9000))
    for rows in slice(4090, 8200), slice(4096, 4096), slice(8999, 9000):
        np.testing.assert_array_equal(unit_noise((1, 2), rows), whole[rows])


def test_ranks_and_stops_change_nothing_but_the_seed_does():
    case = awkward_case(40, 20)
    alone = sample(case, samples=40)
    first = Keeper(until=lambda watch: len(watch.saves) == 2)
    assert sample(case, samples=40, watch=first).stopped
    states = pickle.dumps(first.states)
    source = f"""
        import distinv, pickle
        from tests.backus_gilbert.oracles import *
        case, watch = awkward_case(40, 20), Keeper(pickle.loads({states}))
        options = dict(engine="sampled", samples=40, watch=watch)
        result = distinv.sola(problem_of(case), 2.0, case.targets, **options), len(watch.saves)
    """
    resumed, saves = on_ranks(3, source)[0]
    assert saves == 2
    np.testing.assert_allclose(resumed.model, alone.model, rtol=1e-8)
    np.testing.assert_allclose(resumed.model_std, alone.model_std, rtol=1e-4)
    assert np.abs(sample(case, samples=40, seed=1).model_std / alone.model_std - 1).max() > 0.05


@pytest.mark.parametrize("shape", [(120, 60), (40, 70)])
@pytest.mark.parametrize("eta", [2.0, 30.0])
def test_rough_solves_change_the_draws_far_less_than_chance_does(shape, eta):
    case = awkward_case(*shape)
    rough, fine = (
        distinv.sola(problem_of(case), eta, case.targets, engine="sampled", samples=64, tol=tol)
        for tol in (1e-4, 1e-8)
    )
    for name, power in ("model_std", 1), ("resolution_misfit", 2):
        errors = (getattr(rough, name) / getattr(fine, name) - 1) / power
        assert abs(errors.mean()) < 0.01 and 0 < np.sqrt(np.mean(errors**2)) < 0.02


def test_draws_that_are_dealt_out_to_the_ranks_can_be_stopped_and_agree():
    source = """
        from unittest.mock import patch
        from distinv.backus_gilbert.engines.batches import BatchSolver
        from tests.backus_gilbert.clustered.test_variance import clustered, survey
        from tests.backus_gilbert.oracles import Keeper
        problem, targets, _ = survey(1, 1.0, 1500)
        sizes, alone = set(), BatchSolver.alone

        def noting(solver, batch, system):
            sizes.add((batch.is_random, system.comm.size))
            return alone(solver, batch, system)

        def sample(watch):
            return clustered(problem, targets, 3.0, engine="sampled", samples=40, watch=watch)

        with patch("distinv.backus_gilbert.system._FEWEST_FOR_SINGLE", 0):
            with patch.object(BatchSolver, "alone", noting):
                first = Keeper(until=lambda watch: len(watch.saves) == 2)
                result = sample(first).stopped, sample(Keeper(first.states)), sizes
    """
    stopped, dealt, sizes = on_ranks(3, source)[0]
    assert stopped and dealt.converged and sizes == {(False, 3), (True, 1)}
    problem, targets, _ = survey(1, 1.0, 1500)
    alone = clustered(problem, targets, 3.0, engine="sampled", samples=40)
    np.testing.assert_allclose(dealt.model, alone.model, rtol=1e-8)
    for name in "model_std", "model_std_clustered", "resolution_misfit":
        np.testing.assert_allclose(getattr(dealt, name), getattr(alone, name), rtol=0.01)
