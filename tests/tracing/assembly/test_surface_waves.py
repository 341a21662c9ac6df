"""Surface waves in depth layers, against the modes of changed Earth models."""

from dataclasses import replace

import numpy as np
import pytest

import distinv
from distinv.errors import InputError
from distinv.grids.sphere import latlon_grid
from distinv.modes.earth import radial_model
from distinv.modes.radial import DENSITY, VPH, VPV, VSH, VSV
from distinv.modes.solver import solve_mode
from distinv.watch import Watch
from tests.ranks import on_ranks
from tests.tracing.assembly.test_terms import columns, distances, moved

PREM = radial_model("prem")
DEPTHS = [24.4, 80, 220, 400, 670, 2891]  # PREM's own discontinuities, but for 80
KINDS = [
    (wave, n, period) for wave in ("rayleigh", "love") for n in (0, 2) for period in (40, 50, 90)
]
ENDS = np.array([[10, 20, 40, 100], [-30, 170, -10, -120], [60, -40, 0, 60], [10, 20, 0, 60.0]])


class Said(Watch):
    def __init__(self):
        super().__init__()
        self.warnings, self.notes = [], []

    def warn(self, message):
        self.warnings.append(message)

    def note(self, message):
        self.notes.append(message)


def table(ends=ENDS, kinds=KINDS, **more):
    """Path by path."""
    places = dict(zip(("lat1", "lon1", "lat2", "lon2"), ends.repeat(len(kinds), 0).T, strict=True))
    waves = zip(("wave", "mode", "period"), zip(*(kinds * len(ends)), strict=True), strict=True)
    return places | {name: np.array(values) for name, values in waves} | more


def lengths_of(rows):
    starts, ends = (np.column_stack([rows[f"lat{k}"], rows[f"lon{k}"]]) for k in "12")
    return 6371 * distances(starts, ends)


def velocities(model, rows, name="phase_velocity"):
    kinds = list(zip(rows["wave"], rows["mode"], rows["period"], strict=True))
    found = {kind: getattr(solve_mode(model, *kind), name) for kind in set(kinds)}
    return np.array([found[kind] for kind in kinds])


def changed(model, top, bottom, vs=0.0, xi=0.0, vp_scaling=0.55, density_scaling=0.0):
    """By these per cent, between two of its discontinuities."""
    rows = np.flatnonzero((model.depths >= top - 1e-6) & (model.depths <= bottom + 1e-6))[1:-1]
    values = model.table.copy()
    voigt = (2 * values[rows, VSV] ** 2 + values[rows, VSH] ** 2) * (1 + vs / 100) ** 2
    ratio = (values[rows, VSH] / values[rows, VSV]) ** 2 * (1 + xi / 100)
    values[rows, VSV] = np.sqrt(voigt / (2 + ratio))
    values[rows, VSH] = values[rows, VSV] * np.sqrt(ratio)
    for column, scaling in (VPV, vp_scaling), (VPH, vp_scaling), (DENSITY, density_scaling):
        values[rows, column] *= 1 + scaling * vs / 100
    return replace(model, table=values)


def build(tables, grid="latlon:30", **options):
    return distinv.build(tables, grid, **{"depths": DEPTHS, "sigma": 1} | options)


@pytest.mark.parametrize("column", ["dt", "time (ms)", "phase_velocity (m/s)", "slowness", "U"])
def test_each_measurement_of_a_changed_earth_is_the_matrix_times_the_change(column):
    scalings, rows = {"vp_scaling": 0.8, "density_scaling": 0.3}, table()
    rows["arc"] = np.where(rows["lat1"] == 60, "major", "minor")
    earth = changed(changed(PREM, 220, 400, vs=-0.2, **scalings), 400, 670, xi=0.4)
    lengths = abs(2 * np.pi * 6371 * (rows["arc"] == "major") - lengths_of(rows))
    c = velocities(earth, rows, "group_velocity" if column == "U" else "phase_velocity")
    measured = {
        "dt": lengths / c - lengths / velocities(PREM, rows),
        "time (ms)": 1000 * lengths / c,
        "phase_velocity (m/s)": 1000 * c,
        "slowness": 1 / c,
    }
    problem = build(rows | {column: measured.get(column, c)}, anisotropy="radial", **scalings)
    model = np.zeros((2, 5, 72))
    model[0, 2], model[1, 3] = -0.2, 0.4
    error = 0.01 * abs(problem.data).max()
    np.testing.assert_allclose(problem.to_sparse() @ model.ravel(), problem.data, atol=error)
    assert [(one.name, one.units) for one in problem.fields] == [("vs", "%"), ("xi", "%")]
    assert {name: problem.attrs[name] for name in scalings} == scalings


