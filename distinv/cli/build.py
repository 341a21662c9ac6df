"""`distinv build`: from a table of paths to a problem file."""

from pathlib import Path

import click

from distinv.arrays import number
from distinv.cli.job import FILE, Job, json_option, output_option
from distinv.cli.main import COMMANDS, Exit
from distinv.grids.path_rows import trace_paths
from distinv.grids.sphere import equal_area_grid, latlon_grid
from distinv.io.cell_table import read_cells
from distinv.io.path_table import read_paths
from distinv.io.problem_file import write_problem


@click.command(help=COMMANDS["build"])
@click.argument("table", metavar="PATHS", type=FILE)
@click.option("--grid", "grid_name", required=True, metavar="GRID")
@click.option("--sigma", type=float, metavar="X")
@click.option("--reference-velocity", type=float, metavar="V")
@click.option("--skip-bad", is_flag=True)
@click.option("--keep-partial", is_flag=True)
@output_option("PROBLEM.h5")
@json_option
def command(
    table: Path,
    grid_name: str,
    sigma: float | None,
    reference_velocity: float | None,
    skip_bad: bool,
    keep_partial: bool,
    output: Path,
    as_json: bool,
) -> Exit:
    with Job(output, [table], as_json=as_json) as job:
        kind, _, size = grid_name.partition(":")
        makers = {"equal-area": equal_area_grid, "latlon": latlon_grid}
        grid = makers[kind](number(size, "--grid")) if kind in makers else read_cells(grid_name)
        with job.timing("read"), job.comm.together():
            paths = read_paths(table)
        with job.timing("trace"):
            rows = trace_paths(
                paths,
                grid,
                sigma=sigma,
                reference_velocity=reference_velocity,
                skip_bad=skip_bad,
                keep_partial=keep_partial,
                comm=job.comm,
                watch=job.watch,
            )
        with job.timing("write"):
            write_problem(
                output,
                rows.pieces,
                rows.data,
                rows.sigma,
                columns=len(grid),
                grid=grid,
                attrs=rows.attrs,
                comm=job.comm,
            )
        count = job.comm.sum(len(rows.data))
        return job.finish({"rows": count}, f"wrote {output}: {count:,} paths, {len(grid):,} cells.")
