"""`distinv synth`: a known model, and the data that it would give on a problem's own paths."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from distinv.cli.inputs import problem_input
from distinv.cli.job import FILE, Job, json_option, output_option
from distinv.cli.main import COMMANDS, Exit
from distinv.cli.numbers import Numbers
from distinv.io.atomic import check_writable
from distinv.io.problem_file import save
from distinv.io.problem_summary import as_dataset
from distinv.io.reading import split_name
from distinv.io.results.result_file import write_result
from distinv.io.source import Source
from distinv.synthetic import synth


@click.command(help=f"{COMMANDS['synth']} The true model is written to PROBLEM.true.nc.")
@problem_input
@click.option(
    "--checkerboard",
    type=Numbers(),
    metavar="SIZE[,SIZE,SIZE]",
    help="Blocks of alternate sign: one size, or latitude,longitude[,depth] in degrees and km, or "
    "x,y[,z]. With no grid, a number of cells.",
)
@click.option(
    "--spike",
    type=Numbers(),
    multiple=True,
    metavar="PLACE",
    help="One cell: LAT,LON[,DEPTH], X,Y[,Z] or its number. Repeat it for more.",
)
@click.option(
    "--spike-spacing",
    type=Numbers(),
    metavar="SIZE[,SIZE,SIZE]",
    help="Single cells of alternate sign, this far apart.",
)
@click.option(
    "--model",
    type=FILE,
    metavar="FILE[:NAME]",
    help="Any model: a value for each cell, a table with coordinates, a netCDF grid, a .sph file "
    "or a result.",
)
@click.option(
    "--field", metavar="NAME", help="The field that gets the model.  [default: the first]"
)
@click.option(
    "--amplitude", default=1.0, show_default=True, metavar="A", help="Multiply the model by A."
)
@click.option(
    "--noise",
    type=click.FloatRange(min=0),
    metavar="X",
    help="Gaussian noise of this deviation, which becomes the data's error; 0 for none. "
    "Default: each datum's own error.",
)
@click.option(
    "--outliers",
    type=click.FloatRange(0, 1),
    default=0.0,
    metavar="FRACTION",
    help="Spoil this share of the data.",
)
@click.option(
    "--outlier-size",
    type=click.FloatRange(min=0, min_open=True),
    default=10.0,
    show_default=True,
    metavar="K",
    help="An outlier is off by K to 2K errors, either way.",
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Seed of the noise."
)
@output_option("PROBLEM.h5")
@json_option
def command(source: Source, output: Path, as_json: bool, **flags: Any) -> Exit:
    flags["spike"] = flags["spike"] or None
    if sum(flags[k] is not None for k in ("checkerboard", "spike", "spike_spacing", "model")) != 1:
        raise click.UsageError("Give one of --checkerboard, --spike, --spike-spacing and --model.")
    inputs = [*source.paths, *([split_name(flags["model"])[0]] if flags["model"] else [])]
    with Job(output, inputs, as_json=as_json) as job:
        comm, truth_file = job.comm, output.with_suffix(".true.nc")
        comm.on_root(lambda: check_writable(truth_file, inputs))
        with job.timing("read"):
            problem = source.load(job.watch, needs_data=False)
        test = synth(problem, watch=job.watch, **flags)
        with job.timing("write"):
            save(test.problem, output)
            comm.on_root(lambda: write_result(truth_file, as_dataset(test)))
        summary: dict[str, Any] = {
            "rows": problem.shape[0],
            "signal_rms": np.sqrt(np.mean((test.problem.data - test.noise) ** 2)),
            "noise_rms": np.sqrt(np.mean(test.noise**2)),
            "outliers": test.outlier.sum(),
            "true_model": str(truth_file),
        }
        return job.finish(
            summary,
            f"wrote {output} and {truth_file}: signal {summary['signal_rms']:.3g} and noise "
            f"{summary['noise_rms']:.3g} (root mean squares), {summary['outliers']:,} outliers.",
        )
