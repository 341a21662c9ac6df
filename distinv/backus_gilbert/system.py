"""SOLA's constrained problem, restated as damped least squares with no constraint.

With G divided by the errors and V by the largest volume, write s = √V, Ĝ = G/s, t = sT and
K = ĜᵀĜ. A row x of the generalized inverse has the scaled kernel a = sA = Ĝᵀx, and

    minimises ‖a − t‖² + η²‖x‖²   subject to   s·a = 1.

The shortest x that meets the constraint is x₀ = Ĝs/‖Ĝs‖², with the kernel a₀. Every other is
x₀ + PĜz, where P projects x₀ out, so the kernel sums to one whatever z is. With K′ = ĜᵀPĜ, the
best z solves (K′ + η²) z = t − a₀.
"""

import copy

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.operators.block import Block, by_row
from distinv.operators.lanes import aligned_zeros
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.operators.whole_matrix import for_thread, whole_block
from distinv.parallel.communicator import Communicator


class Stopped(InterruptedError):
    """The watch asked for a stop. All ranks that work together raise it together."""


def column_dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)


class SolaSystem:
    """Ĝ and the constraint. Vectors are columns. Calls are collective over the matrix's ranks.

    Without `unbiased` there is no constraint (x₀ = 0, P = I), which is damped least squares.
    """

    def __init__(self, matrix: RowBlockMatrix, volumes: Array, data: Array, unbiased: bool) -> None:
        self.matrix, self.comm, self.unbiased = matrix, matrix.comm, unbiased
        self.is_wide = matrix.shape[0] < matrix.shape[1]
        self.root_volumes = np.sqrt(volumes)
        self.data = data
        """This rank's part of d."""
        self.back_data = self.adjoint(data)
        """Ĝᵀd."""
        self.data_norm = np.sqrt(self.comm.dot(data, data))
        self.sensitivity = squares = matrix.column_squares()
        self.frobenius_norm = float(self.comm.max(np.sqrt(np.sum(squares / volumes))))
        if self.frobenius_norm == 0:
            raise InputError("matrix: every entry is zero, so the data say nothing. Check it.")
        self.back_sums, energy = self.gram(self.root_volumes)
        """Ks, which is Ĝᵀ times the row sums of G."""
        rounding = (8 * np.finfo(matrix.block.dtype).eps + 1e-13) ** 2 * squares.sum()
        if unbiased and self.comm.any(energy <= rounding):
            raise InputError(
                "every row of the matrix sums to zero, so the data are blind to a constant and no "
                "averaging kernel can sum to one: SOLA's constraint cannot hold. Add a datum that "
                "senses the mean, or appraise damped least squares (--dls, unbiased=False)."
            )
        by_constant = self.back_sums @ self.back_sums / energy if energy > rounding else 0.0
        self.norm = float(self.comm.max(np.sqrt(max(by_constant, np.max(squares / volumes)))))
        """‖Ĝ‖, roughly and from below."""
        self.least_variance = 1 / float(energy) if unbiased else 0.0
        """‖x₀‖²."""
        self.base_kernel = self.least_variance * self.back_sums
        """a₀."""

    def whole(self, *, explicit: bool = False) -> "SolaSystem":
        """With all rows on this rank, so that its calls send no messages.

        With `explicit`, an operator is replaced by its entries. The data come along only if they
        are fewer than the cells.
        """
        whole = self._on_block(whole_block(self.matrix, explicit=explicit))
        whole.data = self.comm.join_rows(self.data) if self.is_wide else np.empty(0)
        return whole

    def for_thread(self) -> "SolaSystem":
        """A whole system with work space of its own."""
        return self._on_block(for_thread(self.matrix.block))

    def _on_block(self, block: Block) -> "SolaSystem":
        local = copy.copy(self)
        local.comm = Communicator()
        local.matrix = RowBlockMatrix(block, local.comm)
        return local

    def check_eta(self, eta: Array) -> None:
        """Refuse values whose powers would overflow."""
        if (wild := eta[np.abs(np.log10(eta) - np.log10(self.norm)) > 20]).size:
            raise InputError(
                f"eta is {wild[0]:g}, but the matrix has a norm of about {self.norm:.3g}. "
                "Give a value within a few decades of that."
            )

    def expected_iterations(self, eta: Array, tol: float) -> float:
        """Roughly how many LSQR takes, with no preconditioner, for one solve at each η."""
        per_digit = np.minimum(1 + 0.8 * self.norm / eta, min(self.matrix.shape))
        return float(per_digit.sum() * -np.log10(tol))

    def forward(self, z: Array) -> Array:
        """This rank's part of Ĝz."""
        return self.matrix.forward(self._unscaled(z))

    def adjoint(self, x: Array) -> Array:
        """Ĝᵀx."""
        back = self.matrix.adjoint(x)
        return back / by_row(self.root_volumes, back)

    def gram(self, z: Array) -> tuple[Array, Array]:
        """Kz and ‖Ĝz‖², in one pass."""
        return self._sweep(self._unscaled(z))

    def projected_gram(self, z: Array) -> tuple[Array, Array]:
        """K′z and ‖PĜz‖², in one pass."""
        models = self._unscaled(z)
        models -= self.base_kernel @ z
        return self._sweep(models)

    def constrained(self, z: Array) -> Array:
        """The vectors that Ĝ takes to x₀ + PĜz."""
        return z + np.outer(self.root_volumes, self.least_variance - self.base_kernel @ z)

    def split_data(self, back_data: Array) -> tuple[Array, Array]:
        """From Ĝᵀd: x₀·d, and ĜᵀPd."""
        along = self.root_volumes @ back_data
        return self.least_variance * along, back_data - np.multiply.outer(self.base_kernel, along)

    def _sweep(self, models: Array) -> tuple[Array, Array]:
        back, energy, _ = self.matrix.sweep(models)
        back /= by_row(self.root_volumes, back)
        return back, energy

    def _unscaled(self, z: Array) -> Array:
        return np.divide(z, by_row(self.root_volumes, z), out=aligned_zeros(*z.shape))
