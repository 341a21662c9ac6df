"""Every λ of a quadratic problem from one Krylov run.

With K = AᵀA + RᵀR and g = Aᵀb, the least F is ‖b‖² − gᵀ(K + λ)⁻¹g. Lanczos's process on K is the
same for all λ, and its tridiagonal matrix gives that form by Gauss quadrature. Random signs in
place of b estimate the trace that cross-validation needs.
"""

import numpy as np
from scipy.linalg import lapack, solve_banded

from distinv.arrays import Array
from distinv.objective.objective import Objective
from distinv.solvers.monitor import Monitor

_PROBES = 15  # with the data, one pass of the wide kernel
_ACCURACY = 1e-7
_PROBE_ACCURACY = 1e-4
_MOST_STEPS = 100_000


class Quadrature:
    """Construction and all methods are collective."""

    def __init__(self, objective: Objective, monitor: Monitor, with_trace: bool) -> None:
        self._objective, self._monitor = objective, monitor
        matrix = objective.matrix
        sides = objective.data[:, None]
        if with_trace:
            sides = np.column_stack([sides, _signs(matrix.rows)])
        self._energies = objective.comm.sum(np.einsum("ij,ij->j", sides, sides))
        self.is_complete = True
        """False once the run was stopped before some λ had converged."""
        if saved := monitor.load("lanczos"):
            self._vector, self._last = np.array(saved["vector"]), np.array(saved["last"])
            self._alphas, self._betas = list(saved["alphas"]), list(saved["betas"])
        else:
            self._alphas, self._betas = [], []
            self._vector = self._last = np.zeros((objective.size, sides.shape[1]))
            self._append(matrix.adjoint(sides))

    def _append(self, vector: Array) -> None:
        beta = np.sqrt(np.einsum("ij,ij->j", vector, vector))
        self._betas.append(beta)
        self._last, self._vector = self._vector, vector / np.where(beta > 0, beta, 1.0)

    def _extend(self, steps: int) -> None:
        objective = self._objective
        for _ in range(steps):
            image = objective.matrix.sweep(self._vector).adjoint
            if objective.roughness is not None:
                image += objective.roughness.T @ (objective.roughness @ self._vector)
            image -= self._betas[-1] * self._last
            self._alphas.append(np.einsum("ij,ij->j", image, self._vector))
            image -= self._alphas[-1] * self._vector
            self._append(image)
        self._monitor.iterations += steps
        self._monitor.watch.progress("one Krylov run for all λ", len(self._alphas))
        state = {"alphas": np.array(self._alphas), "betas": np.array(self._betas)}
        self._monitor.keep("lanczos", {**state, "vector": self._vector, "last": self._last})

    def _forms(self, lam: float) -> Array:
        """For each right-hand side: the least F, ‖z‖², and a bound on the error of that F."""
        alphas, betas = np.array(self._alphas).T, np.array(self._betas).T
        forms = []
        for alpha, beta, energy in zip(alphas, betas, self._energies, strict=True):
            side = np.zeros(alpha.size)
            side[0] = beta[0]
            y = solve_banded(
                (1, 1), np.array([beta[:-1], alpha + lam, beta[1:]]), side, check_finite=False
            )
            least = max(energy - beta[0] * y[0], 1e-15 * energy)
            forms.append([least, y @ y, _error_bound(alpha, beta, lam, y[-1])])
        return np.asarray(self._objective.agreed(np.array(forms).T))

    def at(self, lam: float) -> tuple[float, float, float]:
        """The misfit with the smoothing term, ‖z‖², and the residual's degrees of freedom."""
        if not self._alphas:
            self._extend(1)
        while True:
            least, sizes, errors = self._forms(lam)
            if errors[0] <= _ACCURACY * least[0] and (errors <= _PROBE_ACCURACY * least).all():
                break
            if self._monitor.agree(self._monitor.interruption()) or len(self._alphas) > _MOST_STEPS:
                self.is_complete = False
                break
            self._extend(min(5 + len(self._alphas) // 20, 50))
        misfit = max(least[0] - lam * sizes[0], 1e-15 * self._energies[0])
        return float(misfit), float(sizes[0]), float(least[1:].sum() / _PROBES)


def _error_bound(alpha: Array, beta: Array, lam: float, last: float) -> float:
    """Of the quadrature: 1/(λ Σ‖rⱼ‖⁻²) over all of CG's residuals, which is above Gauss-Radau's.

    On a slow run that is many times less than ‖r‖²/λ for the last residual alone.
    """
    plain = float(beta[-1] * last) ** 2 / lam
    if alpha.size < 2 or not (plain > 0 and beta.all()):
        return plain
    pivots, _, failed = lapack.dpttrf(alpha + lam, beta[1:-1])
    if failed:
        return plain
    logs = np.log(beta[0]) + np.cumsum(np.log(beta[1:] / pivots))
    return float(np.exp(-np.logaddexp.reduce(-2 * logs))) / lam


def _signs(rows: slice) -> Array:
    """Random ±1 that depend on the row's number alone."""
    words = np.random.PCG64(0).advance(rows.start).random_raw(rows.stop - rows.start)
    return 2.0 * ((words[:, None] >> np.arange(_PROBES, dtype=np.uint64)) & np.uint64(1)) - 1
