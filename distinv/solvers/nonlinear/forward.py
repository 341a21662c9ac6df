"""The user's residual and Jacobian, checked. Each rank sees its own rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distinv.arrays import Array, real_array
from distinv.errors import InputError
from distinv.operators.block import Block
from distinv.operators.conversion import as_matrix, block_of
from distinv.parallel.communicator import Communicator

_STEP = np.finfo(float).eps ** (1 / 3)
_NEAR_ZERO = 1e-3
"""Below this share of its starting size, an unknown's difference step shrinks no further."""

Function = Callable[[Array], Any]


class Forward:
    """All methods are collective, and all ranks call the user's functions equally often."""

    def __init__(
        self, residual: Function, jacobian: Function | None, start: Array, comm: Communicator
    ) -> None:
        for name, function in (("residual", residual), ("jacobian", jacobian or residual)):
            if not callable(function):
                raise InputError(
                    f"{name} is a {type(function).__name__}. Give a function of the model."
                )
        self._residual, self._jacobian, self._comm = residual, jacobian, comm
        self.sizes = np.where(start == 0, 1.0, np.abs(start))
        self._rows: int | None = None
        self.is_differenced = jacobian is None

    def residual(self, model: Array) -> Array:
        """It may hold NaN or infinity: a trial model can lie outside the function's domain."""
        with np.errstate(all="ignore"):
            returned = self._residual(model.copy())
        with self._comm.together():
            values = np.atleast_1d(real_array(returned, "residual"))
            self._rows = values.size if self._rows is None else self._rows
            if values.shape != (self._rows,):
                raise InputError(
                    f"residual: it returned shape {values.shape}, where ({self._rows},) is needed. "
                    "Return a vector of the same length for every model."
                )
        return values

    def jacobian(self, model: Array, scale: Array, limits: tuple[Array, Array]) -> Block:
        """With each row multiplied by `scale`."""
        with np.errstate(all="ignore"):
            matrix = (
                self._differences(model, limits)
                if self._jacobian is None
                else self._jacobian(model.copy())
            )
        with self._comm.together():
            try:
                matrix = as_matrix(matrix)
                if tuple(matrix.shape) != (scale.size, model.size):
                    raise InputError(
                        f"matrix: its shape is {matrix.shape}, where {scale.size, model.size} is "
                        "needed. Give a row for each residual and a column for each unknown."
                    )
                return block_of(matrix, slice(0, scale.size), scale)
            except InputError as error:
                raise InputError(f"Jacobian {error}") from None

    def _differences(self, model: Array, limits: tuple[Array, Array]) -> Array:
        """Central ones, which become one-sided at a bound or at the edge of the domain."""
        steps = _STEP * np.maximum(np.abs(model), _NEAR_ZERO * self.sizes)
        ends = np.clip([model - steps, model + steps], *limits)
        matrix = np.zeros((self._rows or 0, model.size))
        for unknown in np.flatnonzero(ends[0] < ends[1]).tolist():
            (low, below), (high, above) = (
                self._moved(model, unknown, end) for end in ends[:, unknown]
            )
            matrix[:, unknown] = (above - below) / (high - low)
        return matrix

    def _moved(self, model: Array, unknown: int, value: float) -> tuple[float, Array]:
        moved = model.copy()
        moved[unknown] = value
        values = self.residual(moved)
        if self._comm.any(not np.isfinite(values).all()):
            return model[unknown], self.residual(model)
        return value, values
