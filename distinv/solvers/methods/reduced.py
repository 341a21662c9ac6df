"""The problem projected on the range of a randomized SVD."""

from dataclasses import replace

from distinv.arrays import Array
from distinv.objective.objective import Objective
from distinv.operators.conversion import block_of
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.parallel.partition import even_share
from distinv.solvers.method import Feature
from distinv.solvers.methods.auto import first_choice
from distinv.solvers.monitor import Monitor, Outcome
from distinv.solvers.steps.low_rank import LowRankMethod
from distinv.solvers.steps.subproblem import solve_subproblem


class Reduced(LowRankMethod):
    """Minimise F with QᵀA and Qᵀb in place of A and b, under any convex penalty and bounds."""

    name = "reduced"
    refuses = (Feature.ROBUST, Feature.ROOTED, Feature.NONCONVEX)

    def _minimise_reduced(self, objective: Objective, start: Array, monitor: Monitor) -> Outcome:
        comm = objective.comm
        own = even_share(len(self._values), comm.rank, comm.size)
        matrix = RowBlockMatrix(block_of(self._vt, own, self._values[own]), comm)
        reduced = replace(objective, matrix=matrix, data=self._data[own])
        return solve_subproblem(first_choice(reduced), reduced, start, monitor.tol / 2, monitor)
