"""The batch scripts and `submit`, on a real SLURM with two nodes."""

import json
import os
import pty
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time

import numpy as np
import pytest

import distinv
from distinv.grids.sphere import equal_area_grid
from distinv.io.results.result_file import read_result
from distinv.parallel.library import probe_library, slurm_launcher
from tests.cluster.harness import (
    CONSOLE_SCRIPT,
    WORKLOADS,
    assert_same_answer,
    is_open_mpi,
    planted,
    saved_names,
    wait_for,
    words,
)
from tests.support import ROOT, random_system, require, run

pytestmark = [pytest.mark.slurm, pytest.mark.xdist_group("slurm")]

ODD = "a 'b' \"c\" $HOME\n#SBATCH"
DAWDLE_AT_FIRST = "time.sleep(0.25 * bool(saved) * ('SLURM_RESTART_COUNT' not in os.environ))"

# srun then signals rank 0, and reports that signal.
EXIT_LATE = """
import atexit
def linger():
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    sys.modules["mpi4py.MPI"].Finalize()
    time.sleep(0.5 * (rank == 0))
if "lingers" not in globals(): lingers = atexit.register(linger)
"""


@pytest.fixture(scope="module")
def configuration():
    has_daemons = shutil.which("slurmctld", path=f"{os.environ['PATH']}:/usr/sbin")
    require(has_daemons and os.geteuid() == 0, "root and SLURM's daemons")
    script = ROOT / "scripts/loopback-slurm"
    with tempfile.TemporaryDirectory() as home:  # short, as it holds sockets
        started = run([script, "start", home, 2])
        assert started.returncode == 0, started.stderr
        yield started.stdout.strip()
        assert run([script, "stop", home]).returncode == 0


