"""How many threads BLAS may use."""

import os
from contextlib import AbstractContextManager, nullcontext

import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be limited)
from threadpoolctl import threadpool_limits

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)


def user_thread_setting() -> str | None:
    """The environment's choice of thread count, as NAME=value."""
    return next(
        (f"{name}={os.environ[name]}" for name in _THREAD_VARIABLES if name in os.environ), None
    )


def one_blas_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread, as ranks fill the cores, unless the user has set a count."""
    return nullcontext() if user_thread_setting() else threadpool_limits(1, user_api="blas")
