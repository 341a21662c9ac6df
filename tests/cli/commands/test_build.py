import inspect
import json
import runpy

import h5py
import numpy as np
import pytest

from distinv.building.from_paths import build as build_problem
from distinv.cli.commands.build import command
from distinv.io.problem_file import load
from distinv.io.results.result_file import read_result
from distinv.parallel.memory import Room
from tests.ranks import on_ranks
from tests.support import ROOT, reference

HEADER = "lat1,lon1,lat2,lon2"


@pytest.fixture
def build(cli, tmp_path):
    def call(text, *flags):
        (tmp_path / "paths.csv").write_text(text)
        return cli("build", tmp_path / "paths.csv", *flags, "-o", tmp_path / "p.h5", "--json")

    return call


@pytest.fixture
def built(build, tmp_path):
    """The problem, and its matrix as it was before the division by the errors."""

    def call(text, *flags):
        done = build(text, *flags)
        assert done.returncode == 0, done.stderr
        problem = load(tmp_path / "p.h5")
        pieces = [piece.toarray() for piece, _ in problem.matrix.block.stored_pieces()]
        return problem, np.vstack(pieces)

    return call


def contents(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        arrays = {n: file[n][:].tolist() for n in names if isinstance(file[n], h5py.Dataset)}
        return arrays, dict(file["metadata"].attrs)


def test_the_australian_data(cli, tmp_path):
    paths, cells = reference("australia/paths.csv"), reference("australia/cells.csv")
    done = cli("build", paths, "--grid", cells, "-o", tmp_path / "p.h5", "--json")
    assert json.loads(done.stdout)["rows"] == 15661
    expected = np.loadtxt(reference("australia/d.txt"))
    np.testing.assert_allclose(load(tmp_path / "p.h5").local_data, expected, atol=1e-7)


def test_three_ranks_write_what_one_does(cli, tmp_path):
    table = np.random.default_rng(0).uniform(
        [-60, 0, -60, 0, 3, 0.1], [60, 99] * 2 + [4, 1], (90, 6)
    )
    table[30:60, 2:4] = table[30:60, :2]  # the middle rank is left with no rows
    for name, rows in (("many", table), ("two", table[:2])):
        np.savetxt(tmp_path / name, rows)
    flags = ["--grid", "equal-area:10", "--skip-bad", "-o"]
    source = f"""
        from distinv.cli.main import run
        monkeypatch.chdir({str(tmp_path)!r})
        result = [run(["build", name, *{flags}, name + ".h5"]) for name in ("many", "two")]
        result.append(run(["build", "many", "--grid", "latlon:10", "-o", "refused.h5"]))
    """
    assert on_ranks(3, source) == [[0, 0, 2]] * 3
    assert not (tmp_path / "refused.h5").exists()
    for name in ("many", "two"):
        assert cli("build", tmp_path / name, *flags, tmp_path / "alone.h5").returncode == 0
        assert contents(tmp_path / f"{name}.h5") == contents(tmp_path / "alone.h5")


# Two cells along the equator, each 10° long. One path crosses both, and the others one each.
TWO_CELLS = ("--grid", "latlon:10", "--region", "170/-170/-5/5")
TWO_CELL_ENDS = ("0,170,0,190", "0,171,0,180", "0,-170,0,-175")
LENGTHS = 6371 * np.radians([[10, 10], [9, 0], [0, 5]])


@pytest.mark.parametrize(
    ("column", "flags", "units", "velocity"),
    [
        ("velocity (m/s)", (), "%", (4000, "m/s")),
        ("velocity", (), "%", (4, "km/s")),
        ("slowness", ("--units", "s/km"), "%", (4, "km/s")),
        ("time", (), "s", (4, "km/s")),
        ("time (ms)", (), "ms", (4, "km/s")),
        ("delay", (), "s", (4, "km/s")),
    ],
)
def test_every_kind_of_data_gives_the_same_anomaly(built, column, flags, units, velocity):
    anomaly, lengths = np.array([2.0, -3.0]), LENGTHS.sum(axis=1)

    def measured(times):
        by_column = {"velocity": lengths / times, "velocity (m/s)": 1000 * lengths / times}
        by_column |= {"slowness": times / lengths, "time": times, "time (ms)": 1000 * times}
        return {**by_column, "delay": times - lengths / 4}[column]

    times = LENGTHS @ (1 - anomaly / 100) / 4
    values, errors = measured(times), abs(measured(times + 1e-4) - measured(times)) / 1e-4
    rows = [f"{a},{b},{c}" for a, b, c in zip(TWO_CELL_ENDS, values, errors, strict=True)]
    text = "\n".join([f"{HEADER},{column},sigma", *rows])
    problem, matrix = built(text, *TWO_CELLS, *flags, "--reference-velocity", velocity[0])
    np.testing.assert_allclose(matrix @ anomaly, problem.local_data)
    # An error of one second says as much about the model, however it was expressed.
    np.testing.assert_allclose(abs(matrix) / problem.local_sigma[:, None], LENGTHS / 400, rtol=1e-5)
    stored = [problem.attrs[f"reference_velocity{end}"] for end in ("", "_units")]
    assert (problem.attrs["data_units"], tuple(stored)) == (units, velocity)


def test_delays_with_no_reference_give_slowness(built):
    text = "\n".join([f"{HEADER},delay", *(f"{ends},1" for ends in TWO_CELL_ENDS)])
    problem, matrix = built(text, *TWO_CELLS, "--sigma", 0.3)
    np.testing.assert_allclose(matrix, LENGTHS)
    assert (problem.attrs["model_name"], problem.attrs["model_units"]) == (
        "slowness anomaly",
        "s/km",
    )
    assert problem.local_sigma.tolist() == [0.3] * 3


def test_a_box_takes_the_extent_of_its_paths(built):
    text = "x1 (m),y1,z1,x2,y2,z2,time (ms)\n10,0,0,16,3,2,7\n10,0,0,16,0,0,2"
    problem, matrix = built(text, "--grid", "box:2x1x1")
    assert problem.grid.bounds[:, 0].tolist() == [[10, 13], [13, 16]]
    assert problem.attrs["reference_velocity"] == pytest.approx(1500)
    assert problem.attrs["length_units"] == "m"
    np.testing.assert_allclose(problem.local_data, [7 - 7 / 1.5, 2 - 6 / 1.5])
    np.testing.assert_allclose(matrix, -np.array([[3.5, 3.5], [3, 3]]) / 150)


AWKWARD = f"""{HEADER},slowness
0,170,0,190,0.2
5,175,5,175,9
0,160,0,180,0.3
0,0,0,10,9
0,175,0,-5,9
"""


def test_a_bad_path_is_refused_and_the_earlier_file_stays(build, tmp_path):
    (tmp_path / "p.h5").write_text("earlier")
    done = build(AWKWARD, *TWO_CELLS)
    assert done.returncode == 2
    assert "paths.csv, line 3: this path has no length" in done.stderr
    assert "1 path that has antipodal ends" in done.stderr
    done = build(f"{HEADER},slowness\n0,160,0,180,0.3", *TWO_CELLS)
    assert "line 2: this path leaves the grid" in done.stderr
    assert "--keep-partial" in done.stderr
    assert (tmp_path / "p.h5").read_text() == "earlier"


def test_paths_left_out_are_counted_and_listed(build, built, tmp_path):
    summary = json.loads(build(AWKWARD, *TWO_CELLS, "--skip-bad").stdout)
    assert (summary["rows"], list(summary["skipped"].values())) == (1, [1, 1, 1, 1])
    problem, matrix = built(AWKWARD, *TWO_CELLS, "--skip-bad", "--keep-partial")
    np.testing.assert_allclose(matrix, [[0.5, 0.5], [0.5, 0]])
    np.testing.assert_allclose(problem.local_data, [20, -20])  # about the mean of those kept
    listed = (tmp_path / "p.skipped.csv").read_text().splitlines()
    assert [line.split(",")[0] for line in listed] == ["path", "1", "3", "4"]
    assert listed[2].endswith('line 5",crosses no cell of the grid')


def test_body_waves(build, built):
    model = pytest.importorskip("obspy.taup").TauPyModel("ak135")
    times = [model.get_travel_times(*ray)[0].time for ray in ((0, 40, ["ScS"]), (90, 60, ["S"]))]
    text = f"""lat1,lon1,depth,lat2,lon2,phase,time
        0,180.5,-1,40,-179.5,ScS,{times[0] + 3}
        0,0,90,0,60,S,{times[1] - 2}
        0,0,90,0,170,S,1000"""
    flags = ("--grid", "equal-area:30", "--layers", 4)
    assert "line 4: this S path has a phase that does not exist" in build(text, *flags).stderr
    summary = json.loads(build(text, *flags, "--skip-bad").stdout)
    assert sum(summary["skipped"].values()) == 1
    problem, matrix = built(text, *flags, "--skip-bad")
    np.testing.assert_allclose(-100 * matrix.sum(axis=1), times, rtol=1e-5)
    np.testing.assert_allclose(problem.local_data, [3, -2], atol=0.01)
    assert problem.attrs["model_name"] == "S velocity anomaly"
    velocities = model.model.s_mod.v_mod.evaluate_below(problem.grid.centres[:, 2], "s")
    np.testing.assert_allclose(problem.fields[0].reference_velocity, velocities, rtol=0.03)
    misnamed = build(text.replace(",time", ",delay"), *flags, "--skip-bad")
    assert "Check the name and the unit of the column" in misnamed.stderr


def test_the_mantle_example_shows_its_plume_and_slab(cli, tmp_path, monkeypatch):
    pytest.importorskip("obspy")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["example", "paths.csv", "--paths", "1500"])
    example = runpy.run_path(str(ROOT / "scripts/mantle_example.py"), run_name="__main__")
    for line in (
        "build paths.csv --grid equal-area:20 --depths 0,400,1500,2891 --skip-bad -o p.h5",
        "solve p.h5 --lambda 10 -o fit.nc",
    ):
        assert cli(*line.split()).returncode == 0
    fit = read_result("fit.nc")
    assert len(fit["residual"]) == 1495
    assert np.corrcoef(fit["model"], example["true_anomaly"](fit.grid))[0, 1] > 0.85


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--grid equal_area:2", "neither a known grid nor a file"),
        ("--grid latlon:two", "Give a number"),
        ("--grid plane:4x4", "no column named x1"),
        ("--grid latlon:5 --region 1/2/x", "no list of numbers"),
        ("--grid latlon:5 --layers 3 --depths 0,9", "Give one"),
        ("--grid latlon:5 --refine 1 --min-size 1e-9", "halved 7 times at most"),
        ("--grid latlon:5 --min-size 1", "Give --refine"),
        ("--grid latlon:5 --terms stations", "Choose from event, station"),
        ("--grid latlon:5 --relative", "for delays and times"),
        ("--grid latlon:5 --sigma nan", "must be finite"),
        ("--grid latlon:5 --reference-velocity 4000", "average 4 km/s"),
        ("--grid latlon:5 --reference-velocity -4", "above 0"),
        ("--grid latlon:5 --earth-model prem", "no depth layers"),
    ],
)
def test_bad_flags(build, flags, message):
    done = build(f"{HEADER},velocity\n0,0,10,10,4", *flags.split())
    assert done.returncode == 2
    assert message in done.stderr


