"""Handing work to a node's workers as they come free, so that a slow core holds none up."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numba import types

from distinv.arrays import Array
from distinv.operators.jit import kernel
from distinv.operators.lanes import intrinsic
from distinv.parallel.shared import shared_zeros
from distinv.parallel.thread_pool import NodeThreads

T = TypeVar("T")


@intrinsic
def _fetch_and_increment(_typing: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", place, context.get_constant(types.int64, 1), "seq_cst")

    return types.int64(counter), generate


@kernel
def _next_ticket(counter: Array) -> int:
    return _fetch_and_increment(counter)


class Turns:
    """Construction and calls are collective over the node."""

    def __init__(self, pool: NodeThreads) -> None:
        self._pool, self._counter, self._used = pool, shared_zeros(pool.node, 1, np.int64), 0

    def __call__(self, work: Callable[[T], object], items: Sequence[T]) -> None:
        """Do `work` once on each of `items`, begun in their order, and wait for all."""

        def take_turns(_: object) -> None:
            while (number := _next_ticket(self._counter) - self._used) < len(items):
                work(items[number])

        self._pool.map(take_turns, self._pool.own_workers)
        self._pool.node.barrier()
        self._used += len(items) + self._pool.size  # each worker draws one ticket too many
