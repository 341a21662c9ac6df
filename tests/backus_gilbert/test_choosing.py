"""Targets by place, on a grid of their own, and over regions."""

import json

import numpy as np
import pytest
import xarray

import distinv
from distinv.backus_gilbert.engines import planning
from distinv.grids.sphere import latlon_grid, layered_grid
from tests.backus_gilbert.oracles import Keeper
from tests.ranks import summary_on
from tests.support import random_system
from tests.validation.network import network

GRID = layered_grid(latlon_grid(30), [0, 500, 1500, 2500])
NORTH, EAST, DEPTH = GRID.centres.T
MATRIX, DATA, SIGMA = random_system(400, len(GRID), 0.05)
FIELD = distinv.Field("vs", grid=GRID, units="%", reference_velocity=4 + DEPTH / 1000)
PROBLEM = distinv.Problem(MATRIX, DATA, SIGMA, fields=[FIELD])
VOLUMES = GRID.volumes / GRID.volumes.max()


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    distinv.save(PROBLEM, "p.h5")


@pytest.mark.parametrize(
    ("place", "expected"),
    [
        ({"depth": [100, 1500]}, DEPTH != 1000),
        ({"region": (150, -150, 0, 60)}, (abs(EAST) > 150) & (abs(NORTH - 30) < 30)),
        (
            {"section": (10, 10, 50, 10), "depth": 600},
            (EAST == 15) & (abs(NORTH - 30) < 30) & (DEPTH == 1000),
        ),
        ({"at": (10, 350)}, (NORTH == 15) & (EAST == -15)),
        ({"at": [(10, 10, 0), (10, 10, 2000)]}, (NORTH == 15) & (EAST == 15) & (DEPTH != 1000)),
        ({"depth": 0, "only": slice(1, None, 2)}, (DEPTH == 250) & (np.arange(216) % 2 == 1)),
    ],
)
def test_targets_are_chosen_by_place(place, expected):
    part = distinv.sola(PROBLEM, 2.0, radius=4000, **place)
    np.testing.assert_array_equal(part.computed, expected)
    whole = distinv.sola(PROBLEM, 2.0, radius=4000)
    np.testing.assert_allclose(part.model[expected], whole.model[expected], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": 0, "depth": 3000}, "no cell lies at depth 3000"),
        ({"radius": 0, "region": (0, 1, 0, 1)}, "no target lies at that region"),
        ({"radius": 0, "region": (0, 10, 40, 20)}, "is no box"),
        ({"radius": 0, "at": (100, 0)}, "is in no cell"),
        ({"radius": 0, "depth": 0, "only": [200]}, "picks no target at that place"),
        ({"targets": np.ones(216), "depth": 0}, "have no cells on a grid"),
        ({"target_grid": "plane:2x2"}, "Give equal-area:DEG"),
        ({"average": "0/10/0/10@3000/4000"}, "holds no cell"),
        ({"average": "nowhere.json"}, "neither a box nor a file"),
        ({"average": "0/10/0/10", "contrast": True}, "two or more"),
        ({"average": "0/10/0/10", "radius": 0}, "by itself"),
    ],
)
def test_bad_choices_are_refused(options, message):
    with pytest.raises(distinv.InputError, match=message):
        distinv.sola(PROBLEM, 2.0, **options)


def test_a_target_grid_has_the_means_over_its_cells_or_shapes_at_their_centres():
    means = distinv.sola(PROBLEM, 2.0, target_grid="latlon:90")
    inside = (NORTH > 0) & (abs(EAST - 45) < 45) & (DEPTH == 1000)
    np.testing.assert_allclose(means.target(10), inside / VOLUMES[inside].sum(), atol=1e-12)
    shapes = distinv.sola(PROBLEM, 2.0, target_grid="latlon:90", radius=4000)
    (cell,) = np.flatnonzero((NORTH == 45) & (EAST == 45) & (DEPTH == 1000))
    fine = distinv.sola(PROBLEM, 2.0, radius=4000)
    for name in "model", "model_std", "resolving_length", "layer_weight", "velocity":
        np.testing.assert_allclose(getattr(shapes, name)[10], getattr(fine, name)[cell], 1e-6)
    tiny = distinv.sola(PROBLEM, 2.0, target_grid="latlon:60", radius=(100, 200))
    assert np.count_nonzero(tiny.target(0)) == 1


def test_parts_on_a_target_grid_merge_draw_export_and_filter(cli, saved):
    line = "sola p.h5 --eta 2 --radius 4000 --target-grid latlon:90 --at 40,40 --keep kernels"
    summary_on(2, *line.split(), "--only", "0::3", "-o", "0.nc")
    np.savetxt("twos.txt", np.full(216, 2.0))
    for command in [
        *(f"{line} --only {k}::3 -o {k}.nc" for k in (1, 2)),
        f"{line} --only 3::8 -o none.nc",
        "merge 0.nc 1.nc 2.nc none.nc -o r.nc",
        "filter r.nc p.h5 --model twos.txt -o seen.nc",
        "export r.nc -o r.csv",
        "export r.nc -o grid.nc",
        "view r.nc -o r.html",
        "info r.nc --json",
        "plot seen.nc -o r.png",
        "plot r.nc --at 40,40,600 -o r.png",
    ]:
        done = cli(*command.split())
        assert done.returncode == 0, (command, done.stderr)
    assert "no part has 1 of the 3 targets" in cli("merge", "0.nc", "1.nc", "-o", "x.nc").stderr
    merged, seen = distinv.load("r.nc"), xarray.load_dataset("seen.nc")
    assert np.flatnonzero(merged.computed).tolist() == [2, 10, 18] and merged.kernel(2).size == 216
    np.testing.assert_allclose(seen.model[merged.computed], 2)
    assert seen.latitude[10] == 45 and seen.layer_weight.shape == (24, 3)


