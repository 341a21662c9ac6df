"""Differences between neighbouring cells, for smoothing and total variation."""

from functools import cached_property

import numpy as np
from scipy import sparse

from distinv.arrays import Array


class Differences:
    """The matrix W with one row, m[second] − m[first], for each pair of neighbours."""

    def __init__(self, first: Array, second: Array, cells: int) -> None:
        pairs = np.arange(first.size)
        entries = np.repeat([-1.0, 1.0], first.size), (np.tile(pairs, 2), np.r_[first, second])
        self.matrix = sparse.csr_array(entries, (first.size, cells))
        self.owners = np.unique(first, return_inverse=True)[1]
        """Pairs with the same first cell share a number: together they are its gradient."""

    @classmethod
    def of_array(cls, shape: tuple[int, ...]) -> "Differences":
        """For a model that is an array in C order, with no wrapping."""
        cells = np.arange(np.prod(shape)).reshape(shape)
        lines = [np.moveaxis(cells, axis, 0) for axis in range(len(shape))]
        first = np.concatenate([line[:-1].ravel() for line in lines])
        return cls(first, np.concatenate([line[1:].ravel() for line in lines]), cells.size)

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        """WᵀW: each cell's summed excess over its neighbours."""
        return sparse.csr_array(self.matrix.T @ self.matrix)
