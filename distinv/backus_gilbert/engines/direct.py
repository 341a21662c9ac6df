"""Engine `direct`: each node inverts the Gram matrix of the smaller side, and keeps it once."""

from collections.abc import Callable
from functools import cached_property
from itertools import islice

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.engines import inverting
from distinv.backus_gilbert.engines.engine import Blocks, Cost
from distinv.backus_gilbert.engines.normal_equations import (
    DataSpace,
    GramInverse,
    ModelSpace,
    NormalEquations,
)
from distinv.backus_gilbert.engines.workload import Workload
from distinv.backus_gilbert.finished import FinishedTargets
from distinv.backus_gilbert.system import SolaSystem
from distinv.backus_gilbert.target_block import TargetBlock
from distinv.dense.inverse import SymmetricInverse
from distinv.dense.tiles import Tiles, tile_bytes
from distinv.parallel.thread_pool import NodeThreads

BLOCK = 128
"""Targets at a time. Neighbours need mostly the same rows of the inverse."""


class DirectEngine(inverting.InvertingEngine):
    name = "direct"

    def cost(self, work: Workload) -> Cost:
        system, comm, order = self.system, self.system.comm, len(self._unknowns())
        etas = np.unique(work.etas)
        one_pass = work.pass_seconds() if system.is_wide else work.matrix.pass_seconds
        if system.is_wide:
            per_target = one_pass + order**2 * work.per_flop
        else:
            per_target = 2 * order * min(order, BLOCK + 4 * work.cells_per_target) * work.per_flop
        dtype = inverting.precision(system, self.settings, order, etas.min(initial=np.inf))
        inversion = order**3 * work.per_flop * np.dtype(dtype).itemsize / 8
        seconds = len(etas) * ((inversion + work.matrix.gram_seconds) / work.cores + 40 * one_pass)
        all_cores = work.cores * comm.size / comm.node.size
        seconds += work.count * (per_target + work.vector_seconds) / all_cores
        blocks = 6 * 8 * min(BLOCK, work.count) * system.matrix.shape[1] * work.threads
        passing = max(blocks, work.matrix.transposing_bytes * system.is_wide)
        return Cost(seconds, work.matrix.gathered_bytes + self._bytes(order, dtype) + passing)

    @cached_property
    def _pool(self) -> NodeThreads:
        return NodeThreads(self.system.comm)

    def _whole(self, eta: float) -> SolaSystem:
        return self.system.at(eta).whole()

    def _unknowns(self) -> Array:
        if self.system.is_wide:
            return np.arange(self.system.matrix.shape[0])
        return inverting.crossed_columns(self.system)

    def _bytes(self, order: int, dtype: type) -> float:
        return tile_bytes(order, dtype)

    def _empty_inverse(self, order: int, dtype: type) -> SymmetricInverse:
        return Tiles(order, dtype, self._pool)

    def _fill(self, inverse: SymmetricInverse, eta: float, kept: Array) -> None:
        whole, node = self._whole(eta), self._pool.node
        if whole.is_wide:
            block, scale = whole.matrix.block.transposed(whole.scale, node)
        else:
            block, scale = whole.matrix.block.on_columns(kept, node), whole.scale[kept]
        inverse.fill(block, scale / eta)

    def _equations(self, inverse: GramInverse) -> NormalEquations:
        kind = DataSpace if self.system.is_wide else ModelSpace
        return kind(self._whole(inverse.eta), inverse, self.settings, bool)

    def _blocks(
        self, appraised: Callable[[Array], TargetBlock], indices: Array, finished: FinishedTargets
    ) -> Blocks:
        pool = self._pool
        with finished.sharing_out(self.settings.targets.in_patches(indices, BLOCK)) as blocks:
            while not finished.wants_stop() and (some := list(islice(blocks, pool.threads))):
                yield from pool.map(appraised, some)
