import numpy as np
import pytest
from scipy import sparse

import distinv
from distinv.io.results.result_file import read_result
from distinv.io.vectors import read_vector
from distinv.tracing.straight import box_grid
from tests.ranks import on_ranks
from tests.support import random_system

MATRIX, DATA, SIGMA = random_system(rows=2000, columns=16)
BOARD = np.kron([[1, -1], [-1, 1]], np.ones((2, 2))).ravel()


@pytest.fixture
def synth(cli, tmp_path, monkeypatch):
    """The new problem and the true model's file, or the refusal."""
    monkeypatch.chdir(tmp_path)
    grid, attrs = box_grid((4, 4), (0, 4, 0, 4)), {"model_units": "%"}
    distinv.save(distinv.Problem(MATRIX, DATA, SIGMA, grid=grid, attrs=attrs), "real.h5")
    sparse.save_npz("bare.npz", MATRIX)

    def call(flags):
        done = cli("synth", *flags.split(), "-o", "test.h5")
        if done.returncode == 2:
            return done.stderr
        assert done.returncode == 0, done.stderr
        return distinv.load("test.h5"), read_result("test.true.nc")

    return call


def test_clean_data_give_the_checkerboard_back(synth):
    problem, truth = synth("real.h5 --checkerboard 2 --amplitude 3 --noise 0")
    np.testing.assert_array_equal(read_vector("test.true.nc"), 3 * BOARD)
    np.testing.assert_allclose(problem.local_data, MATRIX @ (3 * BOARD), atol=1e-12)
    np.testing.assert_array_equal(problem.local_sigma, SIGMA)
    np.testing.assert_allclose(distinv.solve(problem, lam=0.01).model, 3 * BOARD, rtol=1e-3)
    assert (truth.grid.shape, truth.variables["model"].attrs["units"]) == ((4, 4), "%")


@pytest.mark.parametrize(("flag", "errors"), [("", SIGMA), ("--noise 0.5", 0.5)])
def test_noise_and_outliers_have_their_sizes(synth, flag, errors):
    problem, truth = synth(f"real.h5 --checkerboard 2 --outliers 0.05 --outlier-size 20 {flag}")
    np.testing.assert_array_equal(problem.local_sigma, errors)
    np.testing.assert_allclose(problem.local_data - MATRIX @ BOARD, truth["noise"], atol=1e-12)
    misfits, spoilt = truth["noise"] / errors, truth["outlier"] == 1
    assert spoilt.sum() == 100
    assert ((abs(misfits[spoilt]) >= 20) & (abs(misfits[spoilt]) <= 40)).all()
    assert 30 < np.sum(misfits[spoilt] > 0) < 70
    assert misfits[~spoilt].std() == pytest.approx(1, abs=0.06)


def test_spikes_own_models_and_a_bare_matrix(synth):
    _, truth = synth("real.h5 --spike 2.5,1.5 --spike 15")
    assert np.flatnonzero(truth["model"]).tolist() == [6, 15]
    np.savetxt("own.txt", np.arange(16))
    problem, _ = synth("bare.npz --model own.txt")
    np.testing.assert_allclose(problem.local_data, MATRIX @ np.arange(16))
    assert synth("bare.npz --checkerboard 8")[1]["model"].tolist() == [1] * 8 + [-1] * 8


def test_the_noise_depends_on_the_seed_and_not_on_the_ranks(synth):
    flags = "real.h5 --spike-spacing 2 --outliers 0.1 --seed"
    words = [*f"synth {flags} 7".split(), "-o", "three.h5"]
    assert on_ranks(3, f"from distinv.cli.main import run; result = run({words})") == [0] * 3
    three = distinv.load("three.h5").local_data
    np.testing.assert_allclose(synth(f"{flags} 7")[0].local_data, three, atol=1e-12)
    assert not np.allclose(synth(f"{flags} 8")[0].local_data, three)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("real.h5", "Give one of --checkerboard"),
        ("real.h5 --spike 3 --checkerboard 2", "Give one of --checkerboard"),
        ("real.h5 --spike 16", "from 0 to 15"),
        ("real.h5 --spike 3 --noise nan", "--noise is nan"),
        ("bare.npz --spike 1,1", "has no grid"),
        ("bare.npz --spike 1 --outliers 0.1", "Give --noise"),
    ],
)
def test_refusals(synth, flags, message):
    assert message in synth(flags)
