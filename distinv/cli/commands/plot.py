"""`distinv plot`: one figure of a problem or a result."""

from pathlib import Path
from typing import Any

import click

from distinv.cli.job import FILE, Job, json_option, output_option
from distinv.cli.main import COMMANDS, Exit
from distinv.cli.numbers import Numbers
from distinv.figures.drawing import named_figure, view_of
from distinv.figures.kinds import KINDS
from distinv.figures.saving import format_of, save_figure
from distinv.io.reading import split_name
from distinv.watch import Watch


@click.command(
    help=f"{COMMANDS['plot']}\n\nFILE may also be another program's model: a netCDF grid, a .sph "
    "file, or a table with coordinates."
)
@click.argument("file", type=FILE)
@click.option(
    "--kind",
    type=click.Choice(list(KINDS)),
    metavar="KIND",
    help=f"One of {', '.join(KINDS)}.  [default: the one that suits the file]",
)
@click.option(
    "--field",
    metavar="NAME",
    help="The field to draw, such as station or vp, or a family such as 2psi.  "
    "[default: the first]",
)
@click.option("--variable", metavar="NAME", help="Map this variable of the file instead.")
@click.option(
    "--depth", type=Numbers(), metavar="KM,KM,...", help="The layers to map, in a 3-D grid."
)
@click.option(
    "--section",
    type=Numbers(),
    metavar="LAT1,LON1,LAT2,LON2",
    help="A vertical cut between two points; in a 2-D grid, a profile. X1,Y1,X2,Y2 in a flat grid.",
)
@click.option("--centre", type=float, metavar="LON", help="Map the globe around this longitude.")
@click.option(
    "--limits", type=(float, float), metavar="LO HI", help="The ends of the first panel's scale."
)
@click.option("--target", type=int, metavar="K", help="The kernel to draw, counting from 0.")
@click.option(
    "--at",
    type=Numbers(),
    metavar="LAT,LON[,DEPTH]",
    help="Draw the kept kernel nearest to this place. X,Y[,Z] in a flat grid.",
)
@click.option(
    "--row",
    type=click.IntRange(min=0),
    metavar="N",
    help="For a problem: draw what this datum senses, counting from 0, in map and section.",
)
@click.option(
    "--overlay",
    type=FILE,
    multiple=True,
    metavar="FILE",
    help="Lines and points to draw over the maps, in GeoJSON or GMT's text. Repeat it for more.",
)
@click.option("--title", metavar="TEXT", help="A heading. Between dollar signs is mathematics.")
@click.option(
    "--dpi",
    type=click.IntRange(20, 1200),
    default=150,
    show_default=True,
    metavar="N",
    help="Dots per inch.",
)
@output_option("FIGURE.png|pdf|svg")
@json_option
def command(
    file: Path,
    kind: str | None,
    title: str | None,
    row: int | None,
    dpi: int,
    output: Path,
    as_json: bool,
    **flags: Any,
) -> Exit:
    format_of(output)

    def work(watch: Watch) -> str:
        name, figure = named_figure(file, kind, view_of(**flags), title, watch, row)
        save_figure(figure, output, dpi)
        return name

    with Job(output, [split_name(file)[0], *flags["overlay"]], as_json=as_json) as job:
        name = job.comm.on_root(lambda: work(job.watch))
        return job.finish({"kind": name}, f"wrote {output}: {name}.")
