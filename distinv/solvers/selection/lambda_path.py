"""Solutions along a range of λ, each warm-started from its neighbour or read off one Krylov run."""

from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.objective.objective import Objective
from distinv.solvers.krylov.quadrature import Quadrature
from distinv.solvers.minimiser import Fit, Minimiser
from distinv.solvers.result import LambdaPath
from distinv.solvers.selection.lcurve import lcurve
from distinv.solvers.steps.widths import steepest_descent_point
from distinv.solvers.stop_reason import StopReason


def default_range(objective: Objective) -> tuple[float, float]:
    """From where the model starts to leave the prior, down some decades. Collective.

    The top is the λ at which the penalty pulls back, at the steepest-descent point, as hard as the
    misfit pulls at zero: 2‖Aᵀb‖∞ for penalty 1, and about ‖A‖² for damping.
    """
    point, gradient = steepest_descent_point(objective)
    resistance = np.abs(objective.penalty.slope(point.penalised))
    if not objective.penalty.is_convex:
        resistance = resistance[np.argmax(np.abs(point.penalised))]
    top = objective.agreed(np.abs(gradient).max() / (resistance.max() or np.inf)) or 1.0
    return top * 10.0 ** -(2 + 2 * objective.penalty.growth), top


class Sample(NamedTuple):
    misfit: float
    smoothing: float
    penalty: float
    residual_norm: float
    gcv: float
    z: Array | None


class CutShort(Exception):
    """The run was stopped on the way along the path."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit


class Sampler:
    """Solves at each λ that it is asked for, once. All methods but `path` are collective."""

    def __init__(self, minimiser: Minimiser, start: Array, with_gcv: bool) -> None:
        self._minimiser, self._start, self._with_gcv = minimiser, start, with_gcv
        objective = minimiser.objective
        self._by_quadrature = minimiser.method in ("lsqr", "cg") and objective.roughness is None
        needed = self._by_quadrature or with_gcv
        self._quadrature = Quadrature(objective, minimiser.monitor, with_gcv) if needed else None
        self.samples: dict[float, Sample] = {}
        self.trouble: StopReason | None = None
        """Why the first point that did not converge stopped."""

    def __call__(self, lam: float) -> Sample:
        lam = float(lam)
        if lam not in self.samples:
            self.samples[lam] = self._sample(lam)
        return self.samples[lam]

    def fit(self, lam: float) -> Fit:
        """The solution at `lam`, from the nearest one so far."""
        known = [
            (abs(np.log(other / lam)), z)
            for other, (*_, z) in self.samples.items()
            if z is not None
        ]
        fit = self._minimiser(
            lam, min(known, key=lambda pair: pair[0])[1] if known else self._start
        )
        if fit.was_cut_short:
            raise CutShort(fit)
        return fit

    def _sample(self, lam: float) -> Sample:
        objective, freedom = self._minimiser.objective, np.nan
        smoothing, z = 0.0, None
        if self._quadrature is not None:
            misfit, penalty, freedom = self._quadrature.at(lam)
            energy = misfit
            if not self._quadrature.is_complete:
                fit = self.fit(lam)  # stops at once if time is up, and saves
                raise CutShort(fit._replace(reason=StopReason.MAX_ITER))
        if not self._by_quadrature:
            fit = self.fit(lam)
            (misfit, penalty, smoothing), z = fit.terms, fit.point.z
            energy = objective.comm.dot(fit.point.residual, fit.point.residual)
            if not fit.reason.converged:
                self.trouble = self.trouble or fit.reason
        gcv = objective.matrix.shape[0] * energy / freedom**2 if self._with_gcv else np.nan
        return Sample(misfit, smoothing, penalty, np.sqrt(energy), gcv, z)

    def path(self) -> tuple[LambdaPath, int, bool]:
        """The samples by falling λ, the index of the most bent one, and if that is a corner."""
        lam = np.array(sorted(self.samples, reverse=True))
        columns = np.array([self.samples[value][:5] for value in lam]).reshape(-1, 5).T
        misfit, smoothing, penalty, residual_norm, gcv = columns
        objective = self._minimiser.objective
        growths = objective.misfit.growth, objective.penalty.growth
        noise = 1e-4 if self._by_quadrature else np.sqrt(self._minimiser.tolerance)
        curvature, index, is_corner = lcurve(lam, misfit + smoothing, penalty, growths, noise)
        scores = gcv if self._with_gcv else None
        return (
            LambdaPath(lam, misfit + smoothing, penalty, residual_norm, curvature, scores),
            index,
            is_corner,
        )
