"""Ending the whole job, with one message, when any rank fails."""

import math
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from types import TracebackType
from typing import Any

from distinv.parallel.launch import mpi_module
from distinv.parallel.slurm import leave_exit_code

_GRACE_SECONDS = 1.0

# Failed ranks meet on a communicator of their own, so that they match no collective in progress.
_meeting: Any = None
_armed = False


def end_job_on_uncaught_error(comm: Any) -> None:
    """Make an uncaught exception end every rank, where Python would leave the others waiting."""
    global _meeting, _armed
    if _meeting is None and comm.size == mpi_module().COMM_WORLD.size:
        _meeting = comm.Dup()
    if _armed:
        return
    _armed = True
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report_once(partial(previous, kind, error, trace), exit_code=1)

    sys.excepthook = hook


def report_once(report: Callable[[], object], exit_code: int) -> None:
    """Call `report` on one of the ranks that failed, and leave no other rank waiting.

    If all ranks failed this returns, and they exit in order. Otherwise it aborts the job.
    """
    leave_exit_code(exit_code)
    if not _armed:
        report()
        return
    world = mpi_module().COMM_WORLD
    # Higher ranks wait longer, so that of several failed ranks the lowest speaks.
    if _all_ranks_arrive(_GRACE_SECONDS * (1 + math.log2(1 + world.rank) / 2)):
        if world.rank == 0:
            report()
            sys.stderr.flush()
        # A launcher kills the job at the first non-zero exit, perhaps before the message is out.
        _meeting.Barrier()
        return
    try:
        report()
        sys.stderr.flush()
        time.sleep(0.1)  # for the launcher to forward the message
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI's own account of the abort adds nothing
    finally:
        world.Abort(exit_code)


def _all_ranks_arrive(seconds: float) -> bool:
    request = None if _meeting is None else _meeting.Ibarrier()
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if request is not None and request.Test():
            return True
        time.sleep(0.005)
    return False
