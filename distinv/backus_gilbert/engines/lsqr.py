"""Engine `lsqr`: each rank solves blocks of targets by itself, on its node's copy of the matrix."""

from collections.abc import Iterable, Iterator

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.appraisal import appraise, measured_rows
from distinv.backus_gilbert.deflation import Deflation, deflation_for
from distinv.backus_gilbert.engines.whole_matrix import whole_system
from distinv.backus_gilbert.estimates import DampedFit, fits
from distinv.backus_gilbert.finished import FinishedTargets
from distinv.backus_gilbert.lockstep import LockstepState, Solved, Task, solve_in_lockstep
from distinv.backus_gilbert.settings import SolaSettings, grouped
from distinv.backus_gilbert.system import SolaSystem
from distinv.operators.sweep_kernels import WIDTH

_TARGETS_PER_FIT = 48  # from here on, an exact fit saves more iterations than it costs


def run(system: SolaSystem, settings: SolaSettings, finished_targets: FinishedTargets) -> None:
    """Record the pending targets. Collective.

    A target is done when its row x is provably within `tol`·‖x‖ of the exact one, and its estimate
    within `tol`·‖x‖ too. The error of the estimate is known where one solve has given the exact
    estimates for that η; elsewhere it is at most ‖x − x*‖‖d‖.
    """
    iterations = system.expected_iterations(settings.eta[finished_targets.pending], settings.tol)
    deflation = deflation_for(system, iterations, settings.wants_stop)
    exact = _exact_fits(system, settings, finished_targets.pending, deflation)
    whole = whole_system(system)
    base, back_data = system.split_data(system.back_data)

    def tasks(blocks: Iterable[Array]) -> Iterator[Task]:
        for indices in blocks:
            wanted = settings.targets.scaled_rows(indices)
            finished: dict[int, Solved] = {}
            for place, (eta, row) in enumerate(
                zip(settings.eta[indices], wanted.toarray(), strict=True)
            ):
                goal = exact[eta].estimates(row) - base if eta in exact else np.nan
                tag = (indices, wanted, finished, place)
                yield Task(tag, row - system.base_kernel, eta, float(goal))

    def is_accurate(lanes: LockstepState) -> Array:
        allowed = settings.tol * np.sqrt(lanes.variance())
        known_error = np.abs(back_data @ lanes.z - lanes.goal)
        estimate_error = np.fmin(known_error, lanes.error * system.data_norm)
        return np.maximum(lanes.error, estimate_error) <= allowed

    with finished_targets.sharing_out(
        in_blocks(finished_targets.pending, system.comm.size)
    ) as blocks:
        for solved in solve_in_lockstep(
            whole,
            tasks(blocks),
            is_accurate,
            finished_targets.wants_stop,
            settings.max_iter,
            deflation,
        ):
            indices, wanted, finished, place = solved.task.tag
            finished[place] = solved
            if len(finished) == len(indices):
                block = [finished[place] for place in range(len(indices))]
                rows = measured_rows(whole, np.column_stack([one.z for one in block]), settings)
                figures = appraise(settings, indices, wanted, rows)
                figures["converged"] = np.array([one.converged for one in block])
                figures["iterations"] = np.array([len(one.steps) for one in block])
                finished_targets.record(figures)
                finished.clear()  # it is in a cycle with its tasks, and would linger


def in_blocks(indices: Array, ranks: int) -> list[Array]:
    """Blocks that fill a pass over the matrix, or smaller ones so that every rank has one."""
    size = min(WIDTH, max(1, -(-len(indices) // ranks)))
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _exact_fits(
    system: SolaSystem, settings: SolaSettings, pending: Array, deflation: Deflation | None
) -> dict[float, DampedFit]:
    etas = [eta for eta, group in grouped(pending, settings.eta) if len(group) >= _TARGETS_PER_FIT]
    cases = ((system.back_data, eta) for eta in etas)
    found = fits(system, cases, settings.wants_stop, settings.max_iter, deflation=deflation)
    return {etas[case]: fit for case, fit in found if fit.converged}
