"""The papers' experiments: each script runs, and its table shows what must hold at any size."""

import csv
import runpy
import sys

import numpy as np
import pytest

from tests.support import ROOT, launcher, run

FOLDER = ROOT / "scripts/experiments"


def table_in(folder, name):
    assert (folder / f"{name}.png").stat().st_size > 10_000
    with (folder / f"{name}.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    columns = np.genfromtxt(["\t".join(row) for row in rows], delimiter="\t", unpack=True)
    return dict(zip(header, columns, strict=True))


@pytest.fixture
def quick(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)

    def table(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "-o", str(tmp_path), *flags])
        runpy.run_path(str(FOLDER / f"{name}.py"))
        return table_in(tmp_path, name)

    return table


def test_misfit_1_with_outliers_comes_close_to_clean_least_squares_over_ten_seeds(quick):
    table = quick("cg_checkerboard", "--trials", "10")
    _, squares, between, robust = table["over clean, mean"]
    assert robust < 1.15 and table["over clean, worst"][-1] < 1.2
    assert 1.25 < between < squares


def test_an_irls_iteration_beats_one_of_fista_on_a_hard_matrix(quick):
    fista, *_, irls = quick("cg_objective")["3 iterations, late"][5:]
    assert irls < fista / 10


def test_a_wavelet_path_recovers_the_model(quick):
    assert quick("cg_wavelets")["least error %"][:3].max() < 20


def test_every_method_descends_at_a_fixed_weight(quick):
    table = quick("smoothing_fixed")
    assert (table["F/F* at 30"] >= 0.9999).all()
    assert (table["F/F* at 30"] < table["F/F* at 5"]).all()


def test_a_path_agrees_on_one_and_two_ranks(quick, tmp_path):
    alone = quick("smoothing_path")["least error %"]
    done = run(
        [
            *launcher(2),
            sys.executable,
            FOLDER / "smoothing_path.py",
            "--quick",
            "-o",
            tmp_path / "two",
        ]
    )
    assert done.returncode == 0, done.stderr
    assert table_in(tmp_path / "two", "smoothing_path")["least error %"] == pytest.approx(
        alone, rel=0.01
    )
    assert alone.max() < 50


def test_sparser_signals_are_easier(quick):
    sparse, dense = quick("smoothing_map")["least error %"].reshape(2, -1)
    assert sparse.mean() < dense.mean()


def test_more_samples_give_a_better_image(quick):
    few, many = quick("smoothing_image")["error %"].reshape(2, -1)
    assert many.mean() < few.mean()


def test_a_power_for_each_half_wins_on_a_small_signal(quick):
    *one_power, two_powers = quick("survey_half_sparse")["error %"][4:]
    assert two_powers < min(one_power)


def test_factorizations_lie_in_the_expected_order(quick):
    table = quick("survey_factorizations")
    assert (np.diff([table[name] for name in ("exact SVD", "SVD", "ID", "CUR")], axis=0) >= 0).all()
    assert table["SVD"] == pytest.approx(table["exact SVD"], rel=0.01)
    assert table["ID"] == pytest.approx(table["SciPy's ID"], rel=0.1)


def test_robust_norms_recover_blocks_better(quick):
    squares, *robust = quick("sep_blocky")["error %"]
    assert max(robust) < squares
