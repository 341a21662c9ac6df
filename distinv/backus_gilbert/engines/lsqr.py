"""Engine `lsqr`: each rank solves blocks of targets by itself, on its node's copy of the matrix."""

from collections.abc import Iterable, Iterator

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.appraisal import appraise, measured_rows
from distinv.backus_gilbert.curves import TargetAccuracy, task_of
from distinv.backus_gilbert.engines.engine import Blocks, Cost, Engine
from distinv.backus_gilbert.engines.workload import Workload
from distinv.backus_gilbert.estimates import EXACT, fits
from distinv.backus_gilbert.finished import FinishedTargets
from distinv.backus_gilbert.settings import SolaSettings
from distinv.backus_gilbert.system import SolaSystem, grouped
from distinv.backus_gilbert.system_kernels import measure_lanes
from distinv.krylov.deflation import Deflation, deflation_for
from distinv.krylov.lockstep import LockstepState, Solved, Task, solve_in_lockstep
from distinv.operators.kernels.sweep import FEWEST_FOR_WIDE, WIDTH

_TARGETS_PER_FIT = 8  # from here on, a fit of the data saves more iterations than it costs
_FIT_MARGIN = 30  # by which a fit is more accurate than the targets that are checked against it


class LsqrEngine(Engine):
    """A target is done when its row x is provably within `tol`·‖x‖ of the exact one, and its
    estimate within `tol`·‖x‖ too. The error of the estimate is the target's residual times the
    damped fit of the data, where that has been found for its η; and it is at most ‖x − x*‖‖d‖.
    Where no row or kernel is kept that the estimate should agree with, the first is taken off it.
    """

    name = "lsqr"

    def cost(self, work: Workload) -> Cost:
        count, tol = max(work.count, 1), self.settings.tol
        ranks = self.system.comm.size
        # A pass costs the same with one lane in four as with all.
        idle = max(1.0, WIDTH * ranks / count) if count >= FEWEST_FOR_WIDE * ranks else 1.0
        seconds = idle * work.solve_seconds(work.etas, tol, teams=ranks)
        seconds /= min(work.busy_ranks, count)
        etas, counts = np.unique(work.etas, return_counts=True)
        fitted = etas[counts >= _TARGETS_PER_FIT]
        fit_tol = _fit_tol(self.system, tol, self.system.single_will_do(work.etas, tol))
        seconds += work.solve_seconds(fitted, fit_tol, ranks=work.busy_ranks)
        return Cost(seconds, work.matrix.gathered_bytes + work.lockstep_bytes)

    def run(self, finished: FinishedTargets) -> Blocks:
        for system, indices in self.system.by_eta(finished.pending, self.settings.eta):
            yield from self._blocks(system, indices, finished)

    def _blocks(self, system: SolaSystem, pending: Array, finished: FinishedTargets) -> Blocks:
        settings = self.settings
        iterations = system.expected_iterations(settings.eta[pending], settings.tol)
        single = system.single_will_do(settings.eta[pending], settings.tol)
        deflation = deflation_for(system, iterations, settings.watch.wants_stop, single)
        fit_tol = _fit_tol(system, settings.tol, single)
        found = _data_fits(system, settings, pending, fit_tol, deflation)
        whole = system.whole()
        corrects = single and not settings.keep
        accuracy = _EstimateAccuracy(system, settings.tol, found, fit_tol, corrects)

        def tasks(blocks: Iterable[Array]) -> Iterator[Task]:
            for indices in blocks:
                wanted = system.widened(settings.targets.scaled_rows(indices))
                done: dict[int, Solved] = {}
                for place, row in enumerate(wanted.toarray()):
                    eta = settings.eta[indices[place]]
                    yield task_of(system, row, eta, (indices, wanted, done, place))

        with finished.sharing_out(in_blocks(pending, system.comm.size)) as blocks:
            how = accuracy, finished.wants_stop, settings.max_iter, deflation, single
            for solved in solve_in_lockstep(whole, tasks(blocks), *how):
                indices, wanted, done, place = solved.task.tag[1]
                done[place] = solved
                if len(done) == len(indices):
                    block = [done[place] for place in range(len(indices))]
                    z = np.column_stack([one.z for one in block])
                    rows = measured_rows(whole, z, system.totals(wanted), settings, _normal(block))
                    for place, one in enumerate(block if corrects else ()):
                        if (y := found.get(eta := one.task.eta)) is not None:
                            miss = (wanted[[place]] @ y)[0] - rows.kernels[place] @ y
                            rows.estimates[place] += miss - eta**2 * (one.z @ y)
                    converged = np.array([one.converged for one in block])
                    counts = np.array([one.iterations for one in block])
                    yield appraise(whole, settings, indices, wanted, rows, converged, counts)
                    done.clear()  # it is in a cycle with its tasks, and would linger


