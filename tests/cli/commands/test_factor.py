import json

import numpy as np
import pytest
import xarray
from scipy import linalg, sparse

from distinv.factor.factorize import KINDS
from tests.ranks import summary_on
from tests.support import random_system


@pytest.fixture
def matrix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sparse.save_npz("G.npz", random_system()[0])
    return random_system()[0].toarray()


def stored_factor(file, name, width):
    if name in file:
        return file[name].values
    parts = tuple(file[f"{name}_{part}"].values for part in ("value", "index", "start"))
    return sparse.csr_array(parts, shape=(len(parts[2]) - 1, width)).toarray()


@pytest.mark.parametrize("kind", KINDS)
def test_the_file_rebuilds_the_matrix_to_the_reported_error(cli, matrix, kind):
    done = cli("factor", "G.npz", "--kind", kind, "--tol", 0.4, "-o", "F.nc", "--json")
    assert done.returncode == 0, done.stderr
    summary, file = json.loads(done.stdout), xarray.load_dataset("F.nc")
    middle = file["middle"].values if "middle" in file else np.eye(summary["rank"])
    if kind == "svd":
        middle = np.diag(file["singular_values"])
    product = (
        stored_factor(file, "left", summary["rank"]) @ middle @ stored_factor(file, "right", 25)
    )
    assert linalg.norm(matrix - product) / linalg.norm(matrix) == pytest.approx(summary["error"])
    assert summary["error"] <= 0.4


def test_the_spectrum_from_two_ranks_is_right_and_can_be_drawn(cli, matrix, tmp_path):
    summary_on(2, "factor", "G.npz", "--rank", 15, "--no-left", "-o", "F.nc")
    file = xarray.load_dataset("F.nc")
    assert file["singular_values"].values == pytest.approx(linalg.svdvals(matrix)[:15])
    assert "left" not in file
    assert cli("plot", "F.nc", "-o", "F.png").returncode == 0
    assert (tmp_path / "F.png").stat().st_size > 5000
    assert cli("info", "F.nc").returncode == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [([], "either --rank or --tol"), (["--rank", 26], "at most 25"), (["--tol", 2], "below 1")],
)
def test_refusals(cli, matrix, tmp_path, flags, message):
    done = cli("factor", "G.npz", *flags, "-o", "F.nc")
    assert (done.returncode, message in done.stderr) == (2, True)
    assert not (tmp_path / "F.nc").exists()
