"""What SLURM says about the job that this process is part of."""

import os
import re
import subprocess
import time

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
