"""Engine `direct`: each node inverts the Gram matrix of the smaller side, and keeps it once."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from distinv.arrays import Array
from distinv.backus_gilbert.appraisal import appraise
from distinv.backus_gilbert.crew import Crew
from distinv.backus_gilbert.ledger import Ledger, digest
from distinv.backus_gilbert.request import Request, grouped
from distinv.backus_gilbert.sides import DataSide, ModelSide, Side
from distinv.backus_gilbert.system import Stopped, System
from distinv.backus_gilbert.tiles import Tiles, tile_bytes
from distinv.backus_gilbert.whole_matrix import on_columns, transposed, whole_system
from distinv.errors import InputError
from distinv.operators.sparse_block import SparseBlock
from distinv.parallel.memory import available_memory

BLOCK = 128
"""Targets at a time. Neighbours need mostly the same rows of the inverse."""
_ROUNDING = 1e-11  # a residual that is never refused
_LEAST_SINGLE_ORDER = 6000  # below this the inversion takes only seconds
_PROBED_TARGETS = 14


class IllConditioned(InputError):
    def __init__(self, eta: float, symptom: str) -> None:
        self.cause = f"η = {eta:g} is too small for the normal equations ({symptom})"
        super().__init__(f"{self.cause}. Use the engine lsqr, or a larger η.")


def unknowns(system: System) -> Array:
    """The data or the cells that the Gram matrix runs over. Collective.

    Cells that no path crosses are left out, where there are enough to matter.
    """
    crossed = system.sensitivity > 0
    is_sparse = not system.comm.any(not isinstance(system.matrix.block, SparseBlock))
    if is_sparse and not system.is_wide and crossed.mean() < 0.98:
        return np.flatnonzero(crossed)
    return np.arange(min(system.matrix.shape))


def precision(system: System, request: Request, order: int, eta: float) -> type:
    """Single, which halves the time and the memory, where that should be well within tolerance."""
    # Rounding errors grow about as the root of the condition number.
    residual = np.finfo(np.float32).eps * (1 + system.norm / eta)
    will_do = residual <= min(request.tol, 1e-4) / 50 and request.keep <= {"kernels"}
    is_large = order >= _LEAST_SINGLE_ORDER and not system.is_wide
    return np.float32 if is_large and will_do else np.float64


def run(system: System, request: Request, ledger: Ledger) -> None:
    """Record the pending targets. Collective."""
    whole, crew = whole_system(system, explicit=True), Crew(system.comm)
    kept = unknowns(system)
    with threadpool_limits(1, user_api="blas"):  # the crew has the threads
        for eta, indices in grouped(ledger.pending, request.eta):
            for dtype in dict.fromkeys([precision(system, request, len(kept), eta), np.float64]):
                inversion = _Inversion(whole, kept, eta, dtype, request, crew)
                try:
                    _stream(inversion.finish(indices), indices, request, ledger, crew)
                    break
                except Stopped:
                    inversion.save()
                    raise
                except IllConditioned:
                    more = tile_bytes(len(kept), np.float64) - tile_bytes(len(kept), dtype)
                    if more == 0 or more > available_memory(system.comm).bytes:
                        raise
                    request.watch.note("single precision falls short here; inverting in double")
                finally:
                    del inversion  # before the next is allocated


def _stream(side: Side, indices: Array, request: Request, ledger: Ledger, crew: Crew) -> None:
    def figures_of(block: Array) -> dict[str, Any]:
        wanted = request.targets.scaled_rows(block)
        rows, refinements = side.rows(wanted.toarray())
        figures = appraise(request, block, wanted, rows)
        figures["converged"] = np.ones(len(block), bool)
        figures["iterations"] = np.full(len(block), refinements)
        return figures

    with ledger.sharing_out(request.targets.in_patches(indices, BLOCK)) as blocks:
        while not ledger.wants_stop() and (some := list(islice(blocks, crew.threads))):
            for figures in crew.map(figures_of, some):
                ledger.record(figures)


class _Inversion:
    """The inverse for one η, which a stopped run hands to the next. All calls are collective."""

    def __init__(
        self, whole: System, kept: Array, eta: float, dtype: type, request: Request, crew: Crew
    ) -> None:
        self._whole, self._eta, self._request, self._crew = whole, eta, request, crew
        self._kept, self._tiles = kept, Tiles(len(kept), dtype, crew)
        name = f"inverse-{digest(eta, len(kept), self._tiles.dtype.itemsize)}"
        self._names = [f"{name}-{span.start}" for span in self._tiles.spans]
        self._step = self._saved_step = self._load()

    def finish(self, indices: Array) -> Side:
        whole, tiles, comm, request = self._whole, self._tiles, self._crew.comm, self._request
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
            probes = np.vstack([probes, request.targets.scaled_rows(sample).toarray()])
        kind = DataSide if whole.is_wide else ModelSide
        # Single precision is for well-conditioned matrices, whose residuals are plain rounding.
        # Those are nearly orthogonal to a target, so the sides' bounds are high by tenfold.
        safety = 100.0 if tiles.dtype == np.float64 else 2.0
        side = kind(whole, self._solve, self._eta, request, probes, safety)
        # Refinement leaves errors of about this residual, which large data magnify in estimates.
        typical_datum = whole.data_norm / np.sqrt(whole.matrix.shape[0])
        residual = comm.max(np.nan_to_num(side.residual, nan=np.inf))
        allowed = max(request.tol / max(100.0, typical_datum), _ROUNDING)
        if residual > (allowed if tiles.dtype == np.float64 else min(request.tol, 1e-4) / 10):
            raise IllConditioned(self._eta, f"their inverse leaves a residual of {residual:.0e}")
        return side

    def _solve(self, rows: Array) -> Array:
        out = rows / self._eta**2
        if len(self._kept) == rows.shape[1]:
            return self._tiles.solve(out)
        out[:, self._kept] = self._tiles.solve(out.take(self._kept, axis=1))
        return out

    def _check_stop(self) -> None:
        self._request.watch.progress("inverting, step", self._step, len(self._tiles.spans))
        if self._crew.comm.any(self._request.wants_stop()):
            raise Stopped

    def _own_strips(self) -> Sequence[int]:
        return range(self._crew.node.rank, len(self._names), self._crew.node.size)

    def save(self) -> None:
        on_first_node = self._crew.node.any(self._crew.comm.is_root)
        if on_first_node and self._step > self._saved_step:
            for number in self._own_strips():
                state = {"step": self._step, "strip": self._tiles.strips[number]}
                self._request.watch.save(self._names[number], state)
        self._crew.comm.barrier()

    def _load(self) -> int:
        """The step that an earlier run reached, or 0 unless it saved every strip at one step."""
        steps, loaded = set(), []
        for number in self._own_strips():
            state, strip = self._request.watch.load(self._names[number]), self._tiles.strips[number]
            if state is None or state["strip"].shape != strip.shape:
                steps.add(0)
                break
            strip[...] = state["strip"]
            steps.add(int(state["step"]))
            loaded.append(strip)
        steps = set().union(*self._crew.comm.allgather(steps))
        if len(steps) == 1:
            return steps.pop()
        for strip in loaded:
            strip[...] = 0.0
        self._crew.comm.barrier()
        return 0
