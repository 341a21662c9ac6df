"""`distinv solve`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from distinv.cli.field_options import prior_std_option, smooth_of, smooth_option
from distinv.cli.inputs import Source, problem_input
from distinv.cli.job import Job, json_option, output_option, time_limit_option
from distinv.cli.main import Exit
from distinv.errors import InputError
from distinv.fields import Field
from distinv.io.matrices import read_matrix
from distinv.io.models.known import read_model
from distinv.io.results.solve_file import solve_dataset
from distinv.io.vectors import read_vector
from distinv.operators.jit import compile_clock
from distinv.solvers.formulation import VARIATIONS
from distinv.solvers.methods.known import METHODS
from distinv.solvers.result import Result
from distinv.solvers.solve import solve
from distinv.solvers.stop_reason import StopReason
from distinv.watch import Watch

_MAY_BE_FILES = ("penalty", "prior", "start", "roughness")


def _method_option(flag: str, text: str) -> Any:
    """An option whose choices are those of the methods that take it."""
    name = flag.removeprefix("--").replace("-", "_")
    offers = [method.options.get(name, ()) for method in METHODS.values()]
    choices = dict.fromkeys(choice for offer in offers for choice in offer)
    return click.option(flag, type=click.Choice(list(choices)), help=text)


def _number(*names: str, metavar: str, help: str, **more: Any) -> Any:
    return click.option(*names, type=float, metavar=metavar, help=help, **more)


@click.command()
@click.option(
    "--lambda",
    "lam",
    required=True,
    metavar="X|held-out|discrepancy|gcv|lcurve",
    help="The penalty's weight, or a rule to choose it.",
)
@output_option("RESULT.nc")
@click.option(
    "--misfit",
    default="2",
    show_default=True,
    metavar="Q|huber|hybrid",
    help="A power in (0, 2]; 1 resists outliers.",
)
@click.option(
    "--penalty",
    default="2",
    show_default=True,
    metavar="P|NAME|FILE",
    help="A power in (0, 2], huber, hybrid, tv, tv-anisotropic, rooted:P, or a file of powers.",
)
@_number("--threshold", metavar="T", help="Where huber or hybrid turns linear, in data errors.")
@_number("--percentile", metavar="P", help="The threshold as a percentile of the final residuals.")
@_number("--penalty-threshold", metavar="T", help="As --threshold, for the penalty.")
@_number("--penalty-percentile", metavar="P", help="As --percentile, for the penalty.")
@smooth_option
@click.option(
    "--roughness",
    metavar="gradient|laplacian|FILE",
    help="What --smooth acts on.  [default: gradient]",
)
@prior_std_option
@_number("--bounds", nargs=2, metavar="LO HI", help="Limits on the model; either may be inf.")
@click.option(
    "--basis", metavar="WAVELET", help="Penalise wavelet coefficients: cdf97, haar, db4..."
)
@click.option("--model-shape", metavar="NxM", help="The model as an array, where no grid says so.")
@click.option(
    "--prior",
    metavar="FILE|X",
    help="The model that the penalty pulls towards: a result, grid, table or vector.  [default: 0]",
)
@click.option(
    "--start", metavar="FILE|X", help="The first guess, given likewise.  [default: the prior]"
)
@_number("--lambda-range", "lam_range", nargs=2, metavar="LO HI", help="Where a rule looks for λ.")
@click.option("--lambda-count", "lam_count", type=int, metavar="N", help="Points on that path.")
@_number("--noise-norm", metavar="X", help="For discrepancy: ‖noise/σ‖.  [default: √rows]")
@click.option(
    "--hold-out",
    metavar="row|GROUPING,...",
    help="For held-out: what is left out of the fit in turn.  [default: event,station, if known]",
)
@click.option("--method", type=click.Choice(["auto", *METHODS]), default="auto", show_default=True)
@_number(
    "--tol", metavar="X", help="The relative error of the objective to prove.  [default: by method]"
)
@click.option("--max-iter", type=int, metavar="N", help="The most iterations at one λ.")
@_method_option("--inner", "The Krylov solver inside irls, or for plain least squares.")
@click.option(
    "--petsc-options", metavar="TEXT", help="For --inner petsc, such as '-ksp_type minres'."
)
@click.option(
    "--inner-steps",
    type=int,
    metavar="N",
    help="A fixed count of inner steps (irls, plane-search).",
)
@click.option(
    "--precondition/--no-precondition",
    default=None,
    help="For lsqr, cg, ista and irls-plain.  [default: on]",
)
@_method_option("--reweighting", "For irls.")
@_method_option("--width-rule", "How ε (irls) or σ (conv) falls.")
@_method_option("--direction", "For conv.")
@_method_option("--smooth-abs", "For conv: the stand-in for |t|.")
@_method_option("--line-search", "For conv.")
@_method_option(
    "--shrink", "A threshold after each step (conv), or in place of the exact one (fista, ista)."
)
@click.option("--restart/--no-restart", default=None, help="For fista.  [default: on]")
@click.option("--momentum/--no-momentum", default=None, help="For irls-plain.  [default: on]")
@click.option(
    "--rank",
    type=int,
    metavar="K",
    help="For tsvd, tikhonov and reduced: the rank of the factorization.",
)
@_number("--rank-tol", metavar="X", help="In place of --rank: the factorization's relative error.")
@click.option(
    "--power", type=int, metavar="N", help="Its power iterations.  [default: as for `factor`]"
)
@click.option("--seed", type=int, metavar="N", help="Of its random vectors.  [default: 0]")
@problem_input
@time_limit_option
@json_option
def command(
    source: Source, output: Path, time_limit: float | None, as_json: bool, **flags: Any
) -> Exit:
    """Fit a model to INPUT, a problem file or MATRIX DATA, by minimising

    \b
        Σ misfit((Gm − d)/σ) + λ Σ penalty(m − prior) + MU ‖roughness·(m − prior)‖²

    m is the first field. Each further one, such as station terms, adds its squares over its
    prior variance.
    """
    files = {name: Path(flags[name]) for name in _MAY_BE_FILES if _is_file(name, flags[name])}
    inputs = [*source.paths, *(path for name, path in files.items() if name != "start")]
    with Job(output, inputs, as_json=as_json, time_limit=time_limit) as job:
        with job.timing("read"):
            settings = {**flags, "model_shape": _shape(flags["model_shape"])}
            problem = source.load(job.watch)
            settings["smooth"] = smooth_of(flags["smooth"], problem.fields[0].name)
            settings |= job.comm.on_root(
                lambda: {
                    name: _read(name, path, problem.fields, job.watch)
                    for name, path in files.items()
                }
            )
        job.identify(problem, settings)
        with compile_clock() as compiling:
            result = solve(problem, watch=job.watch, **settings)
        summary = _summary(result, sum(compiling))
        if result.reason == StopReason.INTERRUPTED:
            return job.finish(summary, "stopped early; the same command carries on.", Exit.STOPPED)
        dataset = solve_dataset(result)
        dataset.attrs["penalty"] = flags["penalty"]
        job.write(dataset)
        gap = "" if result.gap is None else f" (gap {result.gap:.1e})"
        share = f" ({count} for prior deviations)" if (count := result.prior_std_passes) else ""
        message = (
            f"{result.method} at λ = {result.lam:.6g}: objective {result.objective:.10g}{gap} "
            f"after {result.iterations} iterations, {result.passes} passes{share} and "
            f"{summary['seconds']:.2f} s. Wrote {output}"
        )
        return job.finish(summary, message, Exit.DONE if result.converged else Exit.NOT_CONVERGED)


def _read(name: str, path: Path, fields: Sequence[Field], watch: Watch) -> Any:
    if name == "roughness":
        return read_matrix(path, columns=fields[0].size)
    return read_vector(path) if name == "penalty" else read_model(path, fields, watch=watch)


def _is_file(name: str, value: str | None) -> bool:
    if value is None or value in ("gradient", "laplacian", "huber", "hybrid", *VARIATIONS):
        return False
    try:
        float(value)
    except ValueError:
        named_like_a_file = Path(value).suffix[1:].isalpha()
        return name != "penalty" or named_like_a_file or Path(value).exists()
    return False


def _shape(text: str | None) -> tuple[int, ...] | None:
    try:
        return None if text is None else tuple(int(part) for part in text.lower().split("x"))
    except ValueError:
        raise InputError(f"--model-shape is {text!r}. Give lengths such as 32x64.") from None


def _summary(result: Result, compile_seconds: float) -> dict[str, Any]:
    names = (
        "objective",
        "gap",
        "converged",
        "reason",
        "method",
        "iterations",
        "passes",
        "threshold",
    )
    return {
        **{name: getattr(result, name) for name in names},
        "message": result.reason.message,
        "lambda": result.lam,
        "prior_std": result.prior_std,
        "prior_std_passes": result.prior_std_passes,
        "seconds": result.seconds - compile_seconds,
        "compile_seconds": compile_seconds,
    }
