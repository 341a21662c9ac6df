"""What each engine would cost in time and memory, and the choice between them."""

from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.deflation import worthwhile_count
from distinv.backus_gilbert.engines.direct import BLOCK, precision, unknowns
from distinv.backus_gilbert.engines.whole_matrix import gathering_bytes
from distinv.backus_gilbert.settings import SolaSettings
from distinv.backus_gilbert.system import SolaSystem
from distinv.dense.tiles import tile_bytes
from distinv.errors import InputError
from distinv.operators.dense_block import DenseBlock
from distinv.operators.sweep_kernels import WIDTH
from distinv.parallel.memory import available_memory, format_bytes
from distinv.parallel.thread_pool import NodeThreads

ENGINES = ("auto", "lsqr", "direct", "sampled")

# Seconds on one core of a recent server. They are fixed so that the choice is repeatable.
_PER_FLOP = 1 / 45e9
_PER_NONZERO = 3e-10  # in a pass, for each of WIDTH right-hand sides
_PER_GRAM_TERM = 3e-9
_PER_VECTOR_ENTRY = 2e-8  # all the vector work of an iteration, or of appraising a kernel
_VECTORS_TO_HALVE = 256  # the work, as a preconditioner
_NEGLIGIBLE_SECONDS = 0.2


class Cost(NamedTuple):
    seconds: float
    bytes: float
    """On one node, beyond what the job already holds."""


def choose_engine(asked: str, system: SolaSystem, settings: SolaSettings, pending: Array) -> str:
    """The engine to run, announced; or a refusal if it would not fit. Collective."""
    comm = system.comm
    costs = comm.broadcast(_costs(system, settings, pending))
    room = available_memory(comm)
    kept = _kept_bytes(system, settings)
    fitting = [name for name, cost in costs.items() if cost.bytes + kept <= room.bytes]
    if asked != "auto":
        candidates = [asked]
    elif not system.matrix.has_entries:
        candidates = ["lsqr"]
    elif costs["direct"].seconds <= costs["lsqr"].seconds + _NEGLIGIBLE_SECONDS:
        candidates = ["direct", "lsqr"]
    else:
        candidates = ["lsqr", "direct"]
    engine = next((name for name in candidates if name in fitting), None)
    if engine is None:
        least = min(candidates, key=lambda name: costs[name].bytes)
        raise InputError(
            f"engine {least} needs {format_bytes(costs[least].bytes + kept)} on a node, and there "
            f"is {room}. {_remedy(costs, fitting, kept, room.bytes)}"
        )
    message = f"engine {engine} for {len(pending):,} targets: {_described(costs[engine])}"
    for other in set(candidates) - {engine}:
        message += f"; {other} would take {_described(costs[other])}"
        message += "" if other in fitting else f", but there is {room}"
    settings.watch.note(message)
    return engine


def _remedy(costs: dict[str, Cost], fitting: list[str], kept: float, room: int) -> str:
    if kept > room / 2:
        return (
            f"Of that, {format_bytes(kept)} is what you asked to keep. Keep less, or compute fewer "
            "targets at a time (--only)."
        )
    if not fitting:
        return "Ask for more memory, or spread engine sampled over more nodes."
    caveat = ", with uncertainties from random draws" if fitting[0] == "sampled" else ""
    return f"Engine {fitting[0]} would fit ({_described(costs[fitting[0]])}{caveat})."


def _described(cost: Cost) -> str:
    units = ((86400, "days"), (3600, "hours"), (60, "minutes"))
    length, unit = next((pair for pair in units if cost.seconds >= 2 * pair[0]), (1, "s"))
    time = f"about {cost.seconds / length:,.0f} {unit}" if cost.seconds >= 1 else "under a second"
    return f"{time} and {format_bytes(cost.bytes)} a node"


def _costs(system: SolaSystem, settings: SolaSettings, pending: Array) -> dict[str, Cost]:
    comm, matrix = system.comm, system.matrix
    (rows, cells), order, count = matrix.shape, len(unknowns(system)), len(pending)
    pool = NodeThreads(comm)
    cores = min(len(comm.node_cores), pool.size)
    busy_ranks = comm.size * min(1.0, cores / comm.node.size)
    is_dense = comm.any(isinstance(matrix.block, DenseBlock))
    gathered = gathering_bytes(matrix)
    etas = settings.eta[pending]
    distinct = np.unique(etas)
    sample = pending[:: max(1, count // 8)]
    breadth = settings.targets.rows(sample).nnz / max(len(sample), 1)

    one_pass = matrix.nnz * (8 * _PER_FLOP if is_dense else _PER_NONZERO)
    vectors = cells * _PER_VECTOR_ENTRY
    lanes = 14 * 8 * WIDTH * cells * comm.node.size

    def iterations(eta: Array, solves: int = 1) -> float:
        plain = solves * system.expected_iterations(eta, settings.tol)
        return plain / (1 + worthwhile_count(system, plain) / _VECTORS_TO_HALVE)

    # A pass costs the same with one lane in four as with all.
    idle = max(1.0, min(4.0, WIDTH * comm.size / max(count, 1)))
    lsqr = iterations(etas) * (idle * one_pass + vectors) / min(busy_ranks, max(count, 1))

    if is_dense:
        gram = rows * cells * order * _PER_FLOP
    else:
        gram = matrix.nnz**2 / max(rows, cells) / 2 * _PER_GRAM_TERM
    if system.is_wide:
        per_target = one_pass + order**2 * _PER_FLOP
    else:
        per_target = 2 * order * min(order, BLOCK + 4 * breadth) * _PER_FLOP
    dtype = precision(system, settings, order, distinct.min(initial=np.inf))
    inversion = order**3 * _PER_FLOP * np.dtype(dtype).itemsize / 8
    direct = len(distinct) * ((inversion + gram) / cores + 40 * one_pass)
    direct += count * (per_target + vectors) / (cores * comm.size / comm.node.size)
    blocks = 6 * 8 * min(BLOCK, count) * cells * pool.size
    turned = 50 * matrix.nnz if system.is_wide and not is_dense else 0

    solves = 2 * settings.samples + 2 * WIDTH
    sampled = iterations(distinct, solves) * (one_pass / busy_ranks + vectors)
    shares = (3 * 8 * WIDTH * rows + 3 * 16 * breadth * count) * comm.node.size / comm.size
    return {
        "direct": Cost(direct, gathered + tile_bytes(order, dtype) + max(blocks, turned)),
        "lsqr": Cost(lsqr, gathered + lanes),
        "sampled": Cost(sampled, shares + lanes),
    }


def _kept_bytes(system: SolaSystem, settings: SolaSettings) -> float:
    """On rank 0, which holds what is kept twice while it joins the blocks."""
    (rows, cells), count = system.matrix.shape, len(settings.chosen)
    sizes = {
        "rows": 8 * rows,
        "covariance": 16 * min(rows, cells) + 12 * count,
        # How many entries a thinned kernel keeps is known only afterwards.
        "kernels": 18 * (min(cells, 5000) if settings.drop else cells),
    }
    return 2 * count * sum(sizes[name] for name in settings.keep)
