"""What every command that computes does before and after its work."""

import json
import math
import platform
import shlex
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import click
import numpy as np

from distinv.cli.main import Exit
from distinv.cli.terminal import TerminalWatch
from distinv.io.atomic import PathLike, check_writable
from distinv.io.result_file import Dataset, write_result
from distinv.parallel.communicator import communicator
from distinv.problem import Problem

FILE = click.Path(path_type=Path)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print a summary as one JSON object on standard output."
)
time_limit_option = click.option(
    "--time-limit",
    type=click.FloatRange(min=0, min_open=True),
    metavar="SECONDS",
    help="Stop after this long with a checkpoint and exit code 75; the same command carries on.",
)


def output_option(metavar: str) -> Any:
    return click.option(
        "-o", "--output", type=FILE, required=True, metavar=metavar, help="File to write."
    )


class Job:
    """One run of a command. Entering it, and all of its methods, are collective.

    with Job(output, inputs, as_json=as_json) as job:
        with job.timing("read"):
            problem = ...
        job.identify(problem, settings)
        result = compute(problem, watch=job.watch)
        job.write(dataset_of(result))
        return job.finish(summary, "one line for people")
    """

    def __init__(
        self,
        output: Path,
        inputs: Iterable[PathLike | None] = (),
        *,
        as_json: bool = False,
        time_limit: float | None = None,
    ) -> None:
        self.comm = communicator()
        self.output = output
        self.watch = _JobWatch(self.comm.is_root, time_limit)
        self._inputs = [path for path in inputs if path is not None]
        self._as_json = as_json
        self._seconds: dict[str, float] = {}
        self._provenance: dict[str, Any] = {}

    def __enter__(self) -> Self:
        self.comm.on_root(lambda: check_writable(self.output, self._inputs))
        return self

    def __exit__(self, *_: object) -> None:
        self.watch.close()

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Report the time of the block as `<phase>_seconds` in the summary."""
        started = time.perf_counter()
        yield
        self._seconds[f"{phase}_seconds"] = time.perf_counter() - started

    def identify(self, problem: Problem, settings: Mapping[str, Any]) -> None:
        """Say what is being computed: `settings` are all the options that change the answer."""
        self._provenance = {**problem.attrs, "input_fingerprint": problem.fingerprint}

    def write(self, dataset: Dataset) -> None:
        """Write rank 0's dataset as the output, with its provenance."""
        packages = [f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "mpi4py")]
        dataset.attrs = {
            **self._provenance,
            **dataset.attrs,
            "command": shlex.join(["distinv", *click.get_current_context().obj]),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": ", ".join([f"python {platform.python_version()}", *packages]),
            "ranks": self.comm.size,
        }
        self.comm.on_root(lambda: write_result(self.output, dataset))

    def finish(self, summary: Mapping[str, Any], message: str, code: Exit = Exit.DONE) -> Exit:
        """Report the outcome, and return the exit code for the command to return."""
        (self.watch.note if code == Exit.DONE else self.watch.warn)(message)
        if self._as_json and self.comm.is_root:
            print_json(
                {**summary, **self._seconds, "ranks": self.comm.size, "output": str(self.output)}
            )
        self.comm.barrier()  # a launcher may kill the job at the first non-zero exit
        return code


class _JobWatch(TerminalWatch):
    def __init__(self, speaks: bool, time_limit: float | None) -> None:
        super().__init__(speaks)
        self._deadline = time.monotonic() + (time_limit or math.inf)

    def wants_stop(self) -> bool:
        return time.monotonic() > self._deadline


def print_json(summary: Mapping[str, Any]) -> None:
    print(json.dumps(_jsonable(summary), allow_nan=False), flush=True)


def _jsonable(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _jsonable(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
