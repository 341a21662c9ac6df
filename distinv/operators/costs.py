"""What work on a matrix takes, by the way it is stored."""

from typing import NamedTuple

from distinv.operators.dense_block import DenseBlock
from distinv.operators.row_block_matrix import RowBlockMatrix

# Seconds on one core of a recent server. They are fixed so that choices are repeatable.
PER_FLOP = 1 / 45e9
_PER_NONZERO = 3e-10
_PER_GRAM_TERM = 3e-9


class MatrixCosts(NamedTuple):
    pass_seconds: float
    """For each of many right-hand sides."""
    gram_seconds: float
    """For the Gram matrix of the smaller side."""
    transposing_bytes: float


def costs_of(matrix: RowBlockMatrix) -> MatrixCosts:
    """Collective."""
    nnz = matrix.nnz
    if matrix.comm.any(isinstance(matrix.block, DenseBlock)):
        return MatrixCosts(8 * nnz * PER_FLOP, nnz * min(matrix.shape) * PER_FLOP, 0)
    return MatrixCosts(
        nnz * _PER_NONZERO, nnz**2 / max(matrix.shape) / 2 * _PER_GRAM_TERM, 50 * nnz
    )
