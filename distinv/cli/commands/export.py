"""`distinv export`: a result in the format of another program."""

from pathlib import Path
from typing import Any

import click

from distinv.cli.job import FILE, Job, json_option, output_option
from distinv.cli.main import COMMANDS, Exit
from distinv.io.exports.export import export
from distinv.io.exports.known import EXPORTS
from distinv.io.reading import split_name


@click.command(help=COMMANDS["export"])
@click.argument("file", type=FILE, metavar="RESULT.nc")
@click.option(
    "--format",
    type=click.Choice(list(EXPORTS)),
    help="[default: by the ending of the output's name]",
)
@click.option(
    "--field",
    metavar="NAME",
    help="The field to write, such as station, or a family such as 2psi.  "
    "[default: the first, with any others on its cells]",
)
@click.option(
    "--variable",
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
@click.option(
    "--depth-step",
    type=float,
    metavar="KM",
    help="Resample the layers at even depths, for netcdf. GMT needs those to pick by depth.",
)
@click.option("--cells", type=FILE, metavar="FILE", help="Table of cells, for a result with none.")
@output_option("FILE.nc|xyz|csv|vtu|vtk|npy")
@json_option
def command(file: Path, output: Path, as_json: bool, **flags: Any) -> Exit:
    with Job(output, [split_name(file)[0], flags["cells"]], as_json=as_json) as job:
        summary = job.comm.on_root(lambda: export(file, output, watch=job.watch, **flags))
        return job.finish(summary, f"wrote {output}: {', '.join(summary['variables'])}.")
