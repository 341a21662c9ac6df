"""The whole matrix on every rank, held once on each node."""

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.operators.block import Block
from distinv.operators.dense_block import DenseBlock
from distinv.operators.operator_block import OperatorBlock
from distinv.operators.row_block_matrix import RowBlockMatrix
from distinv.operators.slab import Slab, pack
from distinv.operators.sparse_block import SparseBlock
from distinv.parallel.communicator import Communicator
from distinv.parallel.shared import gather_shared, join_shared


def whole_block(matrix: RowBlockMatrix, *, explicit: bool = False) -> Block:
    """All rows, gathered on first use. With `explicit`, an operator's entries. Collective."""
    if matrix.gathered is None or (explicit and not matrix.gathered.has_entries):
        matrix.gathered = _gathered(matrix, explicit)
    return matrix.gathered


def for_thread(block: Block) -> Block:
    """The same entries, with work space of their own."""
    if isinstance(block, SparseBlock):
        return SparseBlock(block.slabs, block.shape[1], block.nnz, block.dtype)
    return block


def can_drop_columns(matrix: RowBlockMatrix) -> bool:
    """Whether `on_columns` applies to its whole block. Collective."""
    return not matrix.comm.any(not isinstance(matrix.block, SparseBlock))


def transposed(block: Block, scale: Array, node: Communicator) -> tuple[Block, Array]:
    """The transpose of a whole block's stored rows, times `scale`, and the block's own scale.

    Collective over the node, which holds it once.
    """
    if isinstance(block, DenseBlock):
        return DenseBlock(block._rows.T, scale), block._scale
    arrays: list[Array] = []
    if node.is_root:
        pieces, scales = zip(*block.stored_pieces(), strict=True)
        columns = sparse.vstack(pieces, format="csr").T.tocsr()
        arrays = [*pack(columns, scale), np.concatenate(scales)]
    *slab, row_scale = gather_shared(node, arrays)[0]
    return SparseBlock([Slab(*slab)], block.shape[0], block.nnz, block.dtype), row_scale


def on_columns(block: Block, kept: Array, node: Communicator) -> Block:
    """A whole block without the empty columns outside `kept`. Collective over the node."""
    if len(kept) == block.shape[1]:
        return block
    assert isinstance(block, SparseBlock)
    numbers = np.searchsorted(kept, np.arange(block.shape[1])).clip(max=len(kept) - 1)
    slabs = block.slabs if node.is_root else []
    own = [numbers.astype(slab.columns.dtype)[slab.columns] for slab in slabs]
    renumbered = zip(block.slabs, gather_shared(node, own)[0], strict=True)
    slabs = [slab._replace(columns=columns) for slab, columns in renumbered]
    return SparseBlock(slabs, len(kept), block.nnz, block.dtype)


def gathering_bytes(matrix: RowBlockMatrix) -> int:
    """The memory that `whole_block` takes on each node, at its peak. Collective."""
    block = matrix.block
    if matrix.comm.size == 1 or matrix.gathered is not None:
        return 0
    if isinstance(block, SparseBlock):
        own = sum(array.nbytes for slab in block.slabs for array in slab)
    else:
        own = block.nnz * block.dtype.itemsize if isinstance(block, DenseBlock) else 0
    return int(matrix.comm.sum(own))


def _gathered(matrix: RowBlockMatrix, explicit: bool) -> Block:
    comm, block = matrix.comm, matrix.block
    rows, columns = matrix.shape
    if comm.size == 1 and not (explicit and not block.has_entries):
        return block
    has_all_rows = isinstance(block, OperatorBlock) and block.operator.shape[0] == rows
    if not comm.any(explicit or not has_all_rows):
        assert isinstance(block, OperatorBlock)
        return OperatorBlock(block.operator, slice(0, rows), comm.join_rows(block._scale))
    dtype = np.result_type(*comm.allgather(block.dtype))
    if not comm.any(block.shape[0] and not isinstance(block, DenseBlock)):
        dense = block if isinstance(block, DenseBlock) else _no_rows(columns)
        whole = join_shared(comm, dense._rows.astype(dtype, copy=False))
        if dense.dtype == dtype:
            dense._rows = whole[matrix.rows]
        return DenseBlock(whole, comm.join_rows(dense._scale))
    if isinstance(block, SparseBlock):
        own = block.slabs
    else:
        own = [pack(piece, scale) for piece, scale in block.stored_pieces()]
    fields = len(Slab._fields)
    slabs = [
        [Slab(*arrays[start : start + fields]) for start in range(0, len(arrays), fields)]
        for arrays in gather_shared(comm, [array for slab in own for array in slab])
    ]
    own[:] = slabs[comm.rank]  # frees this rank's private copy of the same numbers
    return SparseBlock((slab for part in slabs for slab in part), columns, matrix.nnz, dtype)


def _no_rows(columns: int) -> DenseBlock:
    return DenseBlock(np.empty((0, columns)), np.empty(0))
