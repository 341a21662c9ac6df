"""From paths to the rows of a problem, split over the ranks."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.grids.great_circle import GreatCircles
from distinv.grids.grid import Grid
from distinv.grids.linearise import linearise
from distinv.grids.paths import Paths
from distinv.grids.tracer import Tracer
from distinv.parallel.communicator import Communicator
from distinv.parallel.partition import even_share
from distinv.watch import Watch

_PATHS_PER_PIECE = 8192
_ROUNDING = 1e-7  # the share of a path that may be missing from its row
LEAVES = "leaves the grid"
MISSES = "crosses no cell of the grid"


@dataclass(frozen=True)
class PathRows:
    pieces: list[sparse.csr_array]
    """Runs of this rank's rows. `data` and `sigma` match them."""
    data: Array
    sigma: Array | None
    attrs: dict[str, str | float]
    skipped: dict[str, Array]
    """By reason, the numbers of all ranks' paths that have no row."""
    partial: int
    """How many rows, on all ranks, hold only part of their path."""


def trace_paths(
    paths: Paths,
    grid: Grid,
    *,
    sigma: Array | float | None,
    reference_velocity: float | None,
    skip_bad: bool,
    keep_partial: bool,
    comm: Communicator,
    watch: Watch,
) -> PathRows:
    """Collective. A path that cannot be traced whole is refused, unless a flag says what to do."""
    span = even_share(len(paths), comm.rank, comm.size)
    with comm.together():
        tracer = GreatCircles(grid, paths.starts[span], paths.ends[span])
    faults = {reason: comm.join_rows(found) for reason, found in tracer.faults.items()}
    sound = _sound(paths, faults, skip_bad)
    pieces, outside = _trace(tracer, sound[span], keep_partial, watch)
    outside = comm.join_rows(outside)
    faults |= _astray(outside, keep_partial)
    kept = _sound(paths, faults, skip_bad)
    system = linearise(paths, comm.join_rows(tracer.totals), kept, sigma, reference_velocity)
    own = slice(int(kept[: span.start].sum()), int(kept[: span.stop].sum()))
    first = own.start
    for piece in pieces:
        piece.data *= system.scale[first : first + piece.shape[0]].repeat(np.diff(piece.indptr))
        first += piece.shape[0]
    skipped = _by_first_reason(faults)
    partial = int(np.sum(kept & (outside > _ROUNDING)))
    for reason, numbers in skipped.items():
        watch.warn(f"left out {len(numbers):,} of {len(paths):,} paths, each of which {reason}.")
    if partial:
        watch.warn(f"{partial:,} path(s) leave the grid. The anomaly outside it is taken as zero.")
    own_sigma = None if system.sigma is None else system.sigma[own]
    return PathRows(pieces, system.data[own], own_sigma, system.attrs, skipped, partial)


def _trace(
    tracer: Tracer, sound: Array, keep_partial: bool, watch: Watch
) -> tuple[list[sparse.csr_array], Array]:
    """The rows to keep, and the share of each path that lies in no cell."""
    pieces, outside, numbers = [], np.zeros(len(sound)), np.flatnonzero(sound)
    for start in range(0, len(numbers), _PATHS_PER_PIECE):
        watch.progress("tracing paths", start, len(numbers))
        run = numbers[start : start + _PATHS_PER_PIECE]
        rows = tracer.trace(run)
        outside[run] = 1 - rows.sum(axis=1) / tracer.totals[run]
        astray = np.any(list(_astray(outside[run], keep_partial).values()), axis=0)
        pieces.append(rows[~astray] if astray.any() else rows)
    return pieces, outside


def _astray(outside: Array, keep_partial: bool) -> dict[str, Array]:
    return {MISSES: outside > 1 - _ROUNDING, LEAVES: (outside > _ROUNDING) & (not keep_partial)}


def _by_first_reason(faults: dict[str, Array]) -> dict[str, Array]:
    table = np.array(list(faults.values()))
    firsts = table & (table.cumsum(axis=0) == 1)
    return {why: np.flatnonzero(row) for why, row in zip(faults, firsts, strict=True) if row.any()}


def _sound(paths: Paths, faults: dict[str, Array], skip_bad: bool) -> Array:
    """Which paths have no fault. Refuses the others, unless they may be skipped and some remain."""
    sound = ~np.any(list(faults.values()), axis=0)
    if sound.all() or (skip_bad and sound.any()):
        return sound
    reasons = _by_first_reason(faults)
    reason = min(reasons, key=lambda why: reasons[why][0])
    counts = "; ".join(f"{len(numbers):,} × {why}" for why, numbers in reasons.items())
    tally = f" ({counts})" if len(reasons) > 1 else ""
    remedies = ["Correct them"]
    if LEAVES in reasons or MISSES in reasons:
        remedies = ["Check the coordinates, or widen the grid"]
    if LEAVES in reasons:
        remedies.append("take the anomaly outside it as zero with --keep-partial")
    if sound.any():
        remedies.append("leave them out with --skip-bad")
    raise InputError(
        f"{paths.place(int(reasons[reason][0]))}: this path {reason}. In all, {np.sum(~sound):,} "
        f"of {len(paths):,} paths cannot be used{tally}. {', or '.join(remedies)}."
    )
