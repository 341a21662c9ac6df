"""The flags that describe SOLA's targets, and the values that they take."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.backus_gilbert.targets import SHAPES
from distinv.cli.field_options import prior_std_option
from distinv.cli.job import FILE, Job
from distinv.errors import InputError
from distinv.fields import field_named
from distinv.io.formats.sola_folder import target_files
from distinv.io.hdf5 import kind_of
from distinv.io.matrices import read_targets
from distinv.io.reading import split_name
from distinv.io.results.result_file import read_result
from distinv.io.source import Source
from distinv.io.vectors import read_vector
from distinv.problem import Problem
from distinv.watch import Watch


class ValueOrFile(click.ParamType):
    """A value that `parse` understands, or else the name of a file with one value a line."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except ValueError:
            if not split_name(value)[0].exists():
                self.fail(f"{value!r} is not understood, and is no file. Give {self.name}.")
            return Path(value)


def _length(text: str) -> float | tuple[float, float]:
    if ":" not in text:
        return float(text)
    least, greatest = map(float, text.split(":"))
    return least, greatest


def _selection(text: str) -> slice | list[int]:
    if ":" not in text:
        return [int(word) for word in text.split(",")]
    if text.count(":") > 2:
        raise ValueError
    return slice(*(int(word) if word else None for word in text.split(":")))


LENGTH = ValueOrFile("KM|MIN:MAX|FILE", _length)
SELECTION = ValueOrFile("START:STOP[:STEP]|K,K,...|FILE", _selection)

_OPTIONS = (
    click.option(
        "--radius",
        type=LENGTH,
        help="A target around each cell. MIN:MAX sizes them by the logarithm of path density; "
        "a file has one radius per cell.",
    ),
    click.option("--vertical-radius", type=LENGTH, help="The targets' half height, in 3-D."),
    click.option(
        "--shape",
        type=click.Choice(SHAPES),
        help="A disc stays in its layer; a Gaussian's radii are standard deviations.  "
        "[default: disc, or spheroid with --vertical-radius]",
    ),
    click.option(
        "--targets",
        type=FILE,
        metavar="FILE",
        help="A matrix: a row per target, a column per cell.",
    ),
    click.option("--only", type=SELECTION, help="Compute these targets alone, counting from 0."),
    click.option(
        "--dls",
        is_flag=True,
        help="Appraise damped least squares instead: kernels need not sum to one.",
    ),
    click.option("--field", metavar="NAME", help="The field to appraise.  [default: the first]"),
    prior_std_option,
    click.option(
        "--weights",
        type=FILE,
        metavar="FIT.nc|FILE",
        help="A robust fit's result, or a weight from 0 to 1 for each datum: bad picks then count "
        "for little.",
    ),
)


@dataclass
class TargetArguments:
    """Keyword arguments for the library, of which some are still the names of files."""

    given: dict[str, Any]

    @property
    def paths(self) -> list[Path]:
        return [split_name(value)[0] for value in self.given.values() if isinstance(value, Path)]

    def load(
        self, job: Job, source: Source, *, required: bool = True
    ) -> tuple[Problem, dict[str, Any]]:
        """Read the problem and the files, and tell `job` what it computes. Collective."""
        with job.timing("read"):
            arguments = job.comm.on_root(lambda: self._read_vectors(source, required))
            problem = source.load(job.watch)
            if (path := arguments["targets"]) is not None:
                cells = field_named(problem.fields, arguments["field"]).size
                arguments["targets"], present = job.comm.on_root(
                    lambda: _read_targets(path, cells, job.watch)
                )
                if arguments["only"] is None:
                    arguments["only"] = present
        job.identify(problem, arguments)
        return problem, arguments

    def _read_vectors(self, source: Source, required: bool) -> dict[str, Any]:
        arguments = dict(self.given)
        for name, value in self.given.items():
            if isinstance(value, Path) and name != "targets":
                arguments[name] = (_read_weights if name == "weights" else read_vector)(value)
        if required and arguments["radius"] is None and arguments["targets"] is None:
            arguments["targets"] = source.targets
            if arguments["targets"] is None and arguments["unbiased"]:
                raise InputError("the targets are missing. Give --radius KM or --targets FILE.")
        return arguments


def _read_weights(path: Path) -> Array:
    if kind_of(path) != "result":
        return read_vector(path)
    if "weight" not in (dataset := read_result(path)):
        raise InputError(f"{path}: holds no weights. Give a result of `solve`.")
    return dataset["weight"]


def _read_targets(path: Path, cells: int, watch: Watch) -> tuple[sparse.csr_array, Array | None]:
    """The targets, and which are there if a folder numbers them by cell and leaves some out."""
    rows = read_targets(path, cells, watch)
    numbers = np.array(list(target_files(path)) if path.is_dir() else [], np.int64)
    if not 0 < len(numbers) < cells or numbers[-1] >= cells:
        return rows, None
    placing = sparse.eye_array(cells, format="csr")[numbers].T
    return sparse.csr_array(placing @ rows), numbers


def target_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags, and hand them to `function` as one keyword `targeting`."""

    @wraps(function)
    def command(**flags: Any) -> Any:
        names = (
            "radius",
            "vertical_radius",
            "shape",
            "targets",
            "only",
            "field",
            "prior_std",
            "weights",
        )
        given = {name: flags.pop(name) for name in names}
        given["unbiased"] = not flags.pop("dls")
        if given["radius"] is not None and given["targets"] is not None:
            raise click.UsageError("--radius and --targets both describe the targets. Give one.")
        return function(targeting=TargetArguments(given), **flags)

    for option in reversed(_OPTIONS):
        command = option(command)
    return command
