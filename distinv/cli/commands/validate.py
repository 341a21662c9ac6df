"""`distinv validate`."""

from pathlib import Path
from typing import Any

import click

from distinv.backus_gilbert.engines.planning import ENGINE_CHOICES
from distinv.cli.field_options import smooth_of, smooth_option
from distinv.cli.inputs import Source, problem_input
from distinv.cli.job import FILE, Job, json_option, output_option, time_limit_option
from distinv.cli.main import Exit
from distinv.cli.sola_options import TargetArguments, ValueOrFile, target_options
from distinv.fields import field_named
from distinv.io.atomic import check_writable
from distinv.io.models.known import read_model
from distinv.io.reading import split_name
from distinv.io.results.validation_file import validation_dataset
from distinv.validation.result import LARGEST_RATIO, LEAST_RATIO, Validation
from distinv.validation.validate import validate

_SUMMARY = (
    *("split_ratio", "ratio_by_seed", "held_out_rms", "held_out_spread", "fitted_rms"),
    *("fitted_spread", "eta", "prior_std", "converged", "stopped"),
)


@click.command("validate")
@problem_input
@click.option(
    "--by",
    metavar="row|GROUPING,...",
    help="What to split the data by.  [default: row,event,station, as far as they are known]",
)
@click.option("--seeds", default=5, show_default=True, metavar="N", help="Draws of each split.")
@click.option("--seed", default=0, metavar="N", help="The first of them.")
@click.option(
    "--eta",
    type=ValueOrFile("X|FILE|auto", lambda text: text if text == "auto" else float(text)),
    help="As for `sola`, like the flags of the targets. Without it, only the fit is tested.",
)
@target_options
@click.option("--engine", type=click.Choice(ENGINE_CHOICES), default="auto", help="As for `sola`.")
@click.option(
    "--reference",
    metavar="FILE",
    help="The model whose image is taken from each half.  [default: a damped fit to all the data]",
)
@click.option(
    "--lambda",
    "lam",
    metavar="X|RULE",
    help="Of the fit, as for `solve`.  [default: chosen from the data]",
)
@click.option("--misfit", default="2", metavar="Q|huber|hybrid", help="As for `solve`.")
@click.option("--penalty", default="2", metavar="P|NAME", help="As for `solve`.")
@smooth_option
@time_limit_option
@output_option("RESULT.nc")
@click.option("--figure", type=FILE, metavar="FILE", help="Draw it too, as .png, .pdf or .svg.")
@json_option
def command(
    source: Source,
    targeting: TargetArguments,
    output: Path,
    figure: Path | None,
    as_json: bool,
    time_limit: float | None,
    **flags: Any,
) -> Exit:
    """Test SOLA's error bars, and a regularized fit, on the data themselves.

    SOLA runs on two halves of the data. The split ratio is how many times more the two maps differ
    than their error bars allow: 1 if those are right. A model is also fitted without each fifth of
    the data, to see how well it predicts them. `distinv plot` draws the result.
    """
    targeting.given.update(flags)
    inputs = [*source.paths, *targeting.paths]
    inputs += [split_name(flags["reference"])[0]] if flags["reference"] else []
    with Job(output, inputs, as_json=as_json, time_limit=time_limit) as job:
        if figure is not None:
            job.comm.on_root(lambda: _check_figure(figure, inputs))
        problem, arguments = targeting.load(job, source, required=flags["eta"] is not None)
        arguments["smooth"] = smooth_of(flags["smooth"], problem.fields[0].name)
        if flags["reference"] is not None:
            fields = [field_named(problem.fields, arguments["field"])]
            arguments["reference"] = job.comm.on_root(
                lambda: read_model(flags["reference"], fields, watch=job.watch)
            )
        found = validate(problem, watch=job.watch, **arguments)
        summary = {name: getattr(found, name) for name in _SUMMARY} | {"lambda": found.lam}
        if found.stopped:
            return job.finish(summary, "stopped early; the same command carries on.", Exit.STOPPED)
        job.write(validation_dataset(found))
        if figure is not None:
            job.comm.on_root(lambda: _draw(found, figure))
        job.echo("\n".join(found.table()))
        message = f"{output}: {_verdict(found.split_ratio)}"
        if not found.converged:
            message += " But some runs did not converge. Take a larger η or λ."
        return job.finish(summary, message, Exit.DONE if found.converged else Exit.NOT_CONVERGED)


def _verdict(split_ratio: dict[str, dict[str, float]]) -> str:
    """What the ratios say of each kind of error bar, in words."""
    sentences = []
    for kind, ratios in split_ratio.items():
        name = max(ratios, key=ratios.__getitem__)
        finding = "hold" if ratios[name] <= LARGEST_RATIO else "are too small"
        if ratios[name] < LEAST_RATIO:
            finding = "are larger than they need be"
        sentences.append(f"{kind} error bars {finding} (split ratio {ratios[name]:.2f} by {name})")
    return "; ".join(sentences or ["the fit is tested. For SOLA's error bars, give --eta"]) + "."


def _check_figure(path: Path, inputs: list[Path]) -> None:
    from distinv.figures.saving import format_of

    format_of(path)
    check_writable(path, inputs)


def _draw(found: Validation, path: Path) -> None:
    from distinv.figures.saving import save_figure
    from distinv.figures.validation import validation_figure

    save_figure(validation_figure(validation_dataset(found)), path)
