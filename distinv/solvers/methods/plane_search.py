"""The generalized-norm conjugate-direction solver of the Stanford Exploration Project."""

from dataclasses import dataclass
from typing import ClassVar

from distinv.arrays import Array
from distinv.objective.objective import Objective, Point
from distinv.solvers.method import FIRST_ORDER_TOL, Feature, Method
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.descent import Descent
from distinv.solvers.steps.first_order import Gradient, descend
from distinv.solvers.steps.search import span_search
from distinv.watch import State


@dataclass(eq=False)
class PlaneSearch(Method):
    """Minimise F in the plane of the gradient and the previous step, again and again. Collective.

    Up to `inner_steps` rounds search each plane, with no further product. |t| has no curvature to
    search by, so it is rounded over a width that falls as the run goes on.
    """

    inner_steps: int = 2

    name = "plane-search"
    refuses = (Feature.BOUNDS,)
    options: ClassVar = {"inner_steps": int}
    tol = FIRST_ORDER_TOL

    def minimise(
        self, objective: Objective, start: Array, saved: State, monitor: Monitor
    ) -> Outcome:
        run = Descent(objective, start, saved, monitor, "hyperbola", patience=3000)
        previous: list[Point] = []

        def step(gradient: Gradient) -> None:
            plane = [objective.direction(-gradient.scaled), *previous]
            previous[:] = run.take(span_search(run.smooth, run.point, plane, self.inner_steps))

        return descend(run, step)
