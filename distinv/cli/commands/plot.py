"""`distinv plot`: one figure of a problem or a result."""

import math
from pathlib import Path
from typing import Any

import click

from distinv.cli.job import FILE, Job, json_option, output_option
from distinv.cli.main import COMMANDS, Exit
from distinv.cli.numbers import Numbers
from distinv.errors import InputError
from distinv.io.problem_summary import read_either
from distinv.plot.kinds import KINDS, draw
from distinv.plot.layout import View
from distinv.plot.saving import format_of, save_figure
from distinv.watch import Watch


@click.command(help=COMMANDS["plot"])
@click.argument("file", type=FILE)
@click.option(
    "--kind",
    type=click.Choice(list(KINDS)),
    metavar="KIND",
    help=f"One of {', '.join(KINDS)}.  [default: the one that suits the file]",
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
@click.option("--title", metavar="TEXT", help="A heading for the figure.")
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
    dpi: int,
    output: Path,
    as_json: bool,
    **flags: Any,
) -> Exit:
    view = View(**flags)
    format_of(output)
    if view.limits is not None and not -math.inf < view.limits[0] < view.limits[1] < math.inf:
        raise InputError("--limits are not in order. Give two finite numbers, the lower first.")
    if not math.isfinite(view.centre or 0):
        raise InputError(f"--centre is {view.centre}. Give a longitude in degrees.")

    def work(watch: Watch) -> str:
        dataset = read_either(file, coverage=kind != "data")
        try:
            name, figure = draw(dataset, kind, view)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
        if not dataset.attrs.get("converged", True):
            watch.warn(f"{file} is from a run that did not converge.")
        if title is not None:
            figure.suptitle(title)
        save_figure(figure, output, dpi)
        return name

    with Job(output, [file], as_json=as_json) as job:
        name = job.comm.on_root(lambda: work(job.watch))
        return job.finish({"kind": name}, f"wrote {output}: {name}.")
