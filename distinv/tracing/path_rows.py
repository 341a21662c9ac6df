"""From paths to the rows of a problem, split over the ranks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from distinv.arrays import Array, number, positive_vector
from distinv.errors import InputError
from distinv.fields import Field
from distinv.grids.grid import EARTH_RADIUS_KM, Grid
from distinv.metadata import Metadata
from distinv.parallel.communicator import Communicator
from distinv.parallel.partition import even_share
from distinv.tracing.body_waves import BodyWaves
from distinv.tracing.choices import Choices
from distinv.tracing.earth_model import EarthModel
from distinv.tracing.great_circle import GreatCircles
from distinv.tracing.linearise import linearise
from distinv.tracing.paths import Paths
from distinv.tracing.straight import StraightRays
from distinv.tracing.tracer import Tracer
from distinv.watch import Watch

DEFAULT_EARTH_MODEL = "ak135"
LEAVES = "leaves the grid"
MISSES = "crosses no cell of the grid"
_ROUNDING = 1e-7  # the share of a path that may be missing from its row


@dataclass(frozen=True)
class PathRows:
    pieces: list[sparse.csr_array]
    """Runs of this rank's rows. `data` and `sigma` match them."""
    data: Array
    sigma: Array | None
    metadata: Metadata
    """Of all ranks' rows."""
    skipped: dict[str, Array]
    """By reason, the numbers of all ranks' paths that have no row."""
    remarks: dict[str, int]
    """How many of all ranks' rows each remark holds for."""


def trace_paths(
    paths: Paths, grid: Grid, choices: Choices, comm: Communicator, watch: Watch
) -> PathRows:
    """Collective. A path that cannot be traced whole is refused, unless `choices` say otherwise."""
    span, velocity = even_share(len(paths), comm.rank, comm.size), choices.reference_velocity
    with comm.together():
        sigma = choices.sigma
        if sigma is not None:
            sigma = positive_vector(sigma, len(paths), "sigma (the data errors)", "path")
        tracer = _tracer(paths, span, grid, choices, watch)
    totals = comm.join_rows(tracer.totals)
    faults = {reason: comm.join_rows(found) for reason, found in tracer.faults.items()}
    sound = _sound(paths, faults, choices.skip_bad)
    with comm.together():
        system = linearise(paths, grid, totals, sound, velocity)  # refuses before the long part

    pieces, outside = _trace(tracer, sound[span], choices.keep_partial, watch)
    outside = comm.join_rows(outside)
    faults |= _astray(outside, choices.keep_partial)
    kept = _sound(paths, faults, choices.skip_bad)
    if (kept != sound).any():
        with comm.together():
            system = linearise(paths, grid, totals, kept, velocity)
    own = slice(int(kept[: span.start].sum()), int(kept[: span.stop].sum()))
    first = own.start
    for piece in pieces:
        piece.data *= system.scale[first : first + piece.shape[0]].repeat(np.diff(piece.indptr))
        first += piece.shape[0]

    marks = {remark: comm.join_rows(found) for remark, found in tracer.remarks.items()}
    marks[f"{LEAVES}, outside which the anomaly is taken as zero"] = outside > _ROUNDING
    remarks = {text: count for text, found in marks.items() if (count := int(found[kept].sum()))}
    skipped, attrs = _by_first_reason(faults), system.attrs
    for reason, numbers in skipped.items():
        watch.warn(f"left out {_each(len(numbers), reason)}; first {paths.place(int(numbers[0]))}.")
    for text, count in remarks.items():
        (watch.warn if text.startswith(LEAVES) else watch.note)(f"kept {_each(count, text)}.")
    if paths.length_unit is not None:
        attrs["length_units"] = paths.length_unit.name
    field = system.field
    if paths.phases is not None:
        attrs["earth_model"] = choices.earth_model or DEFAULT_EARTH_MODEL
        field = _wave_field(field, paths.phases[kept], str(attrs["earth_model"]), watch)
    metadata = Metadata.checked((len(system.data), len(grid)), fields=[field], attrs=attrs)
    sigma = system.errors if sigma is None else sigma[kept]
    own_sigma = None if sigma is None else sigma[own]
    return PathRows(pieces, system.data[own], own_sigma, metadata, skipped, remarks)


