"""From what a user asks for to the objective, and from its unknowns back to a model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array, finite_vector, number, real_array
from distinv.errors import InputError
from distinv.objective.coupled import Lengths, Rooted
from distinv.objective.norm import Norm
from distinv.objective.objective import Objective
from distinv.objective.power import Power, power_norm
from distinv.objective.robust import THRESHOLD_NORMS
from distinv.operators.conversion import as_matrix
from distinv.operators.differences import Differences
from distinv.operators.operator_block import is_operator
from distinv.problem import Problem
from distinv.watch import Watch

VARIATIONS = ("tv", "tv-anisotropic")
_CELL = "cell of the model"


def norm_of(choice: Any, role: str, entries: int | None = None) -> Norm:
    """The norm for a power, a name or a Norm. Huber and hybrid get a threshold of 1 for now."""
    if isinstance(choice, Norm):
        return choice
    if isinstance(choice, str) and choice in THRESHOLD_NORMS:
        return THRESHOLD_NORMS[choice](1.0)
    if entries and isinstance(choice, str) and choice.startswith("rooted:"):
        return Rooted(_powers(choice.removeprefix("rooted:"), role, None))
    return power_norm(_powers(choice, role, entries))


def _powers(choice: Any, role: str, entries: int | None) -> Any:
    if entries and np.ndim(choice):
        powers: Any = finite_vector(choice, entries, f"{role} powers", _CELL)
    else:
        try:
            powers = float(choice)
        except (TypeError, ValueError):
            names = [*THRESHOLD_NORMS, *((*VARIATIONS, "rooted:P") if entries else ())]
            raise InputError(f"{role} is {choice!r}. Give a power, {', '.join(names)}.") from None
    if not np.all((powers > 0) & (powers <= 2)):
        worst = np.min(powers) if np.min(powers) <= 0 else np.max(powers)
        raise InputError(f"{role} has the power {worst:g}. Give one above 0 and at most 2.")
    return powers


@dataclass(eq=False)
class Formulation:
    """model = prior + S z, where S is the identity or a wavelet synthesis."""

    problem: Problem
    watch: Watch
    prior: Any
    basis: str | None
    model_shape: Any

    def __post_init__(self) -> None:
        cells = self.problem.shape[1]
        self.prior = finite_vector(0.0 if self.prior is None else self.prior, cells, "prior", _CELL)
        if self.model_shape is not None:
            self.model_shape = _lengths(self.model_shape)
            if np.prod(self.model_shape) != cells or min(self.model_shape) < 1:
                raise InputError(
                    f"the model shape {self.model_shape} does not hold {cells} cells. "
                    "Give lengths whose product is the number of columns."
                )
        self._limits: tuple[Any, Any] = (-np.inf, np.inf)
        self._synthesis: Any = None
        if self.basis is not None:
            from distinv.operators.wavelets import WaveletSynthesis

            self._synthesis = WaveletSynthesis(self._array_shape(), self.basis)

    def model_of(self, z: Array) -> Array:
        model = self.prior + (z if self._synthesis is None else self._synthesis @ z)
        return np.clip(model, *self._limits)  # adding the prior rounds

    def unknowns_of(self, start: Any) -> Array:
        """For a starting model; by default, the prior."""
        if start is None:
            return np.zeros(self.prior.size)
        change = finite_vector(start, self.prior.size, "start", _CELL) - self.prior
        return change if self._synthesis is None else self._synthesis.analyse(change)

    def objective(
        self, misfit: Any, penalty: Any, smooth: Any, roughness: Any, bounds: Any, lam: float
    ) -> Objective:
        """Collective."""
        problem = self.problem
        with problem.comm.together():
            misfit, differences = norm_of(misfit, "misfit"), None
            if isinstance(penalty, str) and penalty in VARIATIONS:
                differences = self._differences
                penalty = Lengths(differences.owners) if penalty == "tv" else Power(1.0)
            penalty = norm_of(penalty, "penalty", problem.shape[1])
            roughness, bounds = self._roughness(smooth, roughness), self._bounds(bounds)
            if self.basis is not None and (bounds is not None or differences is not None):
                raise InputError(
                    "a wavelet basis cannot go with bounds or total variation. Drop one of them."
                )
        data = problem.scaled_data
        if self.prior.any():
            data = data - problem.matrix.forward(self.prior)
        objective = Objective(
            problem.matrix, data, misfit, penalty, lam, differences, roughness, bounds
        )
        return objective if self._synthesis is None else self._in_basis(objective)

    def _in_basis(self, objective: Objective) -> Objective:
        from scipy.sparse.linalg import aslinearoperator

        from distinv.operators.composed_block import ComposedBlock
        from distinv.operators.row_block_matrix import RowBlockMatrix

        block = ComposedBlock(objective.matrix.block, self._synthesis)
        roughness = objective.roughness
        roughness = None if roughness is None else aslinearoperator(roughness) @ self._synthesis
        return replace(objective, matrix=RowBlockMatrix(block, objective.comm), roughness=roughness)

    def _array_shape(self) -> tuple[int, ...]:
        grid = self.problem.grid
        if self.model_shape is None and grid is None:
            self.watch.warn(
                "the problem has no grid, so its cells are taken to lie along a line. "
                "If they do not, give the cells or the model's shape."
            )
            self.model_shape = (self.problem.shape[1],)
        shape = self.model_shape or (grid and grid.shape)
        if not shape:
            raise InputError(
                "wavelets need cells that form an array, and this grid's do not. "
                "Build the problem on a latlon or plane grid, or give the model's shape."
            )
        return shape

    @cached_property
    def _differences(self) -> Differences:
        grid = self.problem.grid
        if grid is None or self.model_shape is not None:
            differences = Differences.of_array(self._array_shape())
        else:
            from distinv.grids.neighbours import neighbour_pairs

            first, second, _ = neighbour_pairs(grid)
            differences = Differences(first, second, len(grid))
        if differences.matrix.shape[0] == 0:
            raise InputError(
                "no two cells touch, so there is nothing to take differences of. "
                "Give cells with their edges, the model's shape, or a roughness matrix."
            )
        return differences

    def _roughness(self, smooth: Any, roughness: Any) -> Any:
        if smooth is None:
            if roughness is not None:
                raise InputError("a roughness is given with no weight. Give smooth too.")
            return None
        if number(smooth, "smooth", least=0) == 0:
            return None
        roughness = "gradient" if roughness is None else roughness
        if isinstance(roughness, str):
            if roughness not in ("gradient", "laplacian"):
                raise InputError(
                    f"roughness is {roughness!r}. Give gradient, laplacian or a matrix."
                )
            matrix = (
                self._differences.matrix if roughness == "gradient" else self._differences.laplacian
            )
        else:
            matrix = _user_roughness(roughness, self.problem.shape[1])
        return np.sqrt(float(smooth)) * matrix

    def _bounds(self, bounds: Any) -> tuple[Array, Array] | None:
        if bounds is None:
            return None
        try:
            lower, upper = (
                np.broadcast_to(
                    real_array(default if side is None else side, "bounds"), self.prior.shape
                )
                for side, default in zip(bounds, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError):
            raise InputError(
                "bounds: give (lower, upper), each a number, None or one value per cell."
            ) from None
        if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            raise InputError("bounds: no value lies between them. Give the lower one first.")
        if np.isinf(lower).all() and np.isinf(upper).all():
            return None
        self._limits = lower, upper
        return lower - self.prior, upper - self.prior


def _lengths(shape: Any) -> tuple[int, ...]:
    lengths = np.ravel(shape)
    if lengths.dtype.kind not in "iuf" or not lengths.size or (lengths % 1 != 0).any():
        raise InputError(f"the model shape is {shape!r}. Give whole lengths, such as (32, 64).")
    return tuple(int(length) for length in lengths)


def _user_roughness(roughness: Any, cells: int) -> Any:
    try:
        matrix = as_matrix(roughness)
    except InputError as error:
        raise InputError(f"roughness {error}") from None
    if matrix.shape[1] != cells:
        raise InputError(
            f"roughness: {matrix.shape[1]} columns, but the model has {cells} cells. "
            "Give one column per cell."
        )
    if is_operator(matrix):
        from scipy.sparse.linalg import aslinearoperator

        return aslinearoperator(matrix)
    matrix = sparse.csr_array(matrix, dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        raise InputError("roughness: it holds NaN or infinity. Every value must be finite.")
    return matrix
