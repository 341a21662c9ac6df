import json

import numpy as np
import pytest
import xarray
from scipy import io, sparse

from tests.solvers.oracle import least_objective
from tests.support import random_system, summary_of

MATRIX, DATA, SIGMA = random_system()


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.mmwrite("G.mtx", MATRIX)
    np.savetxt("d.txt", DATA)
    np.savetxt("sigma.txt", SIGMA)
    return ["solve", "G.mtx", "d.txt", "--sigma", "sigma.txt", "-o", "fit.nc"]


def test_files_for_the_prior_the_powers_and_the_roughness_on_two_ranks(inputs):
    prior, powers = np.linspace(0, 1, 25), np.repeat([1, 1.5, 2, 1, 2], 5)
    steps = sparse.csr_array(np.diff(np.eye(25), axis=0))
    np.save("prior.npy", prior)
    np.savetxt("powers.txt", powers)
    sparse.save_npz("L.npz", steps)
    flags = "--lambda 2 --misfit huber --threshold 1 --penalty powers.txt --prior prior.npy"
    more = "--smooth 3 --roughness L.npz --bounds -0.5 inf"
    summary = summary_of(*inputs, *flags.split(), *more.split(), ranks=2)
    least = least_objective(
        MATRIX, DATA, SIGMA, 2, "huber", powers, 1, None, prior, 3, steps, (-0.5, None)
    )
    assert summary["objective"] == pytest.approx(least, rel=1.1e-6)
    assert {"gap", "converged", "reason", "iterations", "passes", "lambda", "seconds"} <= set(
        summary
    )
    with xarray.open_dataset("fit.nc") as result:
        np.testing.assert_allclose(
            result.residual, (MATRIX @ result.model.values - DATA) / SIGMA, atol=1e-9
        )
        assert result.history_objective[-1] == result.attrs["objective"] == summary["objective"]
        assert "--misfit huber" in result.attrs["command"] and result.attrs["input_fingerprint"]


def test_an_unconverged_result_is_written_with_exit_code_3_and_can_be_continued(cli, inputs):
    done = cli(*inputs, "--lambda", 0.1, "--max-iter", 3, "--json")
    assert done.returncode == 3 and "out of iterations" in done.stderr
    assert json.loads(done.stdout)["converged"] is False
    with xarray.open_dataset("fit.nc") as result:
        reached = result.attrs["objective"]
    assert cli(*inputs, "--lambda", 0.1, "--start", "fit.nc").returncode == 0
    with xarray.open_dataset("fit.nc") as result:
        assert float(result.history_objective[0]) == pytest.approx(reached)


def test_the_path_is_stored(cli, inputs):
    assert (
        cli(
            *inputs, "--lambda", "gcv", "--lambda-range", 1e-3, 1e3, "--lambda-count", 13
        ).returncode
        == 0
    )
    with xarray.open_dataset("fit.nc") as result:
        np.testing.assert_allclose(result.path_lambda, np.geomspace(1e3, 1e-3, 13))
        best = float(result.path_lambda[int(np.argmin(result.path_gcv.values))])
        assert result.attrs["lambda"] == pytest.approx(best, rel=0.8)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lambda corner", "lcurve, discrepancy, gcv"),
        ("--lambda nan", "lambda"),
        ("--lambda 1 --method lsqr --penalty 1", "Use method irls"),
        ("--lambda 1 --prior missing.txt", "missing.txt"),
        ("--lambda 1 --prior d.txt", "60 values, but 25"),
        ("--lambda 1 --model-shape 5by5", "32x64"),
        ("--lambda 1 -o nowhere/fit.nc", "folder does not exist"),
        ("--lambda 1 -o d.txt", "also an input"),
    ],
)
def test_bad_input_gets_one_message_and_harms_no_earlier_result(
    cli, inputs, tmp_path, flags, message
):
    (tmp_path / "fit.nc").write_text("earlier")
    done = cli(*inputs, *flags.split())
    assert done.returncode == 2 and message in done.stderr and done.stderr.count("\n") == 1
    assert (tmp_path / "fit.nc").read_text() == "earlier"
