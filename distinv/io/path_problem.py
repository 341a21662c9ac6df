"""A problem from paths in arrays: `distinv build`, for Python."""

import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from distinv.arrays import Array, finite_vector, positive_vector, real_array
from distinv.errors import InputError
from distinv.grids.grid import AXES, Grid
from distinv.io.atomic import PathLike
from distinv.io.grid_plan import GridPlan
from distinv.operators.conversion import block_of
from distinv.parallel.communicator import CommLike, Communicator, communicator
from distinv.problem import Problem, row_scale
from distinv.tracing.choices import Choices
from distinv.tracing.path_rows import PathRows, trace_paths
from distinv.tracing.paths import LIMITS, QUANTITIES, Paths
from distinv.tracing.units import unit
from distinv.watch import Watch


def problem_from_paths(
    starts: ArrayLike,
    ends: ArrayLike,
    grid: Grid | PathLike,
    *,
    velocity: ArrayLike | None = None,
    slowness: ArrayLike | None = None,
    time: ArrayLike | None = None,
    delay: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    units: str | None = None,
    reference_velocity: float | None = None,
    region: Sequence[float] | None = None,
    depths: Sequence[float] | None = None,
    phase: ArrayLike | None = None,
    earth_model: str | None = None,
    keep_partial: bool = False,
    skip_bad: bool = False,
    watch: Watch | None = None,
    comm: CommLike = None,
) -> Problem:
    """Trace paths that are given as arrays through a grid.

    Collective: every rank passes all paths, and traces its share.

    Parameters
    ----------
    starts, ends : array of shape (paths, axes)
        Latitude and longitude in degrees, or x, y and perhaps z. The `starts` of body waves have
        the source's depth in km as well.
    grid : Grid, str or path
        The cells: a name such as "equal-area:2" or "plane:40x30", or a table of cells.
    velocity, slowness, time, delay : array, optional
        The measurement of each path. Give one of the four.
    sigma : float or array, optional
        The error of all data or of each: in per cent for a velocity or a slowness, else in the
        unit of the times.
    units : str, optional
        The unit of the measurement, such as "km/s" or "ms". Times are in seconds by default.
    reference_velocity : float, optional
        The velocity of zero anomaly, in the unit of the velocities; with times on the Earth, in
        km/s. By default, that of the paths' mean slowness.
    region : sequence of float, optional
        What the grid covers: west, east, south and north in degrees, or the least and greatest x,
        then y, then z. By default the globe, or the smallest box that holds the paths.
    depths : sequence of float, optional
        The boundaries of layers in km, for body waves.
    phase : str or array of str, optional
        The phase of all body waves, or of each.
    earth_model : str, optional
        TauP's 1-D model, by name or as a file. By default "ak135".
    keep_partial : bool, optional
        Keep paths that leave the grid, and take the anomaly outside it as zero.
    skip_bad : bool, optional
        Leave out paths that cannot be used, with a warning.
    watch : Watch, optional
        Receives progress, notes and warnings.
    comm : mpi4py communicator, optional
        The ranks that share the problem. By default, all of them.

    Returns
    -------
    Problem
        Its model is the velocity anomaly in per cent. Only delays with no reference velocity give
        the slowness anomaly.

    Examples
    --------
    >>> import distinv
    >>> starts, ends = [[0, 0], [10, 20]], [[0, 80], [50, 60]]
    >>> distinv.problem_from_paths(starts, ends, "latlon:30", velocity=[3.9, 4.1], sigma=0.5)
    <Problem: 2 data, 72 cells, 1 rank(s)>
    """
    choices, ranks = Choices.among(locals()), communicator(comm)
    with ranks.together():
        plan = GridPlan(grid, region, depths)
        axes = AXES[plan.geometry]
        starts = _points(starts, "starts", axes)
        ends = _points(ends, "ends", [axis for axis in axes if axis != "depth"])
        if len(starts) != len(ends):
            raise InputError(f"{len(starts)} starts but {len(ends)} ends. Give both for each path.")
        measured = {"velocity": velocity, "slowness": slowness, "time": time, "delay": delay}
        kinds = [kind for kind, values in measured.items() if values is not None]
        if len(kinds) != 1:
            raise InputError(f"{len(kinds)} measurements. Give one of {', '.join(measured)}.")
        kind = kinds[0]
        checked = finite_vector if kind == "delay" else positive_vector
        paths = Paths(
            starts,
            ends,
            kind,
            checked(measured[kind], len(starts), kind, "path"),
            unit=None if units is None else unit(units, QUANTITIES[kind], "units"),
            phases=None if phase is None else _phases(phase, len(starts)),
        )
        cells = plan.grid_for(paths)
    sums = [zlib.crc32(array.tobytes()) for array in (starts, ends, paths.values)]
    if len(set(ranks.allgather((len(paths), *sums)))) > 1:
        raise InputError("the ranks passed different paths. Give every rank all of them.")
    return _in_memory(trace_paths(paths, cells, choices, ranks, watch or Watch()), ranks)


def _in_memory(rows: PathRows, comm: Communicator) -> Problem:
    columns, count = sum(field.size for field in rows.metadata.fields), len(rows.data)
    matrix = sparse.vstack([sparse.csr_array((0, columns)), *rows.pieces], format="csr")
    rows.pieces.clear()
    with comm.together():
        block = block_of(matrix, slice(0, count), row_scale(rows.sigma, count), None)
    return Problem.from_block(block, rows.data, rows.sigma, rows.metadata, comm)


def _points(given: ArrayLike, name: str, axes: Sequence[str]) -> Array:
    points = real_array(given, name)
    if points.ndim != 2 or points.shape[1] != len(axes) or len(points) == 0:
        raise InputError(
            f"{name}: the shape is {points.shape}. Give a row of {', '.join(axes)} for each path."
        )
    bad = ~np.isfinite(points) | (np.abs(points) > [LIMITS.get(axis, np.inf) for axis in axes])
    if bad.any():
        path, axis = np.argwhere(bad)[0]
        raise InputError(
            f"{name}: path {path} (counting from 0) has {axes[axis]} {points[path, axis]:g}. "
            f"Check the value, and that the order is {', '.join(axes)}."
        )
    return points


def _phases(given: ArrayLike, count: int) -> Array:
    phases = np.asarray(given, str)
    if phases.shape not in ((), (count,)):
        raise InputError(
            f"phase: {phases.size} names for {count} paths. Give one, or one for each."
        )
    return np.broadcast_to(phases, count)
