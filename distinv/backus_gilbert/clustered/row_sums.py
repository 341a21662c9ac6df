"""Weighted sums of a distributed matrix's rows."""

from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.parallel.shared import shared_zeros

_AT_ONCE = 64


def summed_rows(matrix: RowBlockMatrix, weights: sparse.csr_array, dtype: Any) -> Array:
    """`weights` times the matrix, as a dense array that each node holds once. Collective."""
    comm, shape = matrix.comm, (weights.shape[0], matrix.shape[1])
    own, first = weights[:, matrix.rows], 0
    if matrix.has_rows:
        products = sparse.csr_array(shape)
        for piece, scale in matrix.block.stored_pieces():
            part = sparse.csr_array(own[:, first : first + len(scale)] * scale) @ piece
            products, first = products + part if first else part, first + len(scale)
    out = shared_zeros(comm.node, shape[0] * shape[1], dtype).reshape(shape)
    for start in range(0, len(out), _AT_ONCE):
        span = slice(start, start + _AT_ONCE)
        if matrix.has_rows:
            sums = comm.sum_in_place(np.ascontiguousarray(products[span].toarray()))
        else:
            sums = matrix.adjoint(own[span].T.toarray()).T
        if comm.node.is_root:
            out[span] = sums
    comm.node.barrier()
    return out
