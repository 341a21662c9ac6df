"""Line and plane searches. They work on stored images, so they cost no pass. All are collective."""

from collections.abc import Callable, Sequence

import numpy as np

from distinv.objective.objective import Objective, Point

LineSearch = Callable[[Objective, Point, Point], float]


def _downhill(
    objective: Objective, point: Point, direction: Point, length: float, slope: float
) -> float:
    """Halve `length` until it meets Armijo's condition, as far as rounding lets that be seen."""
    start = objective.value(point)
    for _ in range(60):
        allowed = start + 1e-4 * length * slope + 1e-15 * abs(start)
        if objective.value(point.moved(direction, length)) <= allowed:
            return length
        length /= 2
    return 0.0


def newton_search(
    objective: Objective,
    point: Point,
    direction: Point,
    *,
    accuracy: float = 0.05,
    longest: float = np.inf,
    known: tuple[float, float] | None = None,
) -> float:
    """Repeat the Taylor step inside a bracket until the slope has fallen to `accuracy` of itself.

    It looks at slopes, which keep their digits near the minimum where values of F do not.
    `known` is the slope and curvature at the start. The result is 0 if the way is not downhill.
    """
    derivatives = objective.on_line(point, direction)
    first, curvature = known or derivatives(0.0)
    if not first < 0:
        return 0.0
    low, high, length, slope = 0.0, np.inf, 0.0, first
    low_slope, high_slope = first, 0.0
    for attempt in range(60):
        trial = length - slope / curvature if curvature > 0 else np.inf
        if high == np.inf:
            trial = min(trial, max(10 * length, 4.0), longest)
        elif not low < trial < high or attempt % 4 == 3:
            share = low_slope / (low_slope - high_slope)
            trial = low + min(max(share, 0.1), 0.5) * (high - low)
        length = trial
        slope, curvature = derivatives(length)
        if abs(slope) <= -accuracy * first or (slope < 0 and length == longest):
            break
        if slope < 0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope
    else:
        length = low
    return length if objective.is_convex else _downhill(objective, point, direction, length, first)


def taylor_search(objective: Objective, point: Point, direction: Point) -> float:
    """One Taylor step, −slope/curvature, halved if it does not go down."""
    slope, curvature = objective.on_line(point, direction)(0.0)
    length = -slope / curvature if curvature > 0 else 1.0
    return _downhill(objective, point, direction, length, slope) if slope < 0 else 0.0


def difference_search(objective: Objective, point: Point, direction: Point) -> float:
    """The Taylor step with the curvature from a central difference of slopes."""
    reach = 0.1  # directions are preconditioned, so that a useful step is of order one
    derivatives = objective.on_line(point, direction)
    behind, slope, ahead = (derivatives(length)[0] for length in (-reach, 0.0, reach))
    length = -2 * reach * slope / (ahead - behind) if ahead > behind else 1.0
    return _downhill(objective, point, direction, length, slope) if slope < 0 else 0.0


def backtracking_search(objective: Objective, point: Point, direction: Point) -> float:
    """Shorten a long step for as long as that lowers F, with no use of curvature."""
    slope, _ = objective.on_line(point, direction)(0.0)
    if not slope < 0:
        return 0.0
    length = _downhill(objective, point, direction, 8.0, slope)
    value = objective.value(point.moved(direction, length))
    while (shorter := objective.value(point.moved(direction, 0.8 * length))) < value:
        length, value = 0.8 * length, shorter
    return length


LINE_SEARCHES: dict[str, LineSearch] = {
    "newton": newton_search,
    "taylor": taylor_search,
    "difference": difference_search,
    "backtracking": backtracking_search,
}


def span_search(
    objective: Objective, point: Point, directions: Sequence[Point], rounds: int
) -> Point:
    """The step, within the span of `directions`, after some rounds of Newton's method.

    The small Hessian is singular where the norms have no curvature or the directions are parallel.
    Only the first direction is then used: the others' difference from it may be mere rounding.
    Each round ends in a line search.
    """
    step = directions[0].scaled(0.0)
    first_gain = 0.0
    for _ in range(rounds):
        gradient, hessian = objective.derivatives_along(point, directions)
        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            break
        sizes = np.sqrt(np.abs(hessian.diagonal()))
        amounts = np.zeros(len(directions))
        amounts[0] = -gradient[0] / sizes[0] / sizes[0] if sizes[0] else -np.sign(gradient[0])
        if sizes.all():
            values, vectors = np.linalg.eigh(hessian / np.outer(sizes, sizes))
            if np.abs(values).min() > 1e-8:
                amounts = -((vectors / np.abs(values)) @ vectors.T @ (gradient / sizes)) / sizes
        amounts /= max(1.0, np.abs(amounts).max() / 100)
        *amounts, slope, curvature = objective.broadcast(
            [*amounts, gradient @ amounts, amounts @ hessian @ amounts]
        ).tolist()
        if not -slope > 1e-2 * first_gain:
            break
        line = directions[0].scaled(amounts[0])
        for direction, amount in zip(directions[1:], amounts[1:], strict=True):
            line = line.moved(direction, amount)
        length = newton_search(objective, point, line, accuracy=0.1, known=(slope, curvature))
        first_gain = first_gain or -slope * length
        point, step = point.moved(line, length), step.moved(line, length)
    return step
