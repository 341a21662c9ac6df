"""A digit or two of (BᵀB + η²)⁻¹ b, for many right-hand sides b that share each pass.

Plain conjugate gradients spread their error evenly over the spectrum, where it changes sign, so
sums of squares of such solutions are far better than each of them. The iterates of lockstep.py
favour the large eigenvalues, and take twice as long to be as good for that.
"""

from collections.abc import Callable

import numpy as np

from distinv.arrays import Array, ratios
from distinv.krylov.deflation import Deflation
from distinv.krylov.lockstep import fits_float32, iteration_limit
from distinv.krylov.lockstep_kernels import extend_lanes, move_lanes, run_lanes
from distinv.krylov.system import GramOperator
from distinv.watch import Stopped


def rough_solutions(
    system: GramOperator,
    rhs: Array,
    eta: float,
    tol: float,
    wants_stop: Callable[[], bool],
    max_iter: int | None = None,
    deflation: Deflation | None = None,
    single: bool = False,
) -> tuple[Array, bool]:
    """Each column z minimises ‖Bz‖² + η²‖z‖² − 2b·z, to `tol`·‖z‖ if the flag says so. Collective.

    The recurrences are not checked, so `tol` must lie far above the rounding times (‖B‖/η)².
    """
    squares = np.einsum("ij,ij->j", rhs, rhs, dtype=np.float64)
    is_stored = single and fits_float32(system, eta, *np.sqrt(squares))
    residual = np.array(rhs, np.float32 if is_stored else np.float64, order="C")
    z, direction = np.zeros((2, *residual.shape), residual.dtype)
    shift, earlier = np.full(len(squares), eta**2), np.zeros(len(squares))
    for _ in range(iteration_limit(system, max_iter)):
        descent, product = residual, squares
        if deflation is not None:
            descent, product = deflation.preconditioned(residual, squares, eta)
        carried, earlier = ratios(product, earlier), product
        (lengths,) = run_lanes(extend_lanes, (direction, descent), 1, carried)
        image, energy = system.normal(direction, single)
        step = ratios(product, energy + shift * lengths)
        vectors = direction, image, residual, residual, z
        squares, z_squares, _ = run_lanes(move_lanes, vectors, 3, step, shift)
        is_open = (squares > (tol * shift) ** 2 * z_squares).any()
        is_open, is_stopped = system.comm.max([float(is_open), float(wants_stop())])
        if is_stopped:
            raise Stopped
        if not is_open:
            return z, True
    return z, False
