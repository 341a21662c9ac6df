"""`distinv info`: what a file holds, and how it was made."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click
import numpy as np

from distinv.cli.job import FILE, json_option, print_json
from distinv.cli.main import COMMANDS, Exit
from distinv.errors import InputError
from distinv.fields import Field
from distinv.grids.grid import Grid
from distinv.groups import Grouping
from distinv.io.checkpoints.folder import CheckpointFolder, checkpoint_of
from distinv.io.hdf5 import kind_of
from distinv.io.problem_file import read_header
from distinv.io.problem_summary import problem_dataset, read_either
from distinv.io.results.dataset import Dataset, Variable
from distinv.parallel.communicator import communicator

_MOST_NONZEROS_TO_READ = 200_000_000  # a few seconds
_UNINFORMATIVE = ("distinv_format", "Conventions")


@click.command(help=COMMANDS["info"])
@click.argument("file", type=FILE)
@json_option
def command(file: Path, as_json: bool) -> Exit:
    def report() -> None:
        facts = _describe(file)
        if as_json:
            print_json(facts)
        else:
            click.echo("\n".join(_lines(facts)))

    communicator().on_root(report)
    return Exit.DONE


def _describe(file: Path) -> dict[str, Any]:
    if file.is_dir():
        return _checkpoint_facts(file)
    if not file.exists() and checkpoint_of(file).is_dir():  # the run that makes it is unfinished
        return _checkpoint_facts(checkpoint_of(file))
    if kind_of(file) == "problem":
        dataset, facts = _problem_facts(file)
    else:
        dataset = read_either(file)
        facts = {"format": "result", "kind": dataset.kind}
    attrs = {name: value for name, value in dataset.attrs.items() if name not in _UNINFORMATIVE}
    return {
        "file": str(file),
        "bytes": file.stat().st_size,
        **facts,
        "grid": _grid_facts(dataset.grid),
        "fields": {one.name: _field_facts(one) for one in dataset.fields or [dataset.mapped]},
        "groups": {name: _group_facts(one) for name, one in dataset.groups.items()},
        "attributes": attrs,
        "variables": {name: _variable_facts(found) for name, found in dataset.variables.items()},
    }


def _checkpoint_facts(path: Path) -> dict[str, Any]:
    folder = CheckpointFolder(path)
    header = folder.header()
    if header is None:
        raise InputError(
            f"{path}: is a folder with no readable checkpoint. Give a problem file, a result file "
            "or a checkpoint."
        )
    states = []
    for file in folder.files():
        with suppress(FileNotFoundError):  # a run in progress replaces them
            states.append(file.stat())
    latest = max((state.st_mtime for state in states), default=path.stat().st_mtime)
    return {
        "file": str(path),
        "bytes": sum(state.st_size for state in states),
        "format": "checkpoint",
        "attributes": {
            "last_saved": datetime.fromtimestamp(latest, UTC).isoformat(timespec="seconds"),
            "input_fingerprint": header["run"]["input"],
            **{name: header[name] for name in ("format_version", "distinv_version")},
        },
        "settings": header["run"]["settings"],
        "states": dict(Counter(name.split("-")[0] for name in folder.names())),
    }


def _problem_facts(file: Path) -> tuple[Dataset, dict[str, Any]]:
    header = read_header(file)
    dataset = problem_dataset(file, coverage=header.nnz <= _MOST_NONZEROS_TO_READ)
    facts = {
        "format": "problem",
        "rows": header.shape[0],
        "columns": header.shape[1],
        "nonzeros": header.nnz,
        "dtype": header.dtype.name,
        "has_errors": header.has_sigma,
    }
    if "path_count" in dataset:
        facts["empty_columns"] = int(np.sum(dataset["path_count"] == 0))
    return dataset, facts


def _grid_facts(grid: Grid | None) -> dict[str, Any] | None:
    if grid is None:
        return None
    extents = {
        axis: [float(grid.bounds[:, index].min()), float(grid.bounds[:, index].max())]
        for index, axis in enumerate(grid.axes)
    }
    return {"name": grid.name, "geometry": grid.geometry, "cells": len(grid), **extents}


def _field_facts(field: Field) -> dict[str, Any]:
    names = ("long_name", "units", "positive", "family", "prior_std", "start", "size")
    facts = {name: getattr(field, name) for name in names}
    return {**facts, "has_labels": field.labels is not None, "grid": _grid_facts(field.grid)}


def _group_facts(grouping: Grouping) -> dict[str, int]:
    members = np.bincount(grouping.index[grouping.index >= 0], minlength=1)
    return {
        "groups": int(np.count_nonzero(members)),
        "largest": int(members.max()),
        "data_without": int((grouping.index < 0).all(axis=1).sum()),
    }


def _variable_facts(variable: Variable) -> dict[str, Any]:
    values = variable.values
    facts = {"shape": list(values.shape), "units": variable.attrs.get("units")}
    if values.dtype.kind not in "biuf":
        return facts
    known = values[~np.isnan(values)].astype(float, copy=False)
    figures = (known.min(), np.median(known), known.max()) if known.size else (None,) * 3
    spread = dict(zip(("min", "median", "max"), figures, strict=True))
    return {**facts, **spread, "missing": values.size - known.size}


def _lines(facts: Mapping[str, Any]) -> Iterator[str]:
    what = f"a result of `{facts['kind']}`" if "kind" in facts else f"a {facts['format']}"
    yield f"{facts['file']}: {what}, {facts['bytes'] / 1e6:,.2f} MB"
    yield ""
    yield from _aligned(list(_headlines(facts)))
    if facts["format"] == "checkpoint":
        yield from ("", "The run is unfinished. If it has stopped, the same command carries on.")
    elif facts["variables"]:
        yield ""
        columns = ("units", "min", "median", "max", "missing")
        rows = [
            (name, " × ".join(map(_text, found["shape"])), *(_text(found.get(c)) for c in columns))
            for name, found in facts["variables"].items()
        ]
        yield from _aligned([("variable", "size", *columns), *rows])


def _headlines(facts: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if facts["format"] == "problem":
        size = "{rows:,} data × {columns:,} {what}, {nonzeros:,} nonzeros of {dtype}"
        yield (
            "matrix",
            size.format(**facts, what="columns" if len(facts["fields"]) > 1 else "cells"),
        )
        if "empty_columns" in facts:
            yield "coverage", f"{facts['empty_columns']:,} cells are touched by no datum"
        unscaled = "none given: they count as 1, so uncertainties have no scale"
        yield "errors", "given" if facts["has_errors"] else unscaled
    if facts["format"] == "checkpoint":
        yield from facts["settings"].items()
        yield "saved", ", ".join(f"{name} ({count:,})" for name, count in facts["states"].items())
    elif grid := facts["grid"]:
        name, geometry, cells, *_ = grid.values()
        spans = [f"{axis} {v[0]:g} to {v[1]:g}" for axis, v in grid.items() if isinstance(v, list)]
        yield "grid", ", ".join([name or geometry, f"{cells:,} cells", *spans])
    else:
        yield "grid", "none"
    if len(fields := facts.get("fields", {})) > 1:
        yield from ((f"field {name}", _field_text(found)) for name, found in fields.items())
    for name, found in facts.get("groups", {}).items():
        without = f", and {found['data_without']:,} data in none" * bool(found["data_without"])
        yield f"groups by {name}", "{groups:,}, of up to {largest:,} data".format(**found) + without
    for name, value in facts["attributes"].items():
        yield name, ("yes" if value else "NO") if name == "converged" else _text(value, 10)


def _field_text(facts: Mapping[str, Any]) -> str:
    size = f"{facts['size']:,} {'labels' if facts['has_labels'] else 'cells'}"
    parts = [
        facts["long_name"] + f" ({facts['units']})" * bool(facts["units"]),
        size + (f" of {name}" if (name := (facts["grid"] or {}).get("name")) else ""),
        facts["positive"] and f"positive is {facts['positive']}",
        facts["prior_std"] and f"prior deviation {facts['prior_std']:.3g}",
    ]
    return ", ".join(filter(None, parts))


def _text(value: Any, digits: int = 4) -> str:
    if isinstance(value, float):
        is_count = value.is_integer() and abs(value) < 1e12
        return f"{value:,.0f}" if is_count else f"{value:.{digits}g}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)


def _aligned(rows: list[tuple[str, ...]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(["", *map(str.ljust, row, widths)]).rstrip()
