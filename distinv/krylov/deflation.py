"""A preconditioner that all right-hand sides share, from the leading singular vectors of B.

Orthonormal Ritz vectors V of K = BᵀB, with values θ, give orthonormal U = BV/√θ. The preconditioner
scales each of those directions so that its θ + η² falls to the least among them. However rough V
is, BBᵀ ≥ UθUᵀ, so no eigenvalue falls below η² and the bound on the error still holds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from distinv.arrays import Array, column_dots
from distinv.krylov.lockstep_kernels import take_lanes
from distinv.krylov.system import GramOperator
from distinv.operators.kernels.sweep import WIDTH
from distinv.parallel.memory import available_memory
from distinv.parallel.shared import shared_zeros
from distinv.watch import Stopped

_MOST_VECTORS = 256
_ROUNDS = 3
_LEAST_GRAM_RATIO = 1e-4  # of its eigenvalues, which leaves vectors at right angles to 1e-12
_GREATEST_REDUCTION = 1e4  # beyond this, the preconditioned gradient is lost to cancellation


class Deflation(NamedTuple):
    vectors: Array
    """V, as rows."""
    images: Array
    """KV, as rows."""
    values: Array
    rounded: Array
    """V and KV in float32, or empty."""

    def _parts(self, dtype: Any) -> tuple[float, Array, Array, Array]:
        """The level that the values fall to, and themselves in a column; V, and KV."""
        level = max(self.values.min(), self.values.max() / _GREATEST_REDUCTION)
        vectors, images = self.rounded if dtype == np.float32 else (self.vectors, self.images)
        return level, np.maximum(self.values, level)[:, None], vectors, images

    def preconditioned(self, residual: Array, squares: Array, eta: float) -> tuple[Array, Array]:
        """For K + η² itself: a residual of those `squares`, and its product with what it was."""
        level, values, vectors, _ = self._parts(residual.dtype)
        along = (vectors @ residual).astype(np.float64)
        removed = along * (values - level) / (values + eta**2)
        part = vectors.T @ removed.astype(residual.dtype)
        return np.subtract(residual, part, out=part), squares - column_dots(along, removed)

    def apply(self, z: Array, back: Array, energy: Array, eta: Array) -> tuple[Array, Array, Array]:
        """The preconditioned gradient, for a gradient Bz with Kz = `back` and ‖Bz‖² = `energy`.

        Returns its z, its Kz, and its product with the gradient.
        """
        level, values, vectors, images = self._parts(z.dtype)
        along = (vectors @ back).astype(np.float64)
        removed = along * (1 - level / values) / (values + eta**2)
        parts = [rows.T @ removed.astype(z.dtype) for rows in (vectors, images)]
        return (
            np.subtract(z, parts[0], out=parts[0]),
            np.subtract(back, parts[1], out=parts[1]),
            # The floor is exact, and acts only on a gradient that is all rounding.
            np.maximum(energy - column_dots(along, removed), energy / _GREATEST_REDUCTION),
        )


def worthwhile_count(system: GramOperator, iterations: float) -> int:
    """How many vectors pay, for solves that would take `iterations` in all."""
    matrix = system.matrix
    count = min(
        _MOST_VECTORS,
        iterations / (5 * _ROUNDS),  # finding them takes at most a fifth of that work
        matrix.nnz / matrix.shape[1] / 5,  # and applying them adds at most a fifth to a pass
        min(matrix.shape) / 4,
    )
    return WIDTH * int(count // WIDTH)


def _orthonormalise(rows: Array, out: Array) -> None:
    """By their Gram matrix, which is far quicker than a QR factor, if that keeps the digits."""
    values, axes = linalg.eigh(rows @ rows.T)
    if values[0] > _LEAST_GRAM_RATIO * values[-1]:
        np.matmul((axes / np.sqrt(values)).T, rows, out=out)
    else:
        out[:] = linalg.qr(rows.T, mode="economic", check_finite=False)[0].T


def deflation_for(
    system: GramOperator, iterations: float, wants_stop: Callable[[], bool], single: bool = False
) -> Deflation | None:
    """One copy on each node, or None where it would not pay or not fit. Collective.

    With `single`, all rounds but the last are in float32, and it serves solves in float32 too.
    """
    comm, cells = system.comm, system.matrix.shape[1]
    count = comm.max(worthwhile_count(system, iterations))
    if count == 0 or 2 * 4 * 8 * count * cells > available_memory(comm).bytes:
        return None
    node = comm.node
    memory = shared_zeros(node, count * (2 * cells + 1))
    vectors, images = memory[count:].reshape(2, count, cells)
    values = memory[:count]
    rounded = shared_zeros(node, 2 * count * cells * single, np.float32).reshape(2, count, -1)

    if node.is_root:
        _orthonormalise(np.random.default_rng(0).random((count, cells)) - 0.5, vectors)
    for left in reversed(range(_ROUNDS)):
        node.barrier()
        for first in range(0, count, WIDTH):
            if comm.any(wants_stop()):
                raise Stopped
            back = system.normal(vectors[first : first + WIDTH].T, single and left > 0)[0]
            if node.is_root:
                images[first : first + WIDTH] = take_lanes(back, np.arange(WIDTH))
        if node.is_root:
            values[:], rotation = linalg.eigh(vectors @ images.T)
            if left:
                # A shift speeds the iteration up. The last step has none, to leave V in K's range.
                _orthonormalise(images - (left > 1) * values[0] / 2 * vectors, vectors)
            else:
                vectors[:], images[:] = rotation.T @ vectors, rotation.T @ images
    if single and node.is_root:
        with np.errstate(over="ignore"):  # solves with such a B keep float64
            rounded[0], rounded[1] = vectors, images
    node.barrier()
    return Deflation(vectors, images, values, rounded) if comm.max(values.max()) > 0 else None
