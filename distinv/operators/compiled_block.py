"""Blocks with a compiled pass for one right-hand side, and another for WIDTH of them."""

from abc import abstractmethod
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.operators.block import Block, precision_of
from distinv.operators.kernels.sweep import DOT, FEWEST_FOR_WIDE, SCATTER, WIDTH
from distinv.operators.lanes import LINE_BYTES, aligned_zeros

_NONE = np.empty(0)


def writable(array: Array) -> Array:
    """The one array type that the kernels are compiled for."""
    return np.require(array, np.float64, ["C", "W"])


def widened(array: Array | None, dtype: Any) -> Array:
    """`array` as exactly WIDTH aligned columns; itself, if it is so already. None has no rows."""
    if array is None:
        return np.empty((0, WIDTH), dtype)
    ready = array.flags.c_contiguous and array.flags.writeable and array.dtype == dtype
    if ready and array.shape[1] == WIDTH and array.ctypes.data % LINE_BYTES == 0:
        return array
    wide = aligned_zeros(len(array), WIDTH, dtype=dtype)
    wide[:, : array.shape[1]] = array
    return wide


class CompiledBlock(Block):
    """A subclass makes the passes of kernels/sweep.py, on arrays that have been checked."""

    _has_wide_pass = True

    @abstractmethod
    def _run_one(
        self, mode: int, x: Array, u: Array | None, keep: float, weights: Array
    ) -> tuple[Array, float]:
        """Returns out and the energy."""

    @abstractmethod
    def _run_wide(
        self, mode: int, x: Array, u: Array, keep: Array, weights: Array, out: Array, energy: Array
    ) -> None:
        """Adds to `out` and `energy`."""

    def forward(self, x: Array) -> Array:
        image = aligned_zeros(self.shape[0], *x.shape[1:], dtype=precision_of(x))
        self._run(DOT, x, image, 0.0, None)
        return image

    def adjoint(self, y: Array) -> Array:
        return self._run(SCATTER, None, y, 1.0, None)[0]

    def sweep(
        self, x: Array, u: Array | None = None, keep: Any = 0.0, weights: Array | None = None
    ) -> tuple[Array, Any]:
        return self._run(DOT | SCATTER, x, u, keep, weights)

    def energy(self, x: Array) -> Any:
        return self._run(DOT, x, None, 0.0, None)[1]

    def _run(
        self, mode: int, x: Array | None, u: Array | None, keep: Any, weights: Array | None
    ) -> tuple[Array, Any]:
        # The kernels check no bounds.
        for array, length in ((x, self.shape[1]), (u, self.shape[0]), (weights, self.shape[0])):
            if array is not None and len(array) != length:
                raise ValueError(f"a vector of length {len(array)} where {length} is needed")
        sides = {array.shape[1:] for array in (x, u) if array is not None} or {()}
        if len(sides) > 1:
            raise ValueError("x and u differ in their number of right-hand sides")
        weights = _NONE if weights is None else writable(weights)
        if sides == {()}:
            return self._for_one(mode, x, u, keep, weights)
        (count,) = sides.pop()
        keep = np.broadcast_to(keep, count)
        if count == WIDTH and self._has_wide_pass:
            return self._for_many(mode, x, u, keep, weights)
        out, energy = np.empty((self.shape[1] if mode & SCATTER else 0, count)), np.empty(count)
        done = 0
        while done < count:
            wide = count - done >= FEWEST_FOR_WIDE and self._has_wide_pass
            part: Any = slice(done, min(done + WIDTH, count)) if wide else done
            run = self._for_many if wide else self._for_one
            own_x, own_u = (None if array is None else array[:, part] for array in (x, u))
            out[:, part], energy[part] = run(mode, own_x, own_u, keep[part], weights)
            done += WIDTH if wide else 1
        return out, energy

    def _for_one(
        self, mode: int, x: Array | None, u: Array | None, keep: Any, weights: Array
    ) -> tuple[Array, Any]:
        image = None if u is None else writable(u)
        found = self._run_one(
            mode, _NONE if x is None else writable(x), image, float(keep), weights
        )
        if mode & DOT and u is not None and image is not u:
            u[:] = image
        return found

    def _for_many(
        self, mode: int, x: Array | None, u: Array | None, keep: Any, weights: Array
    ) -> tuple[Array, Any]:
        count, dtype = len(keep), precision_of(u if x is None else x)
        image, (wide_keep, energy) = widened(u, dtype), np.zeros((2, WIDTH))
        wide_keep[:count] = keep
        out = aligned_zeros(self.shape[1] if mode & SCATTER else 0, WIDTH, dtype=dtype)
        self._run_wide(mode, widened(x, dtype), image, wide_keep, weights, out, energy)
        if mode & DOT and u is not None and image is not u:
            u[:] = image[:, :count]
        return out[:, :count], energy[:count]
