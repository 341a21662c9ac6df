"""The one entry point of the factorizations."""

import time

import numpy as np

from distinv.errors import InputError
from distinv.factor.result import Factorization
from distinv.factor.skeleton import SKELETONS, skeleton
from distinv.factor.sketch import Sketch, SketchSettings
from distinv.factor.svd import randomized_svd
from distinv.operators.conversion import MatrixLike, as_matrix
from distinv.parallel.communicator import CommLike, communicator
from distinv.parallel.threads import one_blas_thread
from distinv.problem import Problem
from distinv.watch import Watch

KINDS = ("svd", "qb", *SKELETONS)


def factorize(
    matrix: Problem | MatrixLike,
    kind: str = "svd",
    *,
    rank: int | None = None,
    tol: float | None = None,
    oversample: int = 10,
    power: int | None = None,
    seed: int = 0,
    comm: CommLike = None,
    watch: Watch | None = None,
) -> Factorization:
    """A low-rank factorization A ≈ left @ middle @ right, by random sampling. Collective.

    Parameters
    ----------
    matrix : Problem, sparse array, array or linear operator
        A. The rows of a Problem count as divided by their errors.
    kind : {"svd", "qb", "id", "two-sided-id", "cur"}, optional
        Which factors to find. `Factorization` lists them.
    rank : int, optional
        The rank to find. Give this or `tol`.
    tol : float, optional
        In place of `rank`: the error to reach, relative to A in the Frobenius norm.
    oversample : int, optional
        How many more random vectors than the rank are sampled.
    power : int, optional
        The number of power iterations. By default they go on until the leading fifth of the
        singular values has settled to 1 %.
    seed : int, optional
        The seed of the random vectors. The factors depend on it, and not on the number of ranks.
    comm : mpi4py communicator, optional
        The ranks that share a matrix; by default, all of them. A Problem has its own.
    watch : Watch, optional
        Receives progress and warnings.

    Returns
    -------
    Factorization

    Examples
    --------
    >>> import distinv
    >>> found = distinv.factorize([[3, 0, 0], [0, 2, 0], [0, 0, 0.01]], rank=2)
    >>> found.singular_values.round(6).tolist(), round(found.error, 4)
    ([3.0, 2.0], 0.0028)
    """
    started, watch = time.perf_counter(), watch or Watch()
    if kind not in KINDS:
        raise InputError(f"kind is {kind!r}. Give {', '.join(KINDS)}.")
    problem = _problem_of(matrix, comm)
    operator = problem.matrix
    request = SketchSettings.checked(operator.shape, rank, tol, oversample, power, seed)
    passes_before = operator.passes
    values = columns = rows = middle = None
    with one_blas_thread():
        sketch = Sketch(operator, request, watch)
        if kind in SKELETONS:
            left, middle, right, columns, rows, remainder = skeleton(sketch, SKELETONS[kind])
        else:
            left, values, right, remainder = randomized_svd(sketch)
            if kind == "svd":
                middle = np.diag(values)
            else:
                right = values[:, None] * right
        error, converged = (
            float(np.sqrt(remainder.energy / sketch.total)),
            sketch.is_enough(remainder),
        )
    found = left.shape[1]
    if operator.comm.is_root and not converged:
        watch.warn(f"not converged: rounding keeps the error at {error:.1e}. Loosen the tolerance.")
    if operator.comm.is_root and found < (request.rank or 0):
        watch.warn(f"the matrix has only {found} independent columns, so that is the rank.")
    return Factorization(
        kind=kind,
        rank=found,
        error=error,
        error_is_estimate=remainder.doubt is not None,
        converged=bool(converged),
        passes=operator.passes - passes_before,
        seconds=time.perf_counter() - started,
        left=left,
        middle=np.eye(found) if middle is None else middle,
        right=right,
        local_rows=operator.rows,
        singular_values=values,
        columns=columns,
        rows=rows,
        _comm=operator.comm,
        _metadata=problem.metadata,
        _has_errors=problem.local_sigma is not None,
    )


def _problem_of(matrix: Problem | MatrixLike, comm: CommLike) -> Problem:
    if isinstance(matrix, Problem):
        if comm is not None:
            raise InputError("a Problem has its own communicator. Give comm to the Problem alone.")
        return matrix
    ranks = communicator(comm)
    with ranks.together():
        rows = as_matrix(matrix)
    return Problem(rows, np.zeros(rows.shape[0]), comm=ranks)