def test_a_placeholder_time_does_not_spoil_a_robust_fit(build, cli, tmp_path):
    rows = [f"{x},{y},{x + 30},{y},10" for y in range(1, 11) for x in (0, 30)]
    text = "\n".join(["x1(km),y1(km),x2(km),y2(km),time(s)", *rows, "0,15,60,15,999"])
    done = build(text, "--grid", "plane:2x1", "--region", "0/60/0/30", "--sigma", 1)
    assert "absurd measurement: " + str(tmp_path / "paths.csv, line 22") in done.stderr
    assert json.loads(done.stdout)["reference_velocity"] == pytest.approx(3)
    cli("solve", tmp_path / "p.h5", "--misfit", 1, "--lambda", 0.1, "-o", tmp_path / "fit.nc")
    np.testing.assert_allclose(read_result(tmp_path / "fit.nc")["model"], 0, atol=0.1)


def test_large_anomalies_are_warned_of(build):
    text = "x1,y1,x2,y2,velocity(km/s)\n0,0.5,1,0.5,1\n1,0.5,2,0.5,{}"
    flags = "--grid", "plane:3x1", "--region", "0/3/0/1"
    assert "by 50 % (rms)" in build(text.format(3), *flags).stderr
    assert "warning" not in build(text.format(1.1), *flags).stderr


