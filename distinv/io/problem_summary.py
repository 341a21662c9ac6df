"""What there is to see of a problem file without holding its matrix."""

from pathlib import Path

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.atomic import PathLike
from distinv.io.hdf5 import kind_of, opened
from distinv.io.problem_file import read_header
from distinv.io.results.dataset import Dataset
from distinv.io.results.result_file import read_result

_ENTRIES_AT_ONCE = 1 << 22


def read_either(path: PathLike, *, coverage: bool = True) -> Dataset:
    """A result file, or `problem_dataset` of a problem file."""
    kind = kind_of(path)
    if kind is None and Path(path).is_file():
        raise InputError(
            f"{path}: is not a whole distinv problem or result file. Copy it again, or make one "
            "with `distinv build` or `distinv import`."
        )
    return problem_dataset(path, coverage=coverage) if kind == "problem" else read_result(path)


def problem_dataset(path: PathLike, *, coverage: bool = True) -> Dataset:
    """The data and errors, laid out like a result. `coverage` reads through the whole matrix."""
    header = read_header(path)
    dataset = Dataset.of("problem", header.metadata, dict(header.attrs))
    with opened(path, "problem") as file:
        for name, long_name in (("data", "data"), ("sigma", "data errors")):
            if name in file:
                units = header.attrs.get("data_units")
                dataset.add(name, "datum", file[name][:], long_name, units=units)
    if coverage:
        counts, sums = _column_totals(path, header.shape[1])
        dataset.add_by_field("path_count", counts, "paths through the cell")
        dataset.add_by_field("sensitivity", sums, "sum of the absolute values in the cell's column")
    return dataset


def _column_totals(path: PathLike, columns: int) -> tuple[Array, Array]:
    counts, sums = np.zeros(columns, np.int64), np.zeros(columns)
    with opened(path, "problem") as file:
        for start in range(0, len(file["values"]), _ENTRIES_AT_ONCE):
            span = slice(start, start + _ENTRIES_AT_ONCE)
            cells, sizes = file["indices"][span], np.abs(file["values"][span])
            if len(cells) != len(sizes) or cells.max() >= columns:
                raise InputError(f"{path}: its matrix is damaged. Build or import it again.")
            counts += np.bincount(cells[sizes > 0], minlength=columns)
            sums += np.bincount(cells, sizes, columns)
    return counts, sums
