"""Rows of several blocks in one, each kept in its own form."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators.block import Block, precision_of
from distinv.operators.composite import Composite, Disjoint
from distinv.operators.lanes import aligned_zeros
from distinv.operators.row_selection import selected_rows
from distinv.operators.sparse_block import SparseBlock
from distinv.parallel.communicator import Communicator


class StackedBlock(Disjoint):
    """Each row is the next row of one part. The parts' rows may be interleaved."""

    kind = "stack"

    @classmethod
    def of(cls, parts: Sequence[Block]) -> "StackedBlock":
        """One under the other."""
        counts = [part.shape[0] for part in parts]
        return cls(parts, np.eye(len(parts), dtype=bool).repeat(counts, axis=0), {})

    def forward(self, x: Array) -> Array:
        image = aligned_zeros(self.shape[0], *x.shape[1:], dtype=precision_of(x))
        for part, rows in self.each_part():
            image[rows] = part.forward(x)
        return image

    def adjoint(self, y: Array) -> Array:
        return reduce(np.add, (part.adjoint(y[rows]) for part, rows in self.each_part()))

    def sweep(
        self, x: Array, u: Array | None = None, keep: Any = 0.0, weights: Array | None = None
    ) -> tuple[Array, Any]:
        found = []
        for part, rows in self.each_part():
            own = None if u is None else u[rows]
            found.append(part.sweep(x, own, keep, None if weights is None else weights[rows]))
            if u is not None and not isinstance(rows, slice):
                u[rows] = own
        return _totals(found)

    def energy(self, x: Array) -> Any:
        return sum(part.energy(x) for part in self.parts)

    def normal_product(self, weights: Array | None) -> Callable[[Array], tuple[Array, Any]]:
        products = [part.normal_product(own) for part, own in self.weighted_parts(weights)]
        return lambda x: _totals([product(x) for product in products])

    def add_gram_rows(self, out: Array, first: int = 0, weights: Array | None = None) -> None:
        for part, own in self.weighted_parts(weights):
            part.add_gram_rows(out, first, own)

    def selected(self, numbers: Array, scale: Array, comm: Communicator) -> Block:
        if any(isinstance(part, Composite) for part in self.parts):
            return super().selected(numbers, scale, comm)
        return SparseBlock.of_rows(selected_rows(self, numbers, comm), scale)

    def stored_pieces(self) -> Iterator[tuple[sparse.csr_array, Array]]:
        streams = [filter(lambda one: one[1].size, part.stored_pieces()) for part in self.parts]
        places = [np.flatnonzero(used) for used in self.uses.T]  # of the rows still to come
        held = {k: piece for k, stream in enumerate(streams) if (piece := next(stream, None))}
        while held:
            # Up to the first row that is in none of the pieces at hand.
            beyond = [places[k][len(scale) :][:1] for k, (_, scale) in held.items()]
            stop = np.concatenate([[self.shape[0]], *beyond]).min()
            taken = []
            for k, (piece, scale) in list(held.items()):
                count = int(np.searchsorted(places[k], stop))
                taken.append((places[k][:count], piece[:count], scale[:count]))
                places[k], held[k] = places[k][count:], (piece[count:], scale[count:])
                if count == len(scale):
                    del held[k]
                    held |= {k: following} if (following := next(streams[k], None)) else {}
            rows, pieces, scales = zip(*taken, strict=True)
            order = np.argsort(np.concatenate(rows))
            stacked = sparse.vstack(pieces, format="csr", dtype=self.dtype)
            yield stacked[order], np.concatenate(scales)[order]


def _totals(found: list[tuple[Array, Any]]) -> tuple[Array, Any]:
    adjoints, energies = zip(*found, strict=True)
    return sum(adjoints[1:], adjoints[0]), sum(energies)