RING = [[150, 0], [210, 0], [210, 60], [150, 60], [150, 0]]
HOLE = [[180, 30], [210, 30], [210, 60], [180, 60], [180, 30]]
IN_RING = (abs(EAST) > 150) & (abs(NORTH - 30) < 30)
CAP = "\n".join(f"{east} -60" for east in range(0, 360, 2))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (json.dumps({"type": "Polygon", "coordinates": [RING]}), IN_RING),
        (
            json.dumps({"type": "Polygon", "coordinates": [RING, HOLE]}),
            IN_RING & ((NORTH < 30) | (EAST > 0)),
        ),
        (json.dumps({"type": "MultiPolygon", "coordinates": [[RING], [HOLE]]}), IN_RING),
        (
            json.dumps(
                {"type": "Polygon", "coordinates": [[[-180, 0], [180, 0], [180, 30], [-180, 30]]]}
            ),
            NORTH == 15,
        ),
        ("150 0\n-150 0\n180 90", (abs(EAST) > 150) & (NORTH > 0)),
        (CAP, NORTH < -60),
        (f">\n{CAP.replace('-60', '-30')}\n> -Ph\n{CAP}", NORTH == -45),
    ],
)
def test_a_polygon_holds_the_cells_inside_it(text, expected, tmp_path):
    (tmp_path / "area").write_text(text)
    target = distinv.sola(PROBLEM, 2.0, average=f"{tmp_path}/area@500/2500").target(0)
    np.testing.assert_allclose(target / target.max(), expected & (DEPTH > 500), atol=1e-12)


def test_two_boxes_and_their_contrast(cli, saved):
    boxes = ["-30/15/0/30@0/500", "150/-150/-90/0"]
    flags = "--eta", 2, "--average", boxes[0], "--average", boxes[1], "--contrast"
    done = cli("sola", "p.h5", *flags, "--keep", "kernels,covariance", "-o", "r.nc")
    found = distinv.load("r.nc")
    assert f"{boxes[0]} minus {boxes[1]}  " in done.stdout and "significance" in str(found)
    first = ((EAST == -15) + 0.5 * (EAST == 15)) * (NORTH == 15) * (DEPTH == 250)
    np.testing.assert_allclose(found.target(0), first / (first @ VOLUMES), atol=1e-12)
    signs = np.array([1, -1, 0])
    assert found.model[2] == pytest.approx(signs @ found.model)
    assert found.model_std[2] ** 2 == pytest.approx(signs @ found.covariance @ signs)
    for command in (
        "export r.nc -o r.csv",
        "plot r.nc --target 2 -o k.png",
        "plot r.nc -o r.png",
        "info r.nc",
    ):
        assert cli(*command.split()).returncode == 0, command


def test_intervals_of_contrasts_cover_and_a_zero_model_is_seldom_significant():
    boxes, covered, passing, from_covariance = (
        ["0/3/0/4", "5/8/0/4", "0/4/5/8", "4/7/4/7"],
        [],
        [],
        [],
    )
    for seed in range(40):
        made = network(seed, rays=1500)
        problem = made.problem(0.37).with_data(made.data - made.matrix @ made.truth["slowness"])
        shared = {"errors": "clustered", "watch": Keeper()}
        found = distinv.sola(
            problem, 1.0, average=boxes, contrast=True, keep="covariance", **shared
        )
        covered.append(abs(found.significance[4:]) < 1.96)
        passing.append(abs(distinv.sola(problem, 1.0, radius=1.2, **shared).significance) > 1.96)
        covariance, bars = found.covariance_clustered, found.model_std_clustered
        np.testing.assert_allclose(np.diag(covariance), bars**2)
        from_covariance.append(np.sqrt([1, -1] @ covariance[:2, :2] @ [1, -1]) / bars[4])
    assert 0.92 <= np.mean(covered) <= 0.98 and 0.02 <= np.mean(passing) <= 0.07
    np.testing.assert_allclose(from_covariance, 1, atol=0.25)


def test_an_error_factor_widens_every_error_bar():
    options = {"radius": 1.2, "errors": "clustered", "keep": "covariance", "watch": Keeper()}
    problem = network(rays=600).problem()
    plain, wide = (distinv.sola(problem, 1.0, error_factor=x, **options) for x in (None, 2))
    np.testing.assert_allclose(wide.significance, plain.significance / 2)
    np.testing.assert_allclose(np.diag(wide.covariance), 4 * plain.model_std**2)
    bounded = distinv.sola(problem, radius=1.2, only=[9], max_std=0.02, error_factor=2)
    assert bounded.model_std[9] == pytest.approx(0.02, rel=0.01)


def test_a_long_run_names_the_quicker_ways(monkeypatch):
    for limit in 3600, 0:
        monkeypatch.setattr(planning, "_LONG_SECONDS", limit)
        distinv.sola(PROBLEM, 2.0, radius=0, engine="lsqr", only=[0], watch=(watch := Keeper()))
        assert any("--target-grid" in line for line in watch.messages) == (limit == 0)