def test_errors_in_a_column_are_converted_with_the_velocities():
    rows = table(kinds=KINDS[:2])
    c = velocities(PREM, rows)
    problem = build(rows | {"velocity": 1000 * c, "sigma": 20 * c}, sigma=None)
    np.testing.assert_allclose(problem.sigma, 2)
    np.testing.assert_allclose(problem.data, 0, atol=1e-9)


@pytest.mark.parametrize("kernel", ["ray", "finite-frequency"])
def test_a_row_is_that_of_its_periods_map_times_a_depth_kernel(kernel):
    rows = table(kinds=[("L", 0, 40), ("R", 0, 150)], delay=1.0)
    deep = build(rows, "latlon:10", kernel=kernel).to_sparse().toarray().reshape(8, 5, -1)
    for first, c in enumerate(velocities(PREM, rows)[:2]):
        own = {name: values[first::2] for name, values in rows.items() if name != "delay"}
        flat = distinv.build(own | {"delay": 1.0}, "latlon:10", reference_velocity=c, kernel=kernel)
        flat = flat.to_sparse().toarray()
        shares = deep[first].sum(axis=1) / flat[0].sum()
        np.testing.assert_allclose(deep[first::2], shares[:, None] * flat[:, None], atol=1e-6)
        assert 0.7 < shares.sum() < 1.5


def test_planted_vs_and_xi_come_back_at_their_depths():
    random = np.random.default_rng(0)
    ends = random.uniform([-70, -180] * 2, [70, 180] * 2, (40, 4))
    kinds = [(wave, n, t) for wave in "RL" for n in (0, 1, 2) for t in (35, 60, 100, 150)]
    rows = table(ends, kinds)
    earths = changed(PREM, 400, 670, vs=-1), changed(PREM, 220, 400, xi=2)
    grid = latlon_grid(90, [-180, 180, 0, 90])  # each path's share in the north
    north = distinv.problem_from_paths(
        ends[:, :2], ends[:, 2:], "latlon:90", velocity=4, sigma=1
    ).to_sparse()[:, : len(grid)]
    north = north.sum(axis=1).repeat(len(kinds))
    slowness = north / velocities(earths[0], rows) + (1 - north) / velocities(earths[1], rows)
    problem = build(rows | {"slowness": slowness}, "latlon:90", anisotropy="radial", sigma=0.01)
    fit = np.linalg.lstsq(problem.to_sparse().toarray(), problem.data)[0].reshape(2, 5, 2, 4)
    expected = np.zeros(fit.shape)
    expected[0, 3, 0], expected[1, 2, 1] = -1, 2
    np.testing.assert_allclose(fit, expected, atol=0.15)


def test_short_periods_between_stations_give_the_crust_that_made_them(tmp_path):
    """Each cell's own modes give the times, which are summed along straight lines in steps."""
    tops, speeds = np.array([0, 4, 12, 24, 36]), np.array([2.8, 3.3, 3.6, 3.9, 4.5])

    def earth(name, percent):
        vs, vp = speeds * (1 + percent / 100), 1.75 * speeds * (1 + percent / 100)
        layers = zip(tops, [*tops[1:], 300], vp, vs, 0.77 + 0.56 * speeds, strict=True)
        lines = [f"{z} {p} {s} {rho}" for *both, p, s, rho in layers for z in both]
        (tmp_path / name).write_text("\n".join(lines))
        return str(tmp_path / name)

    random = np.random.default_rng(1)
    truth = np.zeros((5, 3, 3))
    truth[1], truth[2, 1:] = 2 * (-1) ** np.indices((3, 3)).sum(axis=0), -2
    stations = random.uniform([-1.5, 10], [1.5, 13], (24, 2))
    first, second = np.triu_indices(24, 1)
    kinds = [(wave, 0, period) for wave in "RL" for period in (3, 5, 8, 12, 18, 25)]
    rows = table(np.hstack([stations[first], stations[second]]), kinds)
    columns_ = [radial_model(earth(f"{k}.nd", one)) for k, one in enumerate(truth.reshape(5, 9).T)]
    slowness = np.array([1 / velocities(one, table(ENDS[:1], kinds)) for one in columns_])
    steps = stations[first] + np.linspace(0, 1, 2001)[1::2, None, None] * (
        stations[second] - stations[first]
    )
    cells = (1.5 - steps[..., 0]).astype(int) * 3 + (steps[..., 1] - 10).astype(int)
    rows["velocity"] = 1 / slowness[cells].mean(axis=0).ravel() + random.normal(0, 1e-3, 276 * 12)
    said = Said()
    local = {"depths": [*tops, 300], "region": [10, 13, -1.5, 1.5], "sigma": 0.03, "watch": said}
    problem = build(rows, "latlon:1", earth_model=earth("mean.nd", 0), vp_scaling=1, **local)
    assert said.warnings == []
    assert "event" not in problem.groups
    np.testing.assert_allclose(distinv.solve(problem, 1.0).model, truth.ravel(), atol=0.25)
    build(
        rows | {"velocity": 1.06 * rows["velocity"]},
        "latlon:1",
        earth_model=earth("mean.nd", 0),
        **local,
    )
    assert "too far from that of" in said.warnings[0]
    assert "faster" in said.warnings[0]


