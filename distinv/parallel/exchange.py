"""Sending to one rank while receiving from another."""

import pickle
from typing import Any

import numpy as np

from distinv.parallel import communicator


def exchange(comm: communicator.Communicator, value: Any, to: int, source: int) -> Any:
    """Hand `value` to rank `to`, and return that of rank `source`, which does the same."""
    if to == source == comm.rank:
        return value
    payload, step = (
        np.frombuffer(pickle.dumps(value, protocol=5), np.uint8),
        communicator.MESSAGE_BYTES,
    )
    pieces = [np.array([payload.size]), *np.split(payload, range(step, payload.size, step))]
    requests = [comm.mpi.Isend(piece, to) for piece in pieces]
    received = comm.receive(source)
    for request in requests:
        communicator.wait(request)
    return received