def test_phases_are_traced_as_what_they_mean(build, built):
    pytest.importorskip("obspy")
    head, flags = "lat1,lon1,depth,lat2,lon2,phase,", ("--grid", "equal-area:30", "--layers", 3)
    rows = [f"0,0,30,0,50,{phase},1" for phase in ("ScS", "ScS2", "ScSScS")]
    matrix = built("\n".join([f"{head}delay", *rows]), *flags)[1]
    np.testing.assert_allclose(-100 * matrix.sum(axis=1), [1120.6, 1969.8, 1969.8], atol=0.1)
    upgoing = build(f"{head}delay\n0,0,400,0,3,P,1\n0,0,400,0,40,P,1", *flags)
    assert list(json.loads(upgoing.stdout)["remarks"].values()) == [1]
    misnamed = build(f"{head}time\n0,0,10,0,40,P,455\n0,0,10,0,50,P,1.5\n0,0,10,0,60,P,0.7", *flags)
    assert "line 3: the time is 1.5 s" in misnamed.stderr


@pytest.mark.parametrize("row", ["0,0,0,0,0", "0,3,4,0,", "0,nan,4,0,5", "0,3"])
def test_a_bad_value_is_listed_as_text_and_left_out(cli, tmp_path, monkeypatch, row):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "=1+1.csv").write_text(f"x1,y1,x2,y2,time\n0,0,4,3,5\n0,3,4,0,5\n{row}\n")
    flags = "build", "=1+1.csv", "--grid", "plane:2x2", "-o", "p.h5"
    assert "line 4" in cli(*flags).stderr
    assert cli(*flags, "--skip-bad").returncode == 0
    assert load("p.h5").grid.bounds.max(axis=(0, 2)).tolist() == [4, 3]
    assert (tmp_path / "p.skipped.csv").read_text().splitlines()[1].startswith('2,"./=1+1.csv, l')


