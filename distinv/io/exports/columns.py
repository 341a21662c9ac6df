"""Values in columns: CSV, longitude-latitude-value text, and .npy."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.exports.selection import Selection

_ROWS_AT_ONCE = 1 << 16


def write_csv(path: Path, selection: Selection) -> None:
    """One row for each cell, with its centre and bounds, so that it is a table of cells too."""
    name, first = next(iter(selection.variables.items()))
    if first.values.ndim != 1:
        raise InputError(f"{name} has the shape {first.values.shape}. Export it as .npy.")
    columns = {first.dimensions[0]: selection.numbers}
    if (grid := selection.cells) is not None:
        columns |= dict(zip(grid.axes, grid.centres.T, strict=True))
        for axis, (low, high) in zip(grid.axes, grid.bounds.transpose(1, 2, 0), strict=True):
            if (low < high).any():
                columns |= {f"{axis}_min": low, f"{axis}_max": high}
    if selection.labels is not None:
        columns |= {"label": np.array([as_text_cell(one) for one in selection.labels])}
        columns |= selection.places
    columns |= {name: variable.values for name, variable in selection.variables.items()}
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(_rows(list(columns.values())))


def write_xyz(path: Path, selection: Selection) -> None:
    """Longitude, latitude, any depth, and the values: at the cells' centres, or on the lattice."""
    columns = {name: variable.values for name, variable in selection.variables.items()}
    places = selection.places or dict(
        zip(selection.grid.axes, selection.grid.centres.T, strict=True)
    )
    axes = list(places)
    if selection.spacing is not None:
        lattice = selection.lattice
        nodes = np.meshgrid(*lattice.nodes, indexing="ij")
        places = {axis: own.ravel() for axis, own in zip(lattice.axes, nodes, strict=True)}
        columns = {name: lattice.sample(own).ravel() for name, own in columns.items()}
    elif selection.labels is not None:
        columns["label"] = np.array([" ".join(one.split()) for one in selection.labels])
    axes = ["longitude", "latitude", *axes[2:]] if "latitude" in axes else axes
    with path.open("w", encoding="utf-8") as file:
        file.write(f"# {' '.join([*axes, *columns])}\n")
        rows = _rows([*(places[axis] for axis in axes), *columns.values()])
        file.writelines(" ".join(map(str, row)) + "\n" for row in rows)


def write_npy(path: Path, selection: Selection) -> None:
    """One variable as it is, or several as the columns of one array."""
    arrays = [variable.values for variable in selection.variables.values()]
    with path.open("wb") as file:
        np.save(file, arrays[0] if len(arrays) == 1 else np.stack(arrays, axis=-1))


def as_text_cell(text: str) -> str:
    """So that a spreadsheet does not take a user's label for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _rows(columns: list[Array]) -> Iterator[tuple[Any, ...]]:
    """Python's own numbers, which print in full. GMT and spreadsheets spell the missing one NaN."""
    for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
        parts = (column[start : start + _ROWS_AT_ONCE].tolist() for column in columns)
        yield from zip(*([x if x == x else "NaN" for x in part] for part in parts), strict=True)
