"""`distinv tradeoff`."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.tradeoff import Tradeoff, tradeoff
from distinv.cli.inputs import problem_input
from distinv.cli.job import Job, json_option, output_option
from distinv.cli.main import Exit
from distinv.cli.sola_options import TargetArguments, ValueOrFile, target_options
from distinv.io.results.sola_file import tradeoff_dataset
from distinv.io.source import Source

_POINTS, _MOST_POINTS = 41, 10_000


def _etas(text: str) -> Array:
    if ":" not in text:
        return np.array([float(word) for word in text.split(",")])
    least, greatest, *count = text.split(":", 2)
    if not 0 < float(least) < float(greatest) < np.inf:
        raise ValueError
    if (points := int(count[0]) if count else _POINTS) > _MOST_POINTS:
        raise click.UsageError(f"--eta asks for {points:,} values. Give at most {_MOST_POINTS:,}.")
    return np.geomspace(float(least), float(greatest), points)


@click.command("tradeoff")
@problem_input
@click.option(
    "--eta",
    type=ValueOrFile("MIN:MAX[:COUNT]|X,X,...|FILE", _etas),
    help="Values above zero; only the least costs time.  "
    "[default: two decades below the matrix's norm]",
)
@target_options
@click.option(
    "--count", default=16, show_default=True, metavar="N", help="Random targets, without --only."
)
@click.option("--seed", default=0, metavar="N", help="For the choice of targets.")
@output_option("RESULT.nc")
@json_option
def command(
    source: Source, targeting: TargetArguments, output: Path, as_json: bool, **flags: Any
) -> Exit:
    """Tabulate SOLA's resolution against its uncertainty over η. `distinv plot` draws it."""
    targeting.given.update(flags)
    with Job(output, [*source.paths, *targeting.paths], as_json=as_json) as job:
        problem, arguments = targeting.load(job, source)
        table = tradeoff(problem, watch=job.watch, **arguments)
        dataset = tradeoff_dataset(table)
        job.write(dataset)
        job.echo(_as_text(table))
        summary = {name: dataset[name] for name in ("eta", "mean_std", "mean_misfit")}
        outcome = {"targets": len(table.targets), "knee": table.knee, "converged": table.converged}
        message = f"{output}: " + (
            f"the knee is at η = {table.knee:g}" if table.knee else "no knee"
        )
        if not table.converged:
            message += ", but the least η did not converge. Start from a larger one."
        code = Exit.DONE if table.converged else Exit.NOT_CONVERGED
        return job.finish({**summary, **outcome}, message, code)


def _as_text(table: Tradeoff) -> str:
    lines = [f"{'eta':>10} {'mean std':>12} {'mean misfit':>12}"]
    means = table.model_std.mean(axis=0), table.resolution_misfit.mean(axis=0)
    for eta, std, misfit in zip(table.eta, *means, strict=True):
        lines.append(f"{eta:10.4g} {std:12.4g} {misfit:12.4g}" + "  knee" * bool(eta == table.knee))
    return "\n".join(lines)
