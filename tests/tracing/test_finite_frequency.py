import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import brentq

import distinv
from distinv.errors import InputError
from distinv.grids.grid import Grid
from distinv.grids.sphere import equal_area_grid, latlon_grid, layered_grid
from distinv.parallel.memory import Room
from distinv.tracing.body_waves import BodyWaves
from distinv.tracing.finite_frequency import body, rows
from distinv.tracing.finite_frequency import born as spreading
from distinv.tracing.finite_frequency.hessian_kernels import SECTION, cut_ray
from distinv.watch import Watch
from tests.ranks import summary_on
from tests.tracing import born

taup = pytest.importorskip("obspy.taup")
DEPTHS = [0, 200, 410, 660, 1000, 1400, 1800, 2200, 2600, 2891]
MANTLE = {"depths": DEPTHS, "earth_model": "prem"}
KERNELS = ["--kernel", "finite-frequency"]


@pytest.fixture(scope="module")
def earth(tmp_path_factory):
    return born.uniform_earth(tmp_path_factory.mktemp("earth"))


def northwards(cases):
    """Starts, ends and phases, from rows of phase, depth and distance. Some cross the pole."""
    phases, depths, distances = zip(*cases, strict=True)
    starts = [(-20, 177, depth) for depth in depths]
    ends = [(d - 20, 177) if d < 110 else (200 - d, -3) for d in distances]
    return starts, ends, phases


def differences(ours, theirs):
    return np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1)


def test_rows_match_kernels_that_are_integrated_independently(earth):
    found = born.errors(earth, 5, 200, power=18)
    assert len(found) == 7
    for name, (kernel, ray) in found.items():
        assert kernel < 0.06 < 0.3 < ray, name


def test_the_delay_of_a_small_anomaly_heals_as_borns_does(earth):
    ours, exact = np.transpose(list(born.healing(earth).values()))
    assert ours == pytest.approx(exact, abs=0.04)
    assert ours[0] > 1.3 * ours[1] > 1.3**2 * ours[2] > 0


def sections_in_prem(phase, distances):
    """For each distance the ray, its sections, and the middle one of those."""
    count = len(distances)
    ends = np.zeros((count, 3)), np.column_stack([np.zeros(count), distances])
    grid = layered_grid(equal_area_grid(90), [0, 2891])
    tracer = BodyWaves(grid, *ends, np.full(count, phase), "prem", Watch())
    shells, spacings = np.array([0, 2891, 5149.5, 6371]), np.array([[1e-3, 5]])
    for number, distance in enumerate(distances):
        rays, room = tracer.rays(np.array([number])), np.empty(20_000, SECTION)
        cut = room[: cut_ray(rays.steps, rays.parameters[0], shells, np.empty(0), spacings, room)]
        yield rays, cut, cut[np.abs(cut["angle"] - np.radians(distance / 2)).argmin()]


def hessian_in_prems_polynomials(p):
    """Of P, where it turns in the lower mantle (Dziewonski and Anderson 1981, table 1)."""
    tops = [6371, 6356, 6346.6, 6151, 5971, 5771, 5701, 5600]
    velocities = [[5.8], [6.8], [4.1875, 3.9382], [20.3926, -12.2569], [39.7027, -32.6166]]
    velocities += [[19.0957, -9.8672], [29.2766, -23.6027, 5.5242, -2.5514]]
    velocities += [[24.952, -40.4673, 51.4832, -26.6419]]
    velocities = [np.polynomial.Polynomial(own, [0, 6371], [0, 1]) for own in velocities]
    x, weights = np.polynomial.legendre.leggauss(60)

    def turning(p):
        return brentq(lambda r: r / velocities[-1](r) - p, 3630, 5600)

    def half_angle(p):
        top, bottom = np.array([tops, [*tops[1:], turning(p)]])[:, :, None]
        r = bottom + (top - bottom) * (x + 1) ** 2 / 4
        u = np.array([own / v(own) for own, v in zip(r, velocities, strict=True)])
        return np.sum(weights * (top - bottom) * (x + 1) / 2 * p / r / np.sqrt(u**2 - p**2))

    r, v = turning(p), velocities[-1]
    slope = (half_angle(p + 0.01) - half_angle(p - 0.01)) / 0.01
    return -slope * ((1 - r * v.deriv()(r) / v(r)) * p / r) ** 2


