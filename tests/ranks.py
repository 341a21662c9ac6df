"""Running Python source on several ranks, under a real mpiexec and with a time limit.

The source may use `monkeypatch`, and leaves each rank's answer in the variable `result`.
"""

import atexit
import gc
import json
import os
import pickle
import runpy
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import pytest

from distinv.parallel.communicator import communicator
from tests.support import environment, launcher, run

_SECONDS = 240
_PROGRAM = [sys.executable, "-m", "tests.ranks"]


def on_ranks(ranks, source, timeout=_SECONDS):
    """Each rank's `result`. One rank is this process, and more are a job that stays up.

    Starting a job takes longer than most tests do. So the source must change nothing but through
    `monkeypatch`.
    """
    with tempfile.TemporaryDirectory() as folder:
        script = _write(source, folder)
        if ranks == 1:
            _run(script)
        else:
            if ranks not in _jobs or _jobs[ranks].process.poll() is not None:
                _jobs[ranks] = _StandingJob(ranks)
            _jobs[ranks].run(script, timeout)
        return _results(script, ranks)


def on_new_ranks(ranks, source, timeout=_SECONDS, env=None):
    """Each rank's `result`, from a job of its own."""
    with tempfile.TemporaryDirectory() as folder:
        script = _write(source, folder)
        done = run([*launcher(ranks), *_PROGRAM, script], timeout, env)
        assert done.returncode == 0, done.stderr
        return _results(script, ranks)


def summary_on(ranks, *arguments):
    """The --json summary of a command that must succeed, `on_ranks`."""
    source = f"""
        import contextlib, io
        from distinv.cli.main import run
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert run({[*map(str, arguments), "--json"]}) == 0
        result = printed.getvalue()
    """
    return json.loads("".join(on_ranks(ranks, source)))


class _StandingJob:
    """Each rank waits on a pipe of its own for the names of scripts."""

    def __init__(self, ranks):
        self._home = tempfile.TemporaryDirectory()
        self._log, self._pipes = Path(self._home.name, "log"), []
        for rank in range(ranks):
            os.mkfifo(pipe := Path(self._home.name, str(rank)))
            self._pipes.append(os.open(pipe, os.O_RDWR))
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                [*launcher(ranks), *_PROGRAM, self._home.name],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment(),
                cwd=self._home.name,
                start_new_session=True,
            )
        atexit.register(self.end)

    def run(self, script, timeout):
        self._log.write_text("")
        for pipe in self._pipes:
            os.write(pipe, f"{script}\n".encode())
        deadline = time.monotonic() + timeout
        while not all(_answer(script, rank).exists() for rank in range(len(self._pipes))):
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.end(0)
                pytest.fail(f"ranks failed, or took over {timeout} s:\n{self._log.read_text()}")
            time.sleep(0.02)

    def end(self, seconds=10):
        while self._pipes:
            os.close(self._pipes.pop())
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


_jobs = {}


def _write(source, folder):
    script = Path(folder, "script.py")
    script.write_text(f"monkeypatch.chdir({os.getcwd()!r})\n{textwrap.dedent(source)}")
    return script


def _answer(script, rank):
    return script.with_name(f"{rank}.pickle")


def _results(script, ranks):
    return [pickle.loads(_answer(script, rank).read_bytes()) for rank in range(ranks)]


def _run(script):
    with pytest.MonkeyPatch.context() as monkeypatch:
        result = runpy.run_path(str(script), {"monkeypatch": monkeypatch})["result"]
    rank = communicator().rank
    (draft := script.with_name(f"{rank}.draft")).write_bytes(pickle.dumps(result))
    draft.rename(_answer(script, rank))


def _serve(path):
    """Run a script, or all those that are named in this rank's pipe in a folder."""
    # Collecting garbage while importing and on the way out takes a quarter of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if path.is_file():
        return _run(path)
    with (path / str(communicator().rank)).open() as names:
        for name in names:
            _run(Path(name.rstrip("\n")))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
