import json

import numpy as np
import pytest
import xarray
from scipy.special import sph_harm_y

import distinv
from distinv.comparison.compare import compare
from distinv.figures.drawing import plot
from distinv.grids.sphere import equal_area_grid, latlon_grid, layered_grid
from distinv.io.results.result_file import write_result
from tests.backus_gilbert.oracles import Keeper
from tests.figures.drawn import fitted, titled, unequal_cells
from tests.ranks import summary_on
from tests.support import random_system
from tests.validation.network import network


def harmonic(grid, degree, order):
    """Of mean square one."""
    north, east = np.radians(grid.centres[:, :2].T)
    size = np.sqrt(4 * np.pi * (2 if order else 1))
    return size * sph_harm_y(degree, order, np.pi / 2 - north, east).real


def test_correlations_and_spectra_of_known_harmonics_on_other_cells():
    ours = unequal_cells(layered_grid(equal_area_grid(5), [0, 1000, 2000]), 0, axes=2)
    theirs = layered_grid(latlon_grid(2), [0, 1000, 2000])
    model = 7 + 3 * harmonic(ours, 2, 1) + 4 * harmonic(ours, 3, 0)
    sign = np.where(theirs.centres[:, 2] < 1000, 1, -1)
    other = sign * harmonic(theirs, 2, 1) + harmonic(theirs, 3, 2)
    found = compare(fitted(ours, model), fitted(theirs, other), degree=4)
    expected = 3 / 5 / np.sqrt(2) * np.array([1, -1])
    assert found.depths.tolist() == [[0, 1000], [1000, 2000]]
    np.testing.assert_allclose(
        [found.correlation, found.harmonic_correlation], [expected] * 2, 0.01
    )
    np.testing.assert_allclose(found.degree_correlation[:, 1:3], [[1, 0], [-1, 0]], atol=0.01)
    np.testing.assert_allclose(found.power, [[0, 9, 16, 0]] * 2, atol=0.2)
    np.testing.assert_allclose([found.rms, found.other_rms**2], [[5, 5], [2, 2]], rtol=0.02)


def test_a_region_counts_only_crossed_cells_that_both_models_have():
    ours = fitted(latlon_grid(10, (0, 50, 0, 10)), [1, 2, 4, 99, 99])
    ours.add("coverage", "cell", [1, 1, 1, 0, 1], "paths")
    found = compare(ours, fitted(latlon_grid(10, (-10, 40, 0, 10)), [99, 1, 3, 2, -99]))
    assert found.correlation == pytest.approx(np.corrcoef([1, 2, 4], [1, 3, 2])[0, 1])
    assert np.isnan(found.power).all() and "degrees" not in str(found)
    with pytest.raises(distinv.InputError, match="in none of the cells"):
        compare(ours, fitted(latlon_grid(10, (100, 120, 0, 10)), [1, 2]))


@pytest.fixture
def appraised(cli, tmp_path, monkeypatch):
    """SOLA on exact data of the other model, so that its filtered form is the result itself."""
    monkeypatch.chdir(tmp_path)
    grid = layered_grid(latlon_grid(45), [0, 1000, 2000])
    matrix, true = random_system(50, 64)[0], np.random.default_rng(1).standard_normal(64)
    distinv.save(distinv.Problem(matrix, matrix @ true, 0.1, grid=grid), "p.h5")
    write_result("true.nc", fitted(grid, true))
    done = cli("sola", "p.h5", "--eta", 3, "--radius", 5000, "--keep", "kernels", "-o", "sola.nc")
    assert done.returncode == 0, done.stderr


def test_the_other_model_through_our_kernels(cli, appraised):
    kept = json.loads(cli("compare", "sola.nc", "true.nc", "--json").stdout)
    assert max(kept["correlation"]) < 0.9 and min(kept["filtered"]["correlation"]) > 0.999
    whole = summary_on(2, "compare", "sola.nc", "true.nc", "--problem", "p.h5", "-o", "c.nc")
    assert whole["correlation"] == kept["correlation"]
    found = xarray.load_dataset("c.nc")
    np.testing.assert_allclose(found.filtered_model, found.model, atol=1e-4)
    np.testing.assert_allclose(found.filtered_power, found.power, rtol=1e-3)
    assert {"true.nc, filtered, 0 to 1000 km", "Power spectra"} < {*titled(plot("c.nc"))}
    assert "Correlation by depth" in titled(plot("c.nc", "correlation"))
    for flags, cause in [
        ("sola.nc true.nc --degree 5", "from 1 to 4"),
        ("true.nc sola.nc --problem p.h5", "has no averaging kernels"),
        ("p.h5 true.nc", "has no model on cells"),
        ("sola.nc true.nc -o true.nc", "is also an input"),
        ("sola.nc true.nc -o c.txt", "gives no format"),
    ]:
        assert cause in cli("compare", *flags.split()).stderr


