"""Walking along paths from one cell edge to the next.

`index` is three `cell_index.Level`s, with angles in radians. Each `trace_*` kernel fills the CSR
arrays `indptr`, `cells` and `amounts`. It goes on counting where they are full, so `indptr` tells
how long they must be. A row may name a cell twice, and names -1 for what lies in no cell.
"""

import math
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.operators.jit import kernel

# Radians (0.06 mm), or a share of a straight ray. Less than this is rounding, as at a corner.
_SLIVER = 1e-11
_QUARTER = math.pi / 2
_ZERO: Any = np.intp(0)  # for a literal 0, Numba would compile each callee a second time


@kernel
def interval(level: Any, parent: int, value: float) -> int:
    """The interval that holds `value`; on an edge, the upper one."""
    low, high = level.starts[parent], level.starts[parent + 1] - 1
    while high - low > 1:
        middle = (low + high) // 2
        if level.edges[middle] <= value:
            low = middle
        else:
            high = middle
    return low


@kernel
def _interval_along(level: Any, parent: int, value: float, slack: float) -> int:
    """For a path that stays at `value`. Along an edge: the upper side, unless it has no cell."""
    upper = interval(level, parent, value + slack)
    return upper if level.owners[upper] >= 0 else interval(level, parent, value - slack)


@kernel
def _wrapped(longitude: float) -> float:
    return longitude - 2 * math.pi * math.floor(longitude / (2 * math.pi) + 0.5)


@kernel
def _cell_on_meridian(columns: Any, band: int, longitude: float) -> int:
    east = columns.owners[interval(columns, band, _wrapped(longitude + _SLIVER))]
    if east >= 0:
        return east
    return columns.owners[interval(columns, band, _wrapped(longitude - _SLIVER))]


@kernel
def _record(cell: int, amount: float, cells: Array, amounts: Array, count: int) -> int:
    if count < len(cells):
        cells[count], amounts[count] = cell, amount
    return count + 1


@kernel
def _walk_band(
    columns: Any,
    band: int,
    node: float,
    cos_tilt: float,
    start: float,
    stop: float,
    cells: Array,
    angles: Array,
    count: int,
) -> int:
    """The part of a circle in one band, from `start` to `stop` past its node on the equator."""
    if abs(cos_tilt) < _SLIVER:
        return _record(_cell_on_meridian(columns, band, node), stop - start, cells, angles, count)
    first, last = columns.starts[band], columns.starts[band + 1] - 2
    step = 1 if cos_tilt > 0 else -1
    longitude = node + math.atan2(cos_tilt * math.sin(start), math.cos(start))
    column = interval(columns, band, _wrapped(longitude))
    node += _wrapped(longitude) - longitude
    while start < stop:
        turn = step * (columns.edges[column + (step > 0)] - node)
        if abs(turn) >= _QUARTER:
            leaves = math.copysign(_QUARTER, turn)
        else:
            leaves = math.atan(math.tan(turn) / abs(cos_tilt))
        if leaves > stop - _SLIVER:
            leaves = stop
        if leaves > start + _SLIVER or leaves == stop:
            count = _record(columns.owners[column], leaves - start, cells, angles, count)
            start = leaves
        column += step
        if not first <= column <= last:
            column = first if step > 0 else last
            node -= step * 2 * math.pi
    return count


@kernel
def walk_arc(
    index: Any,
    layer: int,
    circle: Array,
    start: float,
    stop: float,
    cells: Array,
    angles: Array,
    count: int,
) -> int:
    """Record the cells, or -1 for none, and the angles of an arc in order; give the new count.

    `circle` is a row of `great_circle.circles_through`, and the arc counts from its first point.
    Each half of a circle, from one extreme latitude to the other, crosses any edge only once.
    """
    _, bands, columns = index
    node, sin_tilt, cos_tilt, origin = circle[0], circle[1], circle[2], circle[3]
    start, stop = start + origin, stop + origin
    for half in range(math.floor(start / math.pi + 0.5), math.floor(stop / math.pi + 0.5) + 1):
        at, end = max(start - half * math.pi, -_QUARTER), min(stop - half * math.pi, _QUARTER)
        step = 1 if half % 2 == 0 else -1
        half_node = node if step > 0 else node + math.pi
        if sin_tilt < _SLIVER:
            band = _interval_along(bands, layer, 0.0, _SLIVER)
        else:
            band = interval(bands, layer, step * math.asin(sin_tilt * math.sin(at)))
        while at + _SLIVER < end:
            height = step * math.sin(bands.edges[band + (step > 0)])
            leaves = end
            if sin_tilt >= _SLIVER and height < sin_tilt - 1e-15:
                crossing = math.asin(max(-1.0, height / sin_tilt))
                leaves = crossing if crossing + _SLIVER < end else end
            if leaves > at + _SLIVER:
                count = _walk_band(
                    columns, band, half_node, cos_tilt, at, leaves, cells, angles, count
                )
                at = leaves
            band += step
    return count


