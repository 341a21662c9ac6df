"""The one function that every method minimises."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.krylov.system import ModelRows, column_squares
from distinv.objective.norm import Norm
from distinv.objective.regularization import Regularization
from distinv.objective.robust import with_inflation
from distinv.objective.weighted import WeightedSum
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.parallel.communicator import Communicator
from distinv.parallel.quantile import median_size

_NOTHING = np.empty(0)
_FARTHEST = 1e3  # median data
_ROUNDING = 4 * np.finfo(float).eps


class Point(NamedTuple):
    """The unknowns with their images under the three maps; or a direction, with its images."""

    z: Array
    residual: Array
    """This rank's rows of A z − b. For a direction, of A z."""
    penalised: Array
    """W z."""
    rough: Array
    """R z."""

    def moved(self, direction: "Point", length: float) -> "Point":
        z = self.z + length * direction.z
        same = self.penalised is self.z
        penalised = z if same else self.penalised + length * direction.penalised
        residual = self.residual + length * direction.residual
        return Point(z, residual, penalised, self.rough + length * direction.rough)

    def scaled(self, factor: float) -> "Point":
        z = factor * self.z
        penalised = z if self.penalised is self.z else factor * self.penalised
        return Point(z, factor * self.residual, penalised, factor * self.rough)


class Contributions(NamedTuple):
    misfit: float
    penalty: float
    """Without λ."""
    smoothing: float
    """All that λ does not multiply."""