def _normal(block: list[Solved]) -> tuple[Array, Array] | None:
    """K′z and ‖PĜz‖², where the checks have left them. A restart means that digits were lost."""
    products = [one.product for one in block if one.product and len(one.runs) == 1]
    if len(products) < len(block):
        return None
    backs, energies = zip(*products, strict=True)
    return np.column_stack(backs), np.array(energies)


class _EstimateAccuracy(TargetAccuracy):
    def __init__(
        self,
        system: SolaSystem,
        tol: float,
        fitted: dict[float, Array],
        fit_tol: float,
        corrects: bool,
    ) -> None:
        super().__init__(system, tol)
        self._back_data, self._data_norm = system.split_data(system.back_data)[1], system.data_norm
        self._corrects = corrects
        self._fitted = {eta: (y, fit_tol * np.linalg.norm(y)) for eta, y in fitted.items()}

    def is_met(self, state: LockstepState) -> Array:
        return self._is_within(state, state.error * self._data_norm)

    def is_negligible(self, state: LockstepState) -> Array:
        return self._is_within(state, np.abs(self._back_data @ state.dz))

    def _is_within(self, state: LockstepState, of_estimate: Array) -> Array:
        """The fits may show that the estimate's error is less than `of_estimate`."""
        allowed = self.allowed(state)
        in_question = (state.error <= allowed) & (of_estimate > allowed)
        for eta in self._fitted.keys() & set(state.eta[in_question]):
            y, y_error = self._fitted[eta]
            products, sizes = np.zeros((2, len(allowed)))
            if not self._corrects:
                measure_lanes(state.residual, y, products, sizes)
            bound = abs(products) + np.sqrt(state.residual_squares) * y_error
            np.minimum(of_estimate, bound, out=of_estimate, where=state.eta == eta)
        return np.maximum(state.error, of_estimate) <= allowed


def in_blocks(indices: Array, ranks: int) -> list[Array]:
    """Blocks that fill a pass over the matrix, or smaller ones so that every rank has one."""
    size = min(WIDTH, max(1, -(-len(indices) // ranks)))
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _fit_tol(system: SolaSystem, tol: float, is_well_conditioned: bool) -> float:
    """‖y‖ is at most ‖d‖/2η, and a target is some η‖x‖ long: this takes a tenth of what is allowed.

    A target's residual may stay as long as the target, where Ĝ cannot see it. In a well-conditioned
    problem it falls with the rest.
    """
    share = 1.0 if is_well_conditioned else tol
    return max(EXACT, system.comm.min(share / (_FIT_MARGIN * max(system.data_norm, 1.0))))


def _data_fits(
    system: SolaSystem,
    settings: SolaSettings,
    pending: Array,
    tol: float,
    deflation: Deflation | None,
) -> dict[float, Array]:
    etas = [eta for eta, group in grouped(pending, settings.eta) if len(group) >= _TARGETS_PER_FIT]
    cases = ((system.back_data, eta) for eta in etas)
    found = fits(system, cases, settings.watch.wants_stop, settings.max_iter, tol, deflation)
    return {etas[case]: fit.z for case, fit in found if fit.converged}
