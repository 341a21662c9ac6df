"""What the launcher says about this process, and loading MPI only when there is one."""

import os
import re
import stat
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from distinv.errors import InputError

# SLURM_NTASKS is left out: a batch script sets it for an honest serial command too.
_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)
_RANK_VARIABLES = (
    "OMPI_COMM_WORLD_RANK",
    "PMI_RANK",
    "PMIX_RANK",
    "PMI_ID",
    "MV2_COMM_WORLD_RANK",
    "PALS_RANKID",
    "ALPS_APP_PE",
    "FLUX_TASK_RANK",
)
# What a launcher hands to one process. PMIX_MCA_ variables are the user's own settings.
_HANDED_DOWN = re.compile(
    r"PMI_(FD|PORT|RANK|SIZE|ID|JOBID)$|PMIX_(?!MCA_|INSTALL_)|MPI_LOCALNRANKS|SLURM_STEP_NUM_TASKS"
)
_is_alone = False


class WrongLauncher(InputError):
    """Every copy that the launcher started raises this."""


@cache
def _forget_other_launches() -> None:
    """Clear the variables that a launcher meant for another process, or MPI would hang."""
    if _is_typed_or_batch_command():
        _forget(*_launch_variables(os.environ), "SLURM_PROCID")
    elif {"PMI_FD", "PMI_PORT"} & {*os.environ} and {"PMIX_RANK", "PMIX_NAMESPACE"} & {*os.environ}:
        # One launcher ran inside another. MPICH aborts on that, unless it is told which to heed.
        if "PMI_PORT" in os.environ or _is_socket(os.environ["PMI_FD"]):
            os.environ.setdefault("MPIR_CVAR_PMI_VERSION", "1")
        else:
            _forget(*(name for name in _launch_variables(os.environ) if name.startswith("PMI_")))


def _is_typed_or_batch_command() -> bool:
    """Whether this runs by itself in the shell of `srun --pty`, or in a job submitted from there.

    It then has the variables of that step, though none of the step's other tasks runs it.
    """
    number = os.environ.get("SLURM_TASK_PID", "")
    if not (number.isdigit() and _launch_variables(os.environ)):
        return False
    import psutil

    with suppress(psutil.Error, OSError):
        task = psutil.Process(int(number))
        if _launch_variables(task.environ()) != _launch_variables(os.environ):
            return False  # a launcher stands between the task and this process
        if any(word.endswith("/slurm_script") for word in task.cmdline()):
            return True
        # A shell that reads a terminal gives each command a process group; a script does not.
        is_typed = os.getpgid(task.pid) != os.getpgid(0) or hasattr(sys, "ps1")
        return is_typed and "SLURM_PTY_PORT" in os.environ and task.terminal() is not None
    return False


def _launch_variables(environment: Mapping[str, str]) -> dict[str, str]:
    return {
        name: value
        for name, value in environment.items()
        if _HANDED_DOWN.match(name) or name in _SIZE_VARIABLES + _RANK_VARIABLES
    }


def _forget(*names: str) -> None:
    for name in names:
        os.environ.pop(name, None)


def _is_socket(descriptor: str) -> bool:
    with suppress(OSError, ValueError):
        return stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode)
    return False


def launched_rank() -> int:
    """The number that the launcher gave this copy, which is known even where MPI is not."""
    _forget_other_launches()
    numbers = (os.environ.get(name, "") for name in (*_RANK_VARIABLES, "SLURM_PROCID"))
    return next((int(number) for number in numbers if number.isdigit()), 0)


def launched_size() -> tuple[str, int] | None:
    """The variable in which the launcher announced how many copies it started, and that number."""
    _forget_other_launches()
    for name in _SIZE_VARIABLES:
        if os.environ.get(name, "").isdigit():
            return name, int(os.environ[name])
    return None


def launcher_name() -> str | None:
    """What started this process, going by the variables that each launcher sets."""
    _forget_other_launches()
    marks = {
        "OMPI_COMM_WORLD_SIZE": "mpiexec (Open MPI)",
        "MPI_LOCALNRANKS": "mpiexec (Hydra)",
        "SLURM_STEP_NUM_TASKS": "srun",
    }
    marks |= {name: f"one that sets {name}" for name in _RANK_VARIABLES}
    return next((marks[name] for name in marks if name in os.environ), None)


def mpi_may_wait() -> bool:
    """Whether starting MPI waits for other ranks, which is for ever if one never comes."""
    _forget_other_launches()
    return bool({"PMI_FD", "PMI_PORT", "PMIX_RANK"} & {*os.environ})


def do_without_mpi() -> bool:
    """For a command that is the work of one process. Whether this copy is the one to do it."""
    copies = (launched_size() or ("", 1))[1]
    if "DISTINV_MPI" in os.environ or "mpi4py.MPI" in sys.modules or copies == 1:
        return True
    global _is_alone
    _is_alone = True
    return launched_rank() == 0


def allows_threads() -> bool:
    """Whether a thread other than the main one may call MPI."""
    return mpi_module().Query_thread() >= mpi_module().THREAD_SERIALIZED


def mpi_module() -> Any:
    """mpi4py's MPI module, which initialises MPI."""
    if "mpi4py.MPI" not in sys.modules:
        import mpi4py

        _forget_other_launches()
        # With mpi4py's default, "multiple", Open MPI drops a UCX that was built without threads.
        vars(mpi4py.rc).setdefault("thread_level", "serialized")
    from mpi4py import MPI

    return MPI


def mpi_world() -> Any:
    """MPI's world communicator, or None for a process that runs alone.

    Without a launcher MPI is not loaded: that is quicker, and on many login nodes initialising it
    aborts. DISTINV_MPI=1 loads it regardless, and DISTINV_MPI=0 runs each copy by itself.
    """
    choice = os.environ.get("DISTINV_MPI")
    if choice == "0" or _is_alone:
        return None
    variable, copies = launched_size() or ("", 0)
    has_rank = any(name in os.environ for name in _RANK_VARIABLES)
    if not (
        choice == "1" or copies > 1 or (has_rank and not copies) or "mpi4py.MPI" in sys.modules
    ):
        return None
    try:
        world = mpi_module().COMM_WORLD
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started as a parallel job, but no MPI library loads ({str(error).splitlines()[0]}). "
            "Load your site's MPI module, or install distinv with the extra [mpich]."
        ) from None
    if copies > 1 and world.size == 1:
        from distinv.parallel.library import loaded_library

        library = loaded_library()
        raise WrongLauncher(
            f"the launcher started {copies} copies ({variable}={copies}), but each is rank 0 of 1: "
            f"it does not match the MPI library, {library.version}. Launch with `srun --mpi="
            f"{'pmix' if 'Open MPI' in library.version else 'pmi2'}` or with `{library.mpiexec}`. "
            "If the copies are meant to run apart, set DISTINV_MPI=0."
        )
    return world