def surveyed(seed, truth, rays=1500, **options):
    """SOLA on data of `truth` whose errors are shared."""
    made = network(seed, rays=rays)
    data = made.data + made.matrix @ (truth - made.truth["slowness"])
    problem = made.problem(0.37).with_data(data)
    return problem, distinv.sola(problem, errors="clustered", watch=Keeper(), **options)


def test_the_true_model_is_one_error_bar_away_and_a_weaker_one_is_not():
    truth, squares = np.random.default_rng(0).standard_normal(64), []
    for seed in range(10):
        problem, result = surveyed(seed, truth, eta=3.0, radius=1.2, keep="kernels")
        squares.append(compare(result, truth).normalized_difference ** 2)
    assert 0.8 < np.sqrt(np.mean(squares)) < 1.2
    weak = compare(result, truth / 1.6, problem=problem)
    seen = result.kernels @ truth / 1.6
    np.testing.assert_allclose(
        weak.difference, (result.model - seen) / result.model_std_clustered, atol=1e-6
    )
    assert weak.slope == pytest.approx(np.polyfit(seen, result.model, 1)[0])
    assert weak.slope == pytest.approx(1.6, rel=0.05) and weak.normalized_difference > 2
    assert weak.filtered.correlation > 0.98 and "Difference" in titled(plot(weak))


def test_two_sola_results_with_unequal_kernels_agree_unless_their_models_differ():
    truth, scores = np.random.default_rng(0).standard_normal(64), []
    for seed in range(8):
        sharp = surveyed(seed, truth, eta=1.0, radius=1.2, keep="kernels")[1]
        for gain in 1, 0.5:
            smooth = surveyed(seed + 50, gain * truth, 800, eta=10.0, radius=1.5, keep="kernels")[1]
            found = compare(sharp, smooth)
            bars = np.hypot(sharp.model_std_clustered, smooth.model_std_clustered)
            naive = np.std((sharp.model - smooth.model) / bars)
            scores.append([found.normalized_difference[0], found.slope[0], naive])
    same, halved = np.reshape(scores, (8, 2, 3)).mean(axis=0)
    assert 0.7 < same[0] < 1.2 and same[1] == pytest.approx(1, abs=0.1) and same[2] > 2
    assert halved[0] > 1.8 and halved[1] > 1.2


def test_results_on_a_target_grid_and_without_kernels(cli, appraised):
    line = "sola p.h5 --eta 3 --radius 5000 --target-grid latlon:90 --depth 1500 -o coarse.nc"
    assert cli(*line.split()).returncode == 0
    exact = json.loads(
        cli(*["compare", "coarse.nc", "true.nc", "--problem", "p.h5", "--json"]).stdout
    )
    assert exact["normalized_difference"][0] is None and exact["normalized_difference"][1] < 1e-3
    assert exact["slope"][1] == pytest.approx(1, abs=1e-3)
    values = xarray.load_dataset("true.nc").model.values
    assert compare("coarse.nc", values, problem=distinv.load("p.h5")).slope[1] == pytest.approx(
        1, abs=1e-3
    )
    assert "its targets stand in" in cli("compare", "coarse.nc", "true.nc").stderr
    both = summary_on(2, "compare", "coarse.nc", "sola.nc", "--problem", "p.h5", "-o", "c.png")
    assert np.isfinite(both["normalized_difference"][1])
    assert "from the same data" in cli("compare", "sola.nc", "coarse.nc").stderr


def test_stations_that_the_other_fit_lacks_are_left_out():
    def fit(names, terms):
        fields = [distinv.Field("v", size=1), distinv.Field("station", labels=names)]
        problem = distinv.Problem(
            np.c_[np.zeros(len(names)), np.eye(len(names))], terms, fields=fields
        )
        return distinv.solve(problem, 1, prior_std={"station": 1e3})

    ours, theirs = fit([*"abcde"], [1, 2, 4, 9, -9]), fit([*"cab"], [9, 3, 5])
    found = distinv.compare(ours, theirs, field="station")
    assert found.correlation == pytest.approx([1]) and np.isnan(found.other[3:]).all()
