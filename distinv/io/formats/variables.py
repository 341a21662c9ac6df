"""Choosing among the named arrays of a MAT or .npz file."""

from collections.abc import Mapping
from pathlib import Path

from distinv.errors import InputError
from distinv.io.formats.stored import ReadOptions

Shapes = Mapping[str, tuple[int, ...]]


def matrix_name(path: Path, shapes: Shapes, request: ReadOptions) -> str:
    """The variable that was asked for, or the only matrix that fits."""
    tables = [name for name, shape in shapes.items() if len(shape) == 2]
    names = [name for name in tables if min(shapes[name]) > 1] or tables
    fitting = [
        name
        for name in names
        if request.rows in (None, shapes[name][0]) and request.columns in (None, shapes[name][1])
    ]
    flag = "--matrix-variable NAME, or " if request.has_flags else ""
    return _only(path, shapes, fitting or names, request, "matrix", flag)


def vector_name(path: Path, shapes: Shapes, request: ReadOptions) -> str:
    """The variable that was asked for, or the only vector that fits, or that has a usual name."""
    names = [
        name
        for name, shape in shapes.items()
        if len(shape) == 1 or (len(shape) == 2 and 1 in shape)
    ]
    names = [name for name in names if request.rows in (None, max(shapes[name]))] or names
    usual = [name for name in names if name.lower() in request.spellings]
    flag = "--data-variable NAME, or " if "data" in request.spellings else ""
    return _only(path, shapes, usual or names, request, "vector", flag)


def _only(
    path: Path, shapes: Shapes, names: list[str], request: ReadOptions, what: str, flag: str
) -> str:
    if request.name in shapes:
        return str(request.name)
    if request.name is None and len(names) == 1:
        if len(shapes) > 1:
            request.watch.note(f"{path}: taking the {what} {names[0]}")
        return names[0]
    listing = ", ".join(f"{name} ({' × '.join(map(str, shape))})" for name, shape in shapes.items())
    if request.name is not None:
        cause = f"has no array of numbers named {request.name}"
    elif names:
        cause = f"more than one variable could be the {what}"
    else:
        raise InputError(
            f"{path}: holds no {what}, only {listing or 'other things'}. Give a file that does."
        )
    raise InputError(f"{path}: {cause}; it holds {listing}. Choose with {flag}{path}:NAME.")
