"""Sums along the steps of rays, which are of `ray_kernels.STEP`."""

import math

import numpy as np

from distinv.arrays import Array
from distinv.operators.jit import kernel
from distinv.tracing.ray_kernels import ALONG, DOWN, UP

LEG = np.dtype(
    [("ray", "i8"), ("wave", "i8"), ("angle", "f8"), ("top", "f8"), ("bottom", "f8")],
)
"""A passage through the crust, `angle` from the source. Its depths are infinite but at a source."""


@kernel
def _stretch(profile: Array, circle: Array, angle: float, depth: float) -> float:
    """The share by which the flattening lengthens the radius at a point of a ray."""
    km = min(max(int(depth), 0), len(profile) - 2)
    flattening = profile[km] + (depth - km) * (profile[km + 1] - profile[km])
    return flattening * (1 / 3 - (circle[1] * math.sin(circle[3] + angle)) ** 2)


@kernel
def ellipticity_times(
    profile: Array, circles: Array, parameters: Array, steps: Array, starts: Array, seconds: Array
) -> None:
    """First-order times from moving every level surface, with its velocity, to its ellipse.

    In a layer where u grows as radius^b, the change of velocity at a fixed point adds the share
    (1 − b)·stretch to the time. Each end that moves adds or takes its vertical slowness. Where
    the model is continuous, the ends of neighbouring steps cancel.
    """
    for ray in range(len(circles)):
        p, circle, first = parameters[ray], circles[ray], steps[starts[ray]]
        entry = first["bottom"] if first["direction"] == UP else first["top"]
        before = _stretch(profile, circle, 0.0, entry)
        for step in steps[starts[ray] : starts[ray + 1]]:
            start, angle, direction = step["start"], step["angle"], step["direction"]
            leaves = step["top"] if direction == UP else step["bottom"]
            after = _stretch(profile, circle, start + angle, leaves)
            mean = (before + after) / 2
            if angle > 0.02:  # by Simpson's rule, in pieces of at most 0.2 radians
                pieces, mean = 2 * (1 + int(angle / 0.2)), before + after
                for k in range(1, pieces):
                    middle = (step["top"] + step["bottom"]) / 2
                    inner = _stretch(profile, circle, start + angle * k / pieces, middle)
                    mean += (4 if k % 2 else 2) * inner
                mean /= 3 * pieces
            if direction == ALONG:
                seconds[1, ray] += step["time"] * mean
            else:
                top, bottom = (before, after) if direction == DOWN else (after, before)
                above = math.sqrt(max(0.0, step["upper"] ** 2 - p * p))
                below = math.sqrt(max(0.0, step["lower"] ** 2 - p * p))
                inside = step["time"] * (1 - step["exponent"]) * mean
                seconds[0, ray] += inside + above * top - below * bottom
            before = after


@kernel
def crustal_legs(steps: Array, starts: Array, moho: float, legs: Array, regular: Array) -> int:
    """Fill in the `legs` that start at a source or touch the surface, and count them.

    A ray is not `regular` if it stays above the Moho, or turns, bounces or converts there.
    """
    count = 0
    for ray in range(len(starts) - 1):
        first, last = starts[ray], starts[ray + 1] - 1
        deepest = 0.0
        for k in range(first, last + 1):
            step = steps[k]
            direction, deepest = step["direction"], max(deepest, step["depth"])
            if k < last and step["depth"] < moho + 1e-9:
                following = steps[k + 1]
                turns = direction == DOWN and following["direction"] == UP
                bounces = direction == UP and following["direction"] == DOWN and step["top"] > 0
                converts = step["wave"] != following["wave"] and not (
                    direction == UP and step["top"] == 0
                )
                regular[ray] &= not (turns or bounces or converts)
            elif k < last and direction == UP and step["top"] <= moho:
                following = steps[k + 1]
                regular[ray] &= following["direction"] == UP and step["wave"] == following["wave"]
            at_source = k == first and direction == DOWN
            if at_source or step["top"] == 0:
                if count < len(legs):
                    leg, source = legs[count], steps[first]
                    is_first = count == 0 or legs[count - 1]["ray"] != ray
                    leg["ray"], leg["wave"] = ray, step["wave"]
                    leg["angle"] = step["start"] + (step["angle"] if direction == UP else 0.0)
                    leg["top"] = step["top"] if at_source else -math.inf
                    leg["bottom"] = source["bottom"] if is_first and not at_source else math.inf
                count += 1
        regular[ray] &= deepest > moho
    return count
