"""Preconditioned conjugate gradients on the normal equations."""

import numpy as np

from distinv.solvers.krylov.system import KrylovState, Preconditioner, StoppingRule, System


def cg(system: System, precondition: Preconditioner, until: StoppingRule) -> KrylovState:
    """Minimise the system's q. Collective: one pass and one Allreduce an iteration."""
    gradient = system.gradient.copy()
    direction = -precondition(gradient)
    state = KrylovState(np.zeros(gradient.size), gradient, -float(gradient @ direction))
    first_energy = state.energy
    while state.iterations < until.max_iter:
        swept = system.sweep_unless(until.is_met(state, first_energy), direction)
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
