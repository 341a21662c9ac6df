"""Results in Python: saved, opened again, and the same as the commands'."""

import os
from dataclasses import fields

import numpy as np
import pytest

import distinv
from distinv.io.results import result_file
from tests.backus_gilbert.oracles import awkward_case, plane_grid, problem_of
from tests.support import ROOT


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    groups = {"event": np.arange(200) % 40}
    return problem_of(awkward_case(200, 20), grid=plane_grid(5, 4), groups=groups)


def test_a_sola_result_comes_back_whole(problem, cli):
    kept = "kernels,rows,covariance"
    result = distinv.sola(problem, 1.0, radius=1, errors="clustered", keep=kept)
    distinv.save(result, "r.nc")
    opened = distinv.load("r.nc")
    for name in (field.name for field in fields(result) if not field.name.startswith("_")):
        ours, theirs = getattr(result, name), getattr(opened, name)
        np.testing.assert_equal(
            *((ours.toarray(), theirs.toarray()) if name == "kernels" else (ours, theirs))
        )
    np.testing.assert_allclose(opened.apply(problem).model, result.model, rtol=1e-7)
    assert str(opened) == str(result) and "model_std_clustered: " in str(result)
    assert cli("plot", "r.nc", "--target", 3, "-o", "r.png").returncode == 0
    regular = opened.to_xarray(regular=True)
    assert regular.model.sel(x=1.5, y=2.5) == result.model[1 * 4 + 2]


def test_kernels_are_read_when_wanted_and_from_the_file_that_was_opened(problem, monkeypatch):
    results = [distinv.sola(problem, eta, radius=1, keep="kernels") for eta in (1.0, 9.0)]
    distinv.save(results[0], "r.nc")
    names, read = [], result_file._HeldFile.read
    monkeypatch.setattr(
        result_file._HeldFile, "read", lambda file, name: names.append(name) or read(file, name)
    )
    opened = distinv.load("r.nc")
    assert opened.plot().axes and str(opened) and names == []
    distinv.save(results[1], "r.nc")
    os.remove("r.nc")
    np.testing.assert_equal(opened.kernel(7), results[0].kernel(7))
    assert sorted(names) == ["kernel_cell", "kernel_value"]


def test_other_kinds(problem, cli):
    table, fit = distinv.tradeoff(problem, radius=1), distinv.solve(problem, 0.1, misfit=1)
    for result, name in (table, "model_std"), (fit, "weights"):
        distinv.save(result, "r.nc")
        opened = distinv.load("r.nc")
        assert type(opened) is type(result) and repr(opened) == repr(result)
        np.testing.assert_equal(getattr(opened, name), getattr(result, name))
    distinv.save(problem, "p.h5")
    assert cli("factor", "p.h5", "--kind", "svd", "--rank", 20, "-o", "f.nc").returncode == 0
    scaled = problem.to_sparse().toarray() / problem.sigma[:, None]
    values = distinv.load("f.nc").singular_values
    np.testing.assert_allclose(values[:5], np.linalg.svd(scaled)[1][:5])
    with pytest.raises(distinv.InputError, match=r"save\(result, path\)"):
        distinv.save("r.nc", fit)


@pytest.mark.parametrize("name", ["solve", "sola"])
def test_results_of_format_version_1_open(name):
    path = ROOT / f"tests/fixtures/version-1/{name}.nc"
    opened = distinv.load(path)
    assert opened.converged
    np.testing.assert_equal(opened.model, result_file.read_result(path)["model"])
