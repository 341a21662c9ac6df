"""The few collectives that the package needs, for an MPI communicator or for one process."""

import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.parallel import failure
from distinv.parallel.launch import mpi_module, mpi_world
from distinv.parallel.library import mapped_files

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")

MESSAGE_BYTES = 1 << 30
"""Longer messages go in pieces, since many MPI libraries count bytes in 32 bits."""

# A test takes a collective only one round further, and each sleep delays the other ranks' rounds.
_TESTS_BETWEEN_SLEEPS = 4
_MPI_SEGMENTS = ("/dev/shm/mpich_shm_", "/dev/shm/sm_segment.", "/dev/shm/vader_segment.")


def wait(request: Any) -> None:
    """Wait for an MPI request without holding a core, as a blocking MPI call would."""
    started = time.perf_counter()
    while not any(request.Test() for _ in range(_TESTS_BETWEEN_SLEEPS)):
        waited = time.perf_counter() - started
        # Beside other jobs, a rank that yields loses a whole time slice. One that sleeps does not.
        if waited < 2e-3 and not _shares_cores():
            os.sched_yield()
        else:
            time.sleep(min(waited / 20, 0.01))


@cache
def _shares_cores() -> bool:
    return os.environ.get("DISTINV_WAIT") == "sleep"


def _message_pieces(array: Array) -> Iterator[Array]:
    if not array.flags.c_contiguous:
        raise ValueError("MPI buffers must be C-contiguous")
    flat = array.reshape(-1)
    step = MESSAGE_BYTES // array.itemsize
    for start in range(0, flat.size, step):
        yield flat[start : start + step]


class Communicator:
    """A group of ranks. Every method is collective, but for `send` and `receive`."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.rank
        self.size: int = 1 if mpi is None else mpi.size
        self.is_root = self.rank == 0
        self.reductions = 0
        # A spinning rank starves the one it waits for when they share a core.
        self._may_spin = False

    @cached_property
    def node(self) -> "Communicator":
        """The ranks that share this one's memory. Collective on first use."""
        if self.size == 1:
            return self
        return Communicator(self.mpi.Split_type(mpi_module().COMM_TYPE_SHARED, key=self.rank))

    @cached_property
    def node_cores(self) -> frozenset[int]:
        """The cores that the ranks of this node may use between them. Collective on first use."""
        affinity = getattr(os, "sched_getaffinity", None)
        own = affinity(0) if affinity else set(range(os.cpu_count() or 1))
        return frozenset().union(*self.node.allgather(own))

    def barrier(self) -> None:
        """Wait for all ranks, asleep."""
        if self.size > 1:
            wait(self.mpi.Ibarrier())

    def sum_in_place(self, array: Array) -> Array:
        """Replace a contiguous array by its sum over the ranks."""
        return self._reduce_in_place(array, "SUM")

    def sum(self, values: Any) -> Any:
        """The sum over the ranks of a number, or of each entry of an array."""
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Any:
        return self._reduce(values, "MAX")

    def min(self, values: Any) -> Any:
        return self._reduce(values, "MIN")

    def any(self, flag: Any) -> bool:
        """Whether any rank says so. Branch on this, not on a value that one rank computed."""
        return bool(self.sum(float(bool(flag))))

    def dot(self, left: Array, right: Array) -> float:
        """The dot product of two vectors that are split over the ranks."""
        return float(self.sum(left @ right))

    def _reduce(self, values: Any, operation: str) -> Any:
        reduced = self._reduce_in_place(np.array(values, order="C"), operation)
        return reduced.item() if reduced.ndim == 0 else reduced

    def _reduce_in_place(self, array: Array, operation: str) -> Array:
        self.reductions += 1
        if self.size > 1:
            mpi = mpi_module()
            for piece in _message_pieces(array):
                if self._may_spin:
                    self.mpi.Allreduce(mpi.IN_PLACE, piece, getattr(mpi, operation))
                else:
                    wait(self.mpi.Iallreduce(mpi.IN_PLACE, piece, getattr(mpi, operation)))
        return array

    def broadcast_in_place(self, array: Array, root: int = 0) -> Array:
        """Overwrite a contiguous array with the root's."""
        if self.size > 1:
            for piece in _message_pieces(array):
                wait(self.mpi.Ibcast(piece.view(np.uint8), root))
        return array

    def broadcast(self, value: T, root: int = 0) -> T:
        """The root's value, of any type that pickles."""
        if self.size == 1:
            return value
        is_source = self.rank == root
        payload = bytearray(pickle.dumps(value, protocol=5) if is_source else 0)
        length = self.broadcast_in_place(np.array([len(payload)]), root)[0]
        buffer = np.frombuffer(payload, np.uint8) if is_source else np.empty(length, np.uint8)
        self.broadcast_in_place(buffer, root)
        return value if is_source else pickle.loads(buffer.data)

    def allgather(self, value: T) -> list[T]:
        """Every rank's small value, in rank order."""
        if self.size == 1:
            return [value]
        self.barrier()
        return list(self.mpi.allgather(value))

    def join_rows(self, local: Array) -> Array:
        """The ranks' arrays joined along their first axis, on every rank."""
        if self.size == 1:
            return local.copy()
        counts: Sequence[int] = self.allgather(len(local))
        starts = np.concatenate([[0], np.cumsum(counts)])
        whole = np.empty((starts[-1], *local.shape[1:]), local.dtype)
        if whole.nbytes < MESSAGE_BYTES:
            row_bytes = whole[:1].nbytes
            own = np.ascontiguousarray(local).reshape(-1).view(np.uint8)
            sizes = [count * row_bytes for count in counts]
            wait(self.mpi.Iallgatherv(own, [whole.reshape(-1).view(np.uint8), sizes]))
            return whole
        whole[starts[self.rank] : starts[self.rank + 1]] = local
        for rank in range(self.size):
            self.broadcast_in_place(whole[starts[rank] : starts[rank + 1]], rank)
        return whole

    def send(self, value: Any, rank: int) -> None:
        """Hand a value to one rank, and return once that rank is taking it."""
        payload = np.frombuffer(pickle.dumps(value, protocol=5), np.uint8)
        length = np.array([payload.size])
        wait(self.mpi.Issend(length, rank))
        for piece in _message_pieces(payload):
            wait(self.mpi.Isend(piece, rank))

    def receive(self, rank: int) -> Any:
        length = np.zeros(1, np.int64)
        wait(self.mpi.Irecv(length, rank))
        payload = np.empty(length[0], np.uint8)
        for piece in _message_pieces(payload):
            wait(self.mpi.Irecv(piece, rank))
        return pickle.loads(payload.data)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run local checks: an InputError on any rank is raised on all. No collectives inside."""
        refusal = None
        try:
            yield
        except InputError as error:
            if self.size == 1:
                raise
            refusal = str(error)
        if self.size > 1:
            first = self.min(self.size if refusal is None else self.rank)
            if first < self.size:
                raise InputError(self.broadcast(refusal, first))

    def on_root(self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0 while the others sleep. All get its value or its InputError."""
        value: Any = None
        with self.together():
            if self.is_root:
                value = work()
        return self.broadcast(value)


