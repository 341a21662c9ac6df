"""QR of a tall, thin matrix whose rows are split over the ranks."""

import numpy as np
from scipy import linalg

from distinv.arrays import Array
from distinv.parallel.communicator import Communicator

# Cholesky QR loses orthogonality as the square of the condition number, and a second round
# restores it. These are the conditions up to which one round and two rounds reach rounding.
_ONE_ROUND, _TWO_ROUNDS = 5.0, 1e6


def tall_qr(comm: Communicator, rows: Array) -> tuple[Array, Array]:
    """This rank's rows of Q, and R with no negative diagonal. `rows` is overwritten. Collective.

    The ranks must hold at least as many rows in all as there are columns. Q is orthonormal whatever
    the rank of the matrix.
    """
    gram = comm.sum_in_place(rows.T @ rows)
    cholesky = comm.on_root(lambda: _cholesky(gram))
    if cholesky is None:
        return _householder(comm, rows)
    triangle, condition = cholesky
    if len(rows):
        rows = linalg.blas.dtrsm(1.0, triangle, rows.T, trans_a=True, overwrite_b=True).T
    if condition <= _ONE_ROUND:
        return rows, triangle
    rows, correction = tall_qr(comm, rows)
    return rows, correction @ triangle


def _cholesky(gram: Array) -> tuple[Array, float] | None:
    """R, and the condition number with the columns scaled to one; None if that is too large."""
    lengths = np.sqrt(gram.diagonal())
    if not ((lengths > 1e-140) & (lengths < 1e140)).all():
        return None
    scaled = gram / lengths / lengths[:, None]
    least, most = linalg.eigvalsh(scaled)[[0, -1]]
    if least * _TWO_ROUNDS**2 < most:
        return None
    return linalg.cholesky(scaled) * lengths, float(np.sqrt(most / least))


def _householder(comm: Communicator, rows: Array) -> tuple[Array, Array]:
    """Each rank factors its own rows, and the triangles are merged up a binary tree."""
    basis, triangle = np.linalg.qr(rows)
    parent, children = tree_neighbours(comm)
    merges = []
    for child in children:
        own = len(triangle)
        mixing, triangle = np.linalg.qr(np.vstack([triangle, comm.receive(child)]))
        merges.append((child, mixing[:own], mixing[own:]))
    if parent is None:
        rotation = np.diag(np.where(triangle.diagonal() < 0, -1.0, 1.0))
        triangle = rotation @ triangle
    else:
        comm.send(triangle, parent)
        rotation = comm.receive(parent)
    for child, ours, theirs in reversed(merges):
        comm.send(theirs @ rotation, child)
        rotation = ours @ rotation
    return basis @ rotation, comm.broadcast(triangle)


def tree_neighbours(comm: Communicator) -> tuple[int | None, list[int]]:
    """This rank's parent, and its children from the nearest on, in a binomial tree on rank 0."""
    reach = comm.rank & -comm.rank or comm.size
    children = [comm.rank + (1 << level) for level in range((reach - 1).bit_length())]
    return comm.rank - reach if comm.rank else None, [c for c in children if c < comm.size]
