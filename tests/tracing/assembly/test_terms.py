import numpy as np
import pytest
from scipy.linalg import lstsq

from distinv.building.from_paths import problem_from_paths
from distinv.errors import InputError
from tests.ranks import on_ranks

EVENTS = np.array([[10.0, 20], [-30, 170], [60, -40]])
STATIONS = np.array([[0.0, 60], [40, 100], [-10, -150], [70, 30]])
OF_EVENT, OF_STATION = np.indices((3, 4)).reshape(2, -1)
NAMES = {"event": OF_EVENT, "station": OF_STATION}


def columns(problem, *names):
    matrix, fields = problem.to_sparse().toarray(), {one.name: one for one in problem.fields}
    return np.hstack([matrix[:, fields[name].columns] for name in names])


def moved(places, shifts):
    """By km north and east, and perhaps down."""
    scales = np.ones(places.shape)
    scales[:, :2] = np.degrees(1 / 6371)
    scales[:, 1] /= np.cos(np.radians(places[:, 0]))
    return places + shifts * scales


def distances(starts, ends):
    (a, b), (c, d) = np.radians(starts[:, :2].T), np.radians(ends.T)
    return np.arccos(np.sin(a) * np.sin(c) + np.cos(a) * np.cos(c) * np.cos(b - d))


@pytest.mark.parametrize("kind", ["velocity", "time"])
def test_the_terms_of_surface_waves_predict_late_clocks_and_moved_sources(kind):
    rng = np.random.default_rng(0)
    origins, statics, shifts = rng.normal(size=3), rng.normal(size=4), rng.normal(size=(3, 2))
    starts, ends, major = EVENTS[OF_EVENT], STATIONS[OF_STATION], OF_STATION == 1

    def lengths(sources):
        return 6371 * abs(2 * np.pi * major - distances(sources, ends))

    times = lengths(moved(EVENTS, shifts)[OF_EVENT]) / 4 + origins[OF_EVENT] + statics[OF_STATION]
    measured = {"velocity": 1000 * lengths(starts) / times, "reference_velocity": 4000}
    if kind == "time":
        measured = {"time": 1000 * times, "units": "ms", "reference_velocity": 4}
    problem = problem_from_paths(
        starts,
        ends,
        "latlon:90",
        arc=np.where(major, "major", "minor"),
        terms="station,event,hypocenter",
        **measured,
        **NAMES,
    )
    matrix = columns(problem, "event", "station", "hypocentre_north", "hypocentre_east")
    predicted = matrix @ np.concatenate([origins, statics, *shifts.T])
    np.testing.assert_allclose(predicted, problem.data, atol=1e-3 * abs(problem.data).max())
    assert [(one.units, one.family) for one in problem.fields[2:4]] == [
        ("s", "station"),
        ("km", "hypocentre"),
    ]


def test_a_source_in_a_box_moves_along_its_axes():
    starts, ends = np.array([[0.0, 0]] * 2), np.array([[3.0, 4], [4, -3]])
    times = np.linalg.norm(ends - [1e-3, 2e-3], axis=1) / 2
    problem = problem_from_paths(
        starts, ends, "plane:1x1", time=times, reference_velocity=2, terms=["hypocentre"]
    )
    matrix = columns(problem, "hypocentre_x", "hypocentre_y")
    np.testing.assert_allclose(np.linalg.solve(matrix, problem.data), [1e-3, 2e-3], rtol=1e-2)
    with pytest.raises(InputError, match="Give --reference-velocity"):
        problem_from_paths(starts, ends, "plane:1x1", delay=times, terms="hypocentre")


def test_p_and_s_have_their_own_fields_and_station_terms():
    model = pytest.importorskip("obspy.taup").TauPyModel("ak135")
    phases, source, shift = ["P", "S", "ScS-S", "S-P"], np.array([[10.0, 20, 100]]), [1, -2, 1.5]
    starts, ends = source.repeat(4, axis=0), np.array([[30.0, 70]] * 4)
    problem = problem_from_paths(
        starts,
        ends,
        "equal-area:60",
        layers=2,
        phase=phases,
        delay=0,
        terms="event,station,hypocentre",
    )

    def times(at):
        arc = np.degrees(distances(at, ends[:1]))[0]
        p, s, scs = (model.get_travel_times(at[0, 2], arc, [n])[0].time for n in ("P", "S", "ScS"))
        return np.array([[s, 0, 0], [0, p, 0], [scs - s, 0, 0], [s, -p, 0]])[[1, 0, 2, 3], :2]

    sums = [-100 * columns(problem, name).sum(axis=1) for name in ("vs", "vp")]
    np.testing.assert_allclose(np.transpose(sums), times(source), atol=0.02)
    assert columns(problem, "event", "station", "station_p").tolist() == [
        [1, 0, 1],
        [1, 1, 0],
        [0, 0, 0],
        [0, 1, -1],
    ]
    matrix = columns(problem, *(f"hypocentre_{way}" for way in ("north", "east", "down")))
    change = (times(moved(source, shift)) - times(source)).sum(axis=1)
    np.testing.assert_allclose(matrix @ shift, change, atol=3e-3)
    assert (problem.fields[1].reference_velocity > 1.7 * problem.fields[0].reference_velocity).all()


def test_relative_delays_give_the_model_of_a_matrix_with_the_means_taken_out():
    rng = np.random.default_rng(1)
    event = np.arange(8).repeat(12)
    starts = np.column_stack([rng.uniform(-2, 6, 8), np.full(8, 9)])[event]
    ends = np.column_stack([np.tile(np.linspace(0.1, 3.9, 12), 8), np.zeros(96)])
    delays, sigma = rng.normal(size=96) + 50 * rng.normal(size=8)[event], rng.uniform(0.5, 2, 96)
    problem = problem_from_paths(
        starts, ends, "plane:4x3", region=[0, 4, 0, 3], delay=delays, sigma=sigma, relative=True
    )
    rays = columns(problem, "slowness")
    assert problem.to_sparse().nnz == np.count_nonzero(rays) + 96

    def fit(matrix, data, damping):
        stacked = np.vstack([matrix / sigma[:, None], np.diag(damping)])
        return lstsq(stacked, np.append(data / sigma, 0 * damping))[0][:12]

    weights = (event[:, None] == event) / sigma**2
    demean = np.eye(96) - weights / weights.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(problem.data, demean @ delays, atol=1e-10)
    damping = np.append(np.ones(12), np.full(8, 1 / problem.fields[1].prior_std))
    expected = fit(demean @ rays, demean @ delays, np.ones(12))
    found = fit(problem.to_sparse().toarray(), problem.data, damping)
    np.testing.assert_allclose(found, expected, atol=3e-3 * abs(expected).max())


def test_every_field_is_the_same_on_three_ranks():
    source = f"""
        import numpy as np
        from distinv.building.from_paths import problem_from_paths
        starts = np.array({EVENTS[OF_EVENT].tolist()})
        ends = np.array({STATIONS[OF_STATION].tolist()})
        ends[4:8] = starts[4:8]  # the middle rank is left with no rows
        problem = problem_from_paths(
            starts, ends, "latlon:90", delay=np.arange(12.0), reference_velocity=4, skip_bad=True,
            terms="station,hypocentre", relative=True, anisotropy="2psi,4psi", refine=2,
        )
        result = [problem.fingerprint, problem.groups["event"].digest, len(problem.fields)]
    """
    with pytest.warns(RuntimeWarning, match="left out 4"):
        (alone,) = on_ranks(1, source)
    assert alone[2] == 9
    assert on_ranks(3, source) == [alone] * 3
