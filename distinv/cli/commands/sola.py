"""`distinv sola`."""

from dataclasses import replace
from pathlib import Path

import click
import numpy as np
from click.core import ParameterSource

from distinv.backus_gilbert.layout import tables
from distinv.backus_gilbert.options import SolaOptions
from distinv.backus_gilbert.result import SolaResult
from distinv.backus_gilbert.sola import sola
from distinv.building.source import Source
from distinv.cli.flags import Flags, flags_of, problem_input
from distinv.cli.headings import Command
from distinv.cli.job import Job, json_option, output_option, time_limit_option
from distinv.cli.main import Exit
from distinv.io.problem_summary import as_dataset
from distinv.io.results.significance import BY_CHANCE, SIGNIFICANT, beyond_chance
from distinv.operators.jit import compile_clock


@click.command("sola", cls=Command)
@flags_of(SolaOptions)
@output_option("RESULT.nc")
@json_option
@problem_input
@time_limit_option
def command(
    source: Source, flags: Flags, output: Path, time_limit: float | None, as_json: bool
) -> Exit:
    """Estimate local averages, each with its uncertainty and resolution."""
    is_default = click.get_current_context().get_parameter_source("eta") is ParameterSource.DEFAULT
    if is_default and "max_std" not in flags.given:
        raise click.UsageError("η is missing. Give --eta X, --eta auto or --max-std X.")
    with Job(output, [*source.paths, *flags.paths], as_json=as_json, time_limit=time_limit) as job:
        arguments = flags.load(job, source, needs_targets=True)
        with compile_clock() as compiling:
            result = sola(**arguments)
        result = replace(result, seconds=result.seconds - sum(compiling))
        if not result.stopped:
            dataset = as_dataset(result)
            if arguments["problem"].local_sigma is None:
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
        "significant": int((abs(result.significance) > SIGNIFICANT).sum()),
        "significant_by_chance": BY_CHANCE * int(np.isfinite(result.significance).sum()),
        **figures,
    }
    if result.stopped:
        message = f"stopped with {count:,} targets done. The same command carries on."
        return job.finish(summary, message, Exit.STOPPED)
    if lines := tables(result):
        job.echo("\n".join(lines))
    elif np.isfinite(result.significance).any():
        job.watch.note(beyond_chance(result.significance))
    message = f"{job.output}: {count:,} target{'s' * (count != 1)} in {result.seconds:.1f} s"
    if result.sampling_error:
        message += f", with uncertainties sampled to ±{100 * result.sampling_error:.1f} %"
    if failed:
        message += (
            f", but {failed:,} did not converge (see the variable `converged`). "
            "Raise --max-iter, or take a larger η."
        )
    return job.finish(summary, message, Exit.NOT_CONVERGED if failed else Exit.DONE)