@pytest.mark.parametrize("text", ["sx,sz,gx,gz,t\n0,1,4,4,5", "x1,y1,z1,x2,y2,z2,t\n0,7,1,4,7,4,5"])
def test_a_section(built, text):
    problem, matrix = built(text, "--grid", "plane:2x2")
    assert problem.grid.axes == ("x", "z")
    np.testing.assert_allclose(-100 * matrix, [[2.5, 0, 0, 2.5]])


@pytest.mark.parametrize("grid", ["equal-area:0.03", "latlon:1e-300", "box:999x999x999"])
def test_a_grid_beyond_reach_is_refused_before_it_is_made(build, grid):
    assert "Choose larger cells" in build(f"{HEADER},velocity\n0,0,10,10,4", "--grid", grid).stderr


@pytest.mark.parametrize(
    ("place", "grid", "message"),
    [
        ("parallel.memory", "latlon:0.5", "259,200 cells"),
        ("tracing.assembly.local_rays", "latlon:9", "rows"),
    ],
)
def test_cells_or_rows_beyond_the_memory_are_refused(build, monkeypatch, place, grid, message):
    monkeypatch.setattr(f"distinv.{place}.available_memory", lambda _: Room(9, "in this test"))
    done = build(f"{HEADER},velocity\n0,0,10,10,4", "--grid", grid)
    assert f"{message} would take about" in done.stderr


def test_python_takes_the_words_of_the_command(built, tmp_path):
    pandas = pytest.importorskip("pandas")
    flags = {word for option in command.params for word in option.opts if word.startswith("--")}
    words = set(inspect.signature(build_problem).parameters) - {"table", "watch", "comm"}
    assert {f"--{word.replace('_', '-')}" for word in words} == flags - {"--output", "--json"}
    rows = "0,0,9,70,4,50,A", "5,5,9,70,4.1,50,A", "0,0,40,9,3.9,50,", "0,0,9,9,3,5,B"
    text = "\n".join([f"{HEADER},c,period,sta", *rows])
    options = {"grid": "latlon:30", "columns": "velocity=c", "select": "period=50", "sigma": 0.5}
    options |= {"terms": "event,station", "anisotropy": "2psi", "refine": 2}
    expected = built(text, *(f"--{name}={value}" for name, value in options.items()))[0]
    frame = pandas.read_csv(tmp_path / "paths.csv")
    for table in (tmp_path / "paths.csv", frame, frame.to_records(), frame.to_dict("list")):
        problem = build_problem(table, **options)
        assert (problem.fingerprint, problem.attrs) == (expected.fingerprint, expected.attrs)
        assert problem.groups["station"].labels.tolist() == ["40,9", "A"]
