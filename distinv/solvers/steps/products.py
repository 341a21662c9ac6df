"""The products of a first-order method, in half precision between exact ones."""

import numpy as np

from distinv.arrays import Array
from distinv.objective.objective import Point
from distinv.solvers.steps.descent import Descent

_MOST_DRIFT = 0.25  # of F, as a share of what was gained since the last exact residual
_ROUNDING, _HALF_ROUNDING = 1e-13, 2.0**-11


class Products:
    """Aᵀ·slope and A·direction for a run. All methods are collective.

    The slope ρ′(r) does not vanish at the minimum, so a rounded Aᵀρ′ would stay wrong to the end.
    Hence the half-precision copy only multiplies the change since the last exact gradient.
    """

    def __init__(self, run: Descent, *, half_precision: bool) -> None:
        self._run, self._matrix = run, run.objective.matrix
        self._half = self._matrix.half if half_precision else None
        self._point: Point | None = None
        """Where the last exact gradient was taken, if the copy has been in use since."""

    def exact_gradient(self) -> tuple[Array, Array]:
        """The smoothed misfit's slope and Aᵀ times it, once the run's residual is exact again."""
        run = self._run
        if self._point is not None:
            before, carried = run.smooth.value(self._point), run.smooth.value(run.point)
            run.jump(run.point.z)
            value = run.smooth.value(run.point)
            if not abs(value - carried) <= _MOST_DRIFT * abs(before - value) + _ROUNDING * value:
                self._half = None
        self._slope = run.smooth.misfit.slope(run.point.residual)
        self._adjoint = self._matrix.adjoint(self._slope)
        self._point = None if self._half is None else run.point
        if self._half is not None:
            self._energy = self._matrix.comm.dot(self._slope, self._slope)
        return self._slope, self._adjoint

    def gradient(self) -> Array:
        """Aᵀ times the smoothed misfit's slope."""
        if self._half is None or self._point is None:
            return self.exact_gradient()[1]
        change = self._run.smooth.misfit.slope(self._run.point.residual) - self._slope
        # Most slopes of a robust norm hardly change, and the copy skips their rows.
        size = np.sqrt(self._matrix.comm.dot(change, change) / self._matrix.shape[0])
        change *= abs(change) > _HALF_ROUNDING * size
        return self._adjoint + self._half.adjoint(change)

    def direction(self, z: Array) -> Point:
        """`z` with its images. A line search along it sees the slope that `gradient` gave."""
        objective = self._run.objective
        if self._half is None or self._point is None or not self._energy > 0:
            return objective.direction(z)
        image = self._half.forward(z)
        shortfall = objective.reduce(-(self._slope @ image), self._adjoint @ z)
        image += shortfall / self._energy * self._slope
        return objective.direction(z, image)

    def use_full_precision(self) -> None:
        """From the next gradient on."""
        self._half = None
