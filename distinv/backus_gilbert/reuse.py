"""A finished run's estimator, put to other data or to a known model."""

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.estimates import fits
from distinv.backus_gilbert.settings import grouped
from distinv.backus_gilbert.system import SolaSystem
from distinv.backus_gilbert.targets import Targets
from distinv.watch import Watch

_TARGETS_AT_ONCE = 1024


def estimates_of(
    system: SolaSystem, targets: Targets, indices: Array, eta: Array, watch: Watch
) -> tuple[Array, Array]:
    """Each target's estimate from the system's data, and whether it converged. Collective."""
    comm, groups = system.comm, grouped(indices, eta)
    estimates, converged = np.zeros(len(targets)), np.zeros(len(targets), bool)
    cases = ((system.back_data, value) for value, _ in groups)

    def poll() -> bool:
        watch.progress("targets", converged.sum(), len(indices))
        return watch.wants_stop()

    for case, fit in fits(system, cases, poll):
        group = groups[case][1]
        converged[group] = fit.converged
        for first in range(comm.rank * _TARGETS_AT_ONCE, len(group), comm.size * _TARGETS_AT_ONCE):
            own = group[first : first + _TARGETS_AT_ONCE]
            estimates[own] = fit.estimates(targets.scaled_rows(own))
    return comm.sum_in_place(estimates), converged
