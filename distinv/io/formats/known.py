"""The table of formats, and telling a file's format from its content."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.formats import (
    harwell_boeing,
    matlab,
    matrix_market,
    numpy_files,
    own_problem,
    petsc,
    raw_rows,
    sola_folder,
    text_matrix,
    text_vector,
)
from distinv.io.formats.stored import ReadOptions, StoredMatrix
from distinv.io.reading import head_of


@dataclass(frozen=True)
class Format:
    name: str
    recognises: Callable[[Path, bytes], bool]
    matrix: Callable[[Path, ReadOptions], StoredMatrix]
    vector: Callable[[Path, ReadOptions], Array] | None = None
    """None where a vector is stored as a matrix of one row or column."""
    holds_data: bool = False
    """Whether the matrix's own file may hold its data too."""
    files: Callable[[Path], list[Path]] = lambda path: [path]


PROBLEM = Format("distinv", own_problem.recognises, own_problem.matrix, own_problem.vector, True)
FOLDER = Format(
    "SOLA folder", sola_folder.recognises, sola_folder.matrix, None, True, sola_folder.files
)
RAW = Format(
    "xxx/indx/poin", raw_rows.recognises, raw_rows.matrix, raw_rows.vector, True, raw_rows.files
)
TEXT = Format("text", lambda path, head: not path.is_dir(), text_matrix.matrix, text_vector.vector)
FORMATS = (
    FOLDER,
    Format("Matrix Market", matrix_market.recognises, matrix_market.matrix),
    Format(".npy", numpy_files.is_npy, numpy_files.npy_matrix),
    Format(".npz", numpy_files.is_npz, numpy_files.npz_matrix, numpy_files.npz_vector, True),
    Format("PETSc", petsc.recognises, petsc.matrix, petsc.vector, True),
    Format("MAT", matlab.recognises, matlab.matrix, matlab.vector, True),
    Format(
        "Harwell-Boeing",
        harwell_boeing.recognises,
        harwell_boeing.matrix,
        harwell_boeing.vector,
        True,
    ),
    PROBLEM,
    RAW,
    TEXT,
)


def format_of(path: Path) -> Format:
    head = b"" if path.is_dir() else head_of(path)
    for known in FORMATS:
        if known.recognises(path, head):
            return known
    raise InputError(
        f"{path}: is a folder with no G (sola-base), Gij_<name>.txt (Zaroli) or xxx file in it. "
        "Give such a folder, or a file."
    )
