"""What goes beside a model of anomalies: its velocities, and the paths through each cell."""

import numpy as np

from distinv.arrays import Array
from distinv.fields import Field
from distinv.problem import Problem
from distinv.watch import Watch

_LARGE = 20.0  # per cent
_STRAY = 0.01  # the share of cells that may be larger


def velocity_of(field: Field, values: Array) -> Array | None:
    """The velocities of anomalies in per cent, if the field has a reference.

    The data are linear in slowness, so an anomaly m stands for the slowness (1 − m/100)/reference.
    Where that is not positive there is no velocity, and the value is NaN.
    """
    if field.reference_velocity is None:
        return None
    slowness = 1 - values / 100
    return field.reference_velocity / np.where(slowness > 0, slowness, np.nan)


def coverage_of(problem: Problem) -> Array | None:
    """The number of data that depend on each column; None for an operator. Collective."""
    matrix = problem.matrix
    if not matrix.has_entries:
        return None
    return problem.comm.sum(matrix.block.column_counts())


def warn_of_large_anomalies(field: Field, values: Array, watch: Watch) -> None:
    """Rays that were traced in the reference medium would bend in such a model."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if field.reference_velocity is None or not sizes.size:
        return
    large = np.count_nonzero(sizes > _LARGE)
    if large > _STRAY * sizes.size or values[np.isfinite(values)].max() >= 100:
        watch.warn(
            f"{large:,} of {values.size:,} cells differ from the reference velocity by over "
            f"{_LARGE:g} %, and one by {sizes.max():.0f} %. Rays would bend in such a model, and "
            "these are fixed. Damp more if that is noise; if it is real, take the model as a first "
            "step, and read `velocity` rather than the per cents."
        )