def test_hessians_are_those_of_a_smooth_earth_and_pass_its_kinks_smoothly():
    ratios = [
        middle["in_plane"] / hessian_in_prems_polynomials(rays.parameters[0])
        for rays, _, middle in sections_in_prem("P", np.arange(40, 88))
    ]
    assert np.mean(ratios) == pytest.approx(1, abs=0.01)
    assert ratios == pytest.approx(np.ones(48), abs=0.05)
    over_the_core = [one["in_plane"] for *_, one in sections_in_prem("P", np.arange(88, 97, 0.25))]
    assert np.abs(np.diff(np.log(over_the_core))).max() < np.log(1.2)


@pytest.mark.parametrize(("phase", "distance"), [("S", 60), ("SS", 120), ("ScS", 40), ("SKS", 100)])
def test_hessians_at_the_middle_of_a_ray_follow_from_taups_curves(phase, distance):
    [(rays, sections, middle)] = sections_in_prem(phase, [distance])
    model = taup.TauPyModel("prem")
    near, far = (model.get_travel_times(0, distance + d, [phase])[0].ray_param for d in (-3, 3))
    slope, p, radius = np.radians(6) / (far - near), (near + far) / 2, middle["radius"]
    # By symmetry each half has half the derivative; at a turning point, e·X₁ is -1 / b instead.
    if phase in ("SS", "ScS"):
        expected = 4 / (slope * (radius * middle["up"]) ** 2)
    else:
        exponent = rays.steps["exponent"][rays.steps["bottom"].argmax()]
        expected = -slope * (exponent * p / radius) ** 2
    # TauP's layers make the slope at one distance scatter by several per cent about this secant.
    assert middle["in_plane"] == pytest.approx(expected, rel=0.1)
    assert middle["across"] == pytest.approx(2 * p / np.tan(middle["angle"]) / radius**2, rel=0.02)
    caustics = np.count_nonzero(np.diff(np.sign(sections["in_plane"])))
    assert caustics == (2 if phase == "SS" else 0)


def test_sums_and_a_broad_models_delays_are_those_of_rays():
    cases = [("S", 20, 50), ("S", 600, 92), ("sS", 300, 70), ("SS", 30, 130), ("SSS", 500, 150)]
    cases += [("ScS", 100, 0), ("ScS", 10, 70), ("ScSScS", 400, 40), ("SKS", 50, 110)]
    cases += [("SKKS", 50, 130), ("P", 30, 60), ("PP", 30, 110), ("pP", 500, 60), ("ScP", 10, 40)]
    cases += [("PKIKP", 100, 170), ("S^660S", 10, 130), ("P220s", 10, 60)]
    starts, ends, phases = northwards(cases)
    problem, kernels, rays = born.both(starts, ends, "equal-area:6", 20, phase=phases, **MANTLE)
    assert not problem.auxiliary["as_ray"].any()
    assert (differences(kernels, rays) > 0.1).all()
    grid = problem.grid
    model = 2 + grid.directions @ [0.3, 0.5, 0.8] * np.cos(grid.centres[:, 2] / 1000)
    for field in problem.fields:
        ours, theirs = kernels[:, field.columns], rays[:, field.columns]
        assert ours.sum(axis=1) == pytest.approx(theirs.sum(axis=1), rel=1e-3)
        assert ours @ model == pytest.approx(theirs @ model, rel=0.02)


def test_a_short_period_gives_the_ray():
    starts, ends, phases = northwards([("S", 20, 50), ("SS", 30, 130), ("SKS", 50, 115)])
    _, kernels, rays = born.both(starts, ends, "equal-area:10", 0.01, phase=phases, **MANTLE)
    assert (differences(kernels, rays) < 0.1).all()
    ends, arcs = [(30, 100), (-50, 20)], ["minor", "major"]
    _, kernels, rays = born.both(
        [(3, 1)] * 2, ends, "latlon:10", 0.01, arc=arcs, reference_velocity=4
    )
    assert (differences(kernels, rays) < 0.04).all()


