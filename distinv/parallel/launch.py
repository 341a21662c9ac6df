"""What the launcher says about this process, and loading MPI only when there is one."""

import os
import sys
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


class WrongLauncher(InputError):
    """Every copy that the launcher started raises this."""


def launched_rank() -> int:
    """The number that the launcher gave this copy, which is known even where MPI is not."""
    numbers = (os.environ.get(name, "") for name in (*_RANK_VARIABLES, "SLURM_PROCID"))
    return next((int(number) for number in numbers if number.isdigit()), 0)


def launched_size() -> tuple[str, int] | None:
    """The variable in which the launcher announced how many copies it started, and that number."""
    for name in _SIZE_VARIABLES:
        if os.environ.get(name, "").isdigit():
            return name, int(os.environ[name])
    return None


def launcher_name() -> str | None:
    """What started this process, going by the variables that each launcher sets."""
    marks = {
        "OMPI_COMM_WORLD_SIZE": "mpiexec (Open MPI)",
        "MPI_LOCALNRANKS": "mpiexec (Hydra)",
        "SLURM_STEP_NUM_TASKS": "srun",
    }
    marks |= {name: f"one that sets {name}" for name in _RANK_VARIABLES}
    return next((marks[name] for name in marks if name in os.environ), None)


def allows_threads() -> bool:
    """Whether a thread other than the main one may call MPI."""
    return mpi_module().Query_thread() >= mpi_module().THREAD_SERIALIZED


def mpi_module() -> Any:
    """mpi4py's MPI module, which initialises MPI."""
    from mpi4py import MPI

    return MPI


def mpi_world() -> Any:
    """MPI's world communicator, or None for a process that runs alone.

    Without a launcher MPI is not loaded: that is quicker, and on many login nodes initialising it
    aborts. DISTINV_MPI=1 loads it regardless, and DISTINV_MPI=0 runs each copy by itself.
    """
    choice = os.environ.get("DISTINV_MPI")
    if choice == "0":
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
