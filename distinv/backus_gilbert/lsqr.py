"""Engine `lsqr`: each rank solves blocks of targets by itself, on its node's copy of the matrix."""

from collections.abc import Iterable, Iterator

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.appraisal import appraise, measured_rows
from distinv.backus_gilbert.deflation import Deflation, deflation_for
from distinv.backus_gilbert.estimates import Fit, fits
from distinv.backus_gilbert.ledger import Ledger
from distinv.backus_gilbert.lockstep import Lanes, Solved, Task, solve_in_lockstep
from distinv.backus_gilbert.request import Request, grouped
from distinv.backus_gilbert.system import System
from distinv.backus_gilbert.whole_matrix import whole_system
from distinv.operators.sweep_kernels import WIDTH

_TARGETS_PER_FIT = 48  # from here on, an exact fit saves more iterations than it costs


def run(system: System, request: Request, ledger: Ledger) -> None:
    """Record the pending targets. Collective.

    A target is done when its row x is provably within `tol`·‖x‖ of the exact one, and its estimate
    within `tol`·‖x‖ too. The error of the estimate is known where one solve has given the exact
    estimates for that η; elsewhere it is at most ‖x − x*‖‖d‖.
    """
    iterations = system.expected_iterations(request.eta[ledger.pending], request.tol)
    deflation = deflation_for(system, iterations, request.wants_stop)
    exact = _exact_fits(system, request, ledger.pending, deflation)
    whole = whole_system(system)
    base, back_data = system.split_data(system.back_data)

    def tasks(blocks: Iterable[Array]) -> Iterator[Task]:
        for indices in blocks:
            wanted = request.targets.scaled_rows(indices)
            finished: dict[int, Solved] = {}
            for place, (eta, row) in enumerate(
                zip(request.eta[indices], wanted.toarray(), strict=True)
            ):
                goal = exact[eta].estimates(row) - base if eta in exact else np.nan
                tag = (indices, wanted, finished, place)
                yield Task(tag, row - system.base_kernel, eta, float(goal))

    def is_accurate(lanes: Lanes) -> Array:
        allowed = request.tol * np.sqrt(lanes.variance())
        known_error = np.abs(back_data @ lanes.z - lanes.goal)
        estimate_error = np.fmin(known_error, lanes.error * system.data_norm)
        return np.maximum(lanes.error, estimate_error) <= allowed

    with ledger.sharing_out(in_blocks(ledger.pending, system.comm.size)) as blocks:
        for solved in solve_in_lockstep(
            whole, tasks(blocks), is_accurate, ledger.wants_stop, request.max_iter, deflation
        ):
            indices, wanted, finished, place = solved.task.tag
            finished[place] = solved
            if len(finished) == len(indices):
                block = [finished[place] for place in range(len(indices))]
                rows = measured_rows(whole, np.column_stack([one.z for one in block]), request)
                figures = appraise(request, indices, wanted, rows)
                figures["converged"] = np.array([one.converged for one in block])
                figures["iterations"] = np.array([len(one.steps) for one in block])
                ledger.record(figures)
                finished.clear()  # it is in a cycle with its tasks, and would linger


def in_blocks(indices: Array, ranks: int) -> list[Array]:
    """Blocks that fill a pass over the matrix, or smaller ones so that every rank has one."""
    size = min(WIDTH, max(1, -(-len(indices) // ranks)))
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _exact_fits(
    system: System, request: Request, pending: Array, deflation: Deflation | None
) -> dict[float, Fit]:
    etas = [eta for eta, group in grouped(pending, request.eta) if len(group) >= _TARGETS_PER_FIT]
    cases = ((system.back_data, eta) for eta in etas)
    found = fits(system, cases, request.wants_stop, request.max_iter, deflation=deflation)
    return {etas[case]: fit for case, fit in found if fit.converged}
