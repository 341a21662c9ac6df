"""The plain IRLS iteration: a Landweber step, then a division by the penalty's weights."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distinv.arrays import Array
from distinv.objective.objective import Objective
from distinv.solvers.method import FIRST_ORDER_TOL, NOT_PROXIMAL, Method
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.descent import Descent
from distinv.solvers.steps.landweber import Landweber
from distinv.watch import State

_ROUND = 20


@dataclass(eq=False)
class PlainIrls(Method):
    """Minimise F by z ← (z − ∇misfit/L)/(1 + λw/L), with w = ψ′/z at a falling ε. Collective."""

    momentum: bool = True
    precondition: bool = True

    name = "irls-plain"
    refuses = NOT_PROXIMAL
    options: ClassVar = {"momentum": bool, "precondition": bool}
    max_iter = 500_000
    tol = FIRST_ORDER_TOL

    def minimise(
        self, objective: Objective, start: Array, saved: State, monitor: Monitor
    ) -> Outcome:
        run = Descent(objective, start, saved, monitor, "hyperbola", patience=5000)
        iteration = Landweber(objective, run.point.z, self.momentum, True, self.precondition)
        values: list[float] = []

        def divide(t: Array, length: Array) -> Array:
            return t / (
                1 + length * objective.lam * run.smooth.penalty.weight(iteration.ahead.penalised)
            )

        count = 0
        while not (reason := run.stop_reason()):
            progress = iteration.step(divide)
            run.point, run.value = iteration.point, objective.value(iteration.point)
            count += 1
            if count % _ROUND == 0:
                iteration.offer(run.certificate)
                values.append(run.smooth.value(run.point))
                gained = (
                    abs(values[(len(values) - 1) // 2] - values[-1]) if len(values) > 1 else np.inf
                )
                values = [] if run.settle(max(3 * gained, progress), 0.5) else values
        return run.outcome(reason)
