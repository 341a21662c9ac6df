"""SOLA's constrained problem, restated as damped least squares with no constraint.

With G divided by the errors and V by the largest volume, write s = √V, Ĝ = G/s, t = sT and
K = ĜᵀĜ. A row x of the generalized inverse has the scaled kernel a = sA = Ĝᵀx, and

    minimises ‖a − t‖² + η²‖x‖²   subject to   s·a = c,

where c = s·t is 1 for an average and 0 for a contrast. With x₀ = Ĝs/‖Ĝs‖², whose kernel is a₀, the
shortest x that meets the constraint is c x₀. Every other is c x₀ + PĜz, where P projects x₀ out, so
the kernel sums to c whatever z is. With K′ = ĜᵀPĜ, the best z solves (K′ + η²) z = t − c a₀.

Another field, with the matrix B and the prior deviation τ, adds τ²‖Bᵀx‖² to the variance. That is
the same problem with the further columns ητB in Ĝ, in which s and t are zero.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.backus_gilbert.system_kernels import measure_lanes, scale_lanes
from distinv.errors import InputError
from distinv.fields import Field
from distinv.operators.block import Block, by_row, precision_of
from distinv.operators.lanes import aligned_zeros
from distinv.operators.row_block_matrix import RowBlockMatrix, mixes_precision
from distinv.parallel.communicator import Communicator

_FEWEST_FOR_SINGLE = 1_000_000  # nonzeros; with fewer, a run is over before that could pay
# Float32 leaves an error of about 1e-7 times the square of the condition, and a restart the same
# share of that. So two runs give all the digits up to these limits.
_WORST_SINGLE, _FINEST_SINGLE = 100.0, 1e-6
_SINGLE_DECADES = 20  # of the 38 that float32 has each way; the vectors' own spread takes the rest


def grouped(indices: Array, eta: Array) -> list[tuple[float, Array]]:
    """The targets `indices` in groups of one η."""
    indices = indices[np.argsort(eta[indices], kind="stable")]
    values, starts = np.unique(eta[indices], return_index=True)
    return list(zip(values.tolist(), np.split(indices, starts)[1:], strict=True))


class SolaSystem:
    """Ĝ and the constraint. Vectors are columns. Calls are collective over the matrix's ranks.

    The first of `fields` is appraised. The others are left out of Ĝ until `at` gives η. Without
    `unbiased` there is no constraint (x₀ = 0, P = I), which is damped least squares.
    """

    def __init__(
        self,
        matrix: RowBlockMatrix,
        data: Array,
        fields: Sequence[Field],
        prior_std: Mapping[str, float],
        unbiased: bool,
    ) -> None:
        self.matrix, self.comm, self.unbiased = matrix, matrix.comm, unbiased
        with self.comm.together():
            self._is_mixed = mixes_precision()
        self.is_wide = matrix.shape[0] < matrix.shape[1]
        self.cells, volumes = fields[0].columns, fields[0].cell_volumes
        self.root_volumes, self.prior_std = np.zeros((2, matrix.shape[1]))
        """s; and τ for each column, with zeros in the appraised field."""
        self.root_volumes[self.cells] = np.sqrt(volumes / volumes.max())
        self.families: dict[str, Array] = {}
        """For each family of the other fields, whether a column is in it."""
        for field in fields[1:]:
            self.prior_std[field.columns] = prior_std[field.family]
            own = self.families.setdefault(field.family, np.zeros(matrix.shape[1], bool))
            own[field.columns] = True
        self.sensitivity = matrix.column_squares()
        row_sums = np.zeros(len(data))
        self._back_sums, energy, _ = matrix.sweep(np.sign(self.root_volumes), row_sums)
        squares = self.sensitivity[self.cells].sum()
        if self.comm.any(squares == 0):
            name = f"field {fields[0].name}" if self.families else "matrix"
            raise InputError(f"{name}: every entry is zero, so the data say nothing. Check it.")
        rounding = (8 * np.finfo(matrix.block.dtype).eps + 1e-13) ** 2 * squares
        if unbiased and self.comm.any(energy <= rounding):
            raise InputError(
                "every row of the matrix sums to zero, so the data are blind to a constant and no "
                "averaging kernel can sum to one: SOLA's constraint cannot hold. Add a datum that "
                "senses the mean, or appraise damped least squares (--dls, unbiased=False)."
            )
        self._energy = energy if energy > rounding else np.inf
        self.least_variance = 1 / float(energy) if unbiased else 0.0
        """‖x₀‖²."""
        self.mean = self.least_variance * self.comm.dot(row_sums, data)
        """The constant that fits best. Every estimate is c times this plus that of `data`."""
        self.data = data - self.mean * row_sums
        """This rank's part of d, less the data of `mean`, whose size would cost digits."""
        self._back_data = matrix.adjoint(self.data)
        self.data_norm = np.sqrt(self.comm.dot(self.data, self.data))
        self._scale_columns(0.0)

    def _scale_columns(self, eta: float) -> None:
        self.scale = eta * self.prior_std
        """What each column of G is multiplied by in Ĝ."""
        self.scale[self.cells] = 1 / self.root_volumes[self.cells]
        self.back_data = self.scale * self._back_data
        """Ĝᵀd."""
        self.back_sums = self.scale * self._back_sums
        """Ks, which is Ĝᵀ times the row sums of G."""
        self.base_kernel = self.least_variance * self.back_sums
        """a₀."""
        squares = self.sensitivity * self.scale**2
        largest = max(self.back_sums @ self.back_sums / self._energy, squares.max())
        self.norm, self.frobenius_norm = self.comm.max(np.sqrt([largest, squares.sum()])).tolist()
        """‖Ĝ‖, roughly and from below."""

    def at(self, eta: float) -> "SolaSystem":
        """With the other fields' columns for this η."""
        if not self.families:
            return self
        system = copy.copy(self)
        system._scale_columns(eta)
        return system

    def by_eta(self, indices: Array, eta: Array) -> Iterator[tuple["SolaSystem", Array]]:
        """The targets `indices`, in as few sets as can each share one Ĝ."""
        if not self.families:
            yield self, indices
            return
        for value, group in grouped(indices, eta):
            yield self.at(value), group

    def widened(self, targets: sparse.csr_array) -> sparse.csr_array:
        """Rows over the cells, as rows over all columns."""
        entries = targets.data, targets.indices + self.cells.start, targets.indptr
        return sparse.csr_array(entries, (targets.shape[0], self.matrix.shape[1]))

    def whole(self, block: Block | None = None) -> "SolaSystem":
        """With all rows on this rank, by default in the node's copy, which needs no messages.

        The data come along only if they are fewer than the cells.
        """
        whole = self._on_block(block or self.matrix.gathered())
        whole.data = self.comm.join_rows(self.data) if self.is_wide else np.empty(0)
        return whole

    def for_thread(self) -> "SolaSystem":
        """A whole system with work space of its own."""
        return self._on_block(self.matrix.block.for_thread())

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

    def condition(self, eta: Array) -> Array:
        """Roughly ‖Ĝ‖/η, with the other fields in Ĝ."""
        others = np.sqrt(np.max(self.sensitivity * self.prior_std**2))
        return np.maximum(self.norm / eta, others)

    def expected_iterations(self, eta: Array, tol: float) -> float:
        """Roughly how many LSQR takes, with no preconditioner, for one solve at each η."""
        per_digit = np.minimum(1 + 0.8 * self.condition(eta), min(self.matrix.shape))
        return float(per_digit.sum() * -np.log10(tol))

    def forward(self, z: Array) -> Array:
        """This rank's part of Ĝz."""
        return self.matrix.forward(self._unscaled(z))

    def adjoint(self, x: Array) -> Array:
        """Ĝᵀx. Several x in float32 may be summed in float32."""
        back = self.matrix.adjoint(x)
        return back * by_row(self.scale, back)

    def gram(self, z: Array, single: bool = False) -> tuple[Array, Array]:
        """Kz and ‖Ĝz‖², in one pass. With `single` they may be summed in float32."""
        return self._sweep(z, single, projected=False)

    def variances(self, z: Array) -> Array:
        """‖Ĝz‖², in half a pass."""
        return self.comm.sum(self.matrix.block.energy(self._unscaled(z)))

    def normal(self, z: Array, single: bool = False) -> tuple[Array, Array]:
        """K′z and ‖PĜz‖², in one pass."""
        return self._sweep(z, single, projected=True)

    def is_well_conditioned(self, eta: Array | float) -> bool:
        """Whether float32 would leave three digits. Collective."""
        return not self.comm.any(np.max(self.condition(np.asarray(eta)), initial=0) > _WORST_SINGLE)

    def single_will_do(self, eta: Array | float, tol: float) -> bool:
        """Whether solves to `tol` gain from iterations in float32. Collective."""
        scales = np.log10([self.scale.max(), self.scale.min(initial=1.0, where=self.scale > 0)])
        return self.is_well_conditioned(eta) and not self.comm.any(
            not (self._is_mixed and self.matrix.nnz >= _FEWEST_FOR_SINGLE and tol >= _FINEST_SINGLE)
            or abs(np.log10(self.norm)) + abs(scales).max() > _SINGLE_DECADES
        )

    def totals(self, wanted: Array | sparse.csr_array) -> Array:
        """c, for scaled targets in rows."""
        return np.rint(wanted @ self.root_volumes)

    def constrained(self, z: Array, totals: Array) -> Array:
        """The vectors that Ĝ takes to c x₀ + PĜz."""
        return z + np.outer(self.root_volumes, totals * self.least_variance - self.base_kernel @ z)

    def mend(self, kernels: Array, variances: Array, totals: Array) -> None:
        """Where z is long and Ĝz is short, rounding leaves the sums off c. Add x₀ to match."""
        sums = self.root_volumes @ kernels
        kernels += np.outer(self.base_kernel, totals - sums)
        variances += self.least_variance * (totals**2 - sums**2)

    def split_data(self, back_data: Array) -> tuple[Array, Array]:
        """From Ĝᵀd: x₀·d, and ĜᵀPd."""
        along = self.root_volumes @ back_data
        return self.least_variance * along, back_data - np.multiply.outer(self.base_kernel, along)

    def _sweep(self, z: Array, single: bool, projected: bool) -> tuple[Array, Array]:
        if z.ndim == 1:
            back, energy = self._sweep(z[:, None], single, projected)
            return back[:, 0], energy[0]
        z = np.require(z, precision_of(z), ["C", "W"])
        along, sizes, zeros = np.zeros((3, z.shape[1]))
        if projected or single:
            measure_lanes(z, self.base_kernel, along, sizes)
        # Powers of two keep float32 within its range, and add no rounding.
        gains = np.ldexp(1.0, -np.frexp(sizes * self.norm * single)[1])
        if single:
            gains = self.comm.min(gains)
        models = aligned_zeros(*z.shape, dtype=np.float32 if single else np.float64)
        span = self.cells.start, self.cells.stop
        scale_lanes(z, self.scale, gains, along * projected, *span, models)
        back, energy, _ = self.matrix.sweep(models)
        back = np.ascontiguousarray(back)
        out = back if back.dtype == z.dtype else np.empty_like(z)
        scale_lanes(back, self.scale, 1 / gains, zeros, *span, out)
        return out, energy / gains**2

    def _unscaled(self, z: Array) -> Array:
        return np.multiply(z, by_row(self.scale, z), out=aligned_zeros(*z.shape))
