"""Bounds by a primal-dual logarithmic barrier, as in interior-point methods.

Cutting a Newton step off at the bounds spoils it when the problem is ill-conditioned, because its
large entries no longer cancel. With a barrier the step itself knows of every bound.
"""

import numpy as np

from distinv.arrays import Array
from distinv.objective.objective import Objective

_TO_BOUNDARY = 0.99
_OUTWARD = np.array([[-1.0], [1.0]])


class Barrier:
    """The multipliers of the bounds, with a row for the lower ones and one for the upper.

    μ is the barrier's weight, which the caller lowers. Nothing here communicates.
    """

    def __init__(self, objective: Objective, curvature: Array) -> None:
        """`curvature` is the diagonal of the Hessian."""
        assert objective.bounds is not None
        self._bounds, self._curvature = np.array(objective.bounds), curvature
        self.free = (self._bounds[0] < self._bounds[1]) & (curvature > 0)
        self._applies = np.isfinite(self._bounds) & self.free
        self.count = int(np.count_nonzero(self._applies)) or 1
        self._nearest = np.spacing(np.abs(np.where(self._applies, self._bounds, 1.0))) + 1e-150

    def _slacks(self, z: Array) -> Array:
        slacks = np.maximum(_OUTWARD * (self._bounds - z), self._nearest)
        return np.where(self._applies, slacks, np.inf)

    def start(self, z: Array, mu: float) -> Array:
        """`z`, with each unknown as far inside as costs F about μ."""
        lower, upper = self._bounds
        margin = self.free * np.sqrt(mu / np.where(self.free, self._curvature, 1.0))
        margin = np.minimum(margin, (upper - lower) / 4)
        z = np.clip(z, lower + margin, upper - margin)
        self._multipliers = mu / self._slacks(z)
        return z

    def model(self, z: Array, mu: float) -> tuple[Array, Array]:
        """What the barrier adds to the Hessian's diagonal and to the gradient."""
        slacks = self._slacks(z)
        return (self._multipliers / slacks).sum(axis=0), (_OUTWARD * mu / slacks).sum(axis=0)

    def longest(self, z: Array, step: Array) -> float:
        """The most of `step` that keeps z inside."""
        return _TO_BOUNDARY / max(float(np.max(_OUTWARD * step / self._slacks(z))), 0.1)

    def update(self, z: Array, step: Array, mu: float) -> Array:
        """Move the multipliers along with the full `step`. Return the force that they take up."""
        old = self._multipliers
        new = (mu + old * _OUTWARD * step) / self._slacks(z)
        self._multipliers = np.maximum(new, old / 10)
        return (_OUTWARD * np.maximum(new, 0.0)).sum(axis=0)

    def snapped(self, z: Array, firmness: float) -> Array:
        """`z`, exactly on each bound whose curvature is over `firmness` times the objective's."""
        held = self._multipliers / self._slacks(z) > firmness * self._curvature
        return np.where(held[0], self._bounds[0], np.where(held[1], self._bounds[1], z))
