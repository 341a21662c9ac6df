"""The curvature of the L-curve, and its corner."""

import numpy as np

from distinv.arrays import Array

_LEAST_TURN = np.radians(5)
_SHORTEST_LEG = 0.01


def lcurve(
    lam: Array,
    misfit: Array,
    penalty: Array,
    growths: tuple[float, float],
    noise: float,
    most_misfit: float = np.inf,
) -> tuple[Array, int, bool]:
    """The curvature along falling λ, the index of the best point, and whether it is a corner.

    The axes are the logarithms of the two norms. At a minimiser d(misfit) = −λ d(penalty), so the
    tangent is known at each point, and only one difference is taken where the usual formula takes
    two. Points closer together than `noise` cannot make a corner, nor can those above
    `most_misfit`.

    The corner is the peak of curvature times speed, which is the tangent's turn per decade of λ.
    The peak of the curvature alone is drawn to small λ, where the curve has all but stopped moving.
    """
    curvature = np.zeros(lam.size)
    usable = np.flatnonzero((misfit > 0) & (penalty > 0))
    if usable.size < 3:
        return curvature, lam.size - 1, False
    lam, misfit, penalty = lam[usable], misfit[usable], penalty[usable]
    across, up = np.log(misfit) / growths[0], np.log(penalty) / growths[1]
    angle = np.arctan2(lam * penalty * growths[1], misfit * growths[0])
    arc = np.concatenate([[0.0], np.cumsum(np.hypot(np.diff(across), np.diff(up)))])
    bend = -np.gradient(angle) / np.hypot(np.gradient(arc), noise)
    curvature[usable] = bend

    turning = -np.gradient(angle, -np.log(lam))
    middle = turning[1:-1]
    peaks = 1 + np.flatnonzero((middle >= turning[:-2]) & (middle >= turning[2:]) & (middle > 0))
    fitting = misfit <= max(most_misfit, misfit.min())
    peaks = peaks[fitting[peaks]]
    for peak in peaks[np.argsort(-turning[peaks])]:
        turn = angle[:peak].max() - angle[peak:].min()
        if turn > _LEAST_TURN and arc[-1] - arc[peak] > _SHORTEST_LEG:
            return curvature, int(usable[peak]), True
    return curvature, int(usable[np.argmax(np.where(fitting, bend, -np.inf))]), False
