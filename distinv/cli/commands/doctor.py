"""`distinv doctor`: what a job started in this way would really run on."""

import os
import platform
import shlex
import socket
import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import click
import numpy as np
from threadpoolctl import threadpool_info

from distinv import __version__
from distinv.cli.job import json_option, print_json
from distinv.cli.main import COMMANDS, Exit
from distinv.parallel import library
from distinv.parallel.communicator import Communicator, communicator
from distinv.parallel.launch import allows_threads, launcher_name
from distinv.parallel.memory import available_memory, format_bytes
from distinv.parallel.processor import processor_flags, slow_kernels
from distinv.parallel.slurm import seconds_left
from distinv.parallel.threads import one_blas_thread, user_thread_setting

_TIMED_LENGTHS = (1, 100_000)  # a dot product, and a model of the survey's size
_REPEATS = 15


@click.command(help=f"{COMMANDS['doctor']} Launch it as you would launch the real job.")
@click.option(
    "--launcher",
    "only_launcher",
    is_flag=True,
    help="Print only the words that start this installation's ranks in a SLURM job.",
)
@json_option
def command(only_launcher: bool, as_json: bool) -> Exit:
    comm = communicator()
    mpi = library.probe_library() if comm.mpi is None else library.loaded_library()
    if only_launcher:
        words = comm.on_root(lambda: library.slurm_launcher(mpi))
        if comm.is_root:
            click.echo(" ".join(words))
        return Exit.DONE
    with one_blas_thread():
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    facts = _examine(comm, mpi, pools)
    slow = comm.allgather(set(slow_kernels(pools, processor_flags())))  # nodes may differ
    facts["warnings"] = [*_warnings(facts), *sorted(set.union(*slow))]
    if comm.is_root and as_json:
        print_json(facts)
    elif comm.is_root:
        click.echo("\n".join(f"{name:<12}{text}" for name, text in _lines(facts)))
    return Exit.DONE


def _examine(comm: Communicator, mpi: library.Library | None, pools: list[Any]) -> dict[str, Any]:
    node = {"host": socket.gethostname(), "ranks": comm.node.size, "cores": len(comm.node_cores)}
    nodes = [one for one in comm.allgather(node if comm.node.is_root else None) if one]
    memory = available_memory(comm)
    petsc = comm.on_root(library.probe_petsc)
    return {
        "distinv": __version__,
        "python": f"{platform.python_version()} ({sys.executable})",
        "mpi": mpi and {**mpi._asdict(), "from_wheel": mpi.is_wheel},
        "mpi_versions": sorted(set(comm.allgather(mpi.version))) if mpi else [],
        "mpi_threads": allows_threads() if comm.size > 1 else None,
        "launcher": launcher_name(),
        "slurm_launcher": shlex.join(comm.on_root(lambda: library.slurm_launcher(mpi))),
        "slurm_job": os.environ.get("SLURM_JOB_ID"),
        "slurm_seconds_left": comm.on_root(seconds_left),
        "ranks": comm.size,
        "nodes": nodes,
        "blas": sorted({f"{pool['internal_api']} {pool['version']}" for pool in pools}),
        "blas_kernels": sorted({pool.get("architecture") or "" for pool in pools} - {""}),
        "threads": comm.max(max((pool["num_threads"] for pool in pools), default=1)),
        "thread_setting": user_thread_setting(),
        "memory_bytes": memory.bytes,
        "memory_limit": memory.limit,
        "petsc": petsc and petsc._asdict(),
        "allreduce_seconds": {
            8 * length: _time_allreduce(comm, length) for length in _TIMED_LENGTHS if comm.size > 1
        },
    }


def _time_allreduce(comm: Communicator, length: int) -> float:
    buffer, seconds = np.zeros(length), []
    for _ in range(_REPEATS):
        started = time.perf_counter()
        comm.sum_in_place(buffer)
        seconds.append(time.perf_counter() - started)
    return comm.max(statistics.median(seconds))


def _warnings(facts: Mapping[str, Any]) -> Iterator[str]:
    mpi, nodes, threads = facts["mpi"], facts["nodes"], facts["threads"]
    if mpi is None:
        yield (
            "no MPI library loads, so distinv runs as one process only. Load your site's MPI "
            "module, or install the extra [mpich]."
        )
    elif mpi["from_wheel"] and len(nodes) > 1:
        yield (
            "the MPI library is a wheel, which may not use this cluster's fast network. "
            "Uninstall it, and load the site's MPI module."
        )
    if len(facts["mpi_versions"]) > 1:
        yield f"the ranks load different libraries: {', '.join(facts['mpi_versions'])}."
    if facts["mpi_threads"] is False:
        yield "MPI allows no threads, so SOLA deals its blocks in turn, not to whoever is free."
    if crowded := next((one for one in nodes if one["ranks"] * threads > one["cores"]), None):
        yield (
            "{host} runs {ranks} rank(s) of {0} thread(s) on {cores} core(s). Use fewer ranks or "
            "threads, or ask for more cores.".format(threads, **crowded)
        )
    if facts["petsc"] and facts["petsc"]["foreign_mpi"]:
        yield (
            f"PETSc loads another MPI library ({facts['petsc']['foreign_mpi'][0]}). "
            "Build it again with the mpicc of the one above."
        )
    if facts["petsc"] and facts["petsc"]["sequential"]:
        yield "PETSc was built without MPI. For several ranks, build it with mpicc on the PATH."


def _lines(facts: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    mpi, petsc = facts["mpi"], facts["petsc"]
    yield "distinv", f"{facts['distinv']}, Python {facts['python']}"
    yield "MPI", f"{mpi['version']} ({mpi['path'] or 'path unknown'})" if mpi else "none"
    yield "launcher", facts["launcher"] or "none: one process"
    job = f"job {facts['slurm_job']}" if facts["slurm_job"] else "not in a job"
    if left := facts["slurm_seconds_left"]:
        job += f", {left / 60:,.1f} minutes left"
    yield "SLURM", f"{job}; launch with `{facts['slurm_launcher']}`"
    layouts = Counter((node["ranks"], node["cores"]) for node in facts["nodes"])
    spread = "; ".join(
        f"{count} node(s) with {ranks} rank(s) on {cores} core(s)"
        for (ranks, cores), count in layouts.items()
    )
    yield "ranks", f"{facts['ranks']}: {spread}"
    blas = ", ".join([*facts["blas"], *(f"kernel {name}" for name in facts["blas_kernels"])])
    yield (
        "threads",
        f"{facts['threads']} a rank for {blas or 'BLAS'} ({facts['thread_setting'] or 'default'})",
    )
    yield "memory", f"{format_bytes(facts['memory_bytes'])} a node ({facts['memory_limit']})"
    yield "PETSc", f"petsc4py {petsc['version']}" if petsc else "none that loads (it is optional)"
    timings = facts["allreduce_seconds"].items()
    timed = ", ".join(f"{size:,} bytes in {1e6 * seconds:,.0f} µs" for size, seconds in timings)
    yield "Allreduce", timed or "not timed on one rank"
    for warning in facts["warnings"]:
        yield "warning", warning
