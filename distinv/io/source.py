"""The files that a command is given as its problem, and the options that say how to read them."""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from distinv.arrays import Array, number, positive_vector
from distinv.errors import InputError
from distinv.grids.grid import Grid
from distinv.io import problem_file
from distinv.io.data_set import DataSet, check_length, paired, read_data_set
from distinv.io.declarations import amended, declared_fields, files_named, with_fields, with_groups
from distinv.io.formats import sola_folder
from distinv.io.formats.known import FOLDER, PROBLEM, TEXT, format_of
from distinv.io.formats.stored import ReadOptions
from distinv.io.formats.text_vector import SIGMA, VOLUMES
from distinv.io.joining import about_one_velocity, joined, refuse_other_quantities
from distinv.io.reading import split_name
from distinv.io.stack import Stack, deal_out
from distinv.io.tables.cell_table import read_cells
from distinv.io.vectors import read_vector
from distinv.parallel.communicator import communicator
from distinv.problem import Problem
from distinv.watch import Watch


@dataclasses.dataclass(frozen=True)
class Source:
    """Each field but `inputs` is the flag of its name."""

    inputs: Sequence[Path]
    float32: bool = False
    sigma: Sequence[str] = ()
    data_weight: Sequence[float] = ()
    cells: Path | None = None
    volumes: Path | None = None
    model_name: str | None = None
    model_units: str | None = None
    data_units: str | None = None
    matrix_variable: str | None = None
    data_variable: str | None = None
    index_base: int | None = None
    text_layout: str | None = None
    column_count: int | None = None
    fields: Sequence[str] = ()
    groups: Sequence[str] = ()
    positive: str | None = None

    @property
    def paths(self) -> list[Path]:
        """Every file that will be read."""
        named = [*self.inputs, *self.sigma, self.cells, self.volumes]
        named += files_named(self.fields, self.groups)
        paths = [split_name(path)[0] for path in named if path is not None]
        for path in paths[: len(self.inputs)]:
            with suppress(InputError):  # it comes up again, on all ranks at once, in `load`
                paths += [file for file in format_of(path).files(path) if file != path]
        return paths

    @property
    def targets(self) -> Path | None:
        """The first input folder that holds SOLA targets."""
        folders = (path for path in self.inputs if sola_folder.recognises(path, b""))
        return next((path for path in folders if sola_folder.target_files(path)), None)

    def load(self, watch: Watch | None = None, *, needs_data: bool = True) -> Problem:
        """Collective. Without `needs_data` a lone matrix will do, and its data are zeros."""
        comm, watch = communicator(), watch or Watch()
        if comm.on_root(self._is_plain_problem):
            return problem_file.load(self.inputs[0], dtype="float32" if self.float32 else None)
        with comm.together():
            stack = self.stack(watch, needs_data=needs_data) if comm.is_root else None
        return deal_out(stack, comm, watch)

    def stack(self, watch: Watch, scratch: Path | None = None, *, needs_data: bool = True) -> Stack:
        """Read and check all but the matrices' rows, on this rank alone."""
        pairs = paired(self.inputs)
        self._check_flags(pairs)
        grid = None if self.cells is None else read_cells(self.cells)
        volumes = None if self.volumes is None else _positive(self.volumes, VOLUMES, watch)
        errors = [_number_or_file(text, watch) for text in self.sigma]
        declared = declared_fields(self.fields)
        cells = grid if volumes is None else volumes
        width = sum(field.size for field in declared) or (None if cells is None else len(cells))
        request = ReadOptions(
            self.matrix_variable,
            columns=self.column_count or width,
            index_base=self.index_base,
            layout=self.text_layout,
            has_flags=True,
            scratch=scratch,
            watch=watch,
        )
        sets = [read_data_set(*pair, request, self.data_variable, needs_data) for pair in pairs]
        sets = [with_fields(own, declared) for own in sets] if declared else sets
        refuse_other_quantities(sets, is_renamed=self.model_name is not None)
        sets = [self._amended(own, grid, volumes) for own in about_one_velocity(sets, watch)]
        matrices, metadata = joined(sets, watch)
        if self.data_weight:
            metadata.attrs["data_set_weights"] = " ".join(map(str, self.data_weight))
        single = self.float32 or all(matrix.dtype == np.float32 for matrix in matrices)
        return Stack(
            matrices,
            matrices[0].shape[1],
            np.dtype(np.float32 if single else np.float64),
            np.concatenate(
                [np.zeros(s.matrix.shape[0]) if s.data is None else s.data for s in sets]
            ),
            self._errors(sets, errors, watch),
            with_groups(metadata, self.groups, [matrix.shape[0] for matrix in matrices], watch),
        )

    def _is_plain_problem(self) -> bool:
        changed = any(
            getattr(self, own.name) != own.default for own in dataclasses.fields(self)[2:]
        )
        return (
            len(self.inputs) == 1
            and not changed
            and format_of(split_name(self.inputs[0])[0]) is PROBLEM
        )

    def _check_flags(self, pairs: list[tuple[Path, Path | None]]) -> None:
        count = len(pairs)
        if len(self.sigma) not in (0, 1, count) or len(self.data_weight) not in (0, count):
            flag = "--sigma" if len(self.data_weight) in (0, count) else "--data-weight"
            raise InputError(
                f"{flag}: there are {count} data set(s). Give it once for each, in order."
            )
        for weight in self.data_weight:
            number(weight, "--data-weight", above=0)
        in_text = any(format_of(split_name(path)[0]) in (TEXT, FOLDER) for path, _ in pairs)
        for flag, value in (("--index-base", self.index_base), ("--text-layout", self.text_layout)):
            if value is not None and not in_text:
                raise InputError(
                    f"{flag} is for plain text, and {pairs[0][0]} is not. Leave it out."
                )

    def _amended(self, own: DataSet, grid: Grid | None, volumes: Array | None) -> DataSet:
        """The set with what the flags say of it. They speak of its first field."""
        path, (mapped, *others) = own.matrix.path, own.fields
        for name, count, needed in (
            (self.cells, None if grid is None else len(grid), mapped.size),
            (self.volumes, None if volumes is None else len(volumes), mapped.size),
            ("--column-count", self.column_count, own.matrix.shape[1]),
        ):
            if count not in (None, needed):
                part = f" of {mapped.name}" if others and needed == mapped.size else ""
                raise InputError(
                    f"{name}: gives {count} cells, but {path} has {needed} columns{part}. "
                    "Give one cell per column, or declare the other columns with --fields."
                )
        names = ("model_name", "model_units", "data_units")
        labels = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        changes = {"grid": grid, "volumes": volumes, "positive": self.positive}
        return amended(own, labels, **{k: v for k, v in changes.items() if v is not None})

    def _errors(self, sets: list[DataSet], given: list[Any], watch: Watch) -> Array | None:
        """Each datum's error, divided by the weight of its set."""
        rows = [own.matrix.shape[0] for own in sets]
        names = list(self.sigma) * (len(sets) // max(1, len(given)))
        if len(given) == 1 and np.ndim(given[0]):
            check_length(Path(names[0]), given[0], sum(rows), "datum")
            given = np.split(given[0], np.cumsum(rows)[:-1])
        errors = given * (len(sets) // len(given)) if given else [own.sigma for own in sets]
        lacking = [own for own, sigma in zip(sets, errors, strict=True) if sigma is None]
        if 0 < len(lacking) < len(sets):
            raise InputError(
                f"{lacking[0].matrix.path}: its data have no errors, but those of another set do. "
                "Give --sigma once for each data set."
            )
        if lacking and not self.data_weight:
            if len(units := {own.metadata.attrs.get("data_units") for own in sets} - {None}) > 1:
                watch.warn(
                    f"the data are in {' and '.join(sorted(map(str, units)))}, and all get an "
                    "error of 1. Give --sigma once for each data set."
                )
            return None
        if lacking:
            watch.warn("no data errors are given, so the weights alone set them: error = 1/weight.")
        elif given and any(own.sigma is not None for own in sets):
            watch.note("--sigma replaces the errors that came with the data")
        parts = []
        for k, (count, sigma) in enumerate(zip(rows, errors, strict=True)):
            name = names[k] if names else str(sets[k].matrix.path)
            own = positive_vector(1.0 if sigma is None else sigma, count, name, "datum")
            parts.append(own / (self.data_weight[k] if self.data_weight else 1.0))
        return np.concatenate(parts)


def _positive(path: Path, spellings: tuple[str, ...], watch: Watch) -> Array:
    values = read_vector(path, ReadOptions(spellings=spellings, watch=watch))
    return positive_vector(values, len(values), str(path), "entry")


def _number_or_file(text: str, watch: Watch) -> Array | float:
    try:
        value = float(text)
    except ValueError:
        return _positive(Path(text), SIGMA, watch)
    return number(value, "--sigma", above=0)
