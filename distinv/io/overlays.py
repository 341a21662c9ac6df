"""A user's lines and points for maps, from GeoJSON or GMT's text."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.atomic import PathLike
from distinv.io.reading import text_blocks

_COORDINATE = re.compile(r"([-+]?)(\d+):(\d+(?:\.\d*)?)(?::(\d+(?:\.\d*)?))?|([-+.\deE]+)")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
_NESTING = {
    "Point": 0,
    "MultiPoint": 1,
    "LineString": 1,
    "MultiLineString": 2,
    "Polygon": 2,
    "MultiPolygon": 3,
}


@dataclass(frozen=True)
class Overlay:
    """Rows of longitude and latitude, or of x and y."""

    source: str
    lines: list[Array]
    points: Array
    follows_great_circles: bool
    """As GMT's lines do. GeoJSON's are straight in longitude and latitude."""


def read_overlay(path: PathLike) -> Overlay:
    text = "".join(block for _, block in text_blocks(path))
    is_json = text.lstrip().startswith("{")
    parts = list(_geojson(path, text) if is_json else _segments(path, text))
    parts = [(rows, is_line and len(rows) > 1) for rows, is_line in parts if len(rows)]
    if not parts:
        raise InputError(f"{path}: holds no lines and no points. Give GeoJSON or GMT's text.")
    points = np.concatenate([np.empty((0, 2)), *(rows for rows, is_line in parts if not is_line)])
    return Overlay(str(path), [rows for rows, is_line in parts if is_line], points, not is_json)


def _geojson(path: PathLike, text: str) -> list[tuple[Array, bool]]:
    try:
        return list(_shapes(json.loads(text)))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: is no JSON ({error.msg}). Mend it."
        ) from None
    except (KeyError, TypeError, ValueError, IndexError, RecursionError) as error:
        raise InputError(
            f"{path}: is JSON, but not GeoJSON ({type(error).__name__}: {error}). Give features or "
            "geometries, with a longitude and a latitude in each position."
        ) from None


def _shapes(item: Any) -> Iterator[tuple[Array, bool]]:
    if item is None:
        return
    kind = item["type"]
    if kind == "Feature" or kind in _MEMBERS:
        for member in item[_MEMBERS[kind]] if kind in _MEMBERS else [item["geometry"]]:
            yield from _shapes(member)
        return
    if kind not in _NESTING:
        raise ValueError(f"no type is named {kind!r}")
    runs = [[item["coordinates"]]] if kind == "Point" else [item["coordinates"]]
    for _ in range(_NESTING[kind] - 1):
        runs = [inner for outer in runs for inner in outer]
    for run in runs:
        rows = np.array([(at[0], at[1]) for at in run if at], float).reshape(-1, 2)
        if not np.isfinite(rows).all():
            raise ValueError("a coordinate is no finite number")
        yield rows, "Point" not in kind


def _segments(path: PathLike, text: str) -> Iterator[tuple[Array, bool]]:
    """A line that begins with > begins a segment. A file that has none holds points."""
    is_lines = bool(re.search(r'^[\s"]*>|^#.*@G(MULTI)?(LINESTRING|POLYGON)', text, re.M))
    is_lines &= not re.search(r"^#.*@G(MULTI)?POINT", text, re.M)
    rows: list[tuple[float, float]] = []
    order, has_begun = (0, 1), False
    for number, line in enumerate(text.split("\n"), 1):
        words = _words(line)
        if not words:
            continue
        is_comment = words[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(words[0])
        if not has_begun and (named := _named_columns(words)):
            if not is_comment or max(named) < 2:  # a remark may mention them anywhere
                order, has_begun = named, not is_comment
        elif words[0].startswith(">") or {word.lower() for word in words[:2]} == {"nan"}:
            yield np.reshape(rows, (-1, 2)), is_lines
            rows = []
        elif not is_comment:
            try:
                (first, east), (second, north) = (_degrees(words[k]) for k in order)
            except (ValueError, IndexError):
                if not has_begun and not any(re.match(r"[-+.]?\d", one) for one in words[:2]):
                    continue  # a title or a header
                raise InputError(
                    f"{path}, line {number}: {line.strip()[:40]!r} does not begin with two "
                    "coordinates. Give longitude and latitude, or x and y."
                ) from None
            is_swapped = east in ("N", "S") or north in ("E", "W")
            rows.append((second, first) if is_swapped else (first, second))
            has_begun = True
    yield np.reshape(rows, (-1, 2)), is_lines


def _words(line: str) -> list[str]:
    """Where blanks or semicolons part two numbers with commas in them, those are decimal marks."""
    line = re.sub(r'"[^"]*"', lambda found: _unquoted(found[0]), line)
    has_commas = re.match(r"[^,\d]*,|\s*[-+\d.]+ *, *[-+\d.]+ *,", line)
    marks = "," if has_commas else next((one for one in "\t;" if one in line.strip()), None)
    if not has_commas and (marks or re.match(r"\s*[-+]?\d+(,\d+)? +[-+]?\d+(,\d+)?(\s|$)", line)):
        line = re.sub(r"(?<![\d.])(\d+),(?=\d+(?![\d.]))", r"\1.", line)
    words = (
        [one.strip() for one in line.split(marks)] if marks else re.split(r"[\s,]+", line.strip())
    )
    return words if any(words) else []


def _unquoted(cell: str) -> str:
    """As one word. A comma between digits is a decimal mark."""
    return re.sub(r"[\s,;]", "_", re.sub(r"(?<=\d),(?=\d)", ".", cell[1:-1].strip()))


def _named_columns(words: list[str]) -> tuple[int, int] | None:
    """The places of longitude and latitude, if a header names them."""
    names = [
        word.lower() for word in (one.lstrip("# ") for one in words) if word or words[0] != "#"
    ]
    names = [name for name in names if not name.startswith(("(", "["))]
    found = [
        [k for k, name in enumerate(names) if re.fullmatch(rf"({stems})([\W_].*)?", name)]
        for stems in ("lon|long|longitude|x", "lat|latitude|y|z")
    ]
    return (found[0][0], found[1][0]) if all(found) else None


def _degrees(word: str) -> tuple[float, str]:
    """A number, or degrees:minutes:seconds; and its letter of the compass, if it has one."""
    letter = word[-1].upper() if word[-1] in "NSEWnsew" else ""
    found = _COORDINATE.fullmatch(word.removesuffix(word[-1] * bool(letter)).rstrip("°"))
    if found is None:
        raise ValueError(word)
    if found[5]:
        value = float(found[5])
    else:
        parts = (float(part or 0) / 60**k for k, part in enumerate(found.group(2, 3, 4)))
        value = sum(parts) * (-1 if found[1] == "-" else 1)
    return (-value if letter in ("S", "W") else value), letter
