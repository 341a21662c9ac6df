"""Some rows of a distributed matrix, dealt out anew."""

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.parallel.partition import even_share


def selected_rows(matrix: RowBlockMatrix, numbers: Array) -> sparse.csr_array:
    """This rank's even share of the stored rows of these numbers, in their order. Collective."""
    comm, first = matrix.comm, matrix.rows.start
    shares = [numbers[even_share(len(numbers), rank, comm.size)] for rank in range(comm.size)]
    nothing = (
        np.empty(0, np.int64),
        sparse.csr_array((0, matrix.shape[1]), dtype=matrix.block.dtype),
    )
    outgoing = [[nothing] for _ in shares]
    for piece, _ in matrix.block.stored_pieces():
        for share, parts in zip(shares, outgoing, strict=True):
            places = np.flatnonzero((share >= first) & (share < first + piece.shape[0]))
            parts.append((places, piece[share[places] - first]))
        first += piece.shape[0]
    incoming = outgoing[comm.rank]
    for rank in range(comm.size):
        if rank != comm.rank:
            comm.send(outgoing[rank], rank)
            outgoing[rank] = []
            continue
        for other in range(comm.size):
            incoming += comm.receive(other) if other != rank else []
    order = np.argsort(np.concatenate([places for places, _ in incoming]))
    rows = sparse.vstack([piece for _, piece in incoming], format="csr")
    return rows if (np.diff(order) > 0).all() else rows[order]
