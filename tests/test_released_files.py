"""Files of every released format version still open, whole. They are never made again."""

import json
import shutil

import numpy as np
import pytest

import distinv
from distinv.io.results.result_file import read_result
from tests.support import ROOT

COMMANDS = {
    "solve": "solve problem.h5 --lambda 0.5 --misfit 1.5",
    "sola": "sola problem.h5 --eta 2 --radius 5000 --engine lsqr --keep kernels",
}


@pytest.fixture(
    autouse=True,
    params=sorted((ROOT / "tests/fixtures").glob("version-*")),
    ids=lambda path: path.name,
)
def released(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "files"))


def test_the_problem_is_the_one_that_the_results_came_from():
    problem, fit = distinv.load("problem.h5"), read_result("solve.nc")
    assert problem.fingerprint == fit.attrs["input_fingerprint"]
    assert problem.attrs["model_units"] == "%" and problem.grid.shape == fit.grid.shape == (4, 8)
    residual = problem.matrix.forward(fit["model"]) - problem.scaled_data
    np.testing.assert_allclose(residual, fit["residual"], atol=1e-10)


def test_a_sola_result_still_filters_and_draws(cli):
    np.savetxt("twos.txt", np.full(32, 2.0))
    assert (
        cli("filter", "sola.nc", "problem.h5", "--model", "twos.txt", "-o", "seen.nc").returncode
        == 0
    )
    np.testing.assert_allclose(read_result("seen.nc")["model"], 2)
    assert cli("plot", "sola.nc", "--target", 9, "-o", "kernel.png").returncode == 0


@pytest.mark.parametrize("name", COMMANDS)
def test_a_checkpoint_resumes_to_the_stored_result(cli, name):
    done = cli(*COMMANDS[name].split(), "-o", f"stopped-{name}.nc", "--json")
    assert done.returncode == 0 and json.loads(done.stdout)["resumed"]
    resumed, stored = read_result(f"stopped-{name}.nc"), read_result(f"{name}.nc")
    assert set(stored.variables) <= set(resumed.variables)
    np.testing.assert_allclose(resumed["model"], stored["model"], atol=1e-3)