def test_differences_subtract_and_failures_keep_their_rays_rows(cli, tmp_path):
    cases = [("ScS", 10, 60), ("S", 10, 60), ("ScS-S", 10, 60), ("S", 10, 105), ("S", 10, 21)]
    cases += [("SS", 10, 177), ("ScS-S", 10, 21), ("S", 10, 60)]
    periods = [20] * 7 + [900]
    starts, ends, phases = northwards(cases)
    lines = [
        ",".join(map(str, (*a, *b, *c)))
        for a, b, *c in zip(starts, ends, phases, periods, strict=True)
    ]
    table = tmp_path / "paths.csv"
    table.write_text("lat1,lon1,depth,lat2,lon2,phase,period,delay\n" + ",1\n".join([*lines, ""]))
    flags = ["build", table, "--grid", "equal-area:10", "--layers", 8, "--earth-model", "prem"]
    assert cli(*flags, "-o", tmp_path / "rays.h5").returncode == 0
    done = cli(*flags, *KERNELS, "-o", tmp_path / "kernels.h5", "--json")
    remarks = json.loads(done.stdout)["remarks"]
    reasons = body.DIFFRACTED, body.IN_TRIPLICATION, spreading.NEAR_ANTIPODE, spreading.TOO_WIDE
    assert [remarks[why] for why in reasons] == [1, 2, 1, 1]
    problem, rays = (distinv.load(tmp_path / f"{name}.h5") for name in ("kernels", "rays"))
    assert problem.auxiliary["as_ray"].tolist() == [0, 0, 0, 1, 1, 1, 1, 1]
    kernels, rays = problem.to_sparse().toarray(), rays.to_sparse().toarray()
    np.testing.assert_allclose(kernels[2], kernels[0] - kernels[1], atol=1e-6)
    np.testing.assert_allclose(kernels[3:], rays[3:], rtol=1e-6)
    np.testing.assert_allclose(kernels.sum(axis=1), rays.sum(axis=1), rtol=1e-5)


def test_only_an_arrival_within_two_periods_spoils_a_kernel():
    first, second = taup.TauPyModel("prem").get_travel_times(10, 27, ["S"])[:2]
    periods = (second.time - first.time) / np.array([2.1, 1.9])
    starts, ends, phases = northwards([("S", 10, 27)] * 2)
    grid = layered_grid(equal_area_grid(30), [0, 2891])
    tracer = BodyWaves(grid, *map(np.array, (starts, ends, phases)), "prem", Watch())
    failures = body.BodyKernels(tracer, periods, False).failures(np.arange(2))
    assert failures[body.IN_TRIPLICATION].tolist() == [False, True]


def test_unequal_cells_hold_the_sums_of_their_parts():
    fine = layered_grid(latlon_grid(5), DEPTHS)
    # Each layer has its own sizes, which change at the equator too.
    layers = np.searchsorted(DEPTHS, fine.centres[:, 2])
    sizes = np.array([5, 10, 15])[(layers + (fine.centres[:, 0] > 0)) % 3, None]
    corners = np.floor(fine.centres[:, :2] / sizes) * sizes
    bounds = fine.bounds.copy()
    bounds[:, :2] = np.stack([corners, corners + sizes], axis=2)
    bounds, parents = np.unique(bounds, axis=0, return_inverse=True)
    paths = [(-20, 150, 100)] * 2, [(30, -160), (50, -90)]
    flags = {"phase": ["S", "SS"], "earth_model": "prem"}
    parts, whole = (
        born.both(*paths, grid, 20, **flags)[1] for grid in (fine, Grid("shell", bounds))
    )
    summed = np.array([np.bincount(parents.ravel(), row) for row in parts])
    assert (differences(whole, summed) < 0.03).all()


def test_surface_waves_on_both_arcs_and_in_several_bands():
    ends = [(30, 100), (30, 100), (30, 100), (-2, -178), (4, 2)]
    flags = {"arc": ["minor", "minor", "major", "minor", "minor"], "reference_velocity": 4}
    problem, kernels, rays = born.both(
        [(3, 1)] * 5, ends, "equal-area:4", [40, 150, 100, 100, 100], **flags
    )
    assert problem.auxiliary["as_ray"].tolist() == [0, 0, 0, 1, 1]
    counts = np.count_nonzero(kernels, axis=1)
    assert counts[1] > 1.5 * counts[0] > 4 * np.count_nonzero(rays[0])
    model = 2 + np.cos(3 * problem.grid.directions @ [0.6, 0, 0.8])
    assert kernels.sum(axis=1) == pytest.approx(rays.sum(axis=1), rel=0.01)
    assert kernels @ model == pytest.approx(rays @ model, rel=0.02)


