"""LSQR's updates of model vectors, fused: on small problems they cost as much as the matrix."""

from distinv.arrays import Array
from distinv.operators.jit import kernel


@kernel
def sweep_diagonal(
    diagonal: Array, v: Array, u: Array, keep: float, back: Array, weighted: Array
) -> None:
    """The damping's part of a sweep: u ← v + keep·u, weighted ← diagonal·u, back += weighted."""
    for k in range(v.size):
        u[k] = v[k] + keep * u[k]
        weighted[k] = diagonal[k] * u[k]
        back[k] += weighted[k]


@kernel
def combine(out: Array, factor: float, vector: Array, keep: float) -> None:
    """out ← factor·vector + keep·out."""
    for k in range(out.size):
        out[k] = factor * vector[k] + keep * out[k]
