"""The one entry point of the factorizations."""

import time
from typing import Any

import numpy as np

from distinv.errors import InputError
from distinv.factor.result import Factorization
from distinv.factor.skeleton import SKELETONS, skeleton
from distinv.factor.sketch import Sketch, SketchSettings
from distinv.factor.svd import randomized_svd
from distinv.operators.conversion import as_matrix
from distinv.parallel.communicator import communicator
from distinv.parallel.threads import one_blas_thread
from distinv.problem import Problem
from distinv.watch import Watch

KINDS = ("svd", "qb", *SKELETONS)


def factorize(
    matrix: Any,
    kind: str = "svd",
    *,
    rank: int | None = None,
    tol: float | None = None,
    oversample: int = 10,
    power: int | None = None,
    seed: int = 0,
    comm: Any = None,
    watch: Watch | None = None,
) -> Factorization:
    """A low-rank factorization, to a `rank` or to the relative Frobenius error `tol`. Collective.

    `matrix` is anything that `Problem` takes, or a Problem, whose rows count as divided by their
    errors. `kind` is "svd", "qb", "id", "two-sided-id" or "cur". `oversample` more vectors than the
    rank go through `power` power iterations: by default, until the leading fifth of the singular
    values has settled to 1 %. The factors depend on `seed`, and not on the number of ranks.
    """
    started, watch = time.perf_counter(), watch or Watch()
    if kind not in KINDS:
        raise InputError(f"kind is {kind!r}. Give {', '.join(KINDS)}.")
    operator = _problem_of(matrix, comm).matrix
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
    )


def _problem_of(matrix: Any, comm: Any) -> Problem:
    if isinstance(matrix, Problem):
        if comm is not None:
            raise InputError("a Problem has its own communicator. Give comm to the Problem alone.")
        return matrix
    comm = communicator(comm)
    with comm.together():
        matrix = as_matrix(matrix)
    return Problem(matrix, np.zeros(matrix.shape[0]), comm=comm)