@dataclass(frozen=True, eq=False)
class Objective:
    """F(z) = Σ ρ(A z − b) + the regularization at λ, for z within the bounds.

    The prior model is folded into b, and a wavelet basis into A and the terms. Methods that return
    a float are collective, and all ranks get the very same value.
    """

    matrix: RowBlockMatrix
    data: Array
    misfit: Norm
    regularization: Regularization
    lam: float
    bounds: tuple[Array, Array] | None = None
    barrier: float = 0.0
    """The weight of −Σ log(distance to a bound), which only `derivatives_along` adds."""

    @property
    def comm(self) -> Communicator:
        return self.matrix.comm

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def plain_misfit(self) -> Norm:
        """For numbers that are not one to each of this rank's rows."""
        return with_inflation(self.misfit, 1.0)

    @property
    def penalty(self) -> Norm:
        return self.regularization.penalty

    @property
    def cells(self) -> Any:
        """The unknowns that the penalty acts on, as an index."""
        return self.regularization.cells

    @property
    def differences(self) -> sparse.csr_array | None:
        return self.regularization.differences

    @property
    def roughness(self) -> Any:
        """R, as a sparse matrix, a SciPy operator or None."""
        return self.regularization.roughness(self.lam)

    @property
    def has_roughness(self) -> bool:
        return self.roughness is not None

    @property
    def has_squares(self) -> bool:
        """Whether there is any term besides the misfit and the penalty."""
        return self.has_roughness or self.regularization.damping is not None

    @property
    def is_regularized(self) -> bool:
        return self.lam > 0 or self.has_roughness

    @property
    def has_one_penalty(self) -> bool:
        """Whether λ multiplies one norm alone, which treats all unknowns alike."""
        terms = self.regularization
        is_even = terms.damping is None and not isinstance(terms.penalty, WeightedSum)
        return is_even and terms.lambda_rows is None

    def merged(self, on_cells: Any, factors: Any = 0.0) -> Array:
        """A value for each unknown: `on_cells`, and elsewhere `factors` times the damping."""
        terms, values = self.regularization, np.empty(self.size)
        values[terms.cells] = on_cells
        if terms.damping is not None:
            values[terms.damped] = terms.damping * (
                factors[terms.damped] if np.ndim(factors) else factors
            )
        return values

    @property
    def diagonal(self) -> Array:
        """The weight of each z², for a quadratic penalty."""
        ones = np.ones(self.size)[self.cells]
        return self.merged(self.lam * self.penalty.curvature(ones) / 2, 1.0)

    @property
    def squares_diagonal(self) -> Array:
        """That of the matrix of `quadratic_form`."""
        return self.merged(0.0, 1.0) + self.rough_diagonal

    @property
    def rough_diagonal(self) -> Any:
        """That of RᵀR."""
        return column_squares(self.roughness) if self.has_roughness else 0.0

    def rough_product(self, z: Array) -> Any:
        """RᵀR z."""
        return self.roughness.T @ (self.roughness @ z) if self.has_roughness else 0.0

    def rough_rows(self, residual: Array, factor: float = 1.0) -> list[ModelRows]:
        """`factor`·(R s + `residual`), for a Krylov system."""
        if not self.has_roughness:
            return []
        rows = self.roughness
        if factor != 1 and getattr(rows, "format", None) == "csr":
            rows.sum_duplicates()  # so that nobody sorts the indices, which both now share
            rows = sparse.csr_array((factor * rows.data, rows.indices, rows.indptr), rows.shape)
        elif factor != 1:
            rows = factor * rows
        return [ModelRows(rows, factor * residual)]

    @cached_property
    def column_squares(self) -> Array:
        """The diagonal of AᵀA. Collective at its first use."""
        return self.matrix.column_squares()

    @cached_property
    def median_datum(self) -> float:
        """In size, of those that are not zero. Collective at its first use."""
        return median_size(self.data, self.comm)

    def mean_size(self, residual: Array) -> float:
        """Of the residuals, with placeholders cut off far above any real datum. Collective."""
        sizes = np.minimum(np.abs(residual), _FARTHEST * self.median_datum or np.inf)
        return float(self.comm.sum(sizes.sum())) / self.matrix.shape[0]

    @property
    def is_quadratic(self) -> bool:
        norms = self.misfit.is_quadratic and self.penalty.is_quadratic
        return norms and self.bounds is None and self.differences is None

    @property
    def is_convex(self) -> bool:
        return self.misfit.is_convex and self.penalty.is_convex

    def with_norms(self, misfit: Norm | None = None, penalty: Norm | None = None) -> "Objective":
        terms = replace(self.regularization, penalty=penalty or self.penalty)
        return replace(self, misfit=misfit or self.misfit, regularization=terms)

    def smoothed(self, misfit_width: float, penalty_width: float, kind: str) -> "Objective":
        misfit = self.misfit.smoothed(misfit_width, kind)
        return self.with_norms(misfit, self.penalty.smoothed(penalty_width, kind))

    def reduce(self, data_part: Any, model_part: Any) -> Any:
        """The ranks' data parts plus rank 0's model part: every rank may branch on that."""
        return self.comm.sum(np.add(data_part, model_part) if self.comm.is_root else data_part)

    def broadcast(self, model_part: Any) -> Any:
        """Rank 0's value of something that all ranks computed, perhaps with other rounding."""
        return self.reduce(np.zeros(np.shape(model_part)), model_part)

    def feasible(self, z: Array) -> Array:
        return z if self.bounds is None else np.clip(z, *self.bounds)

    def direction(self, z: Array, image: Array | None = None) -> Point:
        """`z` with its images. This costs a pass, unless the data-space `image` is given."""
        image = self.matrix.forward(z) if image is None else image
        if self.differences is not None:
            penalised = self.differences @ z
        else:
            penalised = z if self.regularization.damping is None else z[self.cells]
        return Point(z, image, penalised, self.roughness @ z if self.has_roughness else _NOTHING)

    def at(self, z: Array) -> Point:
        """The point at rank 0's `z`, computed afresh. Collective."""
        z = self.comm.broadcast_in_place(z.copy())
        return self.direction(z, (self.matrix.forward(z) if z.any() else 0.0) - self.data)

    def at_with_adjoint(self, z: Array) -> tuple[Point, Array]:
        """`at`, and Aᵀ times the residual, in one pass."""
        z, residual = self.comm.broadcast_in_place(z.copy()), self.data.copy()
        if not z.any():
            return self.direction(z, -residual), -self.matrix.adjoint(residual)
        adjoint = self.matrix.sweep(z, residual, -1.0).adjoint
        return self.direction(z, residual), adjoint

    def terms(self, point: Point) -> Contributions:
        model = [0.0, self.penalty.total(point.penalised), self.quadratic_form(point, point)]
        if (rows := self.regularization.lambda_rows) is not None and self.lam > 0:
            squares = np.sum(point.rough[-rows.shape[0] :] ** 2)
            model = [0.0, model[1] + squares / self.lam, model[2] - squares]
        data = [self.misfit.total(point.residual), 0.0, 0.0]
        return Contributions(*self.reduce(data, model).tolist())

    def value(self, point: Point) -> float:
        misfit, penalty, smoothing = self.terms(point)
        return misfit + self.lam * penalty + smoothing

    def rounding(self, point: Point) -> float:
        """The change in F that the rounding of the residuals can account for."""
        size = np.abs(point.residual)
        terms = self.broadcast(self.column_squares @ point.z**2) / self.matrix.shape[0]
        blur = _ROUNDING * (np.abs(self.data) + np.sqrt(terms))
        return float(
            self.comm.sum(np.sum(self.misfit.value(size + blur) - self.misfit.value(size)))
        )

    def quadratic_form(self, one: Point, other: Point) -> float:
        """That of R and the damping. Not collective."""
        terms, product = self.regularization, float(one.rough @ other.rough)
        if terms.damping is not None:
            product += float(one.z[terms.damped] * terms.damping @ other.z[terms.damped])
        return product

    def smoothing_gradient(self, point: Point) -> Any:
        """The gradient of `quadratic_form`."""
        gradient = 2 * (self.roughness.T @ point.rough) if self.has_roughness else 0.0
        if self.regularization.damping is not None:
            gradient += self.merged(0.0, 2 * point.z)
        return gradient

    def spread(self, flow: Array) -> Array:
        """Wᵀ flow, with an entry for every unknown."""
        if self.differences is not None:
            return self.differences.T @ flow
        return flow if self.regularization.damping is None else self.merged(flow)

    def model_gradient(self, point: Point) -> Array:
        """The gradient of all but the misfit."""
        slope = self.lam * self.penalty.slope(point.penalised)
        return self.spread(slope) + self.smoothing_gradient(point)

    def derivatives_along(self, point: Point, directions: Sequence[Point]) -> tuple[Array, Array]:
        """The gradient and Hessian of F in the span of `directions`, with no pass. Collective."""
        images = _stacked([direction.residual for direction in directions])
        data = np.vstack(self.misfit.derivatives_along(point.residual, images))
        both = self.reduce(data, self._model_derivatives(point, directions))
        return both[0], both[1:]

    def on_line(self, point: Point, direction: Point) -> Callable[[float], tuple[float, float]]:
        """F's slope and curvature, as a collective function of the length along `direction`."""
        is_parabola = self.penalty.is_quadratic and not self.barrier
        start = self._model_derivatives(point, [direction]) if is_parabola else None

        def derivatives(length: float) -> tuple[float, float]:
            if start is None:
                there = point.moved(direction, length) if length else point
                residual, model = there.residual, self._model_derivatives(there, [direction])
            else:
                residual = (
                    point.residual + length * direction.residual if length else point.residual
                )
                model = start + np.array([length * start[1], [0.0]])
            data = np.vstack(self.misfit.derivatives_along(residual, direction.residual[None]))
            slope, curvature = self.reduce(data, model).ravel().tolist()
            return slope, curvature

        return derivatives

    def _model_derivatives(self, point: Point, directions: Sequence[Point]) -> Array:
        """The gradient above the Hessian, of all but the misfit. Only rank 0 finds them."""
        if not self.comm.is_root:
            return np.zeros((len(directions) + 1, len(directions)))
        lines = _stacked([direction.penalised for direction in directions])
        model = self.lam * np.vstack(self.penalty.derivatives_along(point.penalised, lines))
        if self.has_squares:
            rows = (point, *directions)
            model += [[2 * self.quadratic_form(a, b) for b in directions] for a in rows]
        if self.barrier and self.bounds is not None:
            steps = _stacked([direction.z for direction in directions])
            for bound in self.bounds:
                shares = steps / np.where(bound == point.z, np.inf, bound - point.z)
                model += self.barrier * np.vstack([shares.sum(axis=1), shares @ shares.T])
        return model


def _stacked(parts: list[Array]) -> Array:
    return parts[0][None] if len(parts) == 1 else np.array(parts)
