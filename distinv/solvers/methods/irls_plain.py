"""The plain IRLS iteration: a Landweber step, then a division by the penalty's weights."""

import numpy as np

from distinv.arrays import Array
from distinv.objective.objective import Objective
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.descent import Descent
from distinv.solvers.steps.landweber import Landweber
from distinv.watch import State

_ROUND = 20


def plain_irls(
    objective: Objective,
    start: Array,
    saved: State,
    monitor: Monitor,
    *,
    momentum: bool = True,
    precondition: bool = True,
) -> Outcome:
    """Minimise F by z ← (z − ∇misfit/L)/(1 + λw/L), with w = ψ′/z at a falling ε. Collective."""
    run = Descent(objective, start, saved, monitor, "hyperbola", patience=5000)
    iteration = Landweber(objective, run.point.z, momentum, True, precondition)
    values: list[float] = []

    def divide(t: Array, length: Array) -> Array:
        return t / (1 + length * objective.lam * run.smooth.penalty.weight(iteration.ahead.z))

    count = 0
    while not (reason := run.stop_reason()):
        progress = iteration.step(divide)
        run.point, run.value = iteration.point, objective.value(iteration.point)
        count += 1
        if count % _ROUND == 0:
            iteration.offer(run.certificate)
            values.append(run.smooth.value(run.point))
            gained = abs(values[(len(values) - 1) // 2] - values[-1]) if len(values) > 1 else np.inf
            values = [] if run.settle(max(3 * gained, progress), 0.5) else values
    return run.outcome(reason)