def joint_tables():
    """By period, between stations, and body waves whose stations have fewer digits."""
    waves = table(ENDS + 0.0012, delay=np.arange(48.0) / 10)
    order = np.argsort(waves["period"], kind="stable")
    pairs = table(ENDS[:2] + 0.0012, KINDS[:2])
    pairs |= {"lat1": 0.0012, "lon1": 60.0012, "velocity": 3.95, "station1": "A"}
    body = dict(zip(("lat1", "lon1", "lat2", "lon2"), ENDS[[0, 2, 3]].T, strict=True))
    body |= {"depth": 30, "phase": ["S", "SS", "P"], "delay": [1.0, 2, 3]}
    return [{name: values[order] for name, values in waves.items()}, body, pairs]


def joint(**options):
    return build(
        joint_tables(), depths=[0, *DEPTHS], anisotropy="radial", sigma=[3, 2, 1], **options
    )


def test_tables_join_with_shared_events_and_stations():
    problem, (waves, body, _) = joint(), joint_tables()
    assert [one.name for one in problem.fields] == ["vs", "vp", "xi"]
    sizes = {name: len(one) for name, one in problem.groups.items()}
    expected = {"event": 3, "station": 3, "phase": 3, "period": 3, "wave": 2, "mode": 2, "path": 6}
    assert sizes == expected | {"data_set": 3}
    number, row = problem.auxiliary["table"], problem.auxiliary["table_row"].astype(int)
    np.testing.assert_array_equal(problem.sigma, 4 - number)
    np.testing.assert_array_equal(problem.data[number == 1], waves["delay"][row[number == 1]])
    assert np.count_nonzero(np.diff(problem.groups["path"].index[:, 0])) == 6
    assert (problem.groups["path"].index[number == 2] == -1).all()
    alone = build(body, depths=[0, *DEPTHS], anisotropy="radial", earth_model="prem")
    assert (problem.to_sparse()[number == 2] != alone.to_sparse()).nnz == 0
    assert joint(select=["period<45", "phase!=P"]).shape[0] == 16 + 2 + 2
    with pytest.raises(InputError, match="no table has a column snr"):
        joint(select="snr>1")


def test_three_ranks_build_what_one_does_and_joining_keeps_the_factors(tmp_path):
    source = f"""
        import distinv
        from tests.tracing.assembly.test_surface_waves import joint
        distinv.save(joint(terms="event,station,hypocentre"), {str(tmp_path / "p.h5")!r})
        result = joint(kernel="finite-frequency", period=20).fingerprint
    """
    assert on_ranks(3, source)[0] == joint(kernel="finite-frequency", period=20).fingerprint
    problem = joint(terms="event,station,hypocentre")
    assert distinv.load(tmp_path / "p.h5").fingerprint == problem.fingerprint
    both = distinv.join(
        [build(joint_tables()[1], depths=[0, *DEPTHS], earth_model="prem"), problem]
    )
    for name in "vs", "xi", "station_surface":
        np.testing.assert_array_equal(columns(both, name)[3:], columns(problem, name))
    assert not both.matrix.has_rows


def test_terms_hold_errors_in_time_in_phase_and_in_place_and_keep_branches_apart():
    rows = table(kinds=[(wave, 0, period) for wave in "RL" for period in (40, 45, 50, 60, 90)])
    c, of_station = velocities(PREM, rows), rows["lon2"] / 100
    problem = build(rows | {"delay": 0.0}, terms="event,station,hypocentre,mode")
    stations = columns(problem, "station")
    assert stations.shape[1] == 3 * 2 * 3  # at 40, 60 and 90 s
    for delays in of_station, of_station * rows["period"], of_station * (rows["wave"] == "L"):
        np.testing.assert_allclose(
            stations @ np.linalg.lstsq(stations, delays)[0], delays, atol=1e-9
        )
    north = moved(np.column_stack([rows["lat1"], rows["lon1"]]), np.array([1, 0]))
    later = (lengths_of(rows | {"lat1": north[:, 0]}) - lengths_of(rows)) / c
    np.testing.assert_allclose(columns(problem, "hypocentre_north").sum(axis=1), later, atol=1e-4)
    assert (columns(problem, "mode_term") == 1).all()
    relative = build(rows | {"delay": rows["period"] * rows["lat1"] / 100}, relative=True)
    np.testing.assert_allclose(relative.data, 0, atol=1e-12)


