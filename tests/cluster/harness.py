"""Starting real jobs, planting faults in them, and judging what they leave."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from distinv.io.checkpoints.folder import CheckpointFolder, checkpoint_of
from distinv.io.results.result_file import read_result
from tests.support import ROOT, environment, launcher, run

CONSOLE_SCRIPT = Path(
    shutil.which("distinv", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
)
END_SECONDS = 30
"""A job must have ended this long after a fault."""

# Each saves often, and can be cut at many points.
WORKLOADS = {
    "solve": "solve --lambda 3 --misfit 1.5 --penalty 1 --method irls --tol 1e-9",
    "path": "solve --lambda discrepancy --penalty 1.5 --lambda-range 0.1 1e4 --tol 1e-10",
    "lsqr": "sola --eta 20 --radius 0 --engine lsqr --tol 1e-7",
    "direct": "sola --eta 20 --radius 0 --engine direct",
    "sampled": "sola --eta 20 --radius 0 --engine sampled --samples 96 --tol 1e-7",
}


def is_open_mpi():
    return bool(re.search("Open MPI|OpenRTE", run([*launcher(2)[:-2], "--version"]).stdout))


def words(workload, problem, output):
    command, *flags = WORKLOADS[workload].split()
    return [command, problem, *flags, "--checkpoint-interval", "0", "--json", "-o", output]


def planted(folder, source):
    """An environment in which `source` runs at each report of progress, on every rank.

    It sees `rank`, `task`, `done`, and `saved`, the count of states that this rank has written.
    """
    site = Path(tempfile.mkdtemp(dir=folder))
    hook = f"""
        import os, signal, sys, time

        def plant():
            from distinv.cli.terminal import TerminalWatch
            from distinv.io.checkpoints.folder import CheckpointFolder
            from distinv.parallel.launch import launched_rank

            names = dict(globals(), rank=launched_rank(), saved=0)
            write = CheckpointFolder.write

            def counted_write(*arguments):
                write(*arguments)
                names["saved"] += 1

            def progress(self, task, done, total=None, **figures):
                names.update(task=task, done=done)
                exec({textwrap.dedent(source)!r}, names)

            TerminalWatch.progress, CheckpointFolder.write = progress, counted_write

        if {{"solve", "sola"}} & set(sys.orig_argv):
            plant()
    """
    (site / "sitecustomize.py").write_text(textwrap.dedent(hook))
    return {"PYTHONPATH": f"{site}:{ROOT}"}


def wait_for(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"waited {seconds} s for {what}")
        time.sleep(0.01)
    return value


class Started:
    """The console script under a launcher, left running. Leaving kills what is left of it."""

    def __init__(self, arguments, ranks=1, env=None, launch=None):
        self._count, self._seen = ranks, set()
        self._out, self._err = (tempfile.TemporaryFile("w+") for _ in range(2))  # noqa: SIM115
        launch = launcher(ranks) if launch is None else launch
        self.process = psutil.Popen(
            [str(word) for word in (*launch, sys.executable, CONSOLE_SCRIPT, *arguments)],
            stdin=subprocess.DEVNULL,
            stdout=self._out,
            stderr=self._err,
            env=environment(env),
            start_new_session=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill_all()
        self.process.wait()
        self._out.close()
        self._err.close()

    def family(self):
        with suppress(psutil.NoSuchProcess):
            self._seen |= {self.process, *self.process.children(recursive=True)}
        return [process for process in self._seen if _lives(process)]

    def ranks(self):
        """The processes that are still there, oldest first."""
        found = []
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                if process.cmdline()[1:2] == [str(CONSOLE_SCRIPT)]:
                    found.append(process)
        return sorted(found, key=lambda process: process.pid)

    def segments(self):
        """The names in /dev/shm that the ranks have mapped."""
        paths = set()
        for process in self.ranks():
            with suppress(psutil.NoSuchProcess, OSError):
                paths |= {one.path.removesuffix(" (deleted)") for one in process.memory_maps()}
        return {path for path in paths if path.startswith("/dev/shm/")}

    def kill_all(self):
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                process.kill()

    def until(self, condition, what):
        """Wait for something that must happen while the job runs."""
        wait_for(lambda: condition() or self.process.poll() is not None, what)
        assert condition(), f"the job ended before {what}:\n{self.stderr}"
        self.family()

    def end(self, seconds=END_SECONDS):
        """The exit code, once every process is gone."""
        wait_for(lambda: self.process.poll() is not None and not self.family(), "the end", seconds)
        return self.process.returncode

    @property
    def stderr(self):
        return _text(self._err)

    @property
    def summary(self):
        return json.loads(next(line for line in _text(self._out).splitlines() if line[:1] == "{"))


def _text(file):
    return os.pread(file.fileno(), 1 << 20, 0).decode()


def _lives(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def saved_names(output):
    return CheckpointFolder(checkpoint_of(output)).names()


def assert_same_answer(found, expected):
    found, expected = read_result(found), read_result(expected)
    if expected.kind == "solve":
        assert found.attrs["lambda"] == pytest.approx(expected.attrs["lambda"], rel=1e-4)
        assert found.attrs["objective"] == pytest.approx(expected.attrs["objective"], rel=1e-5)
        np.testing.assert_allclose(found["model"], expected["model"], atol=1e-4)
        return
    for name in ("model", "model_std", "resolution_misfit", "kernel_sum"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-5, atol=1e-7)


def assert_resumes(cli, workload, problem, output, answers):
    """The same command, here on one rank, reaches the uninterrupted answer and leaves only that."""
    had_checkpoint = bool(saved_names(output))
    if output.exists():
        assert_same_answer(output, answers[workload])
    done = cli(*words(workload, problem, output))
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["resumed"] == had_checkpoint
    assert "damaged" not in done.stderr
    assert_same_answer(output, answers[workload])
    assert list(output.parent.iterdir()) == [output]
