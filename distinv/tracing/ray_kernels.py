"""Rays in a spherically symmetric Earth.

`layers` has rows of top and bottom depth, the slowness u = radius / velocity at both, and b, where
u grows as radius^b within the layer. The ray with parameter p then has closed forms, and turns
where u = p. `legs` has rows of first layer, the layer after the last, and direction. The first leg
starts or ends at the source instead, which is given by its layer and its u.
"""

import math

import numpy as np

from distinv.arrays import Array
from distinv.operators.jit import kernel

DOWN, ALONG, UP = 1, 0, -1
_AIM = 1e-8  # radians; the time is then corrected to first order
_HIT = 1e-5  # a miss of more than this is a jump in distance, at a shadow


@kernel
def _crossing(upper: float, lower: float, b: float, p: float) -> tuple[float, float]:
    """Angle and time between two slownesses of one layer, or down to the turning point."""
    above = math.sqrt(max(0.0, (upper - p) * (upper + p)))
    if lower <= p:
        return math.atan2(above, p) / b, above / b
    below = math.sqrt((lower - p) * (lower + p))
    return math.atan2(p * (above - below), p * p + above * below) / b, (above - below) / b


@kernel
def _shoot(
    layers: Array, legs: Array, source: int, slowness: float, p: float, steps: Array
) -> tuple[float, float, int]:
    """A ray's angle, time and number of `steps`, which it fills with angle, time and depth."""
    angle, time, count = 0.0, 0.0, 0
    for leg in range(len(legs)):
        first, stop, direction = legs[leg, 0], legs[leg, 1], legs[leg, 2]
        if leg == 0:
            first, stop = (source, stop) if direction == DOWN else (first, source + 1)
        begun = count
        for layer in range(first, stop):
            upper, lower = layers[layer, 2], layers[layer, 3]
            if leg == 0 and layer == source:
                upper, lower = (slowness, lower) if direction == DOWN else (upper, slowness)
            if direction != ALONG and upper < p:
                break
            arc, spent = (0.0, 0.0)
            if direction != ALONG:
                arc, spent = _crossing(upper, lower, layers[layer, 4], p)
            steps[count, 0], steps[count, 1] = arc, spent if direction != ALONG else math.nan
            steps[count, 2] = (layers[layer, 0] + layers[layer, 1]) / 2
            angle, time, count = angle + arc, time + spent, count + 1
            if lower < p:
                break
        if direction == UP:
            for low in range(begun, (begun + count) // 2):
                high = begun + count - 1 - low
                for k in range(3):
                    steps[low, k], steps[high, k] = steps[high, k], steps[low, k]
    return angle, time, count


@kernel
def _home_in(
    layers: Array,
    legs: Array,
    source: int,
    slowness: float,
    target: float,
    bracket: tuple[float, float, float, float],
    steps: Array,
) -> tuple[float, float]:
    """The parameter and time of the ray to `target`, by the Illinois rule; or an infinite time.

    `bracket` is the parameter and the miss of one ray, and then of one that misses the other way.
    """
    far, far_miss, p, miss = bracket
    time = math.inf
    for _ in range(60):
        last, last_miss = p, miss
        if miss != far_miss:
            p = min(max(p - miss * (p - far) / (miss - far_miss), min(p, far)), max(p, far))
        angle, time, _ = _shoot(layers, legs, source, slowness, p, steps)
        miss = angle - target
        if abs(miss) < _AIM:
            break
        if miss * last_miss < 0:
            far, far_miss = last, last_miss
        else:
            far_miss /= 2
    return p, time - p * miss if abs(miss) < _HIT else math.inf


@kernel
def aim(
    layers: Array,
    legs: Array,
    parameters: Array,
    glide: float,
    source: int,
    slownesses: Array,
    ceilings: Array,
    arcs: Array,
    found: Array,
) -> None:
    """Find the first arrival of one phase at each of `arcs`, from sources in one layer.

    The distances of the rays with the falling `parameters` are tabulated once. Each source shifts
    that table, which then brackets all its arrivals. No ray above a source's ceiling can leave
    it. A diffracted or head wave has one parameter, and adds up to `glide` radians along its
    boundary. `found` gets rows of time, parameter, angle travelled and number of arrivals.
    """
    steps = np.empty((len(legs) * len(layers), 3))
    top, b, sign = layers[source, 2], layers[source, 4], -legs[0, 2]
    table = np.array([_shoot(layers, legs, source, top, p, steps)[0] for p in parameters])
    rays, angles = np.empty(len(table) + 1), np.empty(len(table) + 1)
    for path in range(len(arcs)):
        slowness, ceiling, count = slownesses[path], ceilings[path], 0
        if parameters[-1] < ceiling < parameters[0]:
            rays[0], count = ceiling, 1
            angles[0] = _shoot(layers, legs, source, slowness, ceiling, steps)[0]
        for k, p in enumerate(parameters):
            if p < ceiling or (p == ceiling and count == 0):
                rays[count], angles[count] = p, table[k] + sign * _crossing(top, slowness, b, p)[0]
                count += 1
        found[path, 0] = math.inf
        farthest = angles[:count].max() + glide + _AIM if count else -1.0
        # A ray may go the long way round, or round more than once.
        for lap in range(1 + math.floor(farthest / math.pi)):
            target = lap * math.pi + (arcs[path] if lap % 2 == 0 else math.pi - arcs[path])
            first, best, arrivals = math.inf, 0.0, 0
            if glide > 0 and angles[0] <= target <= angles[0] + glide:
                angle, time, _ = _shoot(layers, legs, source, slowness, rays[0], steps)
                first, best, arrivals = time + rays[0] * (target - angle), rays[0], 1
            for k in range(count - 1):
                here, there = angles[k] - target, angles[k + 1] - target
                at_an_end = (k == 0 and abs(here) < _AIM) or (k == count - 2 and abs(there) < _AIM)
                if (here < 0) != (there < 0) or at_an_end:
                    bracket = (rays[k], here, rays[k + 1], there)
                    p, time = _home_in(layers, legs, source, slowness, target, bracket, steps)
                    arrivals += time < math.inf
                    if time < first:
                        first, best = time, p
            if first < found[path, 0]:
                found[path, 0], found[path, 1] = first, best
                found[path, 2], found[path, 3] = target, arrivals


@kernel
def draw(
    layers: Array,
    legs: Array,
    sources: Array,
    slownesses: Array,
    found: Array,
    steps: Array,
    counts: Array,
) -> None:
    """Fill in the steps of rays that `aim` found, stretched to end at its very time and angle."""
    glides = np.sum(legs[:, 2] == ALONG)
    for path in range(len(sources)):
        total, p, target = found[path, 0], found[path, 1], found[path, 2]
        angle, time, count = _shoot(layers, legs, sources[path], slownesses[path], p, steps[path])
        counts[path], ray = count, steps[path]
        for step in range(count):
            if math.isnan(ray[step, 1]):  # along a boundary, for whatever distance is left
                ray[step, 0] = max(0.0, target - angle) / glides
                ray[step, 1] = p * ray[step, 0]
            elif glides == 0:
                ray[step, 0] *= target / angle if angle > 0 else 0.0
                ray[step, 1] *= total / time
