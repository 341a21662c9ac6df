"""Integrating kernels over cells, along lines square to the plane of the ray.

Such a line lies over a great circle through the pole of the ray's own, so it is walked from edge
to edge as a ray is. The integral between two edges is a difference within a table. A `frame` has
three unit vectors: to the source, to the point a quarter circle along the path, and to the pole.
`cells` is a `cells.Cells`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.grids.grid import EARTH_RADIUS_KM
from distinv.operators.jit import kernel
from distinv.tracing.tracing_kernels import walk_arc

_GOLDEN = (math.sqrt(5) - 1) / 2
_SLOTS = 1 << 15
_WALKS_PER_CELL = 12
_SURFACE_POINTS = 64
_RESHAPED = 0.03  # a change of width after which a line's table is made anew
_WALK = np.dtype([("key", np.int64), ("era", np.int64), ("middle", np.int64), ("reach", float)])


class Walks(NamedTuple):
    """Room for walks across a ray. The lines under one point of the path share one."""

    slots: Array
    """Each walk's place in the two arrays below, and the tangent of the angle it reaches."""
    intervals: Array
    edges: Array
    """Where each interval begins, as the tangent of the angle from the ray's plane."""
    counters: Array
    """The era, which ends when the walks are forgotten, and how much of the room is used."""
    circle: Array


def room_for_walks(cells: Any) -> Walks:
    room = (1 << 16) + 4 * len(cells.owners)
    slots, counters = np.zeros(_SLOTS, _WALK), np.zeros(2, np.int64)
    return Walks(slots, np.empty(room, np.int32), np.empty(room), counters, np.empty(4))


@kernel
def _walk_across(
    index: Any, layer: int, frame: Array, angle: float, reach: float, walks: Any, count: int
) -> int:
    """Add the intervals, and the angle in each, out to `reach` on both sides of the path."""
    cos, sin = math.cos(angle), math.sin(angle)
    source, ahead, pole, circle = frame[0], frame[1], frame[2], walks.circle
    x, y = sin * source[0] - cos * ahead[0], sin * source[1] - cos * ahead[1]
    circle[0], circle[1] = math.atan2(x, -y), min(1.0, math.sqrt(x * x + y * y))
    circle[2] = sin * source[2] - cos * ahead[2]
    x, y = math.cos(circle[0]), math.sin(circle[0])
    to_point = x * (cos * source[0] + sin * ahead[0]) + y * (cos * source[1] + sin * ahead[1])
    circle[3] = math.atan2(-x * pole[0] - y * pole[1], to_point)
    return walk_arc(index, layer, circle, -reach, reach, walks.intervals, walks.edges, count)


@kernel
def _between(table: Array, place: float) -> float:
    low = int(place)
    return table[low] + (place - low) * (table[low + 1] - table[low])


@kernel
def _scattered(angle: float, arc: float, offset: float) -> tuple[float, float]:
    """The detour through a point `offset` from the path, and the product of its two legs' sines."""
    detour, sines, beside = -arc, 1.0, math.sin(offset / 2) ** 2
    for along in (angle, arc - angle):
        haversine = beside + (1 - 2 * beside) * math.sin(along / 2) ** 2
        leg = 2 * math.asin(math.sqrt(haversine))
        detour += leg if along < math.pi else 2 * math.pi - leg
        sines *= 2 * math.sqrt(haversine * (1 - haversine))
    return abs(detour), sines


@kernel
def _tabulate_line(
    angle: float, arc: float, wavenumber: float, profile: Array, spacing: float, table: Array
) -> float:
    """Fill `table` with the kernel's integrals outwards from the path. Return the angle reached."""
    end, reach = len(profile) - 2.0, math.pi / 2
    while reach > 1e-8 and wavenumber * _scattered(angle, arc, 0.8 * reach)[0] > end * spacing:
        reach *= 0.8
    step = reach / (len(table) - 2)
    factor = step * math.sqrt(wavenumber * abs(math.sin(arc)) / (2 * math.pi))
    for point in range(len(table) - 1):
        offset = (point + 0.5) * step
        detour, sines = _scattered(angle, arc, offset)
        place = wavenumber * detour / spacing
        wave = _between(profile, place) if place < end else 0.0
        table[point + 1] = table[point] + factor * wave * math.cos(offset) / math.sqrt(sines)
    return reach


