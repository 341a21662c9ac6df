"""`distinv build`: from a table of paths to a problem file."""

import csv
from pathlib import Path
from typing import Any

import click

from distinv.cli.job import FILE, Job, json_option, output_option
from distinv.cli.main import COMMANDS, Exit
from distinv.cli.numbers import Numbers
from distinv.fields import Field
from distinv.io.atomic import check_writable, replacing
from distinv.io.grid_plan import FORMS
from distinv.io.path_problem import paths_in, traced
from distinv.io.problem_file import write_problem
from distinv.io.reading import split_name
from distinv.parallel.communicator import Communicator
from distinv.tracing.assembly.path_rows import PathRows
from distinv.tracing.choices import FIRST_ENDS, KERNELS, Choices
from distinv.tracing.paths import QUANTITIES, Paths
from distinv.tracing.rays import CORRECT_HELP, DEFAULT_EARTH_MODEL

_POSITIVE = click.FloatRange(min=0, min_open=True)
_COLUMNS = """\b
PATHS, in text or .xlsx, has a row for each path under a header with these names:
  on the sphere   lat1 lon1 lat2 lon2
  body waves      lat1 lon1 depth lat2 lon2 phase
  in a box        x1 y1 [z1] x2 y2 [z2], or x1 z1 x2 z2 for a section
then velocity, slowness, time or delay, and perhaps sigma, event, station (or
station1 and station2), arc, period and elevation. A unit goes in brackets, as in
"velocity (km/s)". With --stations, PATHS is a catalogue that ObsPy reads.
The model is the velocity anomaly in per cent.
"""


