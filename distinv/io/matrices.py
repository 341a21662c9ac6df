"""Reading a matrix in any of the known formats."""

from dataclasses import replace

from scipy import sparse

from distinv.io.atomic import PathLike
from distinv.io.formats import sola_folder
from distinv.io.formats.known import format_of
from distinv.io.formats.stored import ReadOptions, StoredMatrix
from distinv.io.reading import split_name
from distinv.watch import Watch


def open_matrix(path: PathLike, request: ReadOptions) -> StoredMatrix:
    """A matrix whose rows are read on demand. `FILE:NAME` chooses a variable."""
    file, name = split_name(path)
    return format_of(file).matrix(file, replace(request, name=name or request.name))


def read_matrix(path: PathLike, columns: int | None = None) -> sparse.csr_array:
    """A whole matrix. `columns` is the width of one whose file does not state it."""
    return open_matrix(path, ReadOptions(columns=columns)).whole()


def read_targets(
    path: PathLike, columns: int | None = None, watch: Watch | None = None
) -> sparse.csr_array:
    """SOLA's targets, one to a row: a matrix, or the target files of a folder."""
    file, _ = split_name(path)
    if file.is_dir():
        return sola_folder.read_targets(file, columns, watch or Watch())
    return read_matrix(path, columns)
