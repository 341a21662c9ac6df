"""The loop of the methods that take one gradient of the smoothed objective for each step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.objective.objective import Objective, Point
from distinv.solvers.descent import Descent, P
from distinv.solvers.monitor import Outcome
from distinv.solvers.preconditioners import diagonal_inverse
from distinv.solvers.system import column_squares

_ROUND = 10
"""Iterations between looks at the gap and the widths."""
P.update(blend=.1, fk=3., ff=.5, refresh=5, window=3)

class Gradient(NamedTuple):
    plain: Array
    scaled: Array
    """Divided by the Hessian's diagonal."""
    is_fresh: bool
    """Whether the objective has changed since the last one, so that memory is stale."""


def descend(
    run: Descent, step: Callable[[Gradient], None], after_step: Callable[[Array], bool] | None = None
) -> Outcome:
    """Call `step`, which moves `run`, until there is a reason to stop. Collective.

    `after_step` is a rule for the widths in place of following the gap. It gets the change in z.
    """
    objective = run.objective
    count, is_fresh = 0, True
    values: list[float] = []
    while not (reason := run.stop_reason()):
        smooth, point = run.smooth, run.point
        if is_fresh or count % (P["refresh"] * _ROUND) == 0:
            precondition = diagonal_inverse(_diagonal(smooth, point))
        slope = smooth.misfit.slope(point.residual)
        adjoint = objective.matrix.adjoint(slope)
        plain = adjoint + smooth.model_gradient(point)
        gradient = Gradient(plain, precondition(plain), is_fresh)
        count += 1
        looks = count % _ROUND == 0
        if looks:
            run.certificate.offer(point, slope, adjoint, smooth.penalty.slope(point.penalised))
        step(gradient)
        is_fresh = False
        if after_step is not None:
            after_step(run.point.z - point.z)
        if looks:
            values.append(smooth.value(run.point))
            # What the later half of the work at this width gained stands for what is left.
            unsolved = abs(values[(len(values) - 1) // 2] - values[-1]) if len(values) > 1 else np.inf
            unsolved = max(P["fk"] * unsolved, objective.agreed(plain @ gradient.scaled))
            is_fresh = run.settle(unsolved, None if after_step else P["ff"])
            values = [] if is_fresh else values
    return run.outcome(reason)


def _diagonal(smooth: Objective, point: Point) -> Array:
    """The Hessian's diagonal, leaning towards the IRLS weights where the curvature vanishes."""
    weights = []
    for norm, t in ((smooth.misfit, point.residual), (smooth.penalty, point.penalised)):
        weights.append(np.maximum(norm.curvature(t), P["blend"] * norm.weight(t)))
    model = smooth.lam * weights[1]
    if smooth.differences is not None:
        model = abs(smooth.differences.matrix).T @ model
    if smooth.roughness is not None:
        model = model + 2 * column_squares(smooth.roughness)
    return smooth.matrix.column_squares(weights[0]) + model
