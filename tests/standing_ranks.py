"""One job of three ranks that serves many tests, since starting it takes longer than most do."""

import atexit
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support import environment, launcher, results_in, write_script

RANKS = 3
_SECONDS = 240


class _Job:
    """Each rank waits on a pipe of its own for the names of scripts."""

    def __init__(self):
        self._home = tempfile.TemporaryDirectory()
        self.log, self._pipes = Path(self._home.name, "log"), []
        for rank in range(RANKS):
            os.mkfifo(pipe := Path(self._home.name, str(rank)))
            self._pipes.append(os.open(pipe, os.O_RDWR))
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [*launcher(RANKS), sys.executable, "-m", __name__, self._home.name],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment(),
                cwd=self._home.name,
                start_new_session=True,
            )
        atexit.register(self.end)

    def send(self, script):
        for pipe in self._pipes:
            os.write(pipe, f"{script}\n".encode())

    def end(self, seconds=10):
        while self._pipes:
            os.close(self._pipes.pop())
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


_job = None


def on_three_ranks(source):
    """As `on_ranks`, for source that patches nothing and needs no environment of its own."""
    global _job
    if _job is None or _job.process.poll() is not None:
        _job = _Job()
    with tempfile.TemporaryDirectory() as folder:
        _job.send(write_script(source, folder, f"import os; os.chdir({os.getcwd()!r})\n"))
        deadline = time.monotonic() + _SECONDS
        while not all(Path(folder, f"{rank}.done").exists() for rank in range(RANKS)):
            if _job.process.poll() is not None or time.monotonic() > deadline:
                _job.end(0)
                pytest.fail(f"the ranks failed, or took over {_SECONDS} s:\n{_job.log.read_text()}")
            time.sleep(0.02)
        return results_in(folder, RANKS)


if __name__ == "__main__":
    from distinv.parallel.communicator import communicator

    own = communicator().rank
    with open(Path(sys.argv[1], str(own))) as names:
        for name in names:
            runpy.run_path(name.rstrip("\n"), run_name="__main__")
            Path(name).with_name(f"{own}.done").touch()
