import json
import zipfile

import numpy as np
import pytest
from scipy import sparse

import distinv
from distinv.errors import InputError
from distinv.io.checkpoints.checkpoint import Checkpoint
from distinv.io.checkpoints.fingerprint import describe_run
from distinv.objective.robust import Huber
from tests.ranks import on_ranks
from tests.support import random_system


@pytest.fixture(scope="module")
def problem():
    return distinv.Problem(*random_system())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


def test_states_come_back_as_they_were_when_saved(problem, path):
    state = {"z": np.arange(6.0).reshape(2, 3).T, "none": np.empty((0, 3)), "n": 3, "ok": True}
    with Checkpoint(path, problem, {}) as watch:
        watch.save("a/b.c", state)
        state["z"][0] = -1
        assert not path.exists()  # a short run writes nothing
        held = watch.load("a/b.c")
    with Checkpoint(path, problem, {}) as watch:
        assert watch.saved_names() == ["a/b.c"]
        assert watch.load("other") is None
        for found in held, watch.load("a/b.c"):
            assert found["z"].tolist() == [[0, 3], [1, 4], [2, 5]]
            assert (found["none"].shape, found["n"], found["ok"]) == ((0, 3), 3, True)
        watch.discard()
    assert not list(path.parent.iterdir())


def test_held_states_reach_the_disk_while_the_run_only_polls(problem, path, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("distinv.io.checkpoints.checkpoint.time.monotonic", lambda: now[0])
    watch = Checkpoint(path, problem, {}, interval=600)
    watch.save("block", {"x": 1})
    now[0] = 6.0
    assert not watch.wants_stop()
    assert path.exists()
    assert not watch.wants_save()
    now[0] = 601.0
    assert [watch.wants_save(), watch.wants_save()] == [True, False]


def test_a_slow_disk_stretches_the_interval(problem, path, monkeypatch):
    now = [0.0]
    for clock in "monotonic", "perf_counter":
        monkeypatch.setattr(f"distinv.io.checkpoints.checkpoint.time.{clock}", lambda: now[0])

    def slow_write(*_):
        now[0] += 2

    monkeypatch.setattr("distinv.io.checkpoints.checkpoint.CheckpointFolder.write", slow_write)
    watch = Checkpoint(path, problem, {})
    while now[0] < 1000:
        now[0] += 1
        if watch.wants_save():
            watch.save("state", {"x": 1})
    assert 0.01 < watch.write_seconds / now[0] < 0.03


def test_any_damage_falls_back_to_the_last_whole_state(problem, path):
    watch = Checkpoint(path, problem, {}, interval=0)
    for step in 1, 2:
        watch.save("state", {"z": np.full(8, float(step)), "step": step})
    latest = path / "state.state.npz"
    whole = latest.read_bytes()
    cut = [whole[:length] for length in range(0, len(whole), 37)]
    flipped = [whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :] for at in range(len(whole))]
    warnings, fallbacks = [], 0
    watch.warn = warnings.append
    for damaged in cut + flipped:
        latest.write_bytes(damaged)
        state = watch.load("state")
        assert state["z"].tolist() == [state["step"]] * 8  # some bytes, such as dates, mean nothing
        assert latest.exists() == (state["step"] == 2)
        fallbacks += state["step"] == 1
    assert len(warnings) == fallbacks > len(whole) / 2


def test_a_checkpoint_of_another_run_or_a_newer_version_is_refused_and_kept(problem, path):
    with Checkpoint(path, problem, {"lam": 1}) as watch:
        watch.save("state", {"x": 1})
    matrix, data, sigma = random_system()
    data[7] += 1e-9
    with pytest.raises(InputError, match="other data"):
        Checkpoint(path, distinv.Problem(matrix, data, sigma), {"lam": 1}).__enter__()
    with pytest.raises(InputError, match=r"lam was 1 and is now 2; tol was not given"):
        Checkpoint(path, problem, {"lam": 2, "tol": 0.1}).__enter__()
    with Checkpoint(path, problem, {"lam": 1.0, "tol": None}) as watch:
        assert watch.load("state") == {"x": 1}
    with zipfile.ZipFile(path / "state.state.npz", "w") as archive:
        archive.writestr(
            "header.json", json.dumps({"distinv_format": "checkpoint", "format_version": 9})
        )
    with pytest.raises(InputError, match="Upgrade"):
        Checkpoint(path, problem, {"lam": 1}).__enter__()


def test_settings_that_differ_get_different_fingerprints(problem):
    long = np.linspace(0, 1, 5000)
    nudged = long + 1e-12 * (np.arange(5000) == 2500)
    values = [
        *(long, nudged, long.reshape(50, 100), list(long), list(nudged), (1, 2), [1, 2]),
        *(sparse.eye_array(3), 2 * sparse.eye_array(3), sparse.eye_array(3, 4)),
        *(slice(0, None, 2), slice(1, None, 2), Huber(1.0), Huber(2.0), True, False, 0.1, "huber"),
    ]
    spelled = [describe_run(problem, {"x": value})["settings"]["x"] for value in values]
    assert len(set(spelled)) == len(values)
    assert max(map(len, spelled)) < 80
    with pytest.raises(InputError, match="cannot be compared"):
        describe_run(problem, {"callback": print})


def test_discarding_spares_files_that_are_not_ours(problem, path):
    path.mkdir()
    (path / "notes.txt").write_text("mine")
    with Checkpoint(path, problem, {}, interval=0) as watch:
        watch.save("state", {"x": 1})
        watch.discard()
    assert [file.name for file in path.iterdir()] == ["notes.txt"]


def test_a_script_stopped_on_two_ranks_carries_on_with_one(problem, path):
    settings = {"lam": 0.5, "misfit": 1, "tol": 1e-7}
    stopped = on_ranks(
        2,
        f"""
        import distinv
        from distinv.io.checkpoints.checkpoint import Checkpoint
        from tests.support import random_system

        class Impatient(distinv.Watch):
            done = 0
            def progress(self, task, done, total=None, **figures):
                self.done = done
            def wants_stop(self):
                return self.done >= 5

        problem = distinv.Problem(*random_system())
        with Checkpoint({str(path)!r}, problem, {settings}, watch=Impatient()) as watch:
            result = distinv.solve(problem, **{settings}, watch=watch)
        """,
    )[0]
    with Checkpoint(path, problem, settings) as watch:
        resumed = distinv.solve(problem, **settings, watch=watch)
    assert not stopped.converged
    assert resumed.objective == pytest.approx(distinv.solve(problem, **settings).objective, 1e-6)
    assert resumed.history.objective[:5].tolist() == stopped.history.objective[:5].tolist()


def test_the_command_refuses_another_runs_checkpoint_until_told_to_start_fresh(
    cli, problem, tmp_path, monkeypatch
):
    distinv.save(problem, tmp_path / "p.h5")
    line = ["solve", tmp_path / "p.h5", "-o", tmp_path / "r.nc", "--lambda"]
    assert cli(*line, 1, "--time-limit", 1e-9).returncode == 75
    refused = cli(*line, 2)
    assert refused.returncode == 2
    assert "lam was 1 and is now 2" in refused.stderr
    assert "--fresh" in refused.stderr
    assert cli(*line, 2, "--fresh", "--time-limit", 1e-9).returncode == 75
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert json.loads(cli(*line, 2, "--fresh", "--json").stdout)["resumed"]
    assert sorted(file.name for file in tmp_path.iterdir()) == ["p.h5", "r.nc"]
