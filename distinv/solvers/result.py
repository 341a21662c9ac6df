"""What every solver returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

from distinv.arrays import Array
from distinv.solvers.stop_reason import StopReason


class Iterate(NamedTuple):
    """What a callback is given after each iteration."""

    iteration: int
    model: Array
    objective: float
    gap: float | None
    passes: int


class History(NamedTuple):
    """One entry for the start and one for each iteration. A gap that is not known is NaN."""

    objective: Array
    gap: Array
    passes: Array


class LambdaPath(NamedTuple):
    """The solutions that λ was chosen from, by falling λ."""

    lam: Array
    misfit: Array
    """Σρ(r), plus the smoothing term if there is one."""
    penalty: Array
    """Σψ, without λ."""
    residual_norm: Array
    curvature: Array
    """Of the L-curve; positive where it bends like an L."""
    gcv: Array | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """A fitted model. All ranks hold the whole of it."""

    model: Array = field(repr=False)
    objective: float
    """F at the model, unsmoothed."""
    gap: float | None
    """(F − lower bound)/F, never less than the true relative error; None without a bound."""
    reason: StopReason
    method: str
    lam: float
    iterations: int
    passes: int
    """Readings of the matrix."""
    seconds: float
    residual: Array = field(repr=False)
    """(G·model − d)/σ, in the input's row order."""
    weights: Array = field(repr=False)
    """Each datum's final weight, from 1 for a well-fitted one down towards 0 for an outlier."""
    history: History = field(repr=False)
    path: LambdaPath | None = field(default=None, repr=False)
    threshold: float | None = None
    penalty_threshold: float | None = None

    @property
    def converged(self) -> bool:
        return self.reason.converged
