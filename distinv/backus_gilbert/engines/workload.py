"""The sizes and rates that the engines' costs are made of."""

import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from distinv.arrays import Array
from distinv.backus_gilbert.settings import SolaSettings
from distinv.backus_gilbert.system import SolaSystem
from distinv.krylov.deflation import worthwhile_count
from distinv.operators.block import PER_FLOP
from distinv.operators.jit import compile_clock
from distinv.operators.kernels.sweep import FEWEST_FOR_WIDE, WIDTH
from distinv.operators.lanes import aligned_zeros
from distinv.parallel.thread_pool import NodeThreads

PER_VECTOR_ENTRY = 2e-8  # seconds: all the vector work of an iteration, or of appraising a kernel
_VECTORS_TO_HALVE = 256  # the work, as a preconditioner
# From the iterations and profiles of LSQR on two maps, a mantle and 206,240 cells.
_MORE_ITERATIONS, _MORE_VECTOR_WORK, _ALONE = 1.25, 2.0, 3.0
_TIMED_ORDER = 768  # of a dense product, as large as the tiles of an inversion
_OF_PEAK = 0.8  # the share of its speed that a whole inversion reaches


class Workload:
    """The `pending` targets on this job's ranks. Construction and methods are collective."""

    def __init__(self, system: SolaSystem, settings: SolaSettings, pending: Array) -> None:
        self._system = system
        comm, columns = system.comm, system.matrix.shape[1]
        self.count, self.etas = len(pending), settings.eta[pending]
        self.threads = NodeThreads(comm).size
        self.cores = min(len(comm.node_cores), self.threads)
        """Of one node, as `threads` are."""
        self.busy_ranks = comm.size * min(1.0, self.cores / comm.node.size)
        self.matrix, self.per_flop = system.matrix.costs(), PER_FLOP
        self._timed: dict[type, float] | None = None
        sample = pending[:: max(1, self.count // 8)]
        self.cells_per_target = settings.targets.rows(sample).nnz / max(len(sample), 1)
        self.vector_seconds = columns * PER_VECTOR_ENTRY
        self.lockstep_bytes = 16 * 8 * WIDTH * columns * comm.node.size

    def time_this_machine(self) -> None:
        """Replace the fixed rates, which can be several times off, by those of this matrix here."""
        square = np.ones((_TIMED_ORDER, _TIMED_ORDER))
        with threadpool_limits(1, user_api="blas"):
            seconds = min(_seconds(lambda: square @ square) for _ in range(2))
        self.per_flop = self._system.comm.max(seconds) / (2 * _TIMED_ORDER**3) / _OF_PEAK
        self._timed = {}  # each kind of pass when it is wanted, since it must be compiled

    def pass_seconds(self, single: bool = False) -> float:
        """For each of many right-hand sides, on one core."""
        if self._timed is None:
            return self.matrix.pass_seconds / (2 if single else 1)
        matrix, dtype = self._system.matrix, np.float32 if single else np.float64
        if dtype not in self._timed:
            models = aligned_zeros(matrix.shape[1], WIDTH, dtype=dtype)
            models += 1
            seconds = _seconds(lambda: matrix.block.sweep(models))
            self._timed[dtype] = matrix.comm.sum(seconds) / WIDTH
        return self._timed[dtype]

    def solve_seconds(
        self, eta: Array, tol: float, solves: int = 1, ranks: float = 1.0, teams: int = 1
    ) -> float:
        """For so many solves at each η, by `ranks` that share each pass and repeat the rest.

        So many `teams` deal the solves out. One that is alone in its pass takes far longer.
        """
        plain = solves * self._system.expected_iterations(eta, tol)
        gain = 1 + worthwhile_count(self._system, plain) / _VECTORS_TO_HALVE
        single = self._system.single_will_do(self.etas, tol)
        one_pass, vectors = self.pass_seconds(single), self.vector_seconds
        if solves * len(eta) < FEWEST_FOR_WIDE * teams:
            one_pass *= _ALONE * (2 if single else 1)
        elif single:
            vectors /= 2
        each = one_pass / ranks + _MORE_VECTOR_WORK * vectors
        return _MORE_ITERATIONS * plain / gain * each


def _seconds(work: Callable[[], object]) -> float:
    """Without compiling, and without the time for which other ranks had the core."""
    with compile_clock() as compiling:
        wall, own = time.perf_counter(), time.process_time()
        work()
        seconds = min(time.perf_counter() - wall, time.process_time() - own)
    return _seconds(work) if compiling else seconds
