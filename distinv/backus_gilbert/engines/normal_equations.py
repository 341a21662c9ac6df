"""Rows of the generalized inverse from the inverse of a Gram matrix, on either side of Ĝ.

Both write x = xₜ + ν xₛ, where xₜ and xₛ solve the damped problems Ĝᵀx ≈ t and Ĝᵀx ≈ s, and ν
makes the kernel sum to one. Here vectors are rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.appraisal import Rows, measured_rows, needs_rows
from distinv.backus_gilbert.settings import SolaSettings
from distinv.backus_gilbert.system import SolaSystem


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.vecdot(rows, rows))


class NormalEquations(ABC):
    """`solve` inverts H, the Gram matrix plus η². Threads may call `rows` at once.

    A target is refined if `safety` times the residual of the `probes` could spoil it.
    """

    def __init__(
        self,
        system: SolaSystem,
        solve: Callable[[Array], Array],
        eta: float,
        settings: SolaSettings,
        probes: Array,
        safety: float,
    ) -> None:
        self._system, self._solve, self._shift, self._settings = system, solve, eta**2, settings
        misses = probes - self._times(system, solve(probes))
        self.residual = float(np.max(_lengths(misses) / _lengths(probes)))
        """‖b − H·solve(b)‖/‖b‖ for the worst probe b, with H applied through the matrix."""
        self._doubt = safety * max(self.residual, float(np.finfo(float).eps)) / settings.tol
        self._prepare()

    @abstractmethod
    def _gram(self, system: SolaSystem, rows: Array) -> Array: ...

    @abstractmethod
    def _prepare(self) -> None:
        """Solve for what all targets share."""

    @abstractmethod
    def rows(self, wanted: Array) -> tuple[Rows, int]:
        """The rows for the scaled targets `wanted`, and the steps of refinement that they took."""

    def _times(self, system: SolaSystem, rows: Array) -> Array:
        return self._gram(system, rows) + self._shift * rows

    def _refined(self, system: SolaSystem, rhs: Array, rough: Array | None = None) -> Array:
        rough = self._solve(rhs) if rough is None else rough
        return rough + self._solve(rhs - self._times(system, rough))

    def _multipliers(self, sums: Array, constant_kernel: Array) -> Array:
        """ν, as a column, from the sums of the kernels of xₜ."""
        if not self._system.unbiased:
            return np.zeros((len(sums), 1))
        return (1 - sums[:, None]) / (self._system.root_volumes @ constant_kernel)


class ModelSpace(NormalEquations):
    """H = ĜᵀĜ + η². With Hz = t, the row Ĝz has the kernel t − η²z: no pass over Ĝ is needed."""

    def _gram(self, system: SolaSystem, rows: Array) -> Array:
        return system.gram(rows.T)[0].T

    def _prepare(self) -> None:
        system = self._system
        shared = np.stack([system.root_volumes, system.back_sums, system.back_data])
        solved = self._refined(system, shared, self._refined(system, shared))
        self._constant_z, self._constant_kernel, fit = solved
        # The estimate of t is t·fit + offset, which spares it the rounding of the inverse.
        _, kernel_sum, fit_sum = solved @ system.root_volumes
        self._offset = fit_sum / kernel_sum if system.unbiased else 0.0
        self._fit = fit - self._offset * self._constant_kernel
        rhs = system.back_data - self._offset * system.back_sums
        self._fit_doubt = _lengths(rhs - self._times(system, self._fit[None])) / self._settings.tol

    def rows(self, wanted: Array) -> tuple[Rows, int]:
        system, settings = self._system, self._settings
        z = self._solve(wanted)
        kernels = z * -self._shift
        kernels += wanted
        multipliers = self._multipliers(kernels @ system.root_volumes, self._constant_kernel)
        for row, multiplier in enumerate(multipliers[:, 0]):  # row by row, to stay in the cache
            kernels[row] += multiplier * self._constant_kernel
            z[row] += multiplier * self._constant_z
        variances = np.vecdot(z, kernels)
        # A residual r changes the variance by at most 3‖r‖‖z‖; the fit's, the estimate by ‖r‖‖z‖.
        lengths = _lengths(z)
        doubts = self._doubt * _lengths(wanted) * lengths, (self._fit_doubt * lengths) ** 2
        if (np.maximum(*doubts) <= variances).all():
            x = system.for_thread().forward(z.T).T if needs_rows(system, settings) else None
            return Rows(kernels, wanted @ self._fit + self._offset, variances, z, x), 0
        system = system.for_thread()
        z = self._refined(system, wanted, z - multipliers * self._constant_z)
        z += self._multipliers(z @ system.back_sums, self._constant_kernel) * self._constant_z
        return measured_rows(system, z.T, settings), 1


class DataSpace(NormalEquations):
    """H = ĜĜᵀ + η², and Hx = Ĝt."""

    def _gram(self, system: SolaSystem, rows: Array) -> Array:
        return system.forward(system.adjoint(rows.T)).T

    def _prepare(self) -> None:
        system = self._system
        shared = np.stack([system.forward(system.root_volumes), system.data])
        self._row_sums = shared[0]
        self._constant_x, fit = self._refined(system, shared)
        self._constant_kernel = system.adjoint(self._constant_x)
        # A residual r changes the row by at most ‖r‖/η², and the estimate by r·H⁻¹d.
        self._gain = max(1 / self._shift, float(_lengths(fit)))

    def rows(self, wanted: Array) -> tuple[Rows, int]:
        system = self._system.for_thread()
        rhs = system.forward(wanted.T).T
        x = self._solve(rhs)
        doubtful = (self._doubt * self._gain * _lengths(rhs) > _lengths(x)).any()
        if doubtful:
            x = self._refined(system, rhs, x)
        x += self._multipliers(x @ self._row_sums, self._constant_kernel) * self._constant_x
        return Rows(system.adjoint(x.T).T, x @ system.data, np.vecdot(x, x), None, x), int(doubtful)
