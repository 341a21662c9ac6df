"""`distinv export`: a result in the format of another program."""

from pathlib import Path
from typing import Any

import click

from distinv.arrays import number
from distinv.cli.job import FILE, Job, json_option, output_option
from distinv.cli.main import COMMANDS, Exit
from distinv.errors import InputError
from distinv.io.atomic import replacing
from distinv.io.exports.known import EXPORTS, format_named_by
from distinv.io.exports.selection import Selection, select
from distinv.io.problem_summary import read_either
from distinv.io.tables.cell_table import read_cells
from distinv.watch import Watch


@click.command(help=COMMANDS["export"])
@click.argument("file", type=FILE, metavar="RESULT.nc")
@click.option(
    "--format",
    "form",
    type=click.Choice(list(EXPORTS)),
    help="[default: by the ending of the output's name]",
)
@click.option(
    "--variable",
    "names",
    multiple=True,
    metavar="NAME",
    help="Write this variable; repeat it for more.  "
    "[default: the model for xyz and npy, else all that have one value per cell]",
)
@click.option(
    "--spacing",
    type=float,
    metavar="DEG",
    help="Resample on a lattice of this step, for netcdf and xyz. A length, in a flat grid.",
)
@click.option("--depth", type=float, metavar="KM", help="Write only the layer at this depth.")
@click.option("--cells", type=FILE, metavar="FILE", help="Table of cells, for a result with none.")
@output_option("FILE.nc|xyz|csv|vtu|vtk|npy")
@json_option
def command(
    file: Path,
    form: str | None,
    names: tuple[str, ...],
    spacing: float | None,
    depth: float | None,
    cells: Path | None,
    output: Path,
    as_json: bool,
) -> Exit:
    chosen = form or format_named_by(output)
    if spacing is not None:
        number(spacing, "--spacing", above=0)
        if chosen not in ("netcdf", "xyz"):
            raise InputError(
                f"--spacing is for netcdf and xyz; {chosen} keeps the cells. Leave it out."
            )

    def work(watch: Watch) -> dict[str, Any]:
        dataset = read_either(file)
        dataset.grid = dataset.grid if cells is None else read_cells(cells)
        with replacing(output) as draft:
            try:
                selection = select(
                    dataset, names, companions=EXPORTS[chosen].named_fields, spacing=spacing
                )
                selection = selection if depth is None else selection.layer_at(depth)
                EXPORTS[chosen].write(draft, selection)
            except InputError as error:
                raise InputError(f"{file}: {error}") from None
        summary: dict[str, Any] = {"format": chosen, "variables": list(selection.variables)}
        if chosen == "netcdf" or spacing is not None:
            summary |= _report_lattice(selection, watch)
        return summary

    with Job(output, [file, cells], as_json=as_json) as job:
        summary = job.comm.on_root(lambda: work(job.watch))
        return job.finish(summary, f"wrote {output}: {', '.join(summary['variables'])}.")


def _report_lattice(selection: Selection, watch: Watch) -> dict[str, Any]:
    lattice = selection.lattice
    if not lattice.is_exact:
        shape = " × ".join(map(str, lattice.cells.shape))
        watch.note(f"resampled on {shape} nodes, each with the value of the cell that it lies in")
    if missed := len(selection.grid) - lattice.cells_hit:
        watch.warn(
            f"{missed:,} cells hold no node, and are left out. A smaller --spacing keeps them."
        )
    return {"shape": lattice.cells.shape, "resampled": not lattice.is_exact}
