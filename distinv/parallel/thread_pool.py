"""One thread for each core of a node, however its ranks are laid out."""

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from distinv.parallel.communicator import Communicator

T = TypeVar("T")
U = TypeVar("U")

_MOST_THREADS = 48  # OpenBLAS has buffers for a fixed number of callers


def _core_quota() -> float:
    """A container may see all the cores of its host, and get the time of only a few."""
    for names in ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]:
        with suppress(OSError, ValueError):  # another version of cgroups, or a quota of "max"
            text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in names)
            quota, period = map(int, text.split())
            if quota > 0:
                return quota / period
    return math.inf


class NodeThreads:
    """The workers of this rank's node. Construction is collective."""

    def __init__(self, comm: Communicator) -> None:
        self.comm, self.node = comm, comm.node
        affinity = getattr(os, "sched_getaffinity", None)
        own = affinity(0) if affinity else set(range(os.cpu_count() or 1))
        everyones = self.node.allgather(own)
        cores = sum(1 / sum(core in other for other in everyones) for core in own)
        cores = min(cores, _core_quota() / self.node.size)
        self.threads = min(math.ceil(cores - 1e-6), _MOST_THREADS)
        """On this rank."""
        counts = self.node.allgather(self.threads)
        self.size = sum(counts)
        first = sum(counts[: self.node.rank])
        self.own_workers = range(first, first + self.threads)
        """The numbers of this rank's threads among the node's."""

    def map(self, work: Callable[[T], U], items: Iterable[T]) -> list[U]:
        """Do `work` on this rank's threads."""
        if self.threads == 1:
            return [work(item) for item in items]
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(work, items))
