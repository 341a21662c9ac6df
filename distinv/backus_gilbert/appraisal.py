"""What is reported of each row of the generalized inverse, whichever engine found it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.backus_gilbert.appraisal_kernels import holding_radius
from distinv.backus_gilbert.settings import SolaSettings
from distinv.backus_gilbert.system import SolaSystem
from distinv.backus_gilbert.target_block import TargetBlock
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


def needs_rows(system: SolaSystem, settings: SolaSettings) -> bool:
    return "rows" in settings.keep or ("covariance" in settings.keep and system.is_wide)


def measured_rows(system: SolaSystem, z: Array, settings: SolaSettings) -> Rows:
    """The rows x₀ + PĜz for the columns of `z`, measured by a pass over the whole matrix."""
    z = system.constrained(z)
    kernels, variances = system.gram(z)
    # Where z is long and Ĝz is short, rounding leaves the sums off one. Scaling the rows mends it.
    sums = system.root_volumes @ kernels if system.unbiased else np.ones(z.shape[1])
    x = (system.forward(z) / sums).T if needs_rows(system, settings) else None
    z = z / sums
    return Rows((kernels / sums).T, system.back_data @ z, variances / sums**2, z.T, x)


def appraise(
    settings: SolaSettings,
    indices: Array,
    wanted: sparse.csr_array,
    rows: Rows,
    converged: Array,
    iterations: Array,
) -> TargetBlock:
    """The figures of a block of targets, whose scaled kernels should have been `wanted`."""
    targets = settings.targets
    root_volumes = np.sqrt(targets.volumes)
    kernels = np.ascontiguousarray(rows.kernels)
    work = kernels.copy()
    work[np.repeat(np.arange(len(indices)), np.diff(wanted.indptr)), wanted.indices] -= wanted.data
    block = TargetBlock(
        index=indices,
        model=rows.estimates,
        model_std=np.sqrt(rows.variances),
        resolution_misfit=np.vecdot(work, work) / wanted.power(2).sum(axis=1),
        kernel_sum=kernels @ root_volumes,
        negative_mass=np.abs(np.minimum(kernels, 0.0, out=work) @ root_volumes),
        converged=converged,
        iterations=iterations,
        rows=rows.x if "rows" in settings.keep else None,
    )
    if targets.grid is not None:
        block = _with_lengths(block, targets, np.multiply(kernels, root_volumes, out=work))
    if "kernels" in settings.keep:
        block = _with_kernels(block, np.divide(kernels, root_volumes, out=work), settings)
    if "covariance" in settings.keep:
        # The dot product x·x′ is also z·a′. The shorter pair is kept.
        is_wide = rows.x is not None and rows.x.shape[1] < kernels.shape[1]
        left, right = (rows.x, rows.x) if is_wide else (rows.z, kernels)
        block = replace(block, left=left, right=right)
    return block


def _with_lengths(block: TargetBlock, targets: Targets, masses: Array) -> TargetBlock:
    grid, indices, sums = targets.grid, block.index, block.kernel_sum
    assert grid is not None
    cells, centres = targets.cell_places, targets.places(indices)

    def radius(points: Array, middles: Array) -> Array:
        out = np.empty(len(indices))
        points = np.ascontiguousarray(points.T)
        extent = float(np.linalg.norm(np.ptp(points, axis=1))) or 1.0
        holding_radius(masses, points, middles.copy(), extent, RESOLVED_SHARE * sums, out)
        return np.where(sums > 0, out, np.nan)

    # No kernel is narrower than the cell at its centre, which counts as a filled disc.
    own = indices if targets.matrix is None else abs(targets.matrix[indices]).argmax(axis=1)
    has_depth = len(grid.axes) == 3
    heights = np.ptp(grid.bounds[own, 2], axis=1) if has_depth else np.ones(len(own))
    areas = grid.volumes[own] / np.where(heights > 0, heights, np.inf)
    lateral = lateral_lengths(grid, radius(cells[:, :3], centres[:, :3]), centres[:, 3])
    lateral = np.maximum(lateral, np.sqrt(RESOLVED_SHARE * areas / np.pi))
    vertical = None
    if has_depth:
        as_point = np.array([0.0, 0.0, 1.0])
        vertical = radius(cells[:, 3:] * as_point, centres[:, 3:] * as_point)
        vertical = np.maximum(vertical, RESOLVED_SHARE * heights / 2)
    return replace(block, resolving_length=lateral, resolving_height=vertical)


def _with_kernels(block: TargetBlock, kernels: Array, settings: SolaSettings) -> TargetBlock:
    sizes = np.abs(kernels)
    kept = sizes > settings.drop * sizes.max(axis=1, keepdims=True)
    sizes[kept] = 0.0
    return replace(
        block,
        kernel_count=kept.sum(axis=1),
        kernel_cell=np.nonzero(kept)[1].astype(np.int32),
        kernel_value=kernels[kept],
        kernel_dropped=sizes @ settings.targets.volumes,
    )