@kernel
def integrate_surface(
    cells: Any,
    walks: Any,
    frame: Array,
    arc: float,
    wavenumber: float,
    strips: Array,
    profile: Array,
    spacing: float,
    row: Array,
) -> None:
    """Add each cell's part of the path, in km, to `row`.

    `wavenumber` is per radian. There is a line between each two of `strips`, which are angles
    up to the middle of the path, and another as far from its other end.
    """
    table, layer = np.zeros(_SURFACE_POINTS + 2), cells.twins[0]
    end, tabulated, tabulated_reach = float(_SURFACE_POINTS), math.inf, 0.0
    for line in range(len(strips) - 1):
        angle = (strips[line] + strips[line + 1]) / 2
        weight = EARTH_RADIUS_KM * (strips[line + 1] - strips[line])
        behind, ahead = abs(math.sin(angle)), abs(math.sin(arc - angle))
        width = math.sqrt(behind * ahead)
        # Far from the ends and their antipodes, the next line differs only in its width.
        is_far = wavenumber * min(behind, ahead) > len(profile) * spacing
        if not is_far or abs(width / tabulated - 1) > _RESHAPED:
            tabulated = width
            tabulated_reach = _tabulate_line(angle, arc, wavenumber, profile, spacing, table)
        reach = min(tabulated_reach * width / tabulated, math.pi / 2)
        for at in (angle, arc - angle):
            count = _walk_across(cells.levels, layer, frame, at, reach, walks, walks.counters[1])
            place, before = -end, -_between(table, end)
            for piece in range(count):
                place += walks.edges[piece] * end / reach
                upto = math.copysign(1.0, place) * _between(table, min(abs(place), end))
                cell = cells.owners[walks.intervals[piece]]
                if cell >= 0:
                    row[cell] += weight * (upto - before)
                before = upto


@kernel
def _remember(
    index: Any, layer: int, frame: Array, angle: float, reach: float, walks: Any, slot: Any
) -> None:
    """Make a walk for `slot`, out to the tangent `reach`."""
    counters, edges, half = walks.counters, walks.edges, max(math.atan(reach), 1e-8)
    if 2 * counters[1] > len(edges):
        counters[0], counters[1] = counters[0] + 1, 0
    first = counters[1]
    stop = _walk_across(index, layer, frame, angle, half, walks, first)
    at = -half
    for piece in range(first, stop):
        if at <= 0:
            slot["middle"] = piece
        at, edges[piece] = at + edges[piece], math.tan(at)
    edges[first], edges[stop] = -math.inf, math.inf
    slot["era"], slot["reach"], counters[1] = counters[0], reach, stop + 1


@kernel
def _folded(section: Any, offset: float) -> tuple[float, float, float, bool]:
    """Where the line at `offset` km from the ray meets the ray's plane.

    That is its radius as it would be, then its angle and radius once it is folded between floor
    and ceiling, and whether the fold leaves it upright.
    """
    floor, ceiling = section["floor"], section["ceiling"]
    up, forward = section["radius"] + offset * section["forward"], -offset * section["up"]
    nearest = max(1e-6, math.sqrt(up * up + forward * forward))
    angle = section["angle"] + math.atan2(forward, up)
    # A wave that goes through leaves a like wedge uncovered, opposite the piercing point.
    if nearest < floor and not math.isnan(section["floor_angle"]):
        angle = 2 * section["floor_angle"] - angle
    elif nearest > ceiling and not math.isnan(section["ceiling_angle"]):
        angle = 2 * section["ceiling_angle"] - angle
    radius, rises = nearest, True
    while not floor <= radius <= ceiling:
        radius, rises = 2 * (floor if radius < floor else ceiling) - radius, not rises
    return nearest, angle, radius, rises


