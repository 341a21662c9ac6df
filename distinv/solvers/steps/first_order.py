"""The loop of the methods that take one gradient of the smoothed objective for each step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.krylov.factors import cholesky_cost
from distinv.krylov.preconditioners import Preconditioning
from distinv.solvers.monitor import Outcome
from distinv.solvers.steps.descent import Descent
from distinv.solvers.steps.products import Products
from distinv.solvers.steps.reweighting import newton_model

_ROUND = 10
"""Iterations between looks at the gap and the widths."""


class Gradient(NamedTuple):
    plain: Array
    scaled: Array
    """Preconditioned."""
    is_fresh: bool
    """Whether the objective has changed since the last one, so that memory is stale."""


def descend(
    run: Descent,
    step: Callable[[Gradient], None],
    after_step: Callable[[Array], bool] | None = None,
    products: Products | None = None,
) -> Outcome:
    """Call `step`, which moves `run`, until there is a reason to stop. Collective.

    `after_step` is a rule for the widths in place of following the gap. It gets the change in z.
    Without `products`, which `step` must then use too, all is in full precision.
    """
    objective, products = run.objective, products or Products(run, half_precision=False)
    count, renewal, is_fresh, choice = 0, 0.0, True, Preconditioning()
    values: list[float] = []
    while not (reason := run.stop_reason()):
        smooth, point = run.smooth, run.point
        if is_fresh or count >= renewal:
            least, unused = 0.01 if choice.is_factored else 0.2, np.zeros(objective.size)
            system = newton_model(smooth, point, least, adjoint=unused).system
            choice.escalate(system, len(values) * _ROUND / 2)
            is_fresh |= choice.is_factored
            precondition = choice.inverse(system)
            lifetime = (
                max(cholesky_cost(system.matrix) / 2, _ROUND) if choice.is_factored else 5 * _ROUND
            )
            renewal = count + lifetime
        if choice.is_factored:
            products.use_full_precision()
        count += 1
        if looks := count % _ROUND == 0:
            slope, adjoint = products.exact_gradient()
            point = run.point
            run.certificate.offer(point, slope, adjoint, smooth.penalty.slope(point.penalised))
        else:
            adjoint = products.gradient()
        plain = adjoint + smooth.model_gradient(point)
        gradient = Gradient(plain, precondition(plain), is_fresh)
        step(gradient)
        is_fresh = False
        if after_step is not None:
            after_step(run.point.z - point.z)
        if looks:
            values.append(smooth.value(run.point))
            # What the later half of the work at this width gained stands for what is left.
            unsolved = (
                abs(values[(len(values) - 1) // 2] - values[-1]) if len(values) > 1 else np.inf
            )
            unsolved = max(3 * unsolved, objective.broadcast(plain @ gradient.scaled))
            is_fresh = run.settle(unsolved, None if after_step else 0.5)
            values = [run.smooth.value(run.point)] if is_fresh else values
    return run.outcome(reason)
