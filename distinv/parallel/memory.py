"""How much memory this job may still take."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from distinv.parallel.communicator import Communicator

# By cgroup version: the files with the limit and the use, and the prefix in memory.stat.
_CGROUP_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("memory.max", "memory.current", ""),
}


class Room(NamedTuple):
    bytes: int
    limit: str
    """What sets it, in words."""

    def __str__(self) -> str:
        return f"{format_bytes(self.bytes)} ({self.limit})"


def format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def available_memory(comm: Communicator) -> Room:
    """What the ranks of a node may still allocate in all, on the tightest node. Collective."""
    rooms = [Room(psutil.virtual_memory().available, "free on the node"), *cgroup_rooms()]
    granted = slurm_grant()
    held = comm.node.sum(_share_held() if granted else 0)
    if granted:
        rooms.append(Room(granted - held, "left of SLURM's allocation"))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        mapped = psutil.Process().memory_info().vms
        rooms.append(Room(address_space - mapped, "left under ulimit -v"))
    least = min(comm.allgather(min(rooms)))
    return Room(max(least.bytes, 0), least.limit)


def _share_held() -> int:
    """The bytes that this process holds. A page that several share counts for each in part."""
    process = psutil.Process()
    with suppress(psutil.Error, AttributeError):  # only Linux divides them up
        return int(process.memory_full_info().pss)
    return int(process.memory_info().rss)


def slurm_grant() -> int | None:
    """The bytes that SLURM gave the job on this node. It may enforce them without a cgroup."""

    def setting(name: str) -> int:
        value = os.environ.get(name, "")
        return int(value) if value.isdigit() else 0

    by_core = setting("SLURM_MEM_PER_CPU") * setting("SLURM_CPUS_ON_NODE")
    return (setting("SLURM_MEM_PER_NODE") or by_core) << 20 or None


def cgroup_rooms(root: Path = Path("/")) -> Iterator[Room]:
    """What is left in this process's control group, and in each one above it that has a limit."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, prefix = _CGROUP_FILES[1 if controllers else 2]
        mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
        own = Path(group.lstrip("/"))
        # A container sees its own group at the top of the mount, whatever the path says.
        for folder in (mount / part for part in (own, *own.parents)):
            with suppress(OSError, ValueError):  # no such level, or a limit of "max"
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                # Cached files count as used, but give way.
                cached = sum(int(counts.get(f"{prefix}{age}active_file", 0)) for age in ("", "in"))
                yield Room(left + cached, "left in the job's control group")
