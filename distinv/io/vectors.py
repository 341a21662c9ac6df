"""Reading a vector in any of the known formats."""

from dataclasses import replace

import numpy as np

from distinv.arrays import Array, finite_vector
from distinv.errors import InputError
from distinv.io.atomic import PathLike
from distinv.io.formats import text_vector
from distinv.io.formats.known import TEXT, format_of
from distinv.io.formats.stored import ReadOptions, as_vector
from distinv.io.reading import split_name


def read_vector(path: PathLike, request: ReadOptions | None = None) -> Array:
    """Finite float64 values. `FILE:NAME` chooses a variable, or a column by name or number."""
    file, name = split_name(path)
    request = request or ReadOptions()
    request = replace(request, name=name or request.name)
    if file.is_dir() and format_of(file).vector is None:
        raise InputError(f"{file}: is a folder. Give the file that holds the values.")
    known = format_of(file)
    values = known.vector(file, request) if known.vector else as_vector(known.matrix(file, request))
    with np.errstate(invalid="ignore"):
        return finite_vector(values, len(values), str(file), "entry")


def read_data(path: PathLike, request: ReadOptions) -> tuple[Array, Array | None]:
    """Data, and their errors if a table holds those too."""
    file, name = split_name(path)
    request = replace(request, name=name or request.name, spellings=text_vector.DATA)
    if format_of(file) is TEXT:
        return text_vector.data_and_errors(file, request)
    return read_vector(file, request), None
