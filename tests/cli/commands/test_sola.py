"""The commands `sola`, `tradeoff`, `filter`, `apply` and `merge`."""

import json

import numpy as np
import pytest
import xarray
from scipy import sparse

import distinv
from distinv.backus_gilbert.result import read_sola
from distinv.io.results.result_file import read_result
from tests.backus_gilbert.oracles import assert_agrees, awkward_case, kkt, plane_grid, problem_of
from tests.ranks import on_ranks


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
    expected, result = kkt(case, 2.0), read_sola("r.nc")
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
    assert_agrees(read_sola("r.nc"), kkt(case, eta), where=[2, 7])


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
    assert_agrees(read_sola("r.nc"), kkt(case, 2.0), where=[4, 11])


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


def test_targets_that_did_not_converge_are_counted(case, run):
    summary = run("sola p.h5 --eta 0.1 --radius 1 --engine lsqr --max-iter 2 -o r.nc", 3)
    assert summary["unconverged"] == 24
    assert not read_sola("r.nc").accurate.any()


def test_sampled_states_its_error(case, run):
    assert run("sola p.h5 --eta 2 --radius 1 --engine sampled --samples 8 -o r.nc")
    assert read_sola("r.nc").sampling_error == 0.25


def test_tradeoff_auto_and_a_bound(case, run, cli):
    knee = run("tradeoff p.h5 --radius 1 -o t.nc")["knee"]
    assert run("sola p.h5 --radius 1 --eta auto -o r.nc")["eta"] == knee
    assert cli("plot", "t.nc", "-o", "t.png").returncode == 0
    summary = run("tradeoff p.h5 --targets t.npy --eta 1:4:3 --only 3,5 -o t.nc")
    std = kkt(case, 2.0).model_std
    assert summary["mean_std"][1] == pytest.approx(std[[3, 5]].mean(), rel=1e-3)
    found = run(f"sola p.h5 --targets t.npy --max-std {std.max()} -o r.nc")["eta"]
    assert found == pytest.approx(2, rel=0.01)


def test_filter_and_apply(case, run):
    expected, model = kkt(case, 2.0), np.arange(24.0)
    np.savetxt("m.txt", model)
    np.savetxt("d.txt", 2 * case.data)
    run("sola p.h5 --eta 2 --targets t.npy -o r.nc")
    run("filter r.nc p.h5 --model m.txt -o f.nc")
    seen = expected.kernels @ (model * case.volumes / case.volumes.max())
    np.testing.assert_allclose(read_sola("f.nc").model, seen, atol=1e-8)
    run("apply r.nc p.h5 --data d.txt -o a.nc")
    np.testing.assert_allclose(read_sola("a.nc").model, 2 * expected.model, atol=1e-7)
    assert "m.txt: data: 24 values" in run("apply r.nc p.h5 --data m.txt -o a.nc", 2)
    assert "r.nc: the result is of another" in run("apply r.nc p.h5 --sigma 3 -o a.nc", 2)


def test_merge(case, run):
    flags = "--targets t.npy --keep kernels,rows,covariance"
    for name, only in ("a", "0::3"), ("b", "1::3"), ("c", "2::3"), ("d", ":5"), ("e", "30::40"):
        run(f"sola p.h5 --eta 2 {flags} --only {only} -o {name}.nc")
    assert run("merge e.nc c.nc d.nc a.nc b.nc -o r.nc")["targets"] == 24
    result, attrs, expected = read_sola("r.nc"), read_result("r.nc").attrs, kkt(case, 2.0)
    assert_agrees(result, expected)
    assert attrs["input_fingerprint"] == distinv.load("p.h5").fingerprint
    np.testing.assert_allclose(result.kernels.toarray(), expected.kernels, atol=1e-8)
    np.testing.assert_allclose(result.covariance, expected.rows @ expected.rows.T, atol=1e-8)

    assert "8 of the 24 targets: 1:23:3" in run("merge a.nc c.nc -o r.nc", 2)
    assert "missing: x.nc" in run("merge a.nc b.nc x.nc -o r.nc", 2)
    assert run("merge a.nc x.nc --allow-missing -o r.nc")["targets"] == 8
    for change, message in (
        (f"--eta 3 {flags}", "another η"),
        (f"--eta 2 --sigma 1 {flags}", "another input"),
        ("--eta 2 --radius 1", "other targets and other things kept"),
    ):
        run(f"sola p.h5 {change} --only 2::3 -o c.nc")
        assert f"c.nc has {message}" in run("merge a.nc b.nc c.nc -o r.nc", 2)


def test_every_command_gives_the_same_on_three_ranks(case, run):
    np.savetxt("m.txt", np.arange(24.0))
    lines = [
        "sola p.h5 --eta auto --radius 1:2 --keep kernels --only 0::2 -o a{}.nc",
        "sola p.h5 --eta auto --radius 1:2 --keep kernels --only 1::2 -o b{}.nc",
        "merge a{0}.nc b{0}.nc -o merged{0}.nc",
        "filter merged{0}.nc p.h5 --model m.txt -o filtered{0}.nc",
        "sola p.h5 --max-std 0.03 --radius 1 -o all{}.nc",
        "sola p.h5 --max-std 0.03 --eta each --radius 1 --only 4,9 -o each{}.nc",
        "sola p.h5 --eta 2 --radius 1 --engine sampled --samples 5 --only 4 -o sampled{}.nc",
        "tradeoff p.h5 --radius 1 --count 2 -o tradeoff{}.nc",
    ]
    source = f"""
        from distinv.cli.main import run
        result = [run(line.format(3).split()) for line in {lines}]
    """
    assert on_ranks(3, source) == [[0] * len(lines)] * 3
    for line in lines:
        run(line.format(1))
        alone, split = (xarray.load_dataset(line.format(ranks).split()[-1]) for ranks in (1, 3))
        for name in {"model", "model_std", "eta"} & set(alone.variables):
            np.testing.assert_allclose(split[name], alone[name], rtol=1e-3)
