"""`distinv sola`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from distinv.backus_gilbert.engines.planning import ENGINE_CHOICES
from distinv.backus_gilbert.result import SolaResult
from distinv.backus_gilbert.sola import ERRORS, sola
from distinv.cli.inputs import problem_input
from distinv.cli.job import Job, json_option, output_option, time_limit_option
from distinv.cli.main import Exit
from distinv.cli.sola_options import TargetArguments, ValueOrFile, target_options
from distinv.io.results.sola_file import sola_dataset
from distinv.io.source import Source
from distinv.operators.jit import compile_clock


@click.command("sola")
@problem_input
@click.option(
    "--eta",
    type=ValueOrFile(
        "X|FILE|auto|each", lambda text: text if text in ("auto", "each") else float(text)
    ),
    help="Larger values buy less uncertainty with worse resolution. A file has one per target. "
    "auto takes the knee of the trade-off, or meets --max-std; each meets it target by target.",
)
@click.option("--max-std", type=float, metavar="X", help="Choose η to meet this uncertainty.")
@target_options
@click.option(
    "--errors",
    type=click.Choice(ERRORS),
    help="clustered adds model_std_clustered, which allows for errors that are shared within an "
    "event or a station.  [default: independent]",
)
@click.option(
    "--engine",
    type=click.Choice(ENGINE_CHOICES),
    default="auto",
    show_default=True,
    help="auto takes the quicker exact engine that fits in memory.",
)
@click.option("--keep", metavar="kernels,rows,covariance", help="What else to store.")
@click.option(
    "--drop",
    type=float,
    metavar="X",
    help="Leave out kernel entries below X times the peak.  [default: 0 if few, else 0.001]",
)
@click.option("--samples", type=int, metavar="K", help="Draws of engine sampled.  [default: 208]")
@click.option("--seed", type=int, default=0, metavar="N", help="For random draws and cells.")
@click.option(
    "--tol",
    type=float,
    default=1e-4,
    show_default=True,
    metavar="X",
    help="Error allowed in estimates and uncertainties, as a share of the uncertainty.",
)
@click.option("--max-iter", type=int, metavar="N", help="Most iterations for one target.")
@time_limit_option
@output_option("RESULT.nc")
@json_option
def command(
    source: Source,
    targeting: TargetArguments,
    output: Path,
    as_json: bool,
    time_limit: float | None,
    **flags: Any,
) -> Exit:
    """Estimate local averages, each with its uncertainty and resolution."""
    if flags["eta"] is None and flags["max_std"] is None:
        raise click.UsageError("η is missing. Give --eta X, --eta auto or --max-std X.")
    if flags["errors"] != "clustered":
        del flags["errors"]  # as in the checkpoints of earlier releases
    targeting.given.update(flags, eta="auto" if flags["eta"] is None else flags["eta"])
    with Job(
        output, [*source.paths, *targeting.paths], as_json=as_json, time_limit=time_limit
    ) as job:
        problem, arguments = targeting.load(job, source)
        with compile_clock() as compiling:
            result = sola(problem, watch=job.watch, **arguments)
        result = replace(result, seconds=result.seconds - sum(compiling))
        if not result.stopped:
            dataset = sola_dataset(result)
            if problem.local_sigma is None:
                dataset.variables["model_std"].attrs["comment"] = "no scale: data errors taken as 1"
            job.write(dataset)
        return finish(job, result, compile_seconds=sum(compiling))


def finish(job: Job, result: SolaResult, **figures: float) -> Exit:
    """Report a result that has been written, or a run that was stopped."""
    count = int(result.computed.sum())
    failed = count - int(result.accurate.sum())
    etas = np.unique(result.eta[result.computed])
    summary = {
        "engine": result.engine,
        "targets": count,
        "converged": result.converged,
        "unconverged": failed,
        "stopped": result.stopped,
        "eta": etas[0] if etas.size == 1 else None,
        "iterations": result.iterations.max(),
        "sampling_error": result.sampling_error,
        "prior_std": result.prior_std,
        "seconds": result.seconds,
        **figures,
    }
    if result.stopped:
        message = f"stopped with {count:,} targets done. The same command carries on."
        return job.finish(summary, message, Exit.STOPPED)
    message = f"{job.output}: {count:,} targets in {result.seconds:.1f} s"
    if result.sampling_error:
        message += f", with uncertainties sampled to ±{100 * result.sampling_error:.1f} %"
    if failed:
        message += (
            f", but {failed:,} did not converge (see the variable `converged`). "
            "Raise --max-iter, or take a larger η."
        )
    return job.finish(summary, message, Exit.NOT_CONVERGED if failed else Exit.DONE)
