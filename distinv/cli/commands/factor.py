"""`distinv factor`."""

from pathlib import Path
from typing import Any

import click

from distinv.cli.inputs import Source, problem_input
from distinv.cli.job import Job, json_option, output_option
from distinv.cli.main import Exit
from distinv.factor.factorize import KINDS, factorize
from distinv.io.results.factor_file import factor_dataset
from distinv.operators.jit import compile_clock


@click.command()
@click.option("--kind", type=click.Choice(KINDS), default="svd", show_default=True)
@click.option("--rank", type=int, metavar="K", help="The number of components.")
@click.option(
    "--tol",
    type=float,
    metavar="X",
    help="In place of a rank: the error to reach, relative, in the Frobenius norm.",
)
@output_option("RESULT.nc")
@click.option(
    "--oversample",
    type=int,
    default=10,
    show_default=True,
    metavar="N",
    help="Random vectors beyond the rank.",
)
@click.option(
    "--power",
    type=int,
    metavar="N",
    help="Power iterations.  [default: until the leading fifth of the spectrum is good to 1 %]",
)
@click.option(
    "--seed", type=int, default=0, show_default=True, metavar="N", help="Of the random vectors."
)
@click.option(
    "--no-left",
    is_flag=True,
    help="Leave the left factor, which has a row for each datum, out of the file.",
)
@problem_input
@json_option
def command(source: Source, output: Path, no_left: bool, as_json: bool, **settings: Any) -> Exit:
    """Factor INPUT, a matrix or a problem file, to low rank.

    Rows are divided by the data errors, if there are any. `distinv plot` draws the spectrum of an
    svd or a qb.
    """
    if (settings["rank"] is None) == (settings["tol"] is None):
        raise click.UsageError("Give either --rank or --tol.")
    with Job(output, source.paths, as_json=as_json) as job:
        with job.timing("read"):
            problem = source.load(job.watch, needs_data=False)
        job.identify(problem, settings)
        with compile_clock() as compiling:
            factors = factorize(problem, watch=job.watch, **settings)
        job.write(factor_dataset(factors, not no_left))
        names = ("kind", "rank", "error", "error_is_estimate", "converged", "passes")
        summary = {name: getattr(factors, name) for name in names}
        summary |= {"seconds": factors.seconds - sum(compiling), "compile_seconds": sum(compiling)}
        about = "about " if factors.error_is_estimate else ""
        message = (
            f"{factors.kind} of rank {factors.rank}: relative error {about}{factors.error:.3g} "
            f"after {factors.passes} passes and {summary['seconds']:.2f} s. Wrote {output}"
        )
        return job.finish(summary, message, Exit.DONE if factors.converged else Exit.NOT_CONVERGED)