@kernel
def _integral(integrals: Array, shape: int, line: int, place: float) -> float:
    """As `_between`, without the cost of a view of one line."""
    low = int(place)
    below = integrals[shape, line, low]
    return below + (place - low) * (integrals[shape, line, low + 1] - below)


@kernel
def integrate_body(
    cells: Any,
    walks: Any,
    frame: Array,
    sections: Array,
    strides: Array,
    omega: float,
    profiles: Any,
    spacing: float,
    rows: Array,
) -> None:
    """Add each cell's part of the ray's time to `rows`, which are those of P and of S.

    Each section takes every `strides`-th line of its profile. What lies beyond the surface, the
    core or a reflector is folded back, since the wave that goes there has been reflected too.
    """
    index, owners, radii, twins, shifts, widths, _ = cells
    slots, intervals, edges, counters, _ = walks
    integrals, ends = profiles
    counters[0], counters[1] = counters[0] + 1, 0
    layer, half = 0, integrals.shape[1]
    for number in range(len(sections)):
        section, stride = sections[number], strides[number]
        shape = int((section["in_plane"] < 0) != (section["across"] < 0))
        high = spacing * math.sqrt(2 / (omega * abs(section["in_plane"])))
        wide = spacing * math.sqrt(2 / (omega * abs(section["across"])))
        weight, wave = section["time"] * stride * spacing, section["wave"]
        floor, ceiling = section["floor"], section["ceiling"]
        # Staggered, since a layer's edge may run along the ray for many sections.
        for line in range(int(number * _GOLDEN % 1 * stride) - half, half, stride):
            own = line if line >= 0 else -1 - line
            end = ends[shape, own]
            if end == 0:
                continue
            nearest, angle, radius, rises = _folded(section, (line + 0.5) * high)
            while radius > radii[layer]:
                layer -= 1
            while radius < radii[layer + 1]:
                layer += 1

            # The straight line climbs as it leaves the plane. Places on it count spacings.
            here, climbed, inner, inside = layer, nearest, 0.0, 0.0
            to_place = nearest / wide
            while inner < end:
                edge = min(radii[here], ceiling) if rises else max(radii[here + 1], floor)
                climbed, radius = climbed + abs(edge - radius), edge
                outer = min(end, math.sqrt((climbed - nearest) * (climbed + nearest)) / wide)
                outside = _integral(integrals, shape, own, outer)
                twin = twins[here]
                if twin >= 0 and outer > inner:
                    pitch, level = widths[twin] / _WALKS_PER_CELL, 0
                    while level < 2 and high < 4 * spacing * pitch * nearest:
                        pitch, level = pitch / 3, level + 1  # narrow, as under the station
                    point = math.floor(angle / pitch)
                    key = (3 * point + level) * len(twins) + twin
                    slot = slots[(3 * point + level + 1021 * twin) % _SLOTS]
                    is_known = slot["era"] == counters[0] and slot["key"] == key
                    if not is_known or slot["reach"] * to_place < outer:
                        reach, slot["key"] = 1.4 * ends[shape, 0] / to_place, key
                        _remember(index, twin, frame, (point + 0.5) * pitch, reach, walks, slot)
                    for side in (-1, 1):
                        piece, before = slot["middle"], inside
                        while True:
                            place = side * edges[piece + (side > 0)] * to_place
                            if place > inner:
                                upto = _integral(integrals, shape, own, min(place, outer))
                                cell = owners[intervals[piece] + shifts[here]]
                                if cell >= 0:
                                    rows[wave, cell] += weight * (upto - before)
                                if place >= outer:
                                    break
                                before = upto
                            piece += side
                inner, inside = outer, outside
                if edge == (ceiling if rises else floor):
                    rises = not rises
                else:
                    here += -1 if rises else 1
