"""Engine `direct`: each node inverts the Gram matrix of the smaller side, and keeps it once."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from distinv.arrays import Array
from distinv.backus_gilbert.appraisal import appraise
from distinv.backus_gilbert.engines.engine import Blocks, Cost, Engine
from distinv.backus_gilbert.engines.normal_equations import DataSpace, ModelSpace, NormalEquations
from distinv.backus_gilbert.engines.workload import Workload
from distinv.backus_gilbert.finished import FinishedTargets, digest
from distinv.backus_gilbert.settings import SolaSettings, grouped
from distinv.backus_gilbert.system import SolaSystem, Stopped
from distinv.backus_gilbert.target_block import TargetBlock
from distinv.dense.tiles import Tiles, tile_bytes
from distinv.errors import InputError
from distinv.operators.costs import PER_FLOP
from distinv.operators.whole_matrix import can_drop_columns, on_columns, transposed
from distinv.parallel.memory import available_memory
from distinv.parallel.thread_pool import NodeThreads

BLOCK = 128
"""Targets at a time. Neighbours need mostly the same rows of the inverse."""
_ROUNDING = 1e-11  # a residual that is never refused
_LEAST_SINGLE_ORDER = 6000  # below this the inversion takes only seconds
_PROBED_TARGETS = 14


class IllConditioned(InputError):
    def __init__(self, eta: float, symptom: str) -> None:
        self.cause = f"η = {eta:g} is too small for the normal equations ({symptom})"
        super().__init__(f"{self.cause}. Use the engine lsqr, or a larger η.")


def unknowns(system: SolaSystem) -> Array:
    """The data or the cells that the Gram matrix runs over. Collective.

    Cells that no path crosses are left out, where there are enough to matter.
    """
    crossed = system.sensitivity > 0
    if can_drop_columns(system.matrix) and not system.is_wide and crossed.mean() < 0.98:
        return np.flatnonzero(crossed)
    return np.arange(min(system.matrix.shape))


def precision(system: SolaSystem, settings: SolaSettings, order: int, eta: float) -> type:
    """Single, which halves the time and the memory, where that should be well within tolerance."""
    # Rounding errors grow about as the root of the condition number.
    residual = np.finfo(np.float32).eps * (1 + system.norm / eta)
    will_do = residual <= min(settings.tol, 1e-4) / 50 and settings.keep <= {"kernels"}
    is_large = order >= _LEAST_SINGLE_ORDER and not system.is_wide
    return np.float32 if is_large and will_do else np.float64


class DirectEngine(Engine):
    name = "direct"

    def cost(self, work: Workload) -> Cost:
        system, comm = self.system, self.system.comm
        order, etas, one_pass = (
            len(unknowns(system)),
            np.unique(work.etas),
            work.matrix.pass_seconds,
        )
        if system.is_wide:
            per_target = one_pass + order**2 * PER_FLOP
        else:
            per_target = 2 * order * min(order, BLOCK + 4 * work.cells_per_target) * PER_FLOP
        dtype = precision(system, self.settings, order, etas.min(initial=np.inf))
        inversion = order**3 * PER_FLOP * np.dtype(dtype).itemsize / 8
        seconds = len(etas) * ((inversion + work.matrix.gram_seconds) / work.cores + 40 * one_pass)
        all_cores = work.cores * comm.size / comm.node.size
        seconds += work.count * (per_target + work.vector_seconds) / all_cores
        blocks = 6 * 8 * min(BLOCK, work.count) * system.matrix.shape[1] * work.threads
        passing = max(blocks, work.matrix.transposing_bytes * system.is_wide)
        return Cost(seconds, work.whole_matrix_bytes + tile_bytes(order, dtype) + passing)

    def run(self, finished: FinishedTargets) -> Blocks:
        system, settings = self.system, self.settings
        whole, pool, kept = system.whole(explicit=True), NodeThreads(system.comm), unknowns(system)
        with threadpool_limits(1, user_api="blas"):  # the pool has the threads
            for eta, indices in grouped(finished.pending, settings.eta):
                first_try = precision(system, settings, len(kept), eta)
                for dtype in dict.fromkeys([first_try, np.float64]):
                    inversion = _Inversion(whole, kept, eta, dtype, settings, pool)
                    try:
                        yield from self._blocks(inversion.finish(indices), indices, finished, pool)
                        break
                    except Stopped:
                        inversion.save()
                        raise
                    except IllConditioned:
                        more = tile_bytes(len(kept), np.float64) - tile_bytes(len(kept), dtype)
                        if more == 0 or more > available_memory(system.comm).bytes:
                            raise
                        settings.watch.note(
                            "single precision falls short here; inverting in double"
                        )
                    finally:
                        del inversion  # before the next is allocated

    def _blocks(
        self, solver: NormalEquations, indices: Array, finished: FinishedTargets, pool: NodeThreads
    ) -> Blocks:
        targets = self.settings.targets

        def appraised(block: Array) -> TargetBlock:
            wanted = targets.scaled_rows(block)
            rows, refinements = solver.rows(wanted.toarray())
            outcome = np.ones(len(block), bool), np.full(len(block), refinements)
            return appraise(self.settings, block, wanted, rows, *outcome)

        with finished.sharing_out(targets.in_patches(indices, BLOCK)) as blocks:
            while not finished.wants_stop() and (some := list(islice(blocks, pool.threads))):
                yield from pool.map(appraised, some)


class _Inversion:
    """The inverse for one η, which a stopped run hands to the next. All calls are collective."""

    def __init__(
        self,
        whole: SolaSystem,
        kept: Array,
        eta: float,
        dtype: type,
        settings: SolaSettings,
        pool: NodeThreads,
    ) -> None:
        self._whole, self._eta, self._settings, self._pool = whole, eta, settings, pool
        self._kept, self._tiles = kept, Tiles(len(kept), dtype, pool)
        name = f"inverse-{digest(eta, len(kept), self._tiles.dtype.itemsize)}"
        self._names = [f"{name}-{span.start}" for span in self._tiles.spans]
        self._step = self._saved_step = self._load()

    def finish(self, indices: Array) -> NormalEquations:
        whole, tiles, comm, settings = self._whole, self._tiles, self._pool.comm, self._settings
        if self._step == 0:
            self._check_stop()
            block, scale = whole.matrix.block, 1 / whole.root_volumes
            if whole.is_wide:
                block, scale = transposed(block, scale, comm.node)
            else:
                block, scale = on_columns(block, self._kept, comm.node), scale[self._kept]
            tiles.fill(block, scale / self._eta)
            del block
        while self._step < len(tiles.spans):
            if comm.any(not tiles.sweep(self._step)):
                raise IllConditioned(self._eta, "their matrix is singular to rounding")
            self._step += 1
            self._check_stop()
        tiles.mirror_diagonal()
        probes = np.random.default_rng(0).standard_normal((2, min(whole.matrix.shape)))
        if not whole.is_wide:
            sample = indices[:: -(-len(indices) // _PROBED_TARGETS)]
            probes = np.vstack([probes, settings.targets.scaled_rows(sample).toarray()])
        kind = DataSpace if whole.is_wide else ModelSpace
        # Single precision is for well-conditioned matrices, whose residuals are plain rounding.
        # Those are nearly orthogonal to a target, so the sides' bounds are high by tenfold.
        safety = 100.0 if tiles.dtype == np.float64 else 2.0
        side = kind(whole, self._solve, self._eta, settings, probes, safety)
        # Refinement leaves errors of about this residual, which large data magnify in estimates.
        typical_datum = whole.data_norm / np.sqrt(whole.matrix.shape[0])
        residual = comm.max(np.nan_to_num(side.residual, nan=np.inf))
        allowed = max(settings.tol / max(100.0, typical_datum), _ROUNDING)
        if residual > (allowed if tiles.dtype == np.float64 else min(settings.tol, 1e-4) / 10):
            raise IllConditioned(self._eta, f"their inverse leaves a residual of {residual:.0e}")
        return side

    def _solve(self, rows: Array) -> Array:
        out = rows / self._eta**2
        if len(self._kept) == rows.shape[1]:
            return self._tiles.solve(out)
        out[:, self._kept] = self._tiles.solve(out.take(self._kept, axis=1))
        return out

    def _check_stop(self) -> None:
        self._settings.watch.progress("inverting, step", self._step, len(self._tiles.spans))
        if self._pool.comm.any(self._settings.wants_stop()):
            raise Stopped

    def _own_strips(self) -> Sequence[int]:
        return range(self._pool.node.rank, len(self._names), self._pool.node.size)

    def save(self) -> None:
        on_first_node = self._pool.node.any(self._pool.comm.is_root)
        if on_first_node and self._step > self._saved_step:
            for number in self._own_strips():
                state = {"step": self._step, "strip": self._tiles.strips[number]}
                self._settings.watch.save(self._names[number], state)
        self._pool.comm.barrier()

    def _load(self) -> int:
        """The step that an earlier run reached, or 0 unless it saved every strip at one step."""
        steps, loaded = set(), []
        for number in self._own_strips():
            state, strip = (
                self._settings.watch.load(self._names[number]),
                self._tiles.strips[number],
            )
            if state is None or state["strip"].shape != strip.shape:
                steps.add(0)
                break
            strip[...] = state["strip"]
            steps.add(int(state["step"]))
            loaded.append(strip)
        steps = set().union(*self._pool.comm.allgather(steps))
        if len(steps) == 1:
            return steps.pop()
        for strip in loaded:
            strip[...] = 0.0
        self._pool.comm.barrier()
        return 0
