"""Preconditioned conjugate gradients on the normal equations."""

import numpy as np

from distinv.solvers.system import Done, Krylov, Preconditioner, System


def cg(system: System, precondition: Preconditioner, done: Done, most: int) -> Krylov:
    """Minimise the system's q. Collective: one pass and one Allreduce an iteration."""
    gradient = system.gradient.copy()
    direction = -precondition(gradient)
    state = Krylov(np.zeros(gradient.size), gradient, -float(gradient @ direction))
    while state.iterations < most:
        swept = system.sweep_unless(done(state) or not state.energy > 0, direction)
        if swept is None:
            break
        product, curvature = swept
        model_part = system.model_product(direction)
        curvature += float(direction @ model_part)
        state.iterations += 1
        if not curvature > 0:  # the gradient is zero, or not finite
            state.energy = 0.0
            continue
        length = state.energy / curvature
        state.step += length * direction
        product += model_part
        product *= length
        gradient += product
        state.decrease += length * state.energy / 2
        scaled = precondition(gradient)
        previous, state.energy = state.energy, float(gradient @ scaled)
        direction *= state.energy / previous if previous > 0 else 0.0
        direction -= scaled
    return state
