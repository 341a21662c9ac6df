"""Engine `sampled`: exact estimates, and their spread over random draws, with the rows left split.

The estimates of unit noise have the variance ‖x‖². Those of the data Ĝω, for a model ω of unit
noise, miss t·ω with the variance ‖a − t‖².
"""

from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.deflation import deflation_for
from distinv.backus_gilbert.engines.engine import Blocks, Cost, Engine
from distinv.backus_gilbert.engines.workload import Workload
from distinv.backus_gilbert.estimates import EXACT, fits
from distinv.backus_gilbert.finished import FinishedTargets, digest
from distinv.backus_gilbert.settings import SolaSettings, grouped
from distinv.backus_gilbert.system import SolaSystem
from distinv.backus_gilbert.target_block import TargetBlock
from distinv.parallel.partition import even_share

DEFAULT_SAMPLES = 208
"""Whole batches that give standard deviations to 5 %."""

_BATCH = 16  # draws that share a random stream, and are saved together
_RUN = 4096  # rows that share a random stream
_DATA_NOISE, _MODEL_NOISE = range(2)


def unit_noise(key: tuple[int, ...], rows: slice) -> Array:
    """A batch of draws for these rows, which depend on `key` and on the rows' numbers alone."""
    runs = range(rows.start // _RUN, rows.stop // _RUN + 1)
    draws = [np.random.default_rng([*key, run]).standard_normal((_RUN, _BATCH)) for run in runs]
    return np.concatenate(draws)[rows.start % _RUN :][: rows.stop - rows.start]


class SampledEngine(Engine):
    name, is_exact = "sampled", False

    def cost(self, work: Workload) -> Cost:
        comm, rows = self.system.comm, self.system.matrix.shape[0]
        iterations = work.iterations(np.unique(work.etas), 2 * (self.settings.samples + _BATCH))
        seconds = iterations * (work.matrix.pass_seconds / work.busy_ranks + work.vector_seconds)
        shares = 3 * 8 * _BATCH * rows + 3 * 16 * work.cells_per_target * work.count
        return Cost(seconds, shares * comm.node.size / comm.size + work.lockstep_bytes)

    def run(self, finished: FinishedTargets) -> Blocks:
        for eta, indices in grouped(finished.pending, self.settings.eta):
            block = _sample(self.system, self.settings, eta, indices)
            if self.system.comm.is_root:
                yield block


def _sample(system: SolaSystem, settings: SolaSettings, eta: float, indices: Array) -> TargetBlock:
    comm, watch, samples = system.comm, settings.watch, settings.samples
    wanted = settings.targets.scaled_rows(indices[even_share(len(indices), comm.rank, comm.size)])
    name = f"draws-{digest(eta, indices, samples, settings.seed)}"
    saved = comm.on_root(lambda: watch.load(name))
    state: dict[str, Any] = {"drawn": 0, "converged": True, **(saved or {})}

    def wants_stop() -> bool:
        watch.progress("draws", int(state["drawn"]), samples)
        return settings.wants_stop()

    solves = 2 * (samples - int(state["drawn"]))
    iterations = solves * system.expected_iterations(np.array([eta]), settings.tol)
    deflation = deflation_for(system, iterations, wants_stop)

    def estimates(back_data: Array, tol: float) -> Array:
        """For this rank's targets, one column for each column of Ĝᵀd."""
        out = np.empty((wanted.shape[0], back_data.shape[1]))
        cases = ((column, eta) for column in back_data.T)
        for case, fit in fits(system, cases, wants_stop, settings.max_iter, tol, deflation):
            out[:, case] = fit.estimates(wanted)
            state["converged"] = state["converged"] and fit.converged
        return out

    def save() -> None:
        if comm.is_root:
            watch.save(name, state)

    if "model" not in state:
        exact = estimates(np.column_stack([system.back_data, system.back_sums]), EXACT)
        state["model"], state["kernel_sum"] = comm.join_rows(exact).T
        state["squares"] = np.zeros((len(indices), 2))
        save()
    for first in range(int(state["drawn"]), samples, _BATCH):
        count = min(_BATCH, samples - first)
        noise = unit_noise((settings.seed, _DATA_NOISE, first), system.matrix.rows)[:, :count]
        errors = estimates(system.adjoint(noise), settings.tol)
        models = unit_noise((settings.seed, _MODEL_NOISE, first), slice(0, wanted.shape[1]))
        models = models[:, :count]
        misses = estimates(system.gram(models)[0], settings.tol) - wanted @ models
        squares = np.column_stack([np.vecdot(errors, errors), np.vecdot(misses, misses)])
        state.update(squares=state["squares"] + comm.join_rows(squares), drawn=first + count)
        save()
    variances, misfits = state["squares"].T / (samples or np.nan)
    return TargetBlock(
        index=indices,
        model=state["model"],
        model_std=np.sqrt(variances),
        resolution_misfit=misfits / comm.join_rows(wanted.power(2).sum(axis=1)),
        kernel_sum=state["kernel_sum"],
        converged=np.full(len(indices), bool(state["converged"])),
    )