@kernel
def trace_arcs(
    index: Any, circles: Array, arcs: Array, indptr: Array, cells: Array, amounts: Array
) -> None:
    """The angle of each arc in each cell."""
    count = _ZERO
    for path in range(len(arcs)):
        count = walk_arc(index, _ZERO, circles[path], 0.0, arcs[path], cells, amounts, count)
        indptr[path + 1] = count


@kernel
def trace_rays(
    index: Any,
    circles: Array,
    steps: Array,
    starts: Array,
    s_offset: int,
    indptr: Array,
    cells: Array,
    amounts: Array,
) -> None:
    """The time of each ray in each cell; as an S wave, `s_offset` is added to the cell's number.

    A ray lies under its circle. Its `steps`, from `starts` on, are of `ray_kernels.STEP`.
    """
    layers, count = index[0], _ZERO
    for path in range(len(circles)):
        first, stop = starts[path], starts[path + 1]
        while first < stop:
            layer, wave = interval(layers, _ZERO, steps[first]["depth"]), steps[first]["wave"]
            top, bottom = layers.edges[layer], layers.edges[layer + 1]
            last, angle, arc = first, steps[first]["start"], 0.0
            while last < stop and top <= steps[last]["depth"] < bottom:
                if steps[last]["wave"] != wave:
                    break
                arc += steps[last]["angle"]
                last += 1
            before, reach = count, max(arc, 100 * _SLIVER)  # a vertical ray needs a cell too
            count = walk_arc(
                index, layer, circles[path], angle, angle + reach, cells, amounts, count
            )
            if count <= len(cells):
                _angles_to_times(amounts[before:count], steps[first:last])
                for piece in range(before, count):
                    cells[piece] += wave * s_offset if cells[piece] >= 0 else 0
            first = last
        indptr[path + 1] = count


@kernel
def _angles_to_times(pieces: Array, steps: Array) -> None:
    """Replace the angles of an arc's pieces by the times that its `steps` spend there."""
    step, angle, time = 0, 0.0, 0.0  # where the step begins
    piece_end, spent = 0.0, 0.0
    for piece in range(len(pieces)):
        piece_end = piece_end + pieces[piece] if piece < len(pieces) - 1 else math.inf
        while step < len(steps) and angle + steps[step]["angle"] <= piece_end:
            angle, time, step = angle + steps[step]["angle"], time + steps[step]["time"], step + 1
        until = time
        if step < len(steps):
            until += steps[step]["time"] * (piece_end - angle) / steps[step]["angle"]
        pieces[piece], spent = until - spent, until


@kernel
def _entered(level: Any, parent: int, line: Array, at: float) -> int:
    """The interval that holds a line, given along one axis as start, run and rounding error."""
    if line[1] == 0:
        return _interval_along(level, parent, line[0], line[2])
    # Rounding must not put it an interval ahead. One behind is passed at no cost.
    return interval(level, parent, line[0] + at * line[1] - math.copysign(line[2], line[1]))


@kernel
def _leaving(level: Any, number: int, line: Array, stop: float) -> float:
    """How far along a line it leaves an interval, if that is before `stop`."""
    if line[1] == 0:
        return stop
    at = (level.edges[number + (line[1] > 0)] - line[0]) / line[1]
    return at if at < stop - _SLIVER else stop


@kernel
def trace_lines(index: Any, lines: Array, indptr: Array, cells: Array, amounts: Array) -> None:
    """The share of each straight line in each cell. `lines` has shape (paths, 3 axes, 3)."""
    slabs, rows, boxes = index
    count = _ZERO
    for path in range(len(lines)):
        x, y, z = lines[path, 0], lines[path, 1], lines[path, 2]
        at, slab = 0.0, _entered(slabs, _ZERO, x, 0.0)
        while at < 1:
            slab_end, row = _leaving(slabs, slab, x, 1.0), _entered(rows, slab, y, at)
            while at + _SLIVER < slab_end:
                row_end, box = _leaving(rows, row, y, slab_end), _entered(boxes, row, z, at)
                while at + _SLIVER < row_end:
                    end = _leaving(boxes, box, z, row_end)
                    if end > at + _SLIVER:
                        count = _record(boxes.owners[box], end - at, cells, amounts, count)
                        at = end
                    box += 1 if z[1] > 0 else -1
                row += 1 if y[1] > 0 else -1
            slab += 1 if x[1] > 0 else -1
            at = 1.0 if slab_end == 1 else at
        indptr[path + 1] = count
