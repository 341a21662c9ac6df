"""Engine `lsqr`: each rank solves blocks of targets by itself, on its node's copy of the matrix."""

from collections.abc import Iterable, Iterator

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.appraisal import appraise, measured_rows
from distinv.backus_gilbert.deflation import Deflation, deflation_for
from distinv.backus_gilbert.engines.engine import Blocks, Cost, Engine
from distinv.backus_gilbert.engines.workload import Workload
from distinv.backus_gilbert.estimates import DampedFit, fits
from distinv.backus_gilbert.finished import FinishedTargets
from distinv.backus_gilbert.lockstep import LockstepState, Solved, Task, solve_in_lockstep
from distinv.backus_gilbert.settings import SolaSettings, grouped
from distinv.backus_gilbert.system import SolaSystem
from distinv.operators.sweep_kernels import WIDTH

_TARGETS_PER_FIT = 48  # from here on, an exact fit saves more iterations than it costs


class LsqrEngine(Engine):
    """A target is done when its row x is provably within `tol`·‖x‖ of the exact one, and its
    estimate within `tol`·‖x‖ too. The error of the estimate is known where one solve has given the
    exact estimates for that η; elsewhere it is at most ‖x − x*‖‖d‖.
    """

    name = "lsqr"

    def cost(self, work: Workload) -> Cost:
        count = max(work.count, 1)
        # A pass costs the same with one lane in four as with all.
        idle = max(1.0, min(4.0, WIDTH * self.system.comm.size / count))
        each = idle * work.matrix.pass_seconds + work.vector_seconds
        seconds = work.iterations(work.etas) * each / min(work.busy_ranks, count)
        return Cost(seconds, work.whole_matrix_bytes + work.lockstep_bytes)

    def run(self, finished: FinishedTargets) -> Blocks:
        system, settings = self.system, self.settings
        iterations = system.expected_iterations(settings.eta[finished.pending], settings.tol)
        deflation = deflation_for(system, iterations, settings.wants_stop)
        exact = _exact_fits(system, settings, finished.pending, deflation)
        whole = system.whole()
        base, back_data = system.split_data(system.back_data)

        def tasks(blocks: Iterable[Array]) -> Iterator[Task]:
            for indices in blocks:
                wanted = settings.targets.scaled_rows(indices)
                done: dict[int, Solved] = {}
                for place, (eta, row) in enumerate(
                    zip(settings.eta[indices], wanted.toarray(), strict=True)
                ):
                    goal = exact[eta].estimates(row) - base if eta in exact else np.nan
                    tag = (indices, wanted, done, place)
                    yield Task(tag, row - system.base_kernel, eta, float(goal))

        def is_accurate(lanes: LockstepState) -> Array:
            allowed = settings.tol * np.sqrt(lanes.variance())
            known_error = np.abs(back_data @ lanes.z - lanes.goal)
            estimate_error = np.fmin(known_error, lanes.error * system.data_norm)
            return np.maximum(lanes.error, estimate_error) <= allowed

        with finished.sharing_out(in_blocks(finished.pending, system.comm.size)) as blocks:
            for solved in solve_in_lockstep(
                whole,
                tasks(blocks),
                is_accurate,
                finished.wants_stop,
                settings.max_iter,
                deflation,
            ):
                indices, wanted, done, place = solved.task.tag
                done[place] = solved
                if len(done) == len(indices):
                    block = [done[place] for place in range(len(indices))]
                    rows = measured_rows(whole, np.column_stack([one.z for one in block]), settings)
                    converged = np.array([one.converged for one in block])
                    counts = np.array([len(one.steps) for one in block])
                    yield appraise(settings, indices, wanted, rows, converged, counts)
                    done.clear()  # it is in a cycle with its tasks, and would linger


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
