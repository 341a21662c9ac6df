"""`distinv synth`: a known model, and the data that it would give on a problem's own paths."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from distinv.arrays import Array, finite_vector, number
from distinv.cli.inputs import problem_input
from distinv.cli.job import FILE, Job, json_option, output_option
from distinv.cli.main import COMMANDS, Exit
from distinv.cli.numbers import Numbers
from distinv.errors import InputError
from distinv.grids import patterns
from distinv.grids.extent import with_widths
from distinv.grids.grid import Grid
from distinv.io.atomic import check_writable
from distinv.io.problem_file import write_problem
from distinv.io.reading import split_name
from distinv.io.results.dataset import Dataset
from distinv.io.results.result_file import write_result
from distinv.io.source import Source
from distinv.io.vectors import read_vector
from distinv.problem import Problem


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
    "spikes",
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
@click.option("--model", "model_file", type=FILE, metavar="FILE", help="Any model of your own.")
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
def command(
    source: Source,
    checkerboard: tuple[float, ...] | None,
    spikes: tuple[tuple[float, ...], ...],
    spike_spacing: tuple[float, ...] | None,
    model_file: Path | None,
    amplitude: float,
    noise: float | None,
    outliers: float,
    outlier_size: float,
    seed: int,
    output: Path,
    as_json: bool,
) -> Exit:
    if sum(map(bool, (checkerboard, spikes, spike_spacing, model_file))) != 1:
        raise click.UsageError("Give one of --checkerboard, --spike, --spike-spacing and --model.")
    sizes = {"amplitude": amplitude, "noise": noise or 0, "outliers": outliers}
    for flag, value in {**sizes, "outlier-size": outlier_size}.items():
        number(value, f"--{flag}")
    inputs = [*source.paths, *([split_name(model_file)[0]] if model_file else [])]
    with Job(output, inputs, as_json=as_json) as job:
        comm, truth_file = job.comm, output.with_suffix(".true.nc")
        comm.on_root(lambda: check_writable(truth_file, inputs))
        with job.timing("read"):
            problem = source.load(job.watch, needs_data=False)
        model = amplitude * comm.on_root(
            lambda: _model(problem, checkerboard, spikes, spike_spacing, model_file)
        )
        errors = problem.local_sigma
        clean = problem.matrix.forward(model) * (1.0 if errors is None else errors)
        if noise:
            errors = np.full(len(clean), noise)
        if errors is None and outliers:
            raise InputError("--outliers are measured in errors, and there are none. Give --noise.")
        if errors is None and noise is None:
            job.watch.note("the problem has no errors, so no noise is added. --noise sets some.")
        misfits, spoilt = _draw(problem.shape[0], noise != 0, outliers, outlier_size, seed)
        added = misfits[problem.matrix.rows] * (0.0 if errors is None else errors)
        with job.timing("write"):
            write_problem(
                output,
                (piece for piece, _ in problem.matrix.block.stored_pieces()),
                clean + added,
                errors,
                columns=problem.shape[1],
                dtype=problem.matrix.block.dtype,
                metadata=problem.metadata,
                comm=comm,
            )
            truth = _truth(problem, model, comm.join_rows(added), spoilt, seed)
            comm.on_root(lambda: write_result(truth_file, truth))
        summary: dict[str, Any] = {
            "rows": problem.shape[0],
            "signal_rms": np.sqrt(comm.dot(clean, clean) / problem.shape[0]),
            "noise_rms": np.sqrt(np.mean(truth["noise"] ** 2)),
            "outliers": spoilt.sum(),
            "true_model": str(truth_file),
        }
        if summary["signal_rms"] == 0:
            job.watch.warn("no path senses this model, so the data are noise alone.")
        return job.finish(
            summary,
            f"wrote {output} and {truth_file}: signal {summary['signal_rms']:.3g} and noise "
            f"{summary['noise_rms']:.3g} (root mean squares), {summary['outliers']:,} outliers.",
        )


def _model(
    problem: Problem,
    checkerboard: tuple[float, ...] | None,
    spikes: tuple[tuple[float, ...], ...],
    spike_spacing: tuple[float, ...] | None,
    model_file: Path | None,
) -> Array:
    columns = problem.shape[1]
    if model_file is not None:
        return finite_vector(read_vector(model_file), columns, str(model_file), "cell")
    if problem.grid is not None:
        grid = with_widths(problem.grid)
    elif any(len(numbers or ()) > 1 for numbers in (checkerboard, spike_spacing, *spikes)):
        raise InputError("the problem has no grid. Count in cells, or give the grid with --cells.")
    else:  # a row of unit squares
        corners = np.arange(columns)[:, None, None] * np.array([[1], [0]])
        grid = Grid("plane", corners + np.arange(2))
    if checkerboard:
        return patterns.checkerboard(grid, checkerboard)
    if spike_spacing:
        return patterns.spike_lattice(grid, spike_spacing)
    model = np.zeros(columns)
    for place in spikes:
        if len(place) == 1 and not (place[0].is_integer() and 0 <= place[0] < columns):
            raise InputError(f"--spike: no cell {place[0]:g}. Cells run from 0 to {columns - 1}.")
        model[int(place[0]) if len(place) == 1 else patterns.cell_at(grid, place)] = 1
    return model


def _draw(
    count: int, noisy: bool, outliers: float, outlier_size: float, seed: int
) -> tuple[Array, Array]:
    """What is added to all the data, in errors, and which of them are outliers."""
    random = np.random.default_rng(seed)
    misfits = noisy * random.standard_normal(count)
    chosen = random.choice(count, round(outliers * count), replace=False)
    signs = random.choice([-1, 1], len(chosen))
    misfits[chosen] = signs * outlier_size * random.uniform(1, 2, len(chosen))
    spoilt = np.zeros(count, bool)
    spoilt[chosen] = True
    return misfits, spoilt


def _truth(problem: Problem, model: Array, added: Array, spoilt: Array, seed: int) -> Dataset:
    attrs = problem.attrs
    truth = Dataset.of("synth", problem.metadata, {**attrs, "seed": seed})
    name = f"true {attrs.get('model_name', 'model')}"
    truth.add("model", "cell", model, name, units=attrs.get("model_units"))
    truth.add("noise", "datum", added, "noise added to the data", units=attrs.get("data_units"))
    truth.add("outlier", "datum", spoilt, "whether the datum was made an outlier")
    return truth
