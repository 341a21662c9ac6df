"""A problem from paths, in a table or in arrays: `distinv build`, for Python."""

import os
import zlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.grid import Grid, check_cell_count
from distinv.io.atomic import PathLike
from distinv.io.grid_plan import GridPlan, anisotropy_grid_for
from distinv.io.tables.catalogue import is_catalogue, read_catalogue
from distinv.io.tables.choosing import ColumnNames, Conditions
from distinv.io.tables.column_table import Columns, ColumnTable
from distinv.io.tables.path_arrays import paths_of_arrays
from distinv.io.tables.path_table import read_paths
from distinv.operators.conversion import block_of
from distinv.parallel.communicator import CommLike, Communicator, communicator
from distinv.problem import Problem, row_scale
from distinv.tracing.assembly.path_rows import PathRows, trace_paths
from distinv.tracing.choices import Choices
from distinv.tracing.paths import QUANTITIES, Paths
from distinv.watch import Watch

if TYPE_CHECKING:
    from obspy import Catalog, Inventory


def build(
    table: "PathLike | Columns | Array | Catalog",
    grid: Grid | PathLike,
    *,
    region: Sequence[float] | None = None,
    depths: Sequence[float] | None = None,
    layers: int | None = None,
    stations: "PathLike | Inventory | None" = None,
    columns: ColumnNames | None = None,
    select: Conditions | None = None,
    data: Literal["velocity", "slowness", "time", "delay"] | None = None,
    units: str | None = None,
    sigma: ArrayLike | None = None,
    reference_velocity: float | None = None,
    phase: str | None = None,
    period: float | None = None,
    earth_model: str | None = None,
    keep_partial: bool = False,
    skip_bad: bool = False,
    first_end: Literal["event", "station"] | None = None,
    terms: str | Sequence[str] = (),
    relative: bool = False,
    anisotropy: str | Sequence[str] = (),
    anisotropy_grid: Grid | PathLike | None = None,
    correct: str | Sequence[str] = (),
    crust: PathLike | None = None,
    kernel: Literal["ray", "finite-frequency"] = "ray",
    refine: int | None = None,
    min_size: float | None = None,
    watch: Watch | None = None,
    comm: CommLike = None,
) -> Problem:
    """Trace a table of paths, or a catalogue of picks, through a grid.

    Collective: every rank reads all paths, and traces its share.

    Parameters
    ----------
    table : path, DataFrame, dict of arrays or obspy.Catalog
        A row for each path, in text or .xlsx. Its columns are lat1, lon1, lat2 and lon2, with
        depth and phase for body waves, or x1, y1, x2 and y2, perhaps with z1 and z2; then
        velocity, slowness, time or delay; and perhaps sigma, event, station, arc and period.
        Or a catalogue that ObsPy reads, with `stations`.
    grid : Grid, str or path
        The cells: a name such as "equal-area:2" or "plane:40x30", or a table of cells.
    region : sequence of float, optional
        West, east, south and north in degrees, or the least and greatest x, then y, then z. By
        default the globe, or the smallest box that holds the paths.
    depths : sequence of float, optional
        The boundaries of layers in km, for body waves.
    layers : int, optional
        In place of `depths`: this many equal layers from the surface to the core.
    stations : path or obspy.Inventory, optional
        Where a catalogue's stations are: StationXML, or a table of station, latitude, longitude
        and elevation in m.
    columns : str, list or dict, optional
        The names of all columns in their order, with "-" for those not needed. Or, for some
        names, the column that holds each, by its header or its number from 1: {"time": "picked"}.
    select : str, list or dict, optional
        Conditions that a row must meet, such as ["period=50", "snr>=5"] or {"phase": ["S", "SS"]}.
    data : {"velocity", "slowness", "time", "delay"}, optional
        The measurement, if the table holds several or has no header.
    units : str, optional
        Its unit, such as "km/s" or "ms", if the header has none.
    sigma : float or array, optional
        In place of the table's errors, one for all selected rows or one for each: in per cent for
        a velocity or a slowness, else in the unit of the times.
    reference_velocity : float, optional
        The velocity of zero anomaly, in the unit of the velocities; with times on the Earth, in
        km/s. By default that of the paths' mean slowness, absurd values aside.
    phase : str, optional
        One phase for all body waves.
    period : float, optional
        One period for all paths, in seconds.
    earth_model : str, optional
        TauP's 1-D model, by name or as a file. By default "ak135".
    keep_partial : bool, optional
        Keep paths that leave the grid, and take the anomaly outside it as zero.
    skip_bad : bool, optional
        Leave out, with a warning, rows that have a bad or absurd value or cannot be traced.
    first_end : {"event", "station"}, optional
        What the paths start at. By default a station, if most first ends are also second ends.
    terms : str or sequence of str, optional
        Further unknowns, of "event" and "station" (a delay in seconds for each) and "hypocentre"
        (each event's shift in km).
    relative : bool, optional
        Take delays relative to the mean of their event and phase. Paths may then leave the grid.
    anisotropy : str or sequence of str, optional
        "2psi", "4psi" or both: solve for surface waves' dependence on azimuth too.
    anisotropy_grid : Grid, str or path, optional
        Its cells. By default they are twice as large as those of `grid`.
    correct : str or sequence of str, optional
        Corrections of body waves, of "geocentric", "ellipticity", "diffraction", "crust" and
        "elevation".
    crust : path, optional
        The folder of CRUST1.0.
    kernel : {"ray", "finite-frequency"}, optional
        What a datum senses: its ray, or the zone around it that the period sets.
    refine : int, optional
        Split each cell that this many paths cross, and its parts in turn.
    min_size : float, optional
        The least side of those parts, in degrees or in the unit of x. By default a quarter of the
        largest cell's.
    watch : Watch, optional
        Receives progress, notes and warnings.
    comm : mpi4py communicator, optional
        The ranks that share the problem. By default, all of them.

    Returns
    -------
    Problem
        With each datum's event and station among its groups. Its first field is the velocity
        anomaly in per cent; only delays with no reference velocity give the slowness anomaly.

    Examples
    --------
    >>> import distinv
    >>> table = {"lat1": [0, 10], "lon1": [0, 20], "lat2": 50, "lon2": 60, "velocity": [3.9, 4.1]}
    >>> distinv.build(table, "latlon:30", sigma=0.5, terms="event")
    <Problem: 2 data, 72 cells, 2 event, 1 rank(s)>
    """
    arguments, ranks, watch = dict(locals()), communicator(comm), watch or Watch()
    with ranks.together():
        choices = Choices.among(arguments)
    paths, plan = paths_in(table, arguments, choices, ranks, watch)
    return in_memory(traced(paths, plan, anisotropy_grid, choices, ranks, watch), ranks)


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
    layers: int | None = None,
    arc: ArrayLike | None = None,
    period: ArrayLike | None = None,
    elevation: ArrayLike | None = None,
    event: ArrayLike | None = None,
    station: ArrayLike | None = None,
    earth_model: str | None = None,
    keep_partial: bool = False,
    skip_bad: bool = False,
    first_end: Literal["event", "station"] | None = None,
    terms: str | Sequence[str] = (),
    relative: bool = False,
    anisotropy: str | Sequence[str] = (),
    anisotropy_grid: Grid | PathLike | None = None,
    correct: str | Sequence[str] = (),
    crust: PathLike | None = None,
    kernel: Literal["ray", "finite-frequency"] = "ray",
    refine: int | None = None,
    min_size: float | None = None,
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
    arc : str or array of str, optional
        "minor" or "major", for all paths or for each.
    period : float or array, optional
        The period of all waves or of each, in seconds.
    elevation : float or array, optional
        Each path's station's height above sea level in km, for the correction "elevation".
    event, station : array, optional
        The name of each path's event and station. Paths between stations have a row of two
        stations. By default, ends at one place are one event or station.
    layers, earth_model, keep_partial, skip_bad, first_end, terms, relative : optional
        As for `build`.
    anisotropy, anisotropy_grid, correct, crust, kernel, refine, min_size : optional
        As for `build`.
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
    arguments, ranks, watch = dict(locals()), communicator(comm), watch or Watch()
    with ranks.together():
        choices = Choices.among({**arguments, "period": None})  # the paths hold their periods
        plan = GridPlan(grid, region, depths, layers)
        paths = paths_of_arrays(arguments, plan.geometry, choices.skip_bad)
    return in_memory(traced(paths, plan, anisotropy_grid, choices, ranks, watch), ranks)