def _tracer(paths: Paths, span: slice, grid: Grid, choices: Choices, watch: Watch) -> Tracer:
    starts, ends = paths.starts[span], paths.ends[span]
    if choices.reference_velocity is not None:
        number(choices.reference_velocity, "the reference velocity", above=0)
    if grid.geometry != "shell":
        if paths.phases is not None or choices.earth_model is not None:
            raise InputError(
                "a phase and an Earth model are for body waves, but the grid has no depth layers. "
                "Give it depths, or leave them out."
            )
        return (GreatCircles if grid.is_spherical else StraightRays)(grid, starts, ends)
    if paths.kind not in ("delay", "time") or choices.reference_velocity is not None:
        raise InputError(
            "depth layers are for body waves, whose reference is the Earth model. Give delays or "
            "travel times, and no reference velocity."
        )
    if paths.phases is None:
        raise InputError("body waves need a phase. Give one for each path, or one for all.")
    model = choices.earth_model or DEFAULT_EARTH_MODEL
    return BodyWaves(grid, starts, ends, paths.phases[span], model, watch)


def _wave_field(field: Field, phases: Array, model: str, watch: Watch) -> Field:
    letters = set("".join(np.unique(phases)))
    waves = letters & set("PS") or {letter.upper() for letter in letters & set("ps")}
    if len(waves) > 1:
        watch.warn("the phases mix P and S waves, which here share one anomaly in per cent.")
        return field
    assert field.grid is not None
    wave, depths = waves.pop(), field.grid.centres[:, 2].clip(0)
    layers = EarthModel(model).layers(np.zeros(0))
    slownesses = layers.sources(wave, depths)[1]  # in s/rad
    return replace(
        field,
        long_name=f"{wave} velocity anomaly",
        reference_velocity=(EARTH_RADIUS_KM - depths) / slownesses,
        velocity_units="km/s",
    )


def _trace(
    tracer: Tracer, sound: Array, keep_partial: bool, watch: Watch
) -> tuple[list[sparse.csr_array], Array]:
    """The rows to keep, and the share of each path that lies in no cell."""
    pieces, outside, numbers = [], np.zeros(len(sound)), np.flatnonzero(sound)
    for start in range(0, len(numbers), tracer.paths_at_once):
        watch.progress("tracing this rank's paths", start, len(numbers))
        run = numbers[start : start + tracer.paths_at_once]
        rows = tracer.trace(run)
        outside[run] = 1 - rows.sum(axis=1) / tracer.totals[run]
        astray = np.any(list(_astray(outside[run], keep_partial).values()), axis=0)
        pieces.append(rows[~astray] if astray.any() else rows)
    return pieces, outside


def _astray(outside: Array, keep_partial: bool) -> dict[str, Array]:
    return {MISSES: outside > 1 - _ROUNDING, LEAVES: (outside > _ROUNDING) & (not keep_partial)}


def _each(count: int, predicate: str) -> str:
    return (
        f"1 path that {predicate}" if count == 1 else f"{count:,} paths, each of which {predicate}"
    )


def _by_first_reason(faults: dict[str, Array]) -> dict[str, Array]:
    table = np.array(list(faults.values()))
    firsts = table & (table.cumsum(axis=0) == 1)
    return {why: np.flatnonzero(row) for why, row in zip(faults, firsts, strict=True) if row.any()}


def _sound(paths: Paths, faults: dict[str, Array], skip_bad: bool) -> Array:
    """Which paths have no fault. Refuses the others, unless they may be skipped and some remain."""
    sound = ~np.any(list(faults.values()), axis=0)
    if sound.all() or (skip_bad and sound.any()):
        return sound
    reasons, first = _by_first_reason(faults), int(np.argmin(sound))
    reason = next(why for why, numbers in reasons.items() if numbers[0] == first)
    phase = "" if paths.phases is None else f"{paths.phases[first]} "
    counts = "; ".join(_each(len(numbers), why) for why, numbers in reasons.items())
    tally = f": {counts}" if len(reasons) > 1 else ""
    remedies = ["Correct them"]
    if LEAVES in reasons or MISSES in reasons:
        remedies = ["Check the coordinates or enlarge the grid"]
    if LEAVES in reasons:
        remedies.append("take the anomaly outside it as zero with --keep-partial")
    if sound.any():
        remedies.append("leave them out with --skip-bad")
    raise InputError(
        f"{paths.place(first)}: this {phase}path {reason}. In all, {np.sum(~sound):,} of "
        f"{len(paths):,} paths cannot be used{tally}. {', or '.join(remedies)}."
    )
