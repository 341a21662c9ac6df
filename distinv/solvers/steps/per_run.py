"""Methods that remember a factorization from one λ to the next."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

from distinv.arrays import Array
from distinv.objective.objective import Objective
from distinv.solvers.monitor import Monitor, Outcome
from distinv.watch import State


def per_run(build: Callable[..., Callable[..., Outcome]]) -> Callable[..., Outcome]:
    """A method that is built from its options once for each run. A run has one monitor."""
    built: WeakKeyDictionary[Monitor, Callable[..., Outcome]] = WeakKeyDictionary()

    def run(
        objective: Objective, start: Array, saved: State, monitor: Monitor, **options: Any
    ) -> Outcome:
        if monitor not in built:
            built[monitor] = build(**options)
        return built[monitor](objective, start, monitor)

    return run
