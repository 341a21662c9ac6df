"""Handing numbered pieces of work to whichever rank is free."""

import threading
import time
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from distinv.parallel.communicator import Communicator, wait
from distinv.parallel.launch import mpi_module

_TAKE, _CANCEL, _LEAVE = range(3)
_REQUEST_TAG, _ANSWER_TAG, _CLOSING_TAG = 1, 2, 3
_POLL_SECONDS = 0.004


class WorkQueue:
    """The numbers below `count`, each for one rank. Entering and leaving are collective.

    Rank r starts on number r. Rank 0 hands out the rest from a thread, so it answers while it
    computes, whether or not the MPI library makes progress by itself. Where MPI allows no thread
    the numbers are dealt in turn. Inside the block, use no other MPI call.
    """

    def __init__(self, comm: Communicator, count: int) -> None:
        self._comm, self._count = comm, count
        self._next = comm.size
        self._lock = threading.Lock()
        self._cancelled = self._failed = False
        self._finished = np.zeros(comm.size, np.int64)
        self._mpi: Any = None

    def __enter__(self) -> Self:
        comm = self._comm
        if comm.size > 1 and not comm.any(
            mpi_module().Query_thread() < mpi_module().THREAD_SERIALIZED
        ):
            self._mpi = comm.mpi.Dup()
            if comm.is_root:
                self._server = threading.Thread(target=self._serve, daemon=True)
                self._server.start()
            else:
                self._closing = self._mpi.Irecv(np.zeros(1, np.int64), 0, _CLOSING_TAG)
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if self._mpi is None:
            return
        self._failed = error is not None
        if self._comm.is_root:
            self._server.join()
        elif not self._failed:
            self._request(_LEAVE)
            wait(self._closing)
        if not self._failed:
            self._mpi.Free()

    def __iter__(self) -> Iterator[int]:
        number = self._comm.rank
        while number < self._count and not self.cancelled:
            yield number
            if self._mpi is None:
                number += self._comm.size
            elif self._comm.is_root:
                number = self._take()
            else:
                self._request(_TAKE)
                answer = np.zeros(1, np.int64)
                wait(self._mpi.Irecv(answer, 0, _ANSWER_TAG))
                number = int(answer[0])

    def add_finished(self, units: int) -> None:
        self._finished[self._comm.rank] += units

    @property
    def finished(self) -> int:
        """On rank 0, the units of work that it has heard of."""
        return int(self._finished.sum())

    def cancel(self) -> None:
        """Hand out no more, and let all ranks know."""
        if self._mpi is not None and not self._comm.is_root and not self._cancelled:
            self._request(_CANCEL)
        self._cancelled = True

    @property
    def cancelled(self) -> bool:
        if self._mpi is not None and not self._comm.is_root and self._closing.Test():
            self._cancelled = True
        return self._cancelled

    def _take(self) -> int:
        with self._lock:
            self._next += 1
            return self._count if self._cancelled else self._next - 1

    def _request(self, kind: int) -> None:
        message = np.array([kind, self._comm.rank, self._finished[self._comm.rank]], np.int64)
        wait(self._mpi.Isend(message, 0, _REQUEST_TAG))

    def _serve(self) -> None:
        """Answer requests. Each rank gets one closing message: as it leaves, or on a cancel."""
        present = set(range(1, self._comm.size))
        uninformed = set(present)
        message, status = np.zeros(3, np.int64), mpi_module().Status()
        while present and not self._failed:
            # A receive from any source can lose a message in MPICH on UCX, if one comes from this
            # node and one from another at the same moment. A probe cannot.
            if self._mpi.Iprobe(mpi_module().ANY_SOURCE, _REQUEST_TAG, status):
                self._mpi.Recv(message, status.source, _REQUEST_TAG)
                kind, rank, self._finished[message[1]] = message.tolist()
                if kind == _TAKE:
                    self._mpi.Send(np.array([self._take()], np.int64), rank, _ANSWER_TAG)
                elif kind == _CANCEL:
                    self._cancelled = True
                else:
                    present.remove(rank)
            else:
                time.sleep(_POLL_SECONDS)
            if self._cancelled or len(present) < len(uninformed):
                for rank in set(uninformed) if self._cancelled else uninformed - present:
                    self._mpi.Send(np.zeros(1, np.int64), rank, _CLOSING_TAG)
                    uninformed.remove(rank)
