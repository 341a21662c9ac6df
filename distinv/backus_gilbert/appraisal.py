"""What is reported of each row of the generalized inverse, whichever engine found it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.backus_gilbert.appraisal_kernels import holding_radius
from distinv.backus_gilbert.request import Request
from distinv.backus_gilbert.system import System
from distinv.backus_gilbert.targets import Targets, lateral_lengths

RESOLVED_SHARE = 0.68


class Rows(NamedTuple):
    """A block of rows x. The first axis of each array runs over the targets."""

    kernels: Array
    """a = Ĝᵀx."""
    estimates: Array
    variances: Array
    z: Array | None = None
    """With x = Ĝz."""
    x: Array | None = None


def measured_rows(system: System, z: Array, request: Request) -> Rows:
    """The rows x₀ + PĜz for the columns of `z`, measured by a pass over the whole matrix."""
    z = system.constrained(z)
    kernels, variances = system.gram(z)
    x = system.forward(z).T if "rows" in request.keep else None
    return Rows(kernels.T, system.back_data @ z, variances, z.T, x)


def appraise(
    request: Request, indices: Array, wanted: sparse.csr_array, rows: Rows
) -> dict[str, Array]:
    """The figures of a block of targets, whose scaled kernels should have been `wanted`."""
    targets = request.targets
    root_volumes = np.sqrt(targets.volumes)
    kernels = np.ascontiguousarray(rows.kernels)
    work = kernels.copy()
    work[np.repeat(np.arange(len(indices)), np.diff(wanted.indptr)), wanted.indices] -= wanted.data
    figures = {
        "index": indices,
        "model": rows.estimates,
        "model_std": np.sqrt(rows.variances),
        "resolution_misfit": np.vecdot(work, work) / wanted.power(2).sum(axis=1),
        "kernel_sum": kernels @ root_volumes,
        "negative_mass": np.abs(np.minimum(kernels, 0.0, out=work) @ root_volumes),
    }
    if targets.grid is not None:
        masses = np.multiply(kernels, root_volumes, out=work)
        figures |= _resolving_lengths(targets, indices, masses, figures["kernel_sum"])
    if "kernels" in request.keep:
        figures |= _thinned(np.divide(kernels, root_volumes, out=work), request)
    if "rows" in request.keep:
        assert rows.x is not None
        figures["rows"] = rows.x
    if "covariance" in request.keep:
        # The dot product of two rows is z·a′, which spares vectors of the data's length.
        assert rows.z is not None
        figures["z"], figures["scaled_kernels"] = rows.z, kernels
    return figures


def _resolving_lengths(
    targets: Targets, indices: Array, masses: Array, sums: Array
) -> dict[str, Array]:
    assert targets.grid is not None
    cells, centres = targets.cell_places, targets.places(indices)

    def radius(points: Array, middles: Array) -> Array:
        out = np.empty(len(indices))
        points = np.ascontiguousarray(points.T)
        extent = float(np.linalg.norm(np.ptp(points, axis=1))) or 1.0
        holding_radius(masses, points, middles.copy(), extent, RESOLVED_SHARE * sums, out)
        return np.where(sums > 0, out, np.nan)

    chords = radius(cells[:, :3], centres[:, :3])
    lengths = {"resolving_length": lateral_lengths(targets.grid, chords, centres[:, 3])}
    if len(targets.grid.axes) == 3:
        depth_alone = np.array([0.0, 0.0, 1.0])
        lengths["resolving_height"] = radius(
            cells[:, 3:] * depth_alone, centres[:, 3:] * depth_alone
        )
    return lengths


def _thinned(kernels: Array, request: Request) -> dict[str, Array]:
    sizes = np.abs(kernels)
    kept = sizes > request.drop * sizes.max(axis=1, keepdims=True)
    sizes[kept] = 0.0
    return {
        "kernel_count": kept.sum(axis=1),
        "kernel_cell": np.nonzero(kept)[1].astype(np.int32),
        "kernel_value": kernels[kept],
        "kernel_dropped": sizes @ request.targets.volumes,
    }