def test_the_crust_is_taken_off_by_the_modes_of_its_columns(tmp_path):
    """An ocean west of Greenwich and a plateau east of it, on an Earth with the ocean's column."""
    layers = {
        "bnds": ("0 -4 -4 -4 -4 -4 -4 -4 -11", "0 0 0 0 0 0 0 0 -50"),
        "vp": ("1.5 0 0 0 0 0 0 6.5 8",) * 2,
        "vs": ("0 0 0 0 0 0 0 3.7 4.5",) * 2,
        "rho": ("1.02 0 0 0 0 0 0 2.9 3.3",) * 2,
    }
    for name, both in layers.items():
        (tmp_path / f"crust1.{name}").write_text("\n".join(np.tile(np.repeat(both, 180), 180)))
    ocean = "0 1.5 0 1.02\n4 1.5 0 1.02\n4 6.5 3.7 2.9\n11 6.5 3.7 2.9\n11"
    for name, top in ("west.nd", ocean), ("east.nd", "0 6.5 3.7 2.9\n50 6.5 3.7 2.9\n50"):
        (tmp_path / name).write_text(f"{top} 8 4.5 3.3\n2000 8 4.5 3.3")
    west, east = (radial_model(tmp_path / name) for name in ("west.nd", "east.nd"))
    rows = table(np.array([[0.3, -20, 0.3, 10], [5, 1, 9, 6]]), [("R", 0, 40), ("L", 0, 30)])
    on_land = lengths_of(rows) * [1 / 3, 1 / 3, 1, 1]
    rows["delay"] = on_land * (1 / velocities(east, rows) - 1 / velocities(west, rows))
    said, local = Said(), {"earth_model": str(tmp_path / "west.nd"), "crust": tmp_path}
    problem = build(rows, correct="surface-crust", **local, watch=said)
    np.testing.assert_allclose(problem.auxiliary["crust_correction"], rows["delay"], rtol=0.01)
    assert abs(problem.data).max() < 0.01 * rows["delay"].max()
    assert f"surface waves' delays from {rows['delay'].std():.3g} to 0.0" in " ".join(said.notes)


def test_arrays_give_what_a_table_does():
    rows = table(delay=1.0)
    starts, ends = np.hsplit(ENDS.repeat(len(KINDS), 0), 2)
    waves = {name: rows[name] for name in ("wave", "mode", "period", "delay")}
    problem = distinv.problem_from_paths(starts, ends, "latlon:30", depths=DEPTHS, sigma=1, **waves)
    assert problem.fingerprint == build(rows).fingerprint


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"wave": "P"}, {}, "row 0 .*wave is 'P'"),
        ({"mode": 0.5}, {}, "mode is 0.5"),
        ({"mode": 60, "period": 300}, {}, "row 0 .*mode 60 at 300 s"),
        ({"period": None}, {}, "no column named period"),
        ({"wave": None}, {}, "one named wave, or --wave"),
        ({}, {"wave": "love"}, "Leave out --wave"),
        ({"delay": None, "time": 3.0}, {}, "Check the name and the unit"),
        ({}, {"refine": 1}, "the same in all"),
        ({}, {"correct": "ellipticity"}, "only the correction crust"),
        ({}, {"correct": "crust"}, "Give its folder"),
        ({}, {"terms": "phase"}, "no such grouping"),
        ({}, {"anisotropy": "2psi"}, "--anisotropy radial"),
        ({}, {"anisotropy": "radial", "depths": None}, "Give --depths"),
    ],
)
def test_refusals(change, options, message):
    rows = table(kinds=KINDS[:1], delay=1.0) | change
    with pytest.raises(InputError, match=message):
        build({name: values for name, values in rows.items() if values is not None}, **options)


def test_rows_that_cannot_be_used_are_listed_and_shallow_layers_warned_of(cli, tmp_path):
    lines = ["evla,evlo,stla,stlo,wave,period,dt", "0,0,0,40,R,90,1", "0,0,0,0,R,90,1"]
    (tmp_path / "a.csv").write_text("\n".join([*lines, "0,0,9,50,L,9000,2", "0,0,9,50,L,50,2"]))
    (tmp_path / "b.csv").write_text("\n".join([lines[0], "0,0,0,40,X,50,1", "0,0,0,40,L,50,3"]))
    flags = "--grid", "latlon:30", "--depths", "0,100", "--skip-bad", "-o", tmp_path / "p.h5"
    done = cli("build", tmp_path / "a.csv", tmp_path / "b.csv", *flags)
    assert "of its sensitivity below 100 km" in done.stderr
    assert distinv.load(tmp_path / "p.h5").data.tolist() == [1, 3, 2]
    listed = (tmp_path / "p.skipped.csv").read_text()
    assert all(one in listed for one in ("a.csv, line 3", "a.csv, line 4", "b.csv, line 2"))
