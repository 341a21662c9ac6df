"""What every solver returns."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.metadata import Metadata
from distinv.presentable import Presentable, range_line
from distinv.solvers.anomalies import velocity_of
from distinv.solvers.stop_reason import StopReason


class Iterate(NamedTuple):
    """What a callback is given after each iteration."""

    iteration: int
    model: Array
    """The first field."""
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
    held_out: Array | None = None
    """The mean of ρ over the data that were held out."""


@dataclass(frozen=True, eq=False)
class Result(Presentable):
    """A fitted model, as `solve` and `solve_nonlinear` return it. All ranks hold the whole of it.

    Attributes
    ----------
    model : array
        The first field, with one value for each cell, in that field's unit.
    models : dict of str to array
        Every field under its name, the first included.
    columns : array
        The same in one vector, with a value for each column of the matrix.
    velocity : array or None
        The velocity in each cell, in the unit of the problem's reference velocity, if it has one.
    coverage : array or None
        The number of paths through each cell, if the problem has a grid and a matrix.
    prior_std : dict of str to float
        The prior deviation of each further family of fields, as given or as estimated.
    prior_std_passes : int
        How many of the `passes` went into those estimates. Give `prior_std` to save them.
    objective : float
        F at the model, with no corner of a norm rounded.
    gap : float or None
        A proven limit on the relative error of `objective`, or None where there can be no proof.
    converged : bool
        Whether the model is what was asked for.
    reason : StopReason
        Why the run ended. Its `message` says what to try next.
    method : str
        The method that finished the run.
    lam : float
        λ, as given or as chosen.
    iterations, passes, seconds
        The work, over all the solves that it took. A pass is one reading of the matrix.
    residual : array
        (predicted − observed)/σ, in the input's row order.
    weights : array
        Each datum's final weight, from 1 for a well-fitted one down towards 0 for an outlier.
    history : History
        `objective`, `gap` and `passes` through the last solve.
    path : LambdaPath or None
        Where a rule chose λ: `lam`, `misfit`, `penalty`, `residual_norm`, `curvature`, and the
        score `gcv` or `held_out`.
    threshold, penalty_threshold : float or None
        Where a Huber or hybrid norm turned linear in the end.
    metadata : Metadata
        The problem's `fields`, `groups` and `attrs`.
    settings : dict
        The norms and the smoothing in words, as the result's file records them.
    residual_units : str or None
        "1" if the problem has errors, and else the data's unit.

    Examples
    --------
    >>> import distinv
    >>> fit = distinv.solve(distinv.Problem([[1, 0], [0, 1]], [2, 4]), lam=1.0)
    >>> fit.model.round(6).tolist(), fit.residual.round(6).tolist(), fit.converged
    ([1.0, 2.0], [-1.0, -2.0], True)
    """

    model: Array = field(repr=False)
    objective: float
    gap: float | None
    reason: StopReason
    method: str
    lam: float
    iterations: int
    passes: int
    seconds: float
    residual: Array = field(repr=False)
    weights: Array = field(repr=False)
    history: History = field(repr=False)
    path: LambdaPath | None = field(default=None, repr=False)
    threshold: float | None = None
    penalty_threshold: float | None = None
    _: KW_ONLY
    models: dict[str, Array] = field(default_factory=dict, repr=False)
    coverage: Array | None = field(default=None, repr=False)
    prior_std: dict[str, float] = field(default_factory=dict, repr=False)
    prior_std_passes: int = field(default=0, repr=False)
    metadata: Metadata = field(default=None, repr=False)  # type: ignore[assignment]
    settings: dict[str, str | float] = field(default_factory=dict, repr=False)
    residual_units: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.metadata is None:
            shape = len(self.residual), len(self.model)
            object.__setattr__(self, "metadata", Metadata.checked(shape))
        first = {self.metadata.fields[0].name: self.model}
        object.__setattr__(self, "models", {**first, **self.models, **first})

    @property
    def columns(self) -> Array:
        """All fields in one vector, with a value for each column of the matrix."""
        return np.concatenate(list(self.models.values()))

    @property
    def velocity(self) -> Array | None:
        """The model as velocities, if the problem has a reference velocity."""
        return velocity_of(self.metadata.fields[0], self.model)

    @property
    def converged(self) -> bool:
        """Whether the model is what was asked for. If not, `reason.message` says why."""
        return self.reason.converged

    def _summary(self) -> Iterator[str]:
        yield f"{'converged' if self.converged else 'not converged'}: {self.reason.message}"
        for one in self.metadata.fields:
            line = range_line(one.name, self.models[one.name], one.units)
            deviation = self.prior_std.get(one.family)
            yield line if deviation is None else f"{line}; prior deviation {deviation:g}"
        yield range_line("residual", self.residual)
