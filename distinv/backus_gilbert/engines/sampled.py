"""Engine `sampled`: exact estimates, and their spread over random draws.

The estimates of unit noise have the variance ‖x‖². Those of the data Ĝω, for a model ω of unit
noise, miss t·ω with the variance ‖a − t‖². Noise in another field gives its cross-talk, and noise
that groups share gives the clustered variance (a wild bootstrap).
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.backus_gilbert.engines.batches import Batch, BatchSolver, Fitted
from distinv.backus_gilbert.engines.engine import Blocks, Cost, Engine
from distinv.backus_gilbert.engines.workload import Workload
from distinv.backus_gilbert.estimates import EXACT
from distinv.backus_gilbert.finished import FinishedTargets, digest
from distinv.backus_gilbert.resolution import with_layers
from distinv.backus_gilbert.settings import SolaSettings
from distinv.backus_gilbert.system import SolaSystem, grouped
from distinv.backus_gilbert.target_block import TargetBlock
from distinv.krylov.deflation import deflation_for
from distinv.parallel.memory import available_memory
from distinv.parallel.partition import even_share

DEFAULT_SAMPLES = 208
"""Whole batches that give standard deviations to 5 %."""
MOST_SAMPLES = 100_000

_BATCH = 16  # draws that share a random stream, and are saved together
_DRAW_TOLS = 200  # a draw's tolerance over `tol`; at 2e-2, deviations come out 0.5 % too small
_USUAL_MISS = 0.25  # of a model's size; with less, the solves' own errors would show in it
_RUN = 4096  # rows that share a random stream
_MOST_OF_MEMORY = 0.3  # of what is free, that a copy of the matrix on each node may take
_PER_TARGET_CELL = 8e-7  # seconds, to find it
_TARGETS_AT_ONCE = 50_000  # that are made between two reports of progress
_DATA_NOISE, _MODEL_NOISE, _SHARED_NOISE = range(3)


def unit_noise(key: tuple[int, ...], rows: slice) -> Array:
    """A batch of draws for these rows, which depend on `key` and on the rows' numbers alone."""
    runs = range(rows.start // _RUN, rows.stop // _RUN + 1)
    draws = [np.random.default_rng([*key, run]).standard_normal((_RUN, _BATCH)) for run in runs]
    return np.concatenate(draws)[rows.start % _RUN :][: rows.stop - rows.start]


class SampledEngine(Engine):
    name, is_exact = "sampled", False
    _deals = False

    def cost(self, work: Workload) -> Cost:
        """It also settles whether the draws are dealt out to the ranks."""
        comm, rows = self.system.comm, self.system.matrix.shape[0]
        settings, etas = self.settings, np.unique(work.etas)
        tol, layers = _draw_tol(settings), len(settings.targets.layers[0])
        draws = _kinds(self.system, settings) * -(-settings.samples // _BATCH)
        batches = [(tol, draws), (settings.tol, -(-layers // _BATCH))]
        seconds = dealt = 0.0
        for own_tol, count in batches:
            if count:
                seconds += work.solve_seconds(etas, own_tol, count * _BATCH, work.busy_ranks)
                rounds = np.ceil(count / work.busy_ranks)
                dealt += work.solve_seconds(etas, own_tol, count * _BATCH) * rounds / count
        fits = work.matrix.gathered_bytes <= _MOST_OF_MEMORY * available_memory(comm).bytes
        is_large = self.system.single_will_do(etas, tol) and self.system.matrix.has_gram
        self._deals = comm.broadcast(bool(comm.size > 1 and is_large and fits and dealt < seconds))
        seconds = dealt if self._deals else seconds
        seconds += work.solve_seconds(etas, EXACT, ranks=work.busy_ranks)
        seconds += _PER_TARGET_CELL * work.cells_per_target * work.count / work.busy_ranks
        shares = 3 * 16 * work.cells_per_target * work.count
        shares += 3 * 8 * _BATCH * rows * (comm.size if self._deals else 1)
        whole = work.lockstep_bytes + self._deals * work.matrix.gathered_bytes
        return Cost(seconds, shares * comm.node.size / comm.size + whole)

    def run(self, finished: FinishedTargets) -> Blocks:
        for eta, indices in grouped(finished.pending, self.settings.eta):
            block = _Sampling(self.system.at(eta), self.settings, eta, indices, self._deals).block()
            if self.system.comm.is_root:
                yield block


def _kinds(system: SolaSystem, settings: SolaSettings) -> int:
    """Of noise, each of which takes a solve for a draw."""
    return 2 + len(system.families) + 2 * (settings.shared_errors is not None)


def _draw_tol(settings: SolaSettings) -> float:
    """The default `tol` gives two digits, which moves no deviation by a fifth of its own error."""
    enough = min(_DRAW_TOLS * settings.tol, 1 / np.sqrt(2 * max(settings.samples, 1)) / 2)
    return max(settings.tol, enough)


class _Sampling:
    """The targets of one η, of which each rank has a share. All methods are collective."""

    def __init__(
        self, system: SolaSystem, settings: SolaSettings, eta: float, indices: Array, deal: bool
    ) -> None:
        self._system, self._settings, self._eta, self._indices = system, settings, eta, indices
        self._comm, samples = system.comm, settings.samples
        self._name = f"draws-{digest(eta, indices, samples, settings.seed)}{settings.variant}"
        saved = self._comm.on_root(lambda: settings.watch.load(self._name))
        self._state: dict[str, Any] = {"drawn": 0, "converged": True, **(saved or {})}
        self._wanted = self._own_targets()
        self._masks = [system.root_volumes > 0, *system.families.values()]
        self._tol = _draw_tol(settings)
        self._state["tols"] = np.array(self._state.get("tols", [self._tol] * len(self._masks)))
        solves = _kinds(system, settings) * (samples - int(self._state["drawn"]))
        iterations = solves * system.expected_iterations(np.array([eta]), self._tol)
        self._is_single = system.single_will_do(eta, self._tol)
        deflation = deflation_for(system, iterations, self._wants_stop, self._is_single)
        how = deal, deflation, self._wants_stop, settings.max_iter
        self._solver = BatchSolver(system, eta, *how)

    def _own_targets(self) -> sparse.csr_array:
        comm, parts = self._comm, []
        own = self._indices[even_share(len(self._indices), comm.rank, comm.size)]
        for some in np.array_split(own, 1 + len(own) // _TARGETS_AT_ONCE):
            parts.append(self._settings.targets.scaled_rows(some))
            if len(some) < len(own):
                done = sum(part.shape[0] for part in parts)
                self._settings.watch.progress("targets made on this rank", done, len(own))
        return self._system.widened(sparse.vstack(parts, format="csr"))

    def _wants_stop(self) -> bool:
        self._settings.watch.progress("draws", int(self._state["drawn"]), self._settings.samples)
        return self._settings.watch.wants_stop()

    def _save(self, **found: Any) -> None:
        self._state.update(found)
        if self._comm.is_root:
            self._settings.watch.save(self._name, self._state)

    def _estimates(self, fitted: Fitted) -> Array:
        """Of this rank's targets, with a column for each model."""
        self._state["converged"] = self._state["converged"] and fitted.converged
        return self._wanted @ fitted.models

    def _find_model(self) -> None:
        system = self._system
        batch = Batch(lambda *_: np.column_stack([system.back_data, system.back_sums]), EXACT)
        exact = self._estimates(self._solver.alone(batch, system))
        exact[:, 0] += system.mean * system.totals(self._wanted)
        model, sums = self._comm.join_rows(exact).T
        squares = np.zeros((len(self._indices), _kinds(system, self._settings)))
        self._save(model=model, kernel_sum=sums, squares=squares)

    def _find_layer_weights(self, shares: sparse.csr_array) -> None:
        """A kernel's weight in a layer is its estimate of the model that is one there alone."""

        def data(layers: Array, system: SolaSystem, single: bool) -> Array:
            return system.gram((shares[layers].toarray() * system.root_volumes).T)[0]

        count, tol = shares.shape[0], self._settings.tol / (1 if self._is_single else 1000)
        parts = np.array_split(np.arange(count), -(-count // _BATCH))
        found = self._solver.fitted([Batch(partial(data, layers), tol) for layers in parts])
        weights = self._comm.join_rows(np.hstack(list(map(self._estimates, found))))
        # What the solves' errors leave of the exact sum goes to the layers, by their size.
        sizes = np.abs(weights) + np.finfo(float).tiny
        missing = (self._state["kernel_sum"] - weights.sum(axis=1)) / sizes.sum(axis=1)
        self._save(layer_weight=weights + missing[:, None] * sizes)

    def _drawn(self, first: int, kind: int, system: SolaSystem, single: bool) -> Array:
        """For a batch of draws of one of the `_kinds` of noise."""
        settings, rows = self._settings, system.matrix.rows

        def noise(stream: int, span: slice) -> Array:
            return unit_noise((settings.seed, stream, first), span)[:, : settings.samples - first]

        if 1 <= kind <= len(self._masks):
            models = noise(_MODEL_NOISE, slice(0, system.matrix.shape[1]))
            return models * self._masks[kind - 1][:, None]
        if kind == 0:
            data = noise(_DATA_NOISE, rows)
        else:
            shared = settings.shared_errors
            assert shared is not None
            span = (slice(shared.split), slice(shared.split, None))[kind - len(self._masks) - 1]
            signs = noise(_SHARED_NOISE, slice(0, shared.scores.shape[0]))
            data = shared.scores[span][:, rows].T @ signs[span]
        return system.adjoint(data.astype(np.float32) if single else data)

    def _squared_errors(self) -> Iterator[tuple[int, int, Array]]:
        """For each batch of draws and each kind of noise, their sum in this rank's targets."""
        settings, tols, comm = self._settings, self._state["tols"], self._comm
        firsts = range(int(self._state["drawn"]), settings.samples, _BATCH)
        waiting = [(k, kind) for k in firsts for kind in range(_kinds(self._system, settings))]
        weight = comm.dot(self._wanted.data, self._wanted.data) / np.count_nonzero(self._masks[0])
        of_models = range(1, len(tols) + 1)
        while waiting:
            some, waiting = waiting[: self._solver.at_once], waiting[self._solver.at_once :]
            by_kind = [self._tol, *tols, self._tol, self._tol]
            batches = [
                Batch(partial(self._drawn, first, kind), by_kind[kind], kind in of_models, True)
                for first, kind in some
            ]
            for (first, kind), fitted in zip(some, self._solver.fitted(batches), strict=True):
                errors = self._estimates(fitted)
                squares = np.vecdot(errors, errors)
                if kind in of_models:  # where the estimates miss little, that takes more digits
                    share = np.sqrt(comm.sum(squares.sum() / (weight * fitted.given_squares)))
                    needed = max(settings.tol / 100, self._tol * share / _USUAL_MISS)
                    if needed < by_kind[kind] / 2:
                        tols[kind - 1] = min(needed, tols[kind - 1])
                        waiting.insert(0, (first, kind))
                        continue
                yield first, kind, squares

    def _draw(self) -> None:
        state, kinds = self._state, _kinds(self._system, self._settings)
        found: dict[int, dict[int, Array]] = {}
        for first, kind, squares in self._squared_errors():
            found.setdefault(first, {})[kind] = squares
            while len(found.get(drawn := int(state["drawn"]), ())) == kinds:
                own = np.column_stack([one for _, one in sorted(found.pop(drawn).items())])
                drawn = min(drawn + _BATCH, self._settings.samples)
                self._save(squares=state["squares"] + self._comm.join_rows(own), drawn=drawn)

    def block(self) -> TargetBlock:
        system, settings, state = self._system, self._settings, self._state
        if "model" not in state:
            self._find_model()
        shares = system.widened(sparse.csr_array(settings.targets.layers[1].T))
        if shares.shape[0] and "layer_weight" not in state:
            self._find_layer_weights(shares)
        self._draw()
        means = state["squares"].T / (settings.samples or np.nan)
        variances, misfits = means[:2]
        leaks, clustered = means[2 : 2 + len(system.families)] / self._eta**2, None
        if (shared := settings.shared_errors) is not None:
            clustered = np.sqrt(shared.largest(variances, *means[-2:]) + leaks.sum(axis=0))
        block = TargetBlock(
            index=self._indices,
            model=state["model"],
            model_std=np.sqrt(variances + leaks.sum(axis=0)),
            model_std_clustered=clustered,
            crosstalk=np.sqrt(leaks.T) if system.families else None,
            resolution_misfit=misfits / self._comm.join_rows(self._wanted.power(2).sum(axis=1)),
            kernel_sum=state["kernel_sum"],
            converged=np.full(len(self._indices), bool(state["converged"])),
        )
        if not shares.shape[0]:
            return block
        return with_layers(block, settings.targets, state["layer_weight"])