@click.command(help=f"{COMMANDS['build']}\n\n{_COLUMNS}")
@click.argument("table", metavar="PATHS", type=FILE)
@click.option("--grid", required=True, metavar="GRID", help=f"One of {FORMS}.")
@click.option(
    "--region",
    type=Numbers(),
    metavar="W/E/S/N",
    help="What the grid covers; for a box, X0/X1/Y0/Y1[/Z0/Z1]. Default: the globe, or the "
    "smallest box that holds the paths.",
)
@click.option(
    "--depths", type=Numbers(), metavar="KM,KM,...", help="Boundaries of layers, for body waves."
)
@click.option(
    "--layers",
    type=click.IntRange(1, 10_000),
    metavar="N",
    help="Instead of --depths: N equal layers from the surface to the core.",
)
@click.option(
    "--refine",
    type=click.IntRange(min=1),
    metavar="N",
    help="Split each cell that N or more paths cross, and its parts in turn. Layers stay.",
)
@click.option(
    "--min-size",
    type=_POSITIVE,
    metavar="SIZE",
    help="The least side of those parts, in degrees or in the unit of x. Default: a quarter of "
    "the largest cell's.",
)
@click.option(
    "--stations",
    type=FILE,
    metavar="FILE",
    help="Where a catalogue's stations are: StationXML, or a table of station, latitude, "
    "longitude and elevation.",
)
@click.option(
    "--columns",
    metavar="NAMES",
    help="Name all columns in their order, with - for those not needed; or say where some are, by "
    "header or by number from 1, as in lat1=2,time=picked.",
)
@click.option(
    "--select",
    multiple=True,
    metavar="CONDITION",
    help="Use only the rows that meet it, as in period=50, phase=S,ScS or 'snr>=5'. Repeat it for "
    "more conditions.",
)
@click.option(
    "--data",
    type=click.Choice(list(QUANTITIES)),
    help="The measurement, if the table holds several or has no header.",
)
@click.option("--units", metavar="UNIT", help="Its unit, if the header has none: km/s, ms, ...")
@click.option(
    "--sigma",
    type=_POSITIVE,
    metavar="X",
    help="One error for all data, in place of the table's: in per cent for a velocity or "
    "slowness, else in the unit of the times.",
)
@click.option(
    "--reference-velocity",
    type=float,
    metavar="V",
    help="The velocity of zero anomaly. Default: that of the paths' mean slowness, "
    "absurd values aside.",
)
@click.option("--phase", metavar="NAME", help="One phase for all paths, such as S or ScS-S.")
@click.option(
    "--earth-model", metavar="NAME", help=f"TauP's 1-D model. Default: {DEFAULT_EARTH_MODEL}."
)
@click.option("--correct", metavar="NAMES", help=CORRECT_HELP)
@click.option("--crust", type=FILE, metavar="FOLDER", help="CRUST1.0, for --correct crust.")
@click.option(
    "--kernel",
    type=click.Choice(KERNELS),
    default="ray",
    show_default=True,
    help="What a datum senses: its ray, or the zone around it that the period sets.",
)
@click.option(
    "--period",
    type=_POSITIVE,
    metavar="S",
    help="One period for all paths, in seconds, in place of a column named period.",
)
@click.option(
    "--terms",
    metavar="NAMES",
    help="Further unknowns, of event,station,hypocentre: a delay for each event or station, and a "
    "shift of each event.",
)
@click.option(
    "--first-end",
    type=click.Choice(FIRST_ENDS),
    help="What the paths start at. Default: a station, if most first ends are also second ends.",
)
@click.option(
    "--relative",
    is_flag=True,
    help="Take delays relative to the mean of their event and phase, as for a regional array. "
    "Paths may then leave the grid.",
)
@click.option(
    "--anisotropy",
    metavar="2psi[,4psi]",
    help="Solve for the dependence of surface waves' speed on their azimuth too.",
)
@click.option(
    "--anisotropy-grid",
    metavar="GRID",
    help="The cells of the anisotropy. Default: twice as large as those of --grid.",
)
@click.option(
    "--keep-partial",
    is_flag=True,
    help="Keep paths that leave the grid, and take the anomaly outside it as zero.",
)
@click.option(
    "--skip-bad",
    is_flag=True,
    help="Leave out rows that have a bad or absurd value or cannot be traced, and list them in "
    "PROBLEM.skipped.csv.",
)
@output_option("PROBLEM.h5")
@json_option
def command(table: Path, output: Path, as_json: bool, **flags: Any) -> Exit:
    choices, coarse = Choices.among(flags), flags["anisotropy_grid"]
    inputs = [split_name(table)[0], *filter(None, (flags["grid"], flags["stations"], coarse))]
    with Job(output, inputs, as_json=as_json) as job:
        comm, listing = job.comm, output.with_suffix(".skipped.csv")
        if choices.skip_bad:
            comm.on_root(lambda: check_writable(listing, inputs))
        with job.timing("read"):
            paths, plan = paths_in(table, flags, choices, comm, job.watch)
        with job.timing("trace"):
            rows = traced(paths, plan, coarse, choices, comm, job.watch)
        with job.timing("write"):
            nonzeros = _write(output, rows, comm)
        if choices.skip_bad:
            comm.on_root(lambda: _list_skipped(listing, paths, rows))
        if rows.sigma is None:
            job.watch.note(
                "no errors were given, so all are 1 and uncertainties will have no scale. "
                "Add a column named sigma, or give --sigma."
            )
        metadata, count = rows.metadata, comm.sum(len(rows.data))
        summary = {
            "rows": count,
            "columns": rows.columns,
            "nonzeros": nonzeros,
            "data": paths.kind,
            **metadata.attrs,
            "fields": {field.name: field.size for field in metadata.fields},
            "groups": {name: len(grouping) for name, grouping in metadata.groups.items()},
            "skipped": {reason: len(numbers) for reason, numbers in rows.skipped.items()},
            "remarks": rows.remarks,
        }
        if rows.kernels is not None:
            summary["expected_nonzeros"] = rows.kernels.expected_nonzeros
        return job.finish(
            summary,
            f"wrote {output}: {count:,} paths through {metadata.fields[0].size:,} cells, "
            f"{nonzeros:,} nonzeros. Measured: {paths.kind}. "
            f"Model: {_model_in_words(metadata.fields, metadata.attrs)}.",
        )


def _write(output: Path, rows: PathRows, comm: Communicator) -> int:
    return write_problem(
        output,
        rows.pieces,
        rows.data,
        rows.sigma,
        columns=rows.columns,
        dtype=rows.dtype,
        metadata=rows.metadata,
        comm=comm,
        expected_nonzeros=None if rows.kernels is None else rows.kernels.expected_nonzeros,
    )


def _model_in_words(fields: tuple[Field, ...], attrs: dict[str, Any]) -> str:
    words = f"{attrs['model_name']} in {attrs['model_units']}"
    if "reference_velocity" in attrs:
        words += f" of {attrs['reference_velocity']:.6g} {attrs['reference_velocity_units']}"
    elif "earth_model" in attrs:
        words += f" of {attrs['earth_model']}"
    return ", ".join([words.rstrip(), *(f"{one.name} ({one.size:,})" for one in fields[1:])])


def _list_skipped(listing: Path, paths: Paths, rows: PathRows) -> None:
    assert paths.rows is not None
    skipped = sorted((int(path), why) for why, numbers in rows.skipped.items() for path in numbers)
    with (
        replacing(listing) as draft,
        draft.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["path", "place", "reason"])
        for path, reason in skipped:
            place = paths.place(path)
            # A spreadsheet would run a cell that begins with = + - or @ as a formula.
            place = place if place[0].isalnum() or place[0] in "./" else f"./{place}"
            writer.writerow((paths.rows[path], place, reason))