def test_a_kernel_that_leaves_the_grid_is_scaled_with_a_warning():
    paths = [(1.1, 1)], [(1.1, 39)], "latlon:1"
    flags = {"region": (0, 40, 0, 10), "reference_velocity": 4}
    _, cut, rays = born.both(*paths, 50, **flags)
    assert cut.sum() < 0.9 * rays.sum()
    with pytest.warns(RuntimeWarning, match="100 % of the kernels reach outside"):
        _, scaled, _ = born.both(*paths, 50, **flags, keep_partial=False)
    assert scaled.sum() == pytest.approx(rays.sum(), rel=1e-6)


def test_the_wavelength_does_not_depend_on_the_unit_of_the_velocities():
    given = {"kernel": "finite-frequency", "period": 80}
    km, metres = (
        distinv.problem_from_paths([(3, 1)], [(30, 100)], "latlon:5", velocity=[speed], **given)
        for speed in (4, 4000)
    )
    np.testing.assert_allclose(km.to_sparse().toarray(), metres.to_sparse().toarray(), atol=1e-8)


def test_dropping_small_entries_keeps_the_sum_and_the_tolerance():
    random = np.random.default_rng(0)
    values = random.standard_normal(2000) * 10 ** random.uniform(-6, 0, 2000)
    kept, rest = spreading.thinned(values, values.sum())
    assert rest.sum() == pytest.approx(values.sum(), rel=1e-12)
    dropped = np.abs(values[~kept]).sum() / np.abs(values).sum()
    assert 0.9 * spreading.TOLERANCE < dropped <= spreading.TOLERANCE
    assert rest == pytest.approx(values[kept], rel=spreading.TOLERANCE)


@pytest.mark.parametrize(
    ("grid", "given", "message"),
    [
        ("latlon:10", {"velocity": [4]}, "Give --period"),
        ("latlon:10", {"delay": [1], "period": 50}, "--reference-velocity"),
        ("latlon:10", {"velocity": [4], "period": np.nan}, "period"),
        ("plane:2x2", {"velocity": [4], "period": 50}, "for the sphere and the mantle"),
    ],
)
def test_what_can_have_no_kernels_is_refused(grid, given, message):
    with pytest.raises(InputError, match=message):
        distinv.problem_from_paths([(3, 1)], [(30, 80)], grid, kernel="finite-frequency", **given)


@pytest.fixture
def surface_build(tmp_path):
    places = np.random.default_rng(0).uniform(-1, 1, (600, 4)) * [80, 180, 80, 180]
    header, table = "lat1 lon1 lat2 lon2 velocity", tmp_path / "paths.txt"
    np.savetxt(table, np.c_[places, np.full(600, 4)], header=header, comments="")
    return ["build", table, "--grid", "equal-area:15", *KERNELS, "--period", 100, "-o"]


def test_ranks_write_the_same_file_of_about_the_size_foretold(cli, surface_build, tmp_path):
    done = cli(*surface_build, tmp_path / "1.h5", "--json")
    alone, shared = json.loads(done.stdout), summary_on(2, *surface_build, tmp_path / "2.h5")
    assert done.stderr.index("will have about") < done.stderr.index("wrote")
    assert alone["remarks"] == shared["remarks"]
    assert alone["remarks"][spreading.TOO_SHORT] > 0
    for summary in alone, shared:
        assert summary["expected_nonzeros"] == pytest.approx(alone["nonzeros"], rel=0.1)
    assert (
        distinv.load(tmp_path / "1.h5").fingerprint == distinv.load(tmp_path / "2.h5").fingerprint
    )
    assert sorted(one.name for one in tmp_path.iterdir()) == ["1.h5", "2.h5", "paths.txt"]


def test_kernels_that_will_not_fit_are_refused(cli, surface_build, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=20_000))
    done = cli(*surface_build, tmp_path / "p.h5")
    assert done.returncode == 2
    assert "its disk has 0.02 MB free" in done.stderr
    assert [one.name for one in tmp_path.iterdir()] == ["paths.txt"]
    monkeypatch.setattr(rows, "available_memory", lambda _: Room(100, "free on the node"))
    with pytest.raises(InputError, match="Write them to a file"):
        born.both([(3, 1)], [(30, 80)], "latlon:10", 50, reference_velocity=4)
