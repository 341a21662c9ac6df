"""Arrays that the ranks of a node hold once between them.

The memory has no name in any file system, so it goes with the last process that maps it, however
that process ends.
"""

import mmap
import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.parallel.communicator import Communicator

_CACHE_LINE = 64


def shared_zeros(node: Communicator, count: int, dtype: Any = np.float64) -> Array:
    """`count` zeros that all ranks of `node` read and write. Collective."""
    return _shared_bytes(node, count * np.dtype(dtype).itemsize).view(dtype)


def gather_shared(comm: Communicator, arrays: Sequence[Array]) -> list[list[Array]]:
    """Every rank's arrays, by rank, once on each node. Collective."""
    layouts = comm.allgather([(array.shape, array.dtype, array.nbytes) for array in arrays])
    spans = [[-(-size // _CACHE_LINE) * _CACHE_LINE for *_, size in own] for own in layouts]
    pool = _shared_bytes(comm.node, sum(map(sum, spans)))
    gathered: list[list[Array]] = []
    start = 0
    for layout, own_spans in zip(layouts, spans, strict=True):
        gathered.append([])
        for (shape, dtype, size), span in zip(layout, own_spans, strict=True):
            gathered[-1].append(pool[start : start + size].view(dtype).reshape(shape))
            start += span
    for place, array in zip(gathered[comm.rank], arrays, strict=True):
        place[...] = array
    _exchange(comm, pool, [sum(own) for own in spans])
    return gathered


def join_shared(comm: Communicator, local: Array) -> Array:
    """The ranks' arrays joined along their first axis, once on each node. Collective."""
    counts, sizes = zip(*comm.allgather((len(local), local.nbytes)), strict=True)
    pool = _shared_bytes(comm.node, sum(sizes))
    whole = pool.view(local.dtype).reshape(sum(counts), *local.shape[1:])
    first = sum(counts[: comm.rank])
    whole[first : first + len(local)] = local
    _exchange(comm, pool, sizes)
    return whole


def _exchange(comm: Communicator, pool: Array, sizes: Sequence[int]) -> None:
    """Each rank has written its `sizes` bytes to its own node's pool: copy them to the others."""
    node = comm.node
    node.barrier()
    if node.size < comm.size:
        leader_of = comm.allgather(node.broadcast(comm.rank))
        peers = comm.mpi.Split(int(node.is_root), comm.rank)
        if node.is_root:
            leaders, order = Communicator(peers), sorted(set(leader_of))
            for leader, part in zip(leader_of, np.split(pool, np.cumsum(sizes)[:-1]), strict=True):
                leaders.broadcast_in_place(part, order.index(leader))
        node.barrier()
        peers.Free()


def _shared_bytes(node: Communicator, size: int) -> Array:
    if node.size == 1 or size == 0:
        raw = np.zeros(size + _CACHE_LINE, np.uint8)
        start = -raw.ctypes.data % _CACHE_LINE
        return raw[start : start + size]
    for create in (_nameless_file, _short_lived_file):
        descriptor, path, identity, memory = -1, "", None, None
        if node.is_root:
            with suppress(OSError, AttributeError):
                descriptor, path = create()
                os.ftruncate(descriptor, size)
                identity = _identity(descriptor)
        try:
            found_at, identity = node.broadcast((path, identity))
            with suppress(OSError), open(found_at, "r+b") as file:
                # In a process namespace of its own, a rank would find some other file there.
                if _identity(file.fileno()) == identity:
                    memory = mmap.mmap(file.fileno(), size)
            failed = node.any(memory is None)
        finally:
            if descriptor >= 0:
                os.close(descriptor)
                if create is _short_lived_file:
                    os.unlink(path)
        if memory is not None and not failed:
            return np.frombuffer(memory, np.uint8)
    raise InputError(
        f"the ranks of a node cannot share {size / 1e9:.2g} GB of memory. Raise the limit on "
        "address space (ulimit -v), give them a common /dev/shm, or run one rank on each node."
    )


def _identity(descriptor: int) -> tuple[int, int]:
    status = os.fstat(descriptor)
    return status.st_dev, status.st_ino


def _nameless_file() -> tuple[int, str]:
    descriptor = os.memfd_create("distinv")
    return descriptor, f"/proc/{os.getpid()}/fd/{descriptor}"


def _short_lived_file() -> tuple[int, str]:
    """For systems without memfd, and containers that hide the ranks from each other."""
    return tempfile.mkstemp(
        prefix="distinv-", dir="/dev/shm" if os.path.isdir("/dev/shm") else None
    )
