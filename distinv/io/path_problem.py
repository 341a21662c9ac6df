"""A problem from paths in arrays: `distinv build`, for Python."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array, finite_vector, positive_vector, real_array
from distinv.errors import InputError
from distinv.grids.grid import AXES, Grid
from distinv.io.atomic import PathLike
from distinv.io.grid_plan import GridPlan
from distinv.parallel.communicator import communicator
from distinv.problem import Problem
from distinv.tracing.path_rows import Choices, trace_paths
from distinv.tracing.paths import LIMITS, QUANTITIES, Paths
from distinv.tracing.units import unit
from distinv.watch import Watch


def problem_from_paths(
    starts: Any,
    ends: Any,
    grid: Grid | PathLike,
    *,
    velocity: Any = None,
    slowness: Any = None,
    time: Any = None,
    delay: Any = None,
    sigma: Any = None,
    units: str | None = None,
    reference_velocity: float | None = None,
    region: Sequence[float] | None = None,
    depths: Sequence[float] | None = None,
    phase: Any = None,
    earth_model: str | None = None,
    keep_partial: bool = False,
    skip_bad: bool = False,
    watch: Watch | None = None,
    comm: Any = None,
) -> Problem:
    """Trace paths through a grid. Collective: every rank passes all paths, and traces its share.

    `starts` and `ends` have a row for each path: latitude and longitude, or x, y and perhaps z.
    The `starts` of body waves have the source depth in km as well. Give one of `velocity`,
    `slowness`, `time` and `delay`. `grid` is a Grid, or a name such as "equal-area:2". `sigma` and
    `phase` are one for all paths or one for each. The rest are the flags of `distinv build`.
    """
    comm = communicator(comm)
    with comm.together():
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
    if len(set(comm.allgather((len(paths), *sums)))) > 1:
        raise InputError("the ranks passed different paths. Give every rank all of them.")
    choices = Choices(sigma, reference_velocity, earth_model, skip_bad, keep_partial)
    rows = trace_paths(paths, cells, choices, comm, watch or Watch())
    matrix = sparse.vstack([sparse.csr_array((0, len(cells))), *rows.pieces], format="csr")
    rows.pieces.clear()
    return Problem.from_local_rows(
        matrix, rows.data, rows.sigma, grid=cells, attrs=rows.attrs, comm=comm
    )


def _points(given: Any, name: str, axes: Sequence[str]) -> Array:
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


def _phases(given: Any, count: int) -> Array:
    phases = np.asarray(given, str)
    if phases.shape not in ((), (count,)):
        raise InputError(
            f"phase: {phases.size} names for {count} paths. Give one, or one for each."
        )
    return np.broadcast_to(phases, count)
