"""Minimising another objective as one step of a run."""

from distinv.arrays import Array
from distinv.objective.objective import Objective
from distinv.solvers.method import Method
from distinv.solvers.monitor import Monitor, Outcome
from distinv.watch import Watch


class _InnerWatch(Watch):
    """Keeps a subproblem's iterations out of the history and the checkpoint, but lets it stop."""

    def __init__(self, outer: Monitor) -> None:
        self._outer = outer

    def warn(self, message: str) -> None:
        self._outer.watch.warn(message)

    def wants_stop(self) -> bool:
        return self._outer.interruption() is not None


def solve_subproblem(
    method: type[Method], objective: Objective, start: Array, tol: float, outer: Monitor
) -> Outcome:
    """Minimise `objective` by `method`. If time runs out, the reason is INTERRUPTED. Collective."""
    watch = _InnerWatch(outer)
    monitor = Monitor(objective.comm, passes=lambda: objective.matrix.passes, watch=watch)
    saved = monitor.begin(method.name, tol, method.max_iter)
    return method(objective.comm).minimise(objective, objective.feasible(start), saved, monitor)
