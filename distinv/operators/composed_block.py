"""Rows of a matrix after a change of the model's basis."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators.block import Block


class ComposedBlock(Block):
    """A S, for a square SciPy operator S. A pass is still one fused pass over A."""

    has_entries = False

    def __init__(self, block: Block, basis: Any) -> None:
        self._block, self._basis = block, basis
        self.shape, self.nnz, self.dtype = block.shape, block.nnz, np.dtype(np.float64)

    def forward(self, x: Array) -> Array:
        return self._block.forward(self._basis @ x)

    def adjoint(self, y: Array) -> Array:
        return self._basis.H @ self._block.adjoint(y)

    def sweep(
        self, x: Array, u: Array | None = None, keep: Any = 0.0, weights: Array | None = None
    ) -> tuple[Array, Any]:
        adjoint, energy = self._block.sweep(self._basis @ x, u, keep, weights)
        return self._basis.H @ adjoint, energy

    def normal_product(self, weights: Array | None) -> Callable[[Array], tuple[Array, Any]]:
        inner = self._block.normal_product(weights)

        def product(x: Array) -> tuple[Array, Any]:
            adjoint, energy = inner(self._basis @ x)
            return self._basis.H @ adjoint, energy

        return product

    def in_half_precision(self, room: float) -> Block | None:
        rounded = self._block.in_half_precision(room)
        return rounded and ComposedBlock(rounded, self._basis)

    def stored_pieces(self) -> Iterator[tuple[sparse.csr_array, Array]]:
        height = max(1, (1 << 21) // self.shape[1])
        for piece in self._block.pieces():
            for start in range(0, piece.shape[0], height):
                rows = (self._basis.H @ piece[start : start + height].toarray().T).T
                yield sparse.csr_array(rows), np.ones(len(rows))
