"""The two default stand-ins for |t|, compiled: line searches spend most of their time on them."""

import math

import numpy as np
from numba import uint64

from distinv.arrays import Array
from distinv.operators.jit import kernel

# erf and exp(−x²) at nodes so close that a short Taylor series is right to rounding between them.
_NODES_PER_UNIT = 512
_FARTHEST = 6.5  # beyond this they are 1 and 0 to rounding
_NODES = np.arange(int(_FARTHEST * _NODES_PER_UNIT) + 1) / _NODES_PER_UNIT
_ERF, _BELL = np.vectorize(math.erf)(_NODES), np.exp(-(_NODES**2)) * (_NODES < _FARTHEST)
_ERF_SLOPE, _PEAK = 2 / np.sqrt(np.pi), np.sqrt(2 / np.pi)


@kernel
def _distance(t: float, scale: float) -> float:
    x = abs(t) * scale
    return x if x < _FARTHEST else _FARTHEST  # NaN too, which must not become an index


@kernel
def fill_gaussian(t: Array, width: float, value: Array, slope: Array, curvature: Array) -> None:
    """|t| convolved with a Gaussian: its slope is erf(t/√2σ)."""
    scale, height = 1 / (np.sqrt(2.0) * width), _PEAK / width
    # Looking up has a loop of its own, so that the others can be vectorised.
    for k in range(t.size):
        value[k] = _distance(t[k], scale) * _NODES_PER_UNIT + 0.5
    for k in range(t.size):
        node = uint64(np.int64(value[k]))
        slope[k], curvature[k] = _ERF[node], _BELL[node]
    for k in range(t.size):
        x, x0 = _distance(t[k], scale), np.floor(value[k]) * (1 / _NODES_PER_UNIT)
        d, square = x - x0, x0 * x0
        # exp(−(x0 + d)²) = exp(−x0²)·(1 + c1 d + c2 d² + ...), and erf is its integral.
        c1, c2 = -2 * x0, 2 * square - 1
        c3, c4 = x0 * (2 - 4 / 3 * square), 0.5 + square * (2 / 3 * square - 2)
        c5 = -0.4 * (x0 * c4 + c3)
        at_node = curvature[k]
        bell = at_node * (1 + d * (c1 + d * (c2 + d * (c3 + d * (c4 + d * c5)))))
        area = d * (1 + d * (c1 * 0.5 + d * (c2 * (1 / 3) + d * (c3 * 0.25 + d * c4 * 0.2))))
        step = np.copysign(slope[k] + _ERF_SLOPE * at_node * area, t[k])
        value[k], slope[k], curvature[k] = t[k] * step + _PEAK * width * bell, step, height * bell


@kernel
def fill_hyperbola(t: Array, width: float, value: Array, slope: Array, curvature: Array) -> None:
    """√(t² + σ²)."""
    for k in range(t.size):
        root = np.sqrt(t[k] * t[k] + width * width)
        inverse = 1 / root
        value[k], slope[k], curvature[k] = root, t[k] * inverse, (width * inverse) ** 2 * inverse
