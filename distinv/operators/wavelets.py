"""Wavelet bases for models that are arrays of any size."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pywt
from scipy.sparse.linalg import LinearOperator

from distinv.arrays import Array
from distinv.errors import InputError

_ALIASES = {"cdf97": "bior4.4", "cdf53": "bior2.2"}
_MODE = "periodization"


class WaveletSynthesis(LinearOperator):
    """The square map from wavelet coefficients to a model of `shape`, which wraps at its edges.

    `basis` is "cdf97" or a PyWavelets name, with ":LEVELS" if not as many as the filter allows. An
    odd sample at the end of an axis passes to the next level as it is, so any size is invertible.
    For a biorthogonal wavelet the transpose is not the inverse: `analyse` is.
    """

    def __init__(self, shape: tuple[int, ...], basis: str) -> None:
        name, _, depth = str(basis).lower().partition(":")
        name = _ALIASES.get(name, name)
        if name not in pywt.wavelist(kind="discrete") or not (depth.isdigit() or not depth):
            raise InputError(
                f"basis is {basis!r}. Give cdf97 or a discrete wavelet of PyWavelets (haar, db4, "
                "sym8, coif2, bior2.2...), and :LEVELS if you wish."
            )
        self._wavelet = pywt.Wavelet(name)
        self._transposed = pywt.Wavelet("transposed", self._wavelet.inverse_filter_bank)
        self._array_shape = shape
        levels = [
            int(depth or max(pywt.dwt_max_level(length, self._wavelet), 1)) for length in shape
        ]
        self._splits = list(self._plan(list(shape), levels))
        super().__init__(np.float64, (int(np.prod(shape)),) * 2)

    @staticmethod
    def _plan(lengths: list[int], levels: list[int]) -> Iterator[tuple[tuple[slice, ...], int]]:
        """For each split, the corner of the array that it acts on, and the axis."""
        for level in range(min(max(levels), 64)):
            corner = tuple(slice(length) for length in lengths)
            for axis, length in enumerate(lengths):
                if level < levels[axis] and length > 1:
                    yield corner, axis
                    lengths[axis] = (length + 1) // 2

    def _array(self, vectors: Any) -> Array:
        return np.array(vectors, np.float64).reshape(*self._array_shape, -1)

    def _split(self, vectors: Array, wavelet: Any) -> Array:
        array = self._array(vectors)
        for corner, axis in self._splits:
            part = np.moveaxis(array[corner], axis, 0)
            even = len(part) // 2 * 2
            smooth, detail = pywt.dwt(part[:even], wavelet, _MODE, axis=0)
            part[:] = np.concatenate([smooth, part[even:], detail])
        return array.reshape(vectors.shape)

    def analyse(self, model: Array) -> Array:
        """The coefficients of a model."""
        return self._split(model, self._wavelet)

    def _rmatmat(self, vectors: Array) -> Array:
        return self._split(vectors, self._transposed)

    def _matmat(self, vectors: Array) -> Array:
        array = self._array(vectors)
        for corner, axis in reversed(self._splits):
            part = np.moveaxis(array[corner], axis, 0)
            half = len(part) // 2
            joined = pywt.idwt(part[:half], part[-half:], self._wavelet, _MODE, axis=0)
            part[:] = np.concatenate([joined, part[half:-half]])
        return array.reshape(vectors.shape)

    _matvec, _rmatvec = _matmat, _rmatmat
