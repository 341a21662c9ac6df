"""Integrating kernels over cells, along lines square to the plane of the ray.

Such a line lies over a great circle through the pole of the ray's own, so it is walked from edge
to edge as a ray is. The integral between two edges comes from a table of `profiles`. A `frame` has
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
_SLOTS = 1 << 14
_WALKS_PER_CELL = 24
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
def integrate_surface(
    cells: Any,
    walks: Any,
    frame: Array,
    arc: float,
    wavenumber: float,
    lines: int,
    profile: Array,
    spacing: float,
    row: Array,
) -> None:
    """Add each cell's part of the path in km to `row`. `wavenumber` is per radian."""
    end, layer = len(profile) - 2.0, cells.twins[0]
    for line in range(lines):
        angle = (line + 0.5) * arc / lines
        hessian = abs(math.sin(arc) / (math.sin(angle) * math.sin(arc - angle)))
        reach = max(1e-8, end * spacing * math.sqrt(2 / (wavenumber * hessian)))
        count = _walk_across(cells.index, layer, frame, angle, reach, walks, walks.counters[1])
        place, before = -end, -_between(profile, end)
        for piece in range(count):
            place += walks.edges[piece] * end / reach
            upto = math.copysign(1.0, place) * _between(profile, min(abs(place), end))
            cell = cells.owners[walks.intervals[piece]]
            if cell >= 0:
                row[cell] += (upto - before) * EARTH_RADIUS_KM * arc / lines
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
            offset = (line + 0.5) * high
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
                low = int(outer)
                below = integrals[shape, own, low]
                outside = below + (outer - low) * (integrals[shape, own, low + 1] - below)
                twin = twins[here]
                if twin >= 0 and outer > inner:
                    pitch = widths[twin] / _WALKS_PER_CELL
                    point = math.floor(angle / pitch)
                    slot, key = slots[(point + 1021 * twin) % _SLOTS], point * len(twins) + twin
                    is_known = slot["era"] == counters[0] and slot["key"] == key
                    if not is_known or slot["reach"] * to_place < outer:
                        reach, slot["key"] = 1.2 * ends[shape, 0] / to_place, key
                        _remember(index, twin, frame, (point + 0.5) * pitch, reach, walks, slot)
                    for side in (-1, 1):
                        piece, before = slot["middle"], inside
                        while True:
                            place = side * edges[piece + (side > 0)] * to_place
                            if place > inner:
                                upto = outside
                                if place < outer:
                                    low = int(place)
                                    below = integrals[shape, own, low]
                                    above = integrals[shape, own, low + 1]
                                    upto = below + (place - low) * (above - below)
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
