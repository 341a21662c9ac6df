"""The primal-dual hybrid gradient method of Chambolle and Pock."""

from distinv.arrays import Array
from distinv.objective.duality import Certificate
from distinv.objective.objective import Objective
from distinv.solvers.method import Feature, Method
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.pdhg import Pdhg
from distinv.solvers.stop_reason import StopReason
from distinv.watch import State

_PATIENCE = 200


class PrimalDual(Method):
    """Minimise a convex F by proximal steps in the model and in its dual. Collective.

    An iteration, as counted, is 40 steps of two passes each.
    """

    name = "primal-dual"
    refuses = (Feature.ROOTED, Feature.NONCONVEX, Feature.UNDAMPED, Feature.FIELDS)
    max_iter = 5000

    def minimise(
        self, objective: Objective, start: Array, saved: State, monitor: Monitor
    ) -> Outcome:
        certificate = Certificate(objective)
        certificate.bound = float(saved.get("bound", 0.0))
        iteration = Pdhg(objective, objective.at(start), certificate, saved.get("dual"))
        while True:
            point, value = iteration.point, objective.value(iteration.point)
            opinion = monitor.observe(point.z, value, certificate.gap(value))
            if not certificate.exists and certificate.is_within(point, value, monitor.tol):
                opinion = StopReason.STATIONARY
            opinion = opinion or monitor.stall(_PATIENCE, objective.rounding(point))
            if reason := monitor.agree(opinion, z=point.z):
                return Outcome(point.z, certificate.proven, reason, certificate.dual)
            iteration.advance(value, monitor.tol)
