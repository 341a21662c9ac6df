"""FISTA's updates of model vectors, fused: on small problems they cost as much as the matrix."""

from distinv.arrays import Array
from distinv.operators.jit import kernel


@kernel
def threshold_step(
    state: Array, metric: Array, thresholds: Array, carry: float, lipschitz: float, out: Array
) -> tuple[float, float]:
    """Set `out` to the new z, and to its change from the point ahead.

    The rows of `state` are z, the gradient, and the last change of each. Returns the change's
    squared length in the metric, and its product with the whole step.
    """
    size = along = 0.0
    for k in range(metric.size):
        ahead, curvature = state[0, k] + carry * state[2, k], lipschitz * metric[k]
        target = curvature * ahead - state[1, k] - carry * state[3, k]
        new = (target - min(max(target, -thresholds[k]), thresholds[k])) / curvature
        out[0, k], out[1, k] = new, new - ahead
        size += metric[k] * (new - ahead) ** 2
        along += metric[k] * (new - ahead) * (new - state[0, k])
    return size, along


@kernel
def accept_step(state: Array, new: Array, product: Array, carry: float) -> None:
    """Move to `new`, where the gradient exceeds that at the point ahead by `product`."""
    for k in range(new.size):
        state[2, k], state[3, k] = new[k] - state[0, k], carry * state[3, k] + product[k]
        state[0, k] = new[k]
        state[1, k] += state[3, k]