CommLike: TypeAlias = "MPI.Comm | Communicator | None"


def communicator(comm: CommLike = None) -> Communicator:
    """Our own copy of an mpi4py communicator; by default, of all ranks. Collective on first use."""
    if isinstance(comm, Communicator):
        return comm
    if comm is None:
        return _world()
    if not hasattr(comm, "Dup"):
        raise InputError(f"comm is a {type(comm).__name__}. Give an mpi4py communicator.")
    ours: Any = comm.Get_attr(_attribute_key())
    if ours is None:
        ours = Communicator(comm.Dup())
        comm.Set_attr(_attribute_key(), ours)
        if ours.size > 1:
            failure.end_job_on_uncaught_error(comm)
            crowded = len(ours.node_cores) < ours.node.size
            ours._may_spin = not ours.any(crowded or _shares_cores())
            if ours.size == mpi_module().COMM_WORLD.size:
                _unname_segments(ours.node)
    return ours


def _unname_segments(node: Communicator) -> None:
    """MPI removes its files in /dev/shm as it ends, so a killed job would leave them for ever.

    One that every rank of the node has mapped needs its name no longer.
    """
    own = {path for path in mapped_files() if path.startswith(_MPI_SEGMENTS)}
    for path in set.intersection(*node.allgather(own)):
        if node.is_root:
            with suppress(OSError):
                os.unlink(path)
                if "vader" in path:  # Open MPI 4 prints a warning if it finds none to remove
                    os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))


@cache
def _world() -> Communicator:
    world = mpi_world()
    return Communicator() if world is None else communicator(world)


@cache
def _attribute_key() -> int:
    return int(mpi_module().Comm.Create_keyval())