@pytest.fixture(autouse=True)
def login_node(configuration, monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_CONF", configuration)
    monkeypatch.setenv("PATH", f"{CONSOLE_SCRIPT.parent}:{os.environ['PATH']}")
    monkeypatch.setenv("DISTINV_WAIT", "sleep")
    for name in "FI_TCP_IFACE", "FI_SOCKETS_IFACE", "UCX_NET_DEVICES":
        monkeypatch.setenv(name, "lo")
    monkeypatch.chdir(tmp_path)
    yield
    run(["scancel", "--me"])


def sbatch(*arguments, env=None):
    done = run(["sbatch", "--parsable", *arguments], env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def logs_at_the_end(folder):
    wait_for(lambda: time.sleep(0.5) or not run(["squeue", "--noheader"]).stdout, "the jobs", 300)
    return "\n".join(log.read_text() for log in sorted(folder.glob("*.log")))


def state_of(job, names=("JobState", "Restarts")):
    shown = run(["scontrol", "show", "job", job]).stdout
    return tuple(re.search(f"{name}=(\\S+)", shown)[1] for name in names)


def test_the_scripts_run_as_they_are_given_a_problem_file(cli, tmp_path):
    grid = equal_area_grid(30)
    matrix, *_ = random_system(200, len(grid))
    random = np.random.default_rng(1)
    matrix = matrix @ np.diag(np.geomspace(1, 1e-4, len(grid)))  # gives the L-curve a corner
    data = matrix @ random.standard_normal(len(grid)) + 0.01 * random.standard_normal(200)
    for folder in "ranks", "array":
        (tmp_path / folder).mkdir()
        distinv.save(distinv.Problem(matrix, data, 0.01, grid=grid), f"{folder}/{ODD}.h5")
    jobs = [sbatch(ROOT / f"slurm/{name}.sbatch", f"ranks/{ODD}.h5") for name in ("solve", "sola")]
    sbatch(ROOT / "slurm/sola-array.sbatch", f"array/{ODD}.h5")
    logs = logs_at_the_end(tmp_path)
    assert [state_of(job) for job in jobs] == [("COMPLETED", "0")] * 2, logs
    assert cli("solve", f"ranks/{ODD}.h5", "--lambda", "lcurve", "-o", "solve.nc").returncode == 0
    assert_same_answer(f"ranks/{ODD}.solve.nc", "solve.nc")
    whole, merged = (read_result(f"{folder}/{ODD}.sola.nc") for folder in ("ranks", "array"))
    assert whole.attrs["ranks"] == read_result(f"ranks/{ODD}.solve.nc").attrs["ranks"] == 2
    assert (np.abs(whole["model"] - merged["model"]) < 1e-3 * whole["model_std"]).all()


def test_a_job_that_runs_out_of_time_requeues_itself_and_finishes(
    tmp_path, problem, output, answers
):
    # SLURM's least limit is a minute, so the job is told that most of it has passed.
    squeue = tmp_path / "squeue"
    left = f'[ -n "$SLURM_RESTART_COUNT" ] && exec {shutil.which("squeue")} "$@"'
    squeue.write_text(f'#!/bin/sh\n{left}\necho "$SLURM_JOB_ID 0:08"\n')
    squeue.chmod(0o755)
    env = {**planted(tmp_path, DAWDLE_AT_FIRST), "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    line = words("path", problem, output)[1:]
    job = sbatch(ROOT / "slurm/solve.sbatch", *line, "--fresh", env=env)
    logs = logs_at_the_end(tmp_path)
    assert state_of(job) == ("COMPLETED", "1"), logs
    assert logs.index("stopping for SLURM's time limit") < logs.index("resuming from")
    assert_same_answer(output, answers["path"])


def test_a_submitted_array_survives_a_requeue_and_is_merged(
    cli, tmp_path, problem, answers, monkeypatch
):
    once = "os.environ['SLURM_ARRAY_TASK_ID'] == '1' and 'SLURM_RESTART_COUNT' not in os.environ"
    fault = f"if saved and {once}: os.kill(os.getpid(), signal.SIGUSR1)"
    monkeypatch.setenv("PYTHONPATH", planted(tmp_path, fault)["PYTHONPATH"])
    size = ["--array", 2, "--partition", "test", "--time", 30, "--sbatch", "--comment=a #b"]
    done = cli("submit", *size, "--json", *words("lsqr", problem, f"{ODD}.nc"))
    array, merge = json.loads(done.stdout)["jobs"]
    logs = logs_at_the_end(tmp_path)
    assert state_of(f"{array}_1") == ("COMPLETED", "1"), logs
    assert state_of(f"{array}_0") == state_of(merge) == ("COMPLETED", "0"), logs
    assert "Comment=a #b" in run(["scontrol", "show", "job", merge]).stdout
    assert_same_answer(f"{ODD}.nc", answers["lsqr"])


def test_the_merge_names_a_part_that_failed(tmp_path, problem):
    env = planted(tmp_path, "if os.environ['SLURM_ARRAY_TASK_ID'] == '2': raise MemoryError")
    flags = WORKLOADS["lsqr"].split()[1:]
    sbatch("--array=1-2", ROOT / "slurm/sola-array.sbatch", problem, *flags, "-o", "r.nc", env=env)
    logs = logs_at_the_end(tmp_path)
    assert re.search(r"distinv: error: .*r\.nc\.parts/0-of-2\.nc", logs), logs
    assert not (tmp_path / "r.nc").exists()


def test_a_cancelled_job_saves_and_stays_cancelled(tmp_path, problem, output):
    env = planted(tmp_path, DAWDLE_AT_FIRST)
    job = sbatch(ROOT / "slurm/solve.sbatch", *words("path", problem, output)[1:], env=env)
    wait_for(lambda: saved_names(output), "a checkpoint")
    run(["scancel", job])
    logs = logs_at_the_end(tmp_path)
    assert state_of(job) == ("CANCELLED", "0"), logs
    assert saved_names(output)
    # Open MPI's daemon is cancelled too, and kills its ranks before they can save once more.
    assert "stopping for SIG" in logs or is_open_mpi()


def test_a_warning_to_the_batch_script_saves_and_requeues_though_a_rank_exits_late(
    tmp_path, problem, output, answers
):
    env = planted(tmp_path, DAWDLE_AT_FIRST + EXIT_LATE)
    line = words("lsqr", problem, output)[1:]
    job = sbatch("--nodes=2", ROOT / "slurm/sola.sbatch", *line, env=env)
    wait_for(lambda: saved_names(output), "a checkpoint")
    run(["scancel", "--batch", "--signal=USR1", job])
    logs = logs_at_the_end(tmp_path)
    assert state_of(job) == ("COMPLETED", "1"), logs
    assert logs.index("stopping for SIGUSR1") < logs.index("carrying on")
    assert_same_answer(output, answers["lsqr"])


def test_a_killed_rank_ends_the_job(tmp_path, problem, output):
    env = planted(tmp_path, "if rank: os.kill(os.getpid(), signal.SIGKILL)")
    job = sbatch(ROOT / "slurm/solve.sbatch", *words("solve", problem, output)[1:], env=env)
    logs = logs_at_the_end(tmp_path)
    assert state_of(job) == ("FAILED", "0"), logs


def test_srun_launches_ranks_or_is_refused():
    if "--mpi=pmi2" not in slurm_launcher(probe_library()):
        pytest.skip("this SLURM can start only MPICH's ranks itself")
    doctor = ["--ntasks=2", "--time=30", sys.executable, "-m", "distinv", "doctor", "--json"]
    facts = json.loads(run(["srun", "--mpi=pmi2", *doctor]).stdout)
    assert (facts["ranks"], facts["launcher"]) == (2, "srun")
    assert 1500 < facts["slurm_seconds_left"] <= 1800
    wrong = run(["srun", "--mpi=none", "--kill-on-bad-exit", *doctor])
    assert wrong.returncode == 2
    assert wrong.stderr.count("each is rank 0 of 1") == 1
    assert "srun --mpi=pmi2" in wrong.stderr


def test_submitted_options_beat_the_environment_and_the_exit_code_beats_srun(
    cli, tmp_path, problem, output, monkeypatch
):
    monkeypatch.setenv("PYTHONPATH", planted(tmp_path, EXIT_LATE)["PYTHONPATH"])
    overriding = {"PARTITION": "other", "TIMELIMIT": "3", "ACCOUNT": "theirs", "ARRAY_INX": "1-2"}
    for name, value in overriding.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    size = ["--nodes", 2, "--partition", "test", "--time", 30, "--account", "ours"]
    done = cli("submit", *size, "--json", *words("solve", problem, output), "--max-iter", 2)
    (job,) = json.loads(done.stdout)["jobs"]
    logs = logs_at_the_end(tmp_path)
    shown = state_of(job, ("Partition", "TimeLimit", "Account", " ExitCode", " NodeList"))
    assert shown == ("test", "00:30:00", "ours", "3:0", "node[1-2]"), logs
    assert read_result(output).attrs["ranks"] == 2
    assert not list(tmp_path.glob(".distinv-*"))


@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_commands_and_jobs_from_an_interactive_shell(tmp_path, problem, answers, plugin):
    def line(name):
        return shlex.join(map(str, words("solve", problem, name)[1:]))

    typed = [
        f"distinv solve {line('typed.nc')}",
        f"sbatch --output=own.log --wrap={shlex.quote('distinv solve ' + line('own.nc'))}",
        f"sbatch {ROOT}/slurm/solve.sbatch {line('script.nc')}",
    ]
    (tmp_path / "typed.sh").write_text("\n".join(typed))
    keyboard, terminal = pty.openpty()
    shell = ["srun", "--ntasks=4", f"--mpi={plugin}", "--pty", "bash", "--norc"]
    with subprocess.Popen(shell, stdin=terminal, stdout=terminal, stderr=terminal) as srun:
        try:
            wait_for(lambda: b"bash" in os.read(keyboard, 4096), "the prompt")
            os.write(keyboard, b". ./typed.sh >typed.log 2>&1; exit\n")
            srun.wait(120)
        finally:
            srun.kill()
            os.close(keyboard)
            os.close(terminal)
    logs = logs_at_the_end(tmp_path)
    for name, ranks in ("typed.nc", 1), ("own.nc", 1), ("script.nc", 2):
        assert (tmp_path / name).exists(), logs
        assert read_result(name).attrs["ranks"] == ranks
        assert_same_answer(name, answers["solve"])
