"""The flags that describe SOLA's targets, and the values that they take."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any

import click

from distinv.backus_gilbert.targets import SHAPES
from distinv.cli.job import FILE
from distinv.io.matrices import read_matrix
from distinv.io.vectors import read_vector
from distinv.parallel.communicator import Communicator


class Spelled(click.ParamType):
    """A value that `parse` understands, or else the name of a file with one value a line."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except ValueError:
            if not Path(value).exists():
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


LENGTH = Spelled("KM|MIN:MAX|FILE", _length)
SELECTION = Spelled("START:STOP[:STEP]|K,K,...|FILE", _selection)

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
)


@dataclass
class Aims:
    """Keyword arguments for the library, of which some are still the names of files."""

    given: dict[str, Any]

    @property
    def paths(self) -> list[Path]:
        return [value for value in self.given.values() if isinstance(value, Path)]

    def load(self, comm: Communicator) -> dict[str, Any]:
        """Collective."""

        def read(name: str, value: Any) -> Any:
            if not isinstance(value, Path):
                return value
            return read_matrix(value) if name == "targets" else read_vector(value)

        return comm.on_root(lambda: {name: read(name, self.given[name]) for name in self.given})


def target_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags, and hand them to `function` as one keyword `aims`."""

    @wraps(function)
    def command(**flags: Any) -> Any:
        names = ("radius", "vertical_radius", "shape", "targets", "only")
        given = {name: flags.pop(name) for name in names}
        given["unbiased"] = not flags.pop("dls")
        if given["radius"] is not None and given["targets"] is not None:
            raise click.UsageError("--radius and --targets both describe the targets. Give one.")
        if given["radius"] is None and given["targets"] is None and given["unbiased"]:
            raise click.UsageError("the targets are missing. Give --radius KM or --targets FILE.")
        return function(aims=Aims(given), **flags)

    for option in reversed(_OPTIONS):
        command = option(command)
    return command
