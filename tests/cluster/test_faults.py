"""Real faults. Each job ends promptly, leaves nothing torn, and resumes to the same answer."""

import os
import runpy
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from distinv.io.checkpoints.folder import checkpoint_of
from distinv.io.results.result_file import read_result
from tests.cluster.harness import (
    WORKLOADS,
    Started,
    assert_resumes,
    assert_same_answer,
    planted,
    saved_names,
    words,
)
from tests.ranks import on_new_ranks
from tests.support import ROOT, launcher, require, run

MOST_NAMES = {"solve": 1, "path": 6, "lsqr": 20, "direct": 4, "sampled": 1}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))  # each workload, in both ways
def test_sigkill_at_a_seeded_moment(cli, tmp_path, problem, output, answers, seed):
    random = np.random.default_rng(seed)
    workload, whole_job = list(WORKLOADS)[seed % 5], seed % 2
    ranks, names = random.integers(2, 4), random.integers(MOST_NAMES[workload] + 1)
    # The pauses let the kill land in mid-work, and keep the job from ending before it.
    hold = """
        from distinv.io.results import result_file
        result_file.replacing_hdf5 = lambda path: time.sleep(600)
        time.sleep(0.002)
    """
    with Started(words(workload, problem, output), ranks, planted(tmp_path, hold)) as job:
        job.until(lambda: list(output.parent.glob(".*.lock")), "the lock")
        segments, processes = job.segments(), job.ranks()
        assert len(processes) == ranks
        job.until(lambda: len(saved_names(output)) >= names, f"{names} saved states")
        time.sleep(random.uniform(0, 0.05))
        if whole_job:
            job.kill_all()
        else:
            processes[random.integers(ranks)].kill()
        assert job.end() != 0
    assert not [path for path in segments if os.path.exists(path)]
    assert len(saved_names(output)) >= names
    assert_resumes(cli, workload, problem, output, answers)


def test_ranks_do_not_outlive_their_launcher(cli, tmp_path, problem, output, answers):
    hang = "time.sleep(600 if saved or rank else 0)"
    with Started(words("solve", problem, output), 2, planted(tmp_path, hang)) as job:
        job.until(lambda: list(output.parent.glob(".*.lock")), "the lock")
        for process in set(job.family()) - set(job.ranks()):
            process.kill()
        job.end()
    assert_resumes(cli, "solve", problem, output, answers)


def test_a_kill_while_the_result_is_written_spares_the_old_one(
    cli, tmp_path, problem, output, answers
):
    shutil.copy(answers["solve"], output)
    die = "os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)"
    with Started(words("direct", problem, output), env=planted(tmp_path, die)) as job:
        assert job.end(120) == -9
    assert list(output.parent.glob(".*.partial"))
    assert output.read_bytes() == answers["solve"].read_bytes()
    output.unlink()
    assert_resumes(cli, "direct", problem, output, answers)


@pytest.mark.parametrize(
    ("workload", "rank", "error", "message"),
    [
        ("solve", 2, "ZeroDivisionError('planted')", "ZeroDivisionError: planted"),
        ("lsqr", 0, "KeyError('planted')", "KeyError: 'planted'"),
        ("lsqr", 1, "MemoryError()", "out of memory"),
    ],
)
def test_an_exception_on_one_rank_ends_the_console_script_with_one_message(
    cli, tmp_path, problem, output, answers, workload, rank, error, message
):
    mark = tmp_path / "raised"
    fault = f"if rank == {rank} and done > 2: open({str(mark)!r}, 'w'); raise {error}"
    with Started(words(workload, problem, output), 3, planted(tmp_path, fault)) as job:
        job.until(lambda: list(output.parent.glob(".*.lock")), "the lock")
        segments = job.segments()
        job.until(mark.exists, "the fault")
        assert job.end() == 1
        assert job.stderr.count(message) == job.stderr.count("distinv: ") == 1, job.stderr
    assert not [path for path in segments if os.path.exists(path)]
    assert not output.exists()
    assert_resumes(cli, workload, problem, output, answers)


