"""Minimising another objective as one step of a run."""

from distinv.arrays import Array
from distinv.objective.objective import Objective
from distinv.solvers.monitor import Monitor, Outcome
from distinv.watch import Watch


class _Relay(Watch):
    """Keeps a subproblem's iterations out of the history and the checkpoint, but lets it stop."""

    def __init__(self, outer: Monitor) -> None:
        self._outer = outer

    def warn(self, message: str) -> None:
        self._outer.watch.warn(message)

    def wants_stop(self) -> bool:
        return self._outer.interruption() is not None


def solve_subproblem(
    objective: Objective, start: Array, tol: float, outer: Monitor, method: str = "auto"
) -> Outcome:
    """Minimise `objective` by `method`. If time runs out, the reason is INTERRUPTED. Collective."""
    from distinv.solvers.methods import known as methods

    method = methods.pick_method(method, objective, {})
    monitor = Monitor(objective.comm, passes=lambda: objective.matrix.passes, watch=_Relay(outer))
    saved = monitor.begin(method, tol, methods.METHODS[method].max_iter)
    return methods.with_options(method, {}, objective)(
        objective, objective.feasible(start), saved, monitor
    )
