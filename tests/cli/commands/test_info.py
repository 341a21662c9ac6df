import json

import h5py
import numpy as np
import pytest

import distinv
from distinv.io.checkpoints.folder import checkpoint_of
from distinv.io.problem_file import save
from distinv.io.results.dataset import Dataset
from distinv.io.results.result_file import write_result
from tests.figures.drawn import unit_boxes
from tests.support import random_system, summary_of

MATRIX = np.array([[1.0, 0, 5], [-2, 0, 0]])


def test_a_problem_is_described_once_on_any_ranks(cli, tmp_path):
    file = tmp_path / "problem.h5"
    save(distinv.Problem(MATRIX, [1, 4], grid=unit_boxes(3, 1), attrs={"data_units": "s"}), file)
    facts = summary_of("info", file, ranks=2)
    expected = {"rows": 2, "columns": 3, "nonzeros": 3, "empty_columns": 1, "has_errors": False}
    assert {name: facts[name] for name in expected} == expected
    assert facts["grid"] == {"name": "", "geometry": "plane", "cells": 3, "x": [0, 3], "y": [0, 1]}
    data = {"shape": [2], "units": "s", "min": 1, "median": 2.5, "max": 4, "missing": 0}
    assert facts["variables"]["data"] == data
    text = cli("info", file).stdout
    assert "2 data × 3 cells, 3 nonzeros" in text
    assert "uncertainties have no scale" in text


def test_a_result_shows_its_attributes_and_what_is_missing(cli, tmp_path):
    dataset = Dataset("sola", None, {"converged": False, "command": "distinv sola p.h5"})
    dataset.add("model", "cell", [3, np.nan, -1], "", units="%")
    dataset.add("model_std", "cell", [np.nan] * 3, "")
    write_result(tmp_path / "result.nc", dataset)
    facts = json.loads(cli("info", tmp_path / "result.nc", "--json").stdout)
    assert (facts["format"], facts["kind"], facts["grid"]) == ("result", "sola", None)
    assert facts["attributes"]["command"] == "distinv sola p.h5"
    assert facts["variables"]["model_std"]["median"] is None
    rows = [row.split() for row in cli("info", tmp_path / "result.nc").stdout.splitlines()]
    assert ["converged", "NO"] in rows
    assert ["model", "3", "%", "-1", "1", "3", "1"] in rows


def test_a_stopped_run_is_described_by_its_checkpoint(cli, tmp_path):
    problem, output = distinv.Problem(*random_system()), tmp_path / "fit.nc"
    save(problem, tmp_path / "problem.h5")
    flags = ["--lambda", 0.25, "--misfit", 1, "--time-limit", 1e-9, "-o", output]
    assert cli("solve", tmp_path / "problem.h5", *flags).returncode == 75
    facts = json.loads(cli("info", checkpoint_of(output), "--json").stdout)
    assert facts["format"] == "checkpoint"
    assert (facts["settings"]["command"], facts["settings"]["lam"]) == ("solve", "0.25")
    assert facts["attributes"]["input_fingerprint"] == problem.fingerprint
    assert sum(facts["states"].values()) >= 1
    assert "the same command carries on" in cli("info", output).stdout
    assert "no readable checkpoint" in cli("info", tmp_path).stderr


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("absent", "no such file"),
        ("cut", "not a whole"),
        ("newer", "Upgrade"),
        ("index", "damaged"),
    ],
)
def test_unreadable_files_are_refused(cli, tmp_path, damage, cause):
    file = tmp_path / "problem.h5"
    save(distinv.Problem(MATRIX, [1, 4]), file)
    with h5py.File(file, "r+") as stored:
        stored.attrs["format_version"] += damage == "newer"
        stored["indices"][0] = 3 * (damage == "index")
    if damage == "cut":
        file.write_bytes(file.read_bytes()[:999])
    done = cli("info", tmp_path / "other" if damage == "absent" else file)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
