"""Keeping two jobs from writing one output.

Many cluster file systems have no locks, or locks that hold on one node only. So the lock is a file
that names its owner, who keeps touching it. A killed owner is known by its process on the same
host, and by its silence from any other.
"""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from distinv.errors import InputError
from distinv.io.atomic import PathLike, beside, cannot_write, remove_drafts

BEAT_SECONDS = 1.0
SILENT_SECONDS = 15.0
"""An owner on another host is taken for dead after this long without a beat."""
_DYING_SECONDS = 1.0
_POLL_SECONDS = 0.1


class OutputLock:
    """Held by one process, from entering to leaving."""

    def __init__(self, output: PathLike) -> None:
        self._output = output
        self._path = beside(Path(os.path.realpath(output)), ".lock", ".")
        self._owner = {
            "token": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "process_table": _process_table(),
            "pid": os.getpid(),
            "born": _birth(os.getpid()),
            "job": os.environ.get("SLURM_JOB_ID"),
        }
        self._released = threading.Event()

    def __enter__(self) -> Self:
        try:
            while not self._create():
                self._outlast_owner()
        except OSError as error:
            raise cannot_write(self._output, error) from None
        remove_drafts(self._output)
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        with suppress(OSError):
            if self._read()[0] == self._owner:
                self._path.unlink()

    def check(self) -> None:
        """Refuse to go on if another job has taken over, as it may while this one is suspended."""
        with suppress(OSError):
            if (owner := self._read()[0]) and owner != self._owner:
                raise self._refusal(owner)

    def _create(self) -> bool:
        try:
            descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        except FileExistsError:
            return False
        try:
            with open(descriptor, "w") as file:
                json.dump(self._owner, file)
        except OSError:
            self._path.unlink(missing_ok=True)
            raise
        return True

    def _read(self) -> tuple[dict[str, Any], float]:
        """The owner, empty if it has not signed, and the time of its last beat."""
        with self._path.open("rb") as file:  # opening makes NFS drop the attributes it has cached
            text, beat = file.read(), os.fstat(file.fileno()).st_mtime
        with suppress(ValueError):
            if isinstance(owner := json.loads(text), dict) and owner.keys() >= self._owner.keys():
                return owner, beat
        return {}, beat

    def _outlast_owner(self) -> None:
        """Return once the present lock is gone, removing it if its owner is dead."""
        started = time.monotonic()
        try:
            owner, beat = self._read()
            is_local = all(owner.get(key) == self._owner[key] for key in ("host", "process_table"))
            silence = max(self._file_system_time() - beat, 0.0)
            while (found := self._read())[0] == owner:
                waited = time.monotonic() - started
                if is_local:
                    alive = _birth(owner["pid"]) == owner["born"]
                    dead, refused = not alive, alive and waited > _DYING_SECONDS
                else:
                    dead, refused = silence + waited > SILENT_SECONDS, found[1] != beat
                if refused:
                    raise self._refusal(owner)
                if dead:
                    # Should two jobs get here at one instant, `check` stops one of them.
                    self._path.unlink()
                    return
                time.sleep(_POLL_SECONDS)
        except FileNotFoundError:
            if self._path.is_symlink():
                raise

    def _file_system_time(self) -> float:
        """The hosts' clocks may differ, so a beat's age is read off the clock that stamped it."""
        probe = self._path.with_name(f".{self._owner['token']}.lock")
        probe.touch()
        now = probe.stat().st_mtime
        probe.unlink()
        return now

    def _beat(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(OSError):
                os.utime(self._path)

    def _refusal(self, owner: dict[str, Any]) -> InputError:
        who = f"process {owner.get('pid')} on {owner.get('host')}"
        if owner.get("job"):
            who = f"SLURM job {owner['job']}, {who}"
        return InputError(
            f"{self._output}: another job is writing it ({who}). "
            "Wait for that job, stop it, or choose another output."
        )


def _process_table() -> str:
    """Differs between containers that share a host name but not their process numbers."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""


def _birth(pid: int) -> int | None:
    """Tells a living process from a later one with its number, even if the clock is set."""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        return round(100 * (process.create_time() - psutil.boot_time()))
    except psutil.Error:
        return None
