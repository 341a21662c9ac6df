"""The primal-dual hybrid gradient method of Chambolle and Pock."""

from distinv.arrays import Array
from distinv.objective.duality import Certificate
from distinv.objective.objective import Objective
from distinv.solvers.method import Feature, Method
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.pdhg import Pdhg
from distinv.watch import State


class PrimalDual(Method):
    """Minimise a convex F by proximal steps in the model and in its dual. Collective.

    An iteration, as counted, is 40 steps of two passes each.
    """

    name = "primal-dual"
    refuses = (Feature.ROOTED, Feature.NONCONVEX, Feature.UNDAMPED)
    max_iter = 5000

    def minimise(
        self, objective: Objective, start: Array, saved: State, monitor: Monitor
    ) -> Outcome:
        certificate = Certificate(objective)
        iteration = Pdhg(objective, objective.at(start), certificate, saved.get("dual"))
        while True:
            value = objective.value(iteration.point)
            if reason := monitor.check(iteration.point.z, value, certificate.gap(value)):
                return Outcome(iteration.point.z, certificate.proven, reason, certificate.dual)
            iteration.advance(value, monitor.tol)
