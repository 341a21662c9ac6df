"""The weighted least-squares problem that the Krylov solvers work on."""

from collections.abc import Callable, Sequence
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.krylov.vector_kernels import add_normal_product
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.parallel.communicator import Communicator
from distinv.parallel.partition import even_share

Preconditioner = Callable[[Array], Array]
FieldInverse = Callable[[Array, Array, Communicator], Preconditioner | None]
"""Makes one for some columns, from their d and their part of the Hessian's diagonal."""


class GramOperator(Protocol):
    """A matrix B that solvers for many right-hand sides know only by its products."""

    comm: Communicator
    matrix: RowBlockMatrix
    """Of the same shape and cost as B."""
    norm: float
    """Of B, roughly."""
    frobenius_norm: float
    least_variance: float
    """What the squared length of every solution x is counted from."""

    def normal(self, z: Array, single: bool = False) -> tuple[Array, Array]:
        """BᵀBz and ‖Bz‖², for each column of z. The first has the precision of z.

        With `single` they may be summed in float32.
        """


class ModelRows(NamedTuple):
    """The term ½‖B s + residual‖², which every rank holds whole."""

    operator: Any
    """B: a sparse matrix or a SciPy operator."""
    residual: Array


@dataclass(eq=False)
class System:
    """Minimise q(s) = Σ ½h(As)² + y·As + Σ ½d s² + e·s + Σ ½‖Bs + c‖² over the step s."""

    matrix: RowBlockMatrix
    weights: Array | None
    """h, for this rank's rows. None means ones. Only CG takes zeros."""
    slope: Array
    """y."""
    diagonal: Array
    """d, which is zero only where e is."""
    diagonal_slope: Array
    """e."""
    rows: list[ModelRows] = field(default_factory=list)
    half_precision: bool = True
    """Whether CG may try the matrix's rounded copy."""
    data_squares: Array | None = None
    """The diagonal of AᵀWA, if it is known."""
    has_stiff_rows: bool = False
    """Whether the B deserve a sparse factor from the start."""
    field_inverses: Sequence[tuple[slice, FieldInverse]] = ()
    adjoint: InitVar[Array | None] = None
    """`data_gradient`, if it is known."""
    data_gradient: Array = field(init=False)
    """Aᵀy."""
    gradient: Array = field(init=False)
    """The gradient of q at s = 0. Computing it makes construction collective."""

    def __post_init__(self, adjoint: Array | None) -> None:
        self.data_gradient = self.matrix.adjoint(self.slope) if adjoint is None else adjoint
        self.gradient = self.data_gradient + self.diagonal_slope
        for operator, residual in self.rows:
            self.gradient += operator.T @ residual

    @property
    def has_sparse_rows(self) -> bool:
        """Whether every B has entries, as a factor of the Hessian needs."""
        return all(sparse.issparse(part.operator) for part in self.rows)

    @property
    def half_matrix(self) -> RowBlockMatrix | None:
        """The rounded copy, if there is one and it may be used. Collective.

        Without damping or smoothing it may not: its error would leak into any null space.
        """
        if not self.half_precision or self.matrix.comm.any(not (self.rows or self.diagonal.all())):
            return None
        return self.matrix.half

    def sweep_unless(
        self, stop: bool, x: Array, u: Array | None = None, keep: float = 0.0
    ) -> tuple[Array, float] | None:
        """The matrix's weighted sweep, or None if any rank wants to stop. Collective.

        The wish travels with the product, which costs one idle pass at the end of a solve and
        saves a collective in every iteration.
        """
        if stop and self.matrix.comm.size == 1:
            return None
        adjoint, energy, (stopped,) = self.matrix.sweep(x, u, keep, self.weights, [stop])
        return None if stopped else (adjoint, energy)

    @cached_property
    def own_rows(self) -> list[Any]:
        """This rank's share of each B. Operators cannot be split, and so are rank 0's."""
        comm, shares = self.matrix.comm, []
        for operator, _ in self.rows:
            if sparse.issparse(operator):
                rows = sparse.csr_array(operator)
                own = even_share(rows.shape[0], comm.rank, comm.size)
                shares.append(rows if comm.size == 1 else rows[own])
            elif comm.is_root:
                shares.append(operator)
        return shares

    def add_own_product(self, s: Array, out: Array) -> float:
        """Add this rank's share of Σ BᵀB s to `out`, and return that of Σ ‖Bs‖²."""
        energy = 0.0
        for rows in self.own_rows:
            if sparse.issparse(rows):
                energy += add_normal_product(rows.indptr, rows.indices, rows.data, s, out)
            else:
                image = rows @ s
                out += rows.T @ image
                energy += float(image @ image)
        return energy

    def model_product(self, s: Array) -> Array:
        """The Hessian of all but the data term, times s. Collective."""
        product = np.zeros(s.size)
        if self.rows:
            self.add_own_product(s, product)
            self.matrix.comm.sum_in_place(product)
        return product + self.diagonal * s

    def hessian_diagonal(self, *, rough: bool = False) -> Array:
        """With `rough`, three digits will do. Collective."""
        if (squares := self.data_squares) is None:
            half = self.half_matrix if rough else None
            squares = (half or self.matrix).column_squares(self.weights)
        total = squares + self.diagonal
        if self.rows:
            own = sum(map(column_squares, self.own_rows), np.zeros(total.size))
            total += self.matrix.comm.sum_in_place(own)
        return total


def column_squares(operator: Any) -> Array:
    """The diagonal of BᵀB; for an operator without entries, an estimate."""
    if sparse.issparse(operator):
        rows = sparse.csr_array(operator)
        rows.sum_duplicates()
        return np.bincount(rows.indices, rows.data**2, rows.shape[1])
    probes = np.random.default_rng(0).standard_normal((operator.shape[0], 16))
    return np.mean((operator.T @ probes) ** 2, axis=1)


@dataclass(eq=False)
class KrylovState:
    """Where a Krylov solver has got to."""

    step: Array
    gradient: Array
    """Of q at `step`, from the recurrences."""
    energy: float
    """The gradient's squared norm in the preconditioner's metric."""
    decrease: float = 0.0
    """q(0) − q(step)."""
    iterations: int = 0
    failure: str | None = None
    image: Array | None = None
    """This rank's rows of A·step, if the solver has them."""
    back: Array | None = None
    """AᵀW times `image`, where that is given, if the solver has it."""
    drifted: bool = False
    """Whether half precision was tried, and given up."""


class StoppingRule(NamedTuple):
    """When a Krylov solver is to stop."""

    max_iter: int
    reduction: float = 0.0
    """Of the gradient, in the preconditioner's metric."""
    done: Callable[[KrylovState], bool] = lambda _: False
    """Asked on every rank before each iteration. All stop there if any rank says so."""

    def is_met(self, state: KrylovState, first_energy: float) -> bool:
        return self.done(state) or not state.energy > self.reduction**2 * first_energy


InnerSolver = Callable[[System, Preconditioner, StoppingRule], KrylovState]
