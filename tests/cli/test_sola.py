"""The commands `sola`, `tradeoff`, `filter`, `apply` and `merge`."""

import json

import numpy as np
import pytest
import xarray
from scipy import sparse

import distinv
from distinv.io.sola_file import read_sola
from tests.backus_gilbert.oracles import assert_agrees, awkward_case, kkt, plane_grid, problem_of


@pytest.fixture
def case(tmp_path, monkeypatch):
    """A problem in p.h5, and its targets in t.npy, in the working folder."""
    monkeypatch.chdir(tmp_path)
    case = awkward_case(70, 24)
    distinv.save(problem_of(case, grid=plane_grid(6, 4), attrs={"model_units": "%"}), "p.h5")
    np.save("t.npy", case.targets)
    return case


@pytest.fixture
def run(cli):
    def call(line, code=0):
        done = cli(*line.split(), "--json")
        assert done.returncode == code, done.stderr
        return done.stderr if code == 2 else json.loads(done.stdout)

    return call


def test_the_file_holds_what_was_kept(case, run):
    summary = run(
        "sola p.h5 --eta 2 --targets t.npy --only 2::3 --keep kernels,rows,covariance -o r.nc"
    )
    assert (summary["targets"], summary["converged"], summary["eta"]) == (8, True, 2)
    expected, result = kkt(case, 2.0), read_sola("r.nc")[0]
    assert_agrees(result, expected, where=slice(2, None, 3))
    np.testing.assert_allclose(result.kernel(5), expected.kernels[5], atol=1e-5)
    with xarray.open_dataset("r.nc") as file:
        rows = expected.rows[file.kept]
        assert file.model.units == "%"
        assert file.model.isnull().sum() == 16
        np.testing.assert_allclose(file.rows, rows, atol=1e-6)
        np.testing.assert_allclose(file.covariance, rows @ rows.T, atol=1e-7)


def test_values_from_files(case, run):
    eta = np.linspace(1, 3, 24)
    np.savetxt("eta.txt", eta)
    np.savetxt("radii.txt", np.arange(24) % 2)
    np.savetxt("cells.txt", [7, 2], "%d")
    run("sola p.h5 --eta eta.txt --radius radii.txt --only cells.txt -o r.nc")
    case.targets = np.eye(24)
    case.targets[7, [3, 6, 11]] = 1
    assert_agrees(read_sola("r.nc")[0], kkt(case, eta), where=[2, 7])


def test_a_folder_brings_its_own_targets(case, run, tmp_path):
    (tmp_path / "in/T").mkdir(parents=True)
    entries = sparse.coo_array(case.matrix)
    triplets = np.column_stack([entries.row, entries.col, entries.data])
    np.savetxt("in/G", triplets, "%d %d %.17g", header=f"{entries.nnz}\n70 24", comments="")
    for name, values in ("d", case.data), ("dstd", case.sigma), ("V", case.volumes):
        np.savetxt(f"in/{name}", values)
    for cell in 4, 11:
        listed = list(enumerate(case.targets[cell]))
        np.savetxt(f"in/T/T_{cell}", listed, "%d %.17g", header="24", comments="")
    assert run("sola in --eta 2 -o r.nc")["targets"] == 2
    assert_agrees(read_sola("r.nc")[0], kkt(case, 2.0), where=[4, 11])


def test_a_stopped_run_writes_no_result(case, run, tmp_path):
    assert not run("sola p.h5 --eta 2 --radius 1 --time-limit 1e-9 -o r.nc", 75)["converged"]
    assert not (tmp_path / "r.nc").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--eta 2", "--radius KM or --targets"),
        ("--eta 2 --radius 1 --targets t.npy", "Give one"),
        ("--eta 2,5 --radius 1", "is no file"),
        ("--eta 2 --radius 1 --only 1:2:0", "step"),
        ("--eta nan --radius 1", "finite"),
    ],
)
def test_bad_flags(case, run, flags, message):
    assert message in run(f"sola p.h5 {flags} -o r.nc", 2)
