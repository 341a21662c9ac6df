"""FISTA's updates of model vectors, fused: on small problems they cost as much as the matrix."""

from distinv.arrays import Array
from distinv.operators.jit import kernel, summing_kernel


@summing_kernel
def threshold_step(
    state: Array, metric: Array, thresholds: Array, carry: float, lipschitz: float, out: Array
) -> tuple[float, float]:
    """Set `out` to the new z, and to its change from the point ahead.

    The rows of `state` are z, the gradient, and the last change of each. Returns the change's
    squared length in the metric, and its product with the whole step.
    """
    z, gradient, step, gradient_step = state[0], state[1], state[2], state[3]
    new, change = out[0], out[1]
    for k in range(metric.size):
        curvature = lipschitz * metric[k]
        target = curvature * (z[k] + carry * step[k]) - gradient[k] - carry * gradient_step[k]
        new[k] = (target - min(max(target, -thresholds[k]), thresholds[k])) / curvature
    size = along = 0.0
    for k in range(metric.size):
        change[k] = own = new[k] - (z[k] + carry * step[k])
        size += metric[k] * own * own
        along += metric[k] * own * (new[k] - z[k])
    return size, along


@kernel
def accept_step(state: Array, new: Array, product: Array, carry: float) -> None:
    """Move to `new`, where the gradient exceeds that at the point ahead by `product`."""
    z, gradient, step, gradient_step = state[0], state[1], state[2], state[3]
    for k in range(new.size):
        step[k], z[k] = new[k] - z[k], new[k]
    for k in range(new.size):
        gradient_step[k] = own = carry * gradient_step[k] + product[k]
        gradient[k] += own
