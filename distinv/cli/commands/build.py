"""`distinv build`: from a table of paths to a problem file."""

import csv
from pathlib import Path
from typing import Any

import click
import numpy as np

from distinv.cli.job import FILE, Job, json_option, output_option
from distinv.cli.main import COMMANDS, Exit
from distinv.cli.numbers import Numbers
from distinv.io.atomic import check_writable, replacing
from distinv.io.grid_plan import FORMS, GridPlan
from distinv.io.problem_file import write_problem
from distinv.io.tables.path_table import read_paths
from distinv.tracing.choices import Choices
from distinv.tracing.path_rows import DEFAULT_EARTH_MODEL, PathRows, trace_paths
from distinv.tracing.paths import QUANTITIES, Paths

_MANTLE_KM = 2891.0
_COLUMNS = """\b
PATHS has a row for each path, under a header that names the columns:
  on the sphere   lat1 lon1 lat2 lon2
  body waves      lat1 lon1 depth lat2 lon2 phase
  in a box        x1 y1 [z1] x2 y2 [z2]
and then velocity, slowness, time or delay, and perhaps sigma. A unit goes in
brackets, as in "velocity (km/s)". The model is the velocity anomaly in per cent.
"""


@click.command(help=f"{COMMANDS['build']}\n\n{_COLUMNS}")
@click.argument("table", metavar="PATHS", type=FILE)
@click.option("--grid", "grid_name", required=True, metavar="GRID", help=f"One of {FORMS}.")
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
    "--data",
    "kind",
    type=click.Choice(list(QUANTITIES)),
    help="The measurement, if the table holds several or has no header.",
)
@click.option("--units", metavar="UNIT", help="Its unit, if the header has none: km/s, ms, ...")
@click.option(
    "--sigma",
    type=click.FloatRange(min=0, min_open=True),
    metavar="X",
    help="One error for all data, in place of the table's: in per cent for a velocity or "
    "slowness, else in the unit of the times.",
)
@click.option(
    "--reference-velocity",
    type=float,
    metavar="V",
    help="The velocity of zero anomaly. Default: that of the paths' mean slowness.",
)
@click.option("--phase", metavar="NAME", help="One phase for all paths, as TauP names it.")
@click.option(
    "--earth-model", metavar="NAME", help=f"TauP's 1-D model. Default: {DEFAULT_EARTH_MODEL}."
)
@click.option(
    "--keep-partial",
    is_flag=True,
    help="Keep paths that leave the grid, and take the anomaly outside it as zero.",
)
@click.option(
    "--skip-bad",
    is_flag=True,
    help="Leave out paths that cannot be traced, and list them in PROBLEM.skipped.csv.",
)
@output_option("PROBLEM.h5")
@json_option
def command(
    table: Path,
    grid_name: str,
    region: tuple[float, ...] | None,
    depths: tuple[float, ...] | None,
    layers: int | None,
    kind: str | None,
    units: str | None,
    phase: str | None,
    output: Path,
    as_json: bool,
    **chosen: Any,
) -> Exit:
    if layers is not None:
        if depths is not None:
            raise click.UsageError("--depths and --layers both set the layers. Give one.")
        depths = tuple(np.linspace(0, _MANTLE_KM, layers + 1))
    choices, inputs = Choices(**chosen), [table, Path(grid_name)]
    with Job(output, inputs, as_json=as_json) as job:
        comm, listing = job.comm, output.with_suffix(".skipped.csv")
        if choices.skip_bad:
            comm.on_root(lambda: check_writable(listing, inputs))
        with job.timing("read"), comm.together():
            plan = GridPlan(grid_name, region, depths)
            paths = read_paths(
                table,
                plan.geometry,
                kind=kind,
                units=units,
                phase=phase,
                with_errors=choices.sigma is None,
            )
            grid = plan.grid_for(paths)
        with job.timing("trace"):
            rows = trace_paths(paths, grid, choices, comm, job.watch)
        with job.timing("write"):
            write_problem(
                output,
                rows.pieces,
                rows.data,
                rows.sigma,
                columns=len(grid),
                metadata=rows.metadata,
                comm=comm,
            )
        if choices.skip_bad:
            comm.on_root(lambda: _list_skipped(listing, paths, rows))
        if rows.sigma is None:
            job.watch.note(
                "no errors were given, so all are 1 and uncertainties will have no scale. "
                "Add a column named sigma, or give --sigma."
            )
        count, nonzeros = comm.sum([len(rows.data), sum(piece.nnz for piece in rows.pieces)])
        summary = {
            "rows": count,
            "columns": len(grid),
            "nonzeros": nonzeros,
            "data": paths.kind,
            **rows.metadata.attrs,
            "skipped": {reason: len(numbers) for reason, numbers in rows.skipped.items()},
            "remarks": rows.remarks,
        }
        return job.finish(
            summary,
            f"wrote {output}: {count:,} paths through {len(grid):,} cells, {nonzeros:,} nonzeros. "
            f"Measured: {paths.kind}. Model: {_model_in_words(rows.metadata.attrs)}.",
        )


def _model_in_words(attrs: dict[str, Any]) -> str:
    words = f"{attrs['model_name']} in {attrs['model_units']}"
    if "reference_velocity" in attrs:
        words += f" of {attrs['reference_velocity']:.6g} {attrs['reference_velocity_units']}"
    elif "earth_model" in attrs:
        words += f" of {attrs['earth_model']}"
    return words.rstrip()


def _list_skipped(listing: Path, paths: Paths, rows: PathRows) -> None:
    skipped = sorted((int(path), why) for why, numbers in rows.skipped.items() for path in numbers)
    with (
        replacing(listing) as draft,
        draft.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["path", "place", "reason"])
        writer.writerows((path, paths.place(path), reason) for path, reason in skipped)
