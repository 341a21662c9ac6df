import numpy as np
import pytest
from scipy.optimize import minimize

from distinv import Watch, solve
from distinv.solvers.selection.prior_std import estimate_prior_std
from tests.ranks import on_ranks
from tests.validation.network import network

UNKNOWN = {"event": None, "station": None}


def likeliest(net):
    """The deviations of noise, cells, events and stations, from the dense marginal likelihood."""
    matrix, data = net.whole_matrix.toarray(), net.data
    gram, pull, sizes = matrix.T @ matrix, matrix.T @ data, [len(one) for one in net.truth.values()]

    def deviance(logs):
        damping = np.repeat(np.exp(2 * (logs[0] - logs[1:])), sizes)
        factor = np.linalg.cholesky(gram + np.diag(damping))
        least = data @ data - np.sum(np.linalg.solve(factor, pull) ** 2)
        volume = 2 * np.log(factor.diagonal()).sum() - np.log(damping).sum()
        return least * np.exp(-2 * logs[0]) + 2 * len(data) * logs[0] + volume

    return np.exp(minimize(deviance, np.log([0.1, 0.3, 0.2, 0.2]), method="L-BFGS-B", tol=1e-7).x)


@pytest.mark.parametrize("shape", [{"rays": 600}, {"shared": (0.03, 2.0)}], ids=str)
def test_the_estimate_is_the_likeliest(shape):
    net = network(events=60, stations=40, **shape)
    found = estimate_prior_std(net.with_terms(), UNKNOWN).by_family
    np.testing.assert_allclose(list(found.values()), likeliest(net)[2:], rtol=0.1)


def test_planted_terms_come_back_in_spite_of_outliers_and_wrong_errors():
    net = network(side=20, rays=8000)  # too many columns for a factor
    net.data[::37] += 300.0
    fit = solve(net.with_terms(sigma=0.3), 1.0, misfit="huber")
    for name in UNKNOWN:
        assert fit.prior_std[name] == pytest.approx(net.truth[name].std(), rel=0.1)
        assert np.corrcoef(fit.models[name], net.truth[name])[0, 1] > 0.9


def test_terms_that_are_not_there_stay_small():
    found = estimate_prior_std(network(shared=(0, 0)).with_terms(), UNKNOWN).by_family
    assert 0 < min(found.values()) <= max(found.values()) < 0.015


def test_without_errors_the_unit_of_the_data_does_not_matter():
    net = network()
    small = net._replace(data=1e-5 * net.data)
    fits = [solve(one.with_terms(sigma=None), 0.1) for one in (net, small)]
    assert fits[0].prior_std == fits[1].prior_std
    assert fits[0].prior_std["station"] == pytest.approx(net.truth["station"].std() / 0.1, rel=0.1)


def test_a_stopped_estimate_is_not_kept_and_a_finished_one_is():
    class Keeper(Watch):
        def __init__(self):
            self.saved, self.stop = {}, True
            self.save, self.load = self.saved.__setitem__, self.saved.get

        def wants_stop(self):
            return self.stop

    problem, keeper = network().with_terms(), Keeper()
    assert solve(problem, 1.0, watch=keeper).reason == "interrupted"
    assert keeper.saved == {}
    keeper.stop = False
    resumed, straight = solve(problem, 1.0, watch=keeper), solve(problem, 1.0)
    assert resumed.objective == pytest.approx(straight.objective, rel=1e-9)
    passes = problem.matrix.passes
    assert estimate_prior_std(problem, UNKNOWN, watch=keeper).by_family == straight.prior_std
    assert problem.matrix.passes == passes


def test_every_estimate_from_the_data_is_the_same_on_three_ranks():
    source = """
        import distinv
        from tests.validation.network import network
        net = network(side=20, rays=4000)
        fit = distinv.solve(net.with_terms(), 10.0)
        net = network(side=4, rays=600, events=60, stations=40)
        lam = distinv.solve(net.problem(), "held-out", lam_count=5).lam
        errors = distinv.estimate_errors(net.with_terms(sigma=None))
        found = distinv.validate(net.problem(), 1.0, radius=2, only=[0, 9], seeds=1, by="event")
        ratios = [ratio["event"] for ratio in found.split_ratio.values()]
        result = [*fit.prior_std.values(), lam, *errors.std]
        result += [*ratios, *found.held_out_rms.values()]
    """
    (alone,) = on_ranks(1, source)
    first, *others = on_ranks(3, source)
    assert others == [first, first] and first[:2] == alone[:2]
    np.testing.assert_allclose(first, alone, rtol=0.02)