@pytest.fixture
def small_disk(output):
    """Put the output on a disk of 2 MB, and yield a function that leaves it so many bytes."""
    mounted = run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", output.parent])
    require(mounted.returncode == 0, "the right to mount a file system")
    filler = output.with_name("filler")

    def leave(free):
        filler.unlink(missing_ok=True)
        if free is not None:
            filler.write_bytes(bytes(shutil.disk_usage(output.parent).free - free))

    yield leave
    run(["umount", "--lazy", output.parent])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("free", "culprit", "interval"),
    [(0, "result.nc:", 0), (40960, ".state.npz:", 0), (16384, "result.nc:", 1000)],
    ids=["at the start", "in a checkpoint", "in the result"],
)
def test_a_full_disk(cli, problem, output, answers, small_disk, free, culprit, interval):
    small_disk(free)
    workload = "solve" if interval else "lsqr"
    arguments = [*words(workload, problem, output), "--checkpoint-interval", interval]
    with Started(arguments, 2) as job:
        assert job.end(120) == 2, job.stderr
        assert job.stderr.count("distinv: ") == 1
        assert f"{culprit} cannot be written (No space left on device)" in job.stderr
        assert "Traceback" not in job.stderr
    assert not output.exists()
    assert bool(saved_names(output)) == (culprit == ".state.npz:")
    small_disk(None)
    assert_resumes(cli, workload, problem, output, answers)


@pytest.mark.slow
def test_an_unwritable_kernel_cache(tmp_path, problem, output, answers):
    package = Path(sys.modules["distinv"].__file__).parent
    require(run(["unshare", "--mount", "true"]).returncode == 0, "mount namespaces")
    home = tmp_path / "home"
    home.mkdir()
    read_only = 'for f in "$1" "$2"; do mount --bind -o ro "$f" "$f" || exit; done; shift 2; "$@"'
    launch = ["unshare", "--mount", "sh", "-c", read_only, "sh", package, home, *launcher(2)]
    cache = {"NUMBA_CACHE_DIR": str(home), "XDG_CACHE_HOME": str(home)}
    with Started(words("solve", problem, output), 2, cache, launch) as job:
        assert job.end(240) == 0, job.stderr
        assert "Warning" not in job.stderr
    assert not list(home.iterdir())
    assert_same_answer(output, answers["solve"])


@pytest.mark.slow
def test_eight_ranks_on_a_cold_cache_compile_each_kernel_once(tmp_path, problem, output, answers):
    log, cache = tmp_path / "compiled", tmp_path / "cache"
    env = {**planted(tmp_path, "pass"), "NUMBA_CACHE_DIR": str(cache)}
    site = Path(env["PYTHONPATH"].split(":")[0], "sitecustomize.py")
    site.write_text(
        "from distinv.operators.jit import _CacheFiles as files\n"
        "def save(self, key, compiled, save=files.save):\n"
        f"    with open({str(log)!r}, 'a') as log: log.write(self._path(key).name + '\\n')\n"
        "    save(self, key, compiled)\n"
        "files.save = save\n"
    )
    with Started(words("solve", problem, output), 8, env) as job:
        assert job.end(240) == 0, job.stderr
    stored = [file.name for file in cache.rglob("*") if file.is_file()]
    assert stored
    assert sorted(log.read_text().split()) == sorted(stored)
    assert_same_answer(output, answers["solve"])
    assert not checkpoint_of(output).exists()


@pytest.mark.slow
def test_sixteen_ranks_agree_with_one(tmp_path, problem, answers):
    outputs = {workload: tmp_path / f"{workload}.nc" for workload in ("solve", "lsqr")}
    lines = [list(map(str, words(name, problem, path))) for name, path in outputs.items()]
    source = f"from distinv.cli.main import run; result = list(map(run, {lines}))"
    assert on_new_ranks(16, source, timeout=400) == [[0, 0]] * 16
    for workload, output in outputs.items():
        assert read_result(output).attrs["ranks"] == 16
        assert_same_answer(output, answers[workload])


def test_the_script_of_many_kills_passes_a_sound_run_and_counts_a_loss(monkeypatch, tmp_path):
    monkeypatch.setattr("tests.cluster.harness.WORKLOADS", dict(WORKLOADS))
    monkeypatch.setattr(sys, "path", list(sys.path))
    script = runpy.run_path(str(ROOT / "scripts/kill_and_resume.py"))
    problem = script["write_problem"](tmp_path)
    answer, steps = script["prepare"]("lsqr", problem)
    seed = 1  # one rank, killed in mid-work
    sound = script["trial"](seed, "lsqr", problem, answer, steps)
    assert sound["states saved before the kill"] and not any(map(sound.get, script["FAULTS"]))
    monkeypatch.setattr("distinv.io.checkpoints.folder.CheckpointFolder.read", lambda *_: None)
    assert script["trial"](seed, "lsqr", problem, answer, steps)["lost blocks"]
