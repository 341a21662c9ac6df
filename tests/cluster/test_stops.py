"""Stops that were asked for: all ranks save, exit with 75, and the same command carries on."""

import importlib.util
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.cluster.harness import (
    CONSOLE_SCRIPT,
    END_SECONDS,
    Started,
    assert_resumes,
    is_open_mpi,
    planted,
    saved_names,
    words,
)
from tests.support import require

DAWDLE = "time.sleep(0.25 if saved else 0)"


@pytest.mark.parametrize(
    ("workload", "ranks", "number", "whom"),
    [
        ("solve", 1, signal.SIGINT, "launcher"),
        ("path", 2, signal.SIGINT, "launcher"),
        ("lsqr", 2, signal.SIGUSR1, "launcher"),
        ("lsqr", 3, signal.SIGTERM, "one rank"),
        ("sampled", 2, signal.SIGTERM, "launcher"),
        ("solve", 3, signal.SIGUSR1, "one rank"),
    ],
)
def test_a_signal_stops_all_ranks(
    cli, tmp_path, problem, output, answers, workload, ranks, number, whom
):
    with Started(words(workload, problem, output), ranks, planted(tmp_path, DAWDLE)) as job:
        job.until(lambda: saved_names(output), "a checkpoint")
        (job.process if whom == "launcher" else job.ranks()[-1]).send_signal(number)
        code = job.end()
        is_passed_on = whom != "launcher" or ranks == 1 or number == signal.SIGUSR1
        # Open MPI's mpiexec follows Ctrl-C and SIGTERM with SIGKILL, and has its own exit code.
        if is_passed_on or not is_open_mpi():
            assert code == 75, job.stderr
            assert job.summary["stopped_by"] == number.name.replace("SIGINT", "Ctrl-C")
            assert job.stderr.count("stopping for") == 1
    assert not output.exists()
    assert_resumes(cli, workload, problem, output, answers)


def test_a_second_ctrl_c_ends_a_process_that_is_deep_in_compiled_code(tmp_path, problem, output):
    mark = tmp_path / "stuck"
    stuck = (
        f"open({str(mark)!r}, 'w'); import hashlib; hashlib.pbkdf2_hmac('sha1', b'', b'', 2**30)"
    )
    with Started(words("solve", problem, output), env=planted(tmp_path, stuck)) as job:
        job.until(mark.exists, "the fault")
        job.process.send_signal(signal.SIGINT)
        job.until(lambda: "Ctrl-C again" in job.stderr, "an answer")
        time.sleep(0.4)
        job.process.send_signal(signal.SIGINT)
        assert job.end() == 130


def test_a_signal_before_the_work_is_not_lost(problem, output):
    with Started(words("lsqr", problem, output)) as job:
        status = Path(f"/proc/{job.process.pid}/status")

        def is_listening():
            caught = status.read_text().split("SigCgt:")[1].split()[0]
            return int(caught, 16) >> (signal.SIGTERM - 1) & 1

        job.until(is_listening, "the handlers")
        job.process.send_signal(signal.SIGTERM)
        assert job.end(120) == 75
        assert "nothing new to save" in job.stderr
    assert not list(output.parent.iterdir())


def test_short_time_limits_finish_the_job_between_them(cli, problem, output, answers, monkeypatch):
    monkeypatch.setattr(
        "distinv.cli.terminal.TerminalWatch.progress", lambda *_, **__: time.sleep(0.004)
    )
    for repeats in range(200):  # noqa: B007
        done = cli(*words("path", problem, output), "--time-limit", 0.1)
        if done.returncode != 75:
            break
        assert json.loads(done.stdout)["stopped_by"] == "--time-limit"
    assert repeats > 1
    assert done.returncode == 0
    assert_resumes(cli, "path", problem, output, answers)


def test_slurms_end_time_stops_a_run_unless_it_is_long_past(cli, problem, output, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 2))
    with monkeypatch.context() as patch:
        patch.setattr(
            "distinv.cli.terminal.TerminalWatch.progress", lambda *_, **__: time.sleep(0.5)
        )
        done = cli(*words("solve", problem, output))
    assert done.returncode == 75
    assert json.loads(done.stdout)["stopped_by"] == "SLURM's time limit"
    monkeypatch.setenv("SLURM_JOB_END_TIME", "1000")
    assert cli(*words("solve", problem, output)).returncode == 0


def test_two_jobs_cannot_write_one_output(cli, tmp_path, problem, output):
    with Started(words("solve", problem, output), env=planted(tmp_path, "time.sleep(5)")) as job:
        job.until(lambda: list(output.parent.glob(".*.lock")), "the lock")
        refused = cli(*words("lsqr", problem, output))
    assert refused.returncode == 2
    assert f"another job is writing it (process {job.process.pid} on" in refused.stderr


def test_petsc_leaves_sigterm_to_us(cli, tmp_path, problem, output):
    require(importlib.util.find_spec("petsc4py"), "petsc4py")
    stop = planted(tmp_path, "if saved: os.kill(os.getpid(), signal.SIGTERM)")
    with Started([*words("solve", problem, output), "--inner", "petsc"], env=stop) as job:
        assert job.end(120) == 75, job.stderr
    assert saved_names(output)


def test_a_rank_that_waits_for_mpi_to_start_ends_on_sigterm(problem, output):
    """Its launcher, here one end of a socket, never answers."""
    ours, theirs = socket.socketpair()
    rank = {"PMI_FD": str(theirs.fileno()), "PMI_RANK": "0", "PMI_SIZE": "2"}
    line = [sys.executable, CONSOLE_SCRIPT, *words("solve", problem, output)]
    env = {**os.environ, **rank}
    with ours, theirs, subprocess.Popen(line, env=env, pass_fds=[theirs.fileno()]) as process:
        try:
            ours.settimeout(120)
            assert b"init" in ours.recv(100)
            process.terminate()
            assert process.wait(END_SECONDS) == -signal.SIGTERM
        finally:
            process.kill()