def paths_in(
    table: PathLike | Columns | Array,
    arguments: Mapping[str, Any],
    choices: Choices,
    comm: Communicator,
    watch: Watch,
) -> tuple[Paths, GridPlan]:
    """The paths of a table, by the other `arguments` of `build`. Collective."""
    with comm.together():
        plan = GridPlan(*(arguments[name] for name in ("grid", "region", "depths", "layers")))
        kind, stations = arguments["data"], arguments["stations"]
        if kind not in (None, *QUANTITIES):
            raise InputError(f"data is {kind!r}. Give one of {', '.join(QUANTITIES)}.")
        source: Any = table
        if stations is not None or is_catalogue(table):
            source = read_catalogue(source, stations, watch)
        elif hasattr(table, "keys") or isinstance(table, np.ndarray):
            source = ColumnTable(source)
        elif not isinstance(table, str | os.PathLike):
            raise InputError(
                f"table is a {type(table).__name__}. Give a file, a DataFrame, a dict of columns "
                "or an ObsPy Catalog."
            )
        stated = {name: arguments[name] for name in ("units", "phase", "columns", "select")}
        paths = read_paths(source, plan.geometry, kind=kind, choices=choices, watch=watch, **stated)
    return paths, plan


def traced(
    paths: Paths,
    plan: GridPlan,
    anisotropy_grid: Grid | PathLike | None,
    choices: Choices,
    comm: Communicator,
    watch: Watch,
) -> PathRows:
    """Collective."""
    sums = [zlib.crc32(array.tobytes()) for array in (paths.starts, paths.ends, paths.values)]
    if len(set(comm.allgather((len(paths), *sums)))) > 1:
        raise InputError("the ranks passed different paths. Give every rank all of them.")
    sharers = comm.node.size
    with comm.together():
        grid, coarse = plan.grid_for(paths), None
        check_cell_count(len(grid), sharers)
        if choices.anisotropy:
            coarse = anisotropy_grid_for(grid, anisotropy_grid)
        elif anisotropy_grid is not None:
            raise InputError(
                "--anisotropy-grid is given, but no anisotropy. Add --anisotropy 2psi."
            )
    return trace_paths(paths, grid, coarse, choices, comm, watch)


def in_memory(rows: PathRows, comm: Communicator) -> Problem:
    if rows.kernels is not None:
        rows.kernels.check_memory(comm)
    count = len(rows.data)
    with comm.together():
        pieces = [sparse.csr_array((0, rows.columns), dtype=rows.dtype)]
        pieces += (piece.astype(rows.dtype, copy=False) for piece in rows.pieces)
        matrix = sparse.vstack(pieces, format="csr")
        pieces.clear()
        block = block_of(matrix, slice(0, count), row_scale(rows.sigma, count))
    return Problem.from_block(block, rows.data, rows.sigma, rows.metadata, comm)
