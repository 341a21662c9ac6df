"""What SLURM says about the job that this process is part of."""

import os
import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path

_ANSWER_SECONDS = 10


def seconds_left() -> float | None:
    """Until SLURM ends this job; None outside a job or without a limit. Ask from one rank only."""
    job = os.environ.get("SLURM_JOB_ID")
    if not job:
        return None
    # Set from SLURM 23.02 on. A time in the past is left over from an older job, or was extended.
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    if end.isdigit() and int(end) > time.time():
        return int(end) - time.time()
    # The number of an array's last task is also that of the whole array, so others are listed too.
    for line in answer_of("squeue", "--noheader", f"--jobs={job}", "--format=%A %L").splitlines():
        if match := re.fullmatch(r"(\d+) (?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", line.strip()):
            number, days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
            if str(number) == job:
                return ((days * 24 + hours) * 60 + minutes) * 60 + seconds or None
    return None


def was_requeued() -> bool:
    return os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def leave_exit_code(code: int) -> None:
    """Put the exit code where a batch script has asked for it. Call it before any rank exits.

    At the first code other than 0, srun signals the ranks that are left, and reports that signal.
    """
    if code and (path := os.environ.get("DISTINV_EXIT_FILE")):
        with suppress(OSError):  # the script then goes by the launcher's code
            Path(path).write_text(f"{int(code)}\n")


def answer_of(*command: str) -> str:
    """What one of SLURM's commands prints, or nothing if it is missing or does not answer."""
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=_ANSWER_SECONDS,
            check=True,
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return ""
