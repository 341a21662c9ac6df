"""The one function that every method minimises."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.objective.norm import Norm
from distinv.operators.differences import Differences
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.parallel.communicator import Communicator

_NOTHING = np.empty(0)
_ROUNDING = 4 * np.finfo(float).eps


class Point(NamedTuple):
    """The unknowns with their images under the three maps; or a direction, with its images."""

    z: Array
    residual: Array
    """This rank's rows of A z − b. For a direction, of A z."""
    penalised: Array
    """W z, of the first field."""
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


class Terms(NamedTuple):
    misfit: float
    penalty: float
    """Without λ."""
    smoothing: float
    """With the damping of the further fields."""


@dataclass(frozen=True, eq=False)
class Objective:
    """F(z) = Σ ρ(A z − b) + λ Σ ψ(W z) + ‖R z‖², for z within the bounds.

    The prior is folded into b, a wavelet basis into A and R, and √μ into R. W is the identity
    unless `differences` is given, and sees the first field only. The further fields add
    Σ damping·z². Methods that return a float are collective, and all ranks get the very same value.
    """

    matrix: RowBlockMatrix
    data: Array
    misfit: Norm
    penalty: Norm
    lam: float
    differences: Differences | None = None
    roughness: Any = None
    """R, as a sparse matrix or a SciPy operator."""
    bounds: tuple[Array, Array] | None = None
    damping: Array | None = None
    """A positive weight for each of the last unknowns, which are those of the further fields."""
    barrier: float = 0.0
    """The weight of −Σ log(distance to a bound), which only `derivatives_along` adds."""

    @property
    def comm(self) -> Communicator:
        return self.matrix.comm

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def cells(self) -> int:
        """The unknowns of the first field."""
        return self.size - (0 if self.damping is None else self.damping.size)

    @property
    def diagonal(self) -> Array:
        """The weight of each z², for a quadratic penalty."""
        return np.r_[np.full(self.cells, self.lam), () if self.damping is None else self.damping]

    @cached_property
    def column_squares(self) -> Array:
        """The diagonal of AᵀA. Collective at its first use."""
        return self.matrix.column_squares()

    @property
    def is_quadratic(self) -> bool:
        norms = self.misfit.is_quadratic and self.penalty.is_quadratic
        return norms and self.bounds is None and self.differences is None

    @property
    def is_convex(self) -> bool:
        return self.misfit.is_convex and self.penalty.is_convex

    def smoothed(self, misfit_width: float, penalty_width: float, kind: str) -> "Objective":
        misfit = self.misfit.smoothed(misfit_width, kind)
        return replace(self, misfit=misfit, penalty=self.penalty.smoothed(penalty_width, kind))

    def reduce(self, data_part: Any, model_part: Any) -> Any:
        """The ranks' data parts plus rank 0's model part: every rank may branch on that."""
        return self.comm.sum(np.add(data_part, model_part) if self.comm.is_root else data_part)

    def agreed(self, model_part: Any) -> Any:
        """Rank 0's value of something that all ranks computed, perhaps with other rounding."""
        return self.reduce(np.zeros(np.shape(model_part)), model_part)

    def feasible(self, z: Array) -> Array:
        return z if self.bounds is None else np.clip(z, *self.bounds)

    def direction(self, z: Array, image: Array | None = None) -> Point:
        """`z` with its images. This costs a pass, unless the data-space `image` is given."""
        image = self.matrix.forward(z) if image is None else image
        penalised = z if self.damping is None else z[: self.cells]
        if self.differences is not None:
            penalised = self.differences.matrix @ penalised
        return Point(
            z, image, penalised, _NOTHING if self.roughness is None else self.roughness @ z
        )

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

    def terms(self, point: Point) -> Terms:
        model = [0.0, self.penalty.total(point.penalised), self.quadratic_form(point, point)]
        return Terms(*self.reduce([self.misfit.total(point.residual), 0.0, 0.0], model).tolist())

    def value(self, point: Point) -> float:
        misfit, penalty, smoothing = self.terms(point)
        return misfit + self.lam * penalty + smoothing

    def rounding(self, point: Point) -> float:
        """The change in F that the rounding of the residuals can account for."""
        size = np.abs(point.residual)
        terms = self.agreed(self.column_squares @ point.z**2) / self.matrix.shape[0]
        blur = _ROUNDING * (np.abs(self.data) + np.sqrt(terms))
        return float(
            self.comm.sum(np.sum(self.misfit.value(size + blur) - self.misfit.value(size)))
        )

    def quadratic_form(self, one: Point, other: Point) -> float:
        """That of the smoothing and the further fields' damping. Not collective."""
        product = float(one.rough @ other.rough)
        if self.damping is not None:
            product += float(one.z[self.cells :] * self.damping @ other.z[self.cells :])
        return product

    def smoothing_gradient(self, point: Point) -> Any:
        """The gradient of `quadratic_form`."""
        gradient = 0.0 if self.roughness is None else 2 * (self.roughness.T @ point.rough)
        if self.damping is not None:
            gradient += np.r_[np.zeros(self.cells), 2 * self.damping * point.z[self.cells :]]
        return gradient

    def spread(self, flow: Array) -> Array:
        """Wᵀ flow, with an entry for every unknown."""
        flow = flow if self.differences is None else self.differences.matrix.T @ flow
        return flow if self.damping is None else np.r_[flow, np.zeros(self.damping.size)]

    def model_gradient(self, point: Point) -> Array:
        """The gradient of all but the misfit."""
        slope = self.lam * self.penalty.slope(point.penalised)
        return self.spread(slope) + self.smoothing_gradient(point)

    def derivatives_along(self, point: Point, directions: Sequence[Point]) -> tuple[Array, Array]:
        """The gradient and Hessian of F in the span of `directions`, with no pass. Collective."""

        def stacked(parts: list[Array]) -> Array:
            return parts[0][None] if len(parts) == 1 else np.array(parts)

        images = stacked([direction.residual for direction in directions])
        data = np.vstack(self.misfit.derivatives_along(point.residual, images))
        model: Any = 0.0
        if self.comm.is_root:
            lines = stacked([direction.penalised for direction in directions])
            model = self.lam * np.vstack(self.penalty.derivatives_along(point.penalised, lines))
            if self.roughness is not None or self.damping is not None:
                rows = (point, *directions)
                model += [[2 * self.quadratic_form(a, b) for b in directions] for a in rows]
            if self.barrier and self.bounds is not None:
                steps = stacked([direction.z for direction in directions])
                for bound in self.bounds:
                    shares = steps / np.where(bound == point.z, np.inf, bound - point.z)
                    model += self.barrier * np.vstack([shares.sum(axis=1), shares @ shares.T])
        both = self.reduce(data, model)
        return both[0], both[1:]
