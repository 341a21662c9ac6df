"""Every target's estimate from one solve, with no row of the generalized inverse.

With y = (K′ + η²)⁻¹ ĜᵀPd, the estimate of the target t is c x₀·d + (t − c a₀)·y.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distinv.arrays import Array, column_dots
from distinv.backus_gilbert.system import SolaSystem
from distinv.krylov.deflation import Deflation
from distinv.krylov.lockstep import LockstepState, Task, solve_in_lockstep

EXACT = 1e-11
"""The relative residual of a solve whose error is not to count."""
_SETTLED = 1e-7  # where rounding keeps a solve from that


class DampedFit(NamedTuple):
    """A model, in the scaled variables, whose averages over the targets are their estimates."""

    y: Array
    converged: bool
    z: Array
    """Its part that the solve gives, without the constant."""

    def estimates(self, scaled_targets: sparse.csr_array) -> Array:
        return scaled_targets @ self.y


class _FitAccuracy(NamedTuple):
    tol: float

    def is_met(self, state: LockstepState) -> Array:
        # ‖y − y*‖ ≤ ‖residual‖/η², so this bounds the relative error of y.
        tol = np.where(state.is_measured, max(self.tol, _SETTLED), self.tol)
        is_small = state.residual_squares <= (tol * state.eta**2) ** 2 * state.z_squares
        # Rounding leaves a residual that Ĝ cannot see. Then ‖y − y*‖² ≤ `error`·‖d‖/η² must do.
        return is_small | (state.is_measured & (state.error <= tol**2 * np.sqrt(state.variance())))

    def is_negligible(self, state: LockstepState) -> Array:
        return column_dots(state.dz, state.dz) <= max(self.tol, _SETTLED) ** 2 * state.z_squares


def fits(
    system: SolaSystem,
    cases: Iterable[tuple[Array, float]],
    wants_stop: Callable[[], bool],
    max_iter: int | None = None,
    tol: float = EXACT,
    deflation: Deflation | None = None,
    single: bool = False,
) -> Iterator[tuple[int, DampedFit]]:
    """The fit of each case (Ĝᵀd, η), with its number, as it finishes. Collective."""

    def tasks() -> Iterator[Task]:
        for case, (back_data, eta) in enumerate(cases):
            base, rhs = system.split_data(back_data)
            if system.comm.any(np.linalg.norm(rhs) < 1e-13 * np.linalg.norm(back_data)):
                rhs[:] = 0.0  # the data of a constant model, but for rounding
            yield Task((case, base), rhs, eta)

    how = _FitAccuracy(tol), wants_stop, max_iter, deflation, single
    for solved in solve_in_lockstep(system, tasks(), *how):
        case, base = solved.task.tag
        offset = float(base - np.dot(system.base_kernel, solved.z))
        yield case, DampedFit(solved.z + offset * system.root_volumes, solved.converged, solved.z)
