"""The cells as an unstructured grid for ParaView, in VTK's XML (.vtu) or legacy (.vtk) format."""

import base64
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distinv.arrays import Array
from distinv.grids.extent import with_widths
from distinv.grids.grid import EARTH_RADIUS_KM, Grid, unit_vectors
from distinv.io.exports.selection import Selection

_QUAD, _HEXAHEDRON = 9, 12
_WIDEST_DEGREES = 15.0  # VTK's edges are straight, so a wider cell is cut to follow the sphere
_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
_TYPES = {"f8": ("Float64", "double"), "i4": ("Int32", "int"), "u1": ("UInt8", "unsigned_char")}


@dataclass(frozen=True)
class _Mesh:
    points: Array
    corners: Array
    """The points of each piece."""
    kinds: Array
    fields: dict[str, Array]


def write_xml(path: Path, selection: Selection) -> None:
    def array(values: Array, name: str) -> str:
        content = values.astype(values.dtype.newbyteorder("<")).tobytes()
        text = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()
        marks = f'type="{_TYPES[values.dtype.str[1:]][0]}" Name="{name}" format="binary"'
        width = ' NumberOfComponents="3"' if values.ndim == 2 else ""
        return f"<DataArray {marks}{width}>{text}</DataArray>\n"

    mesh = _mesh(selection)
    count, width = mesh.corners.shape
    parts = [
        '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" ',
        'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n',
        f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{count}">\n',
        f"<Points>\n{array(mesh.points, 'points')}</Points>\n<Cells>\n",
        array(mesh.corners.ravel(), "connectivity"),
        array(width * np.arange(1, count + 1, dtype=np.int32), "offsets"),
        array(mesh.kinds, "types"),
        f'</Cells>\n<CellData Scalars="{next(iter(mesh.fields))}">\n',
        *(array(values, name) for name, values in mesh.fields.items()),
        "</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n",
    ]
    path.write_text("".join(parts), "utf-8")


def write_legacy(path: Path, selection: Selection) -> None:
    mesh = _mesh(selection)
    count, width = mesh.corners.shape
    lists = np.insert(mesh.corners, 0, width, axis=1)
    (main, shown), *others = mesh.fields.items()
    sections = [
        (f"POINTS {len(mesh.points)} double", mesh.points),
        (f"CELLS {count} {lists.size}", lists),
        (f"CELL_TYPES {count}", mesh.kinds.astype(np.int32)),
        (f"CELL_DATA {count}\nSCALARS {main} double 1\nLOOKUP_TABLE default", shown),
    ]
    for k, (name, values) in enumerate(others):
        opening = "" if k else f"FIELD others {len(others)}\n"
        sections.append((f"{opening}{name} 1 {count} {_TYPES[values.dtype.str[1:]][1]}", values))
    with path.open("wb") as file:
        file.write(b"# vtk DataFile Version 3.0\ndistinv\nBINARY\nDATASET UNSTRUCTURED_GRID\n")
        for heading, values in sections:
            content = values.astype(values.dtype.newbyteorder(">")).tobytes()
            file.write(heading.encode() + b"\n" + content + b"\n")


def _mesh(selection: Selection) -> _Mesh:
    grid = with_widths(selection.grid)
    cells, bounds = np.arange(len(grid)), grid.bounds
    if grid.is_spherical:
        for axis in (0, 1):
            cells, bounds = _cut(cells, bounds, axis)
    corners = _corners(grid, bounds)
    # Shared points let ParaView interpolate and contour across cells.
    keys = np.rint(corners.reshape(-1, 3) / (1e-9 * np.abs(corners).max())).astype(np.int64)
    _, first, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    fields = {
        name: own.values[cells].astype(np.float64) for name, own in selection.variables.items()
    }
    return _Mesh(
        corners.reshape(-1, 3)[first],
        numbers.reshape(len(cells), -1).astype(np.int32),
        np.full(len(cells), _QUAD if len(grid.axes) == 2 else _HEXAHEDRON, np.uint8),
        {**fields, "cell": selection.numbers[cells].astype(np.int32)},
    )


def _cut(cells: Array, bounds: Array, axis: int) -> tuple[Array, Array]:
    widths = np.ptp(bounds[:, axis], axis=1)
    counts = np.maximum(1, np.ceil(widths / _WIDEST_DEGREES - 1e-6)).astype(int)
    whole = np.arange(len(cells)).repeat(counts)
    place = np.arange(len(whole)) - (np.cumsum(counts) - counts)[whole]
    pieces, steps = bounds[whole], (widths / counts)[whole, None]
    pieces[:, axis] = pieces[:, axis, :1] + steps * (place[:, None] + [0, 1])
    return cells[whole], pieces


def _corners(grid: Grid, bounds: Array) -> Array:
    """Shape (pieces, corners, 3), in VTK's order: around the bottom face, then around the top.

    The Earth's centre is the origin, with z to the north pole and x to Greenwich, in km.
    """
    is_solid = len(grid.axes) == 3
    across, along = np.tile(_SQUARE, (1 + is_solid, 1)).T
    level = np.repeat([0, 1], 4)
    if not grid.is_spherical:
        x, y = bounds[:, 0, across], bounds[:, 1, along]
        if grid.axes[1] == "z":  # a section stands upright, as it would in a box
            return np.stack([x, 0 * x, y], axis=-1)
        return np.stack([x, y, bounds[:, 2, level] if is_solid else 0 * x], axis=-1)
    depths = bounds[:, 2, 1 - level, None] if is_solid else 0.0
    return unit_vectors(bounds[:, 0, along], bounds[:, 1, across]) * (EARTH_RADIUS_KM - depths)
