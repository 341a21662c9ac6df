"""Fields match by what they are of, and data keep what kind they are."""

import numpy as np
import pytest

import distinv
from distinv import InputError
from tests.ranks import on_ranks
from tests.support import ROOT

COUNT = 240


def body_waves(phases, rows=slice(None), **more):
    random = np.random.default_rng(0)
    events = np.c_[random.uniform(-20, 20, 30), random.uniform(-30, 0, 30), np.full(30, 50.0)]
    stations = np.c_[random.uniform(-20, 20, 40), random.uniform(35, 55, 40)]
    event, station = (random.integers(count, size=COUNT)[rows] for count in (30, 40))
    given = {"event": event, "station": station, "delay": random.normal(size=COUNT)[rows]}
    given |= {"phase": np.resize(phases, COUNT)[rows], "layers": 2, "sigma": 1, **more}
    return distinv.problem_from_paths(events[event], stations[station], "latlon:45", **given)


def by_field(problem):
    """Each field's columns, in the order of any labels."""
    matrix = problem.to_sparse().toarray()
    return {
        one.name: matrix[:, one.columns][:, ... if one.labels is None else np.argsort(one.labels)]
        for one in problem.fields
    }


def joined_waves():
    halves = slice(COUNT // 2), slice(COUNT // 2, None)
    return distinv.join(
        [body_waves(k, rows, terms="event,station") for k, rows in zip("PS", halves, strict=True)]
    )


def test_a_p_problem_and_an_s_problem_join_into_what_one_table_gives():
    whole = body_waves(np.repeat(["P", "S"], COUNT // 2), terms="event,station")
    joined = joined_waves()
    assert [one.name for one in joined.fields] == ["vp", "event", "station_p", "vs", "station"]
    for name, columns in by_field(whole).items():
        used = columns.any(axis=0) if name.startswith("station") else ...
        np.testing.assert_allclose(by_field(joined)[name], columns[:, used], atol=1e-12)
    np.testing.assert_array_equal(joined.data, whole.data)
    assert joined.groups["phase"].sizes.tolist() == [COUNT // 2] * 2
    source = """
        from tests.test_quantities import joined_waves
        result = joined_waves().fingerprint
    """
    assert on_ranks(3, source) == [joined.fingerprint] * 3


def test_import_joins_as_python_does_and_knows_the_waves_of_older_files(cli, tmp_path):
    files = [ROOT / f"tests/fixtures/version-2/{name}.h5" for name in ("p", "s-and-p")]
    assert cli("import", *files, "-o", tmp_path / "both.h5").returncode == 0
    both = distinv.load(tmp_path / "both.h5")
    assert [one.name for one in both.fields] == ["vp", "station_p", "vs", "station"]
    assert both.fingerprint == distinv.join(files).fingerprint


@pytest.fixture(scope="module")
def fits():
    problems = {phases: body_waves([*phases]) for phases in ("P", "S", "PS")}
    priors = {"P": None, "S": None, "PS": {"vp": 3}}
    return problems, {
        k: distinv.solve(one, 0.1, prior_std=priors[k]) for k, one in problems.items()
    }


def test_each_wave_takes_its_own_model(fits):
    problems, found = fits
    np.testing.assert_allclose(
        distinv.compare(found["P"], found["PS"]).other, found["PS"].models["vp"]
    )
    pulled = distinv.solve(problems["P"], 1e12, prior=found["PS"]).model
    np.testing.assert_allclose(pulled, found["PS"].models["vp"], atol=1e-6)
    planted = distinv.synth(problems["PS"], model=found["P"], noise=0).models
    np.testing.assert_allclose(planted["vp"], found["P"].model)
    assert not planted["vs"].any()


def test_another_quantity_is_refused_unless_it_is_named(fits, tmp_path):
    problems, found = fits
    distinv.save(found["S"], path := tmp_path / "s.nc")
    for use in (
        lambda: distinv.compare(found["P"], path),
        lambda: distinv.solve(problems["P"], 1, prior=found["S"]),
        lambda: distinv.synth(problems["P"], model=path),
    ):
        with pytest.raises(InputError, match="holds vs, where vp is needed"):
            use()
    np.testing.assert_allclose(distinv.compare(found["P"], f"{path}:model").other, found["S"].model)


def test_phases_and_periods_describe_the_data_and_are_no_clusters(tmp_path):
    distinv.save(body_waves(["S", "ScS"], period=np.resize([10, 20, 40], COUNT)), tmp_path / "p.h5")
    problem = distinv.load(tmp_path / "p.h5")
    assert problem.groups["period"].labels.tolist() == ["10", "20", "40"]
    groups = {name: problem.groups[name] for name in ("event", "station")}
    bare = distinv.Problem(problem.to_sparse(), problem.data, 1, grid=problem.grid, groups=groups)

    def bars(one, **more):
        return distinv.sola(one, 2, radius=0, errors="clustered", **more).model_std_clustered

    with pytest.warns(RuntimeWarning, match="too few groups"):
        np.testing.assert_allclose(bars(problem), bars(bare))
        assert not np.allclose(bars(problem, cluster_by="event,station,phase"), bars(bare))
