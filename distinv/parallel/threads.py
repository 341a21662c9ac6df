"""How many threads BLAS may use."""

import os
from contextlib import AbstractContextManager, nullcontext

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)
_set_here: dict[str, str] = {}


def users_environment() -> dict[str, str]:
    """The environment, without what `start_blas_with_one_thread` has added."""
    return {name: value for name, value in os.environ.items() if _set_here.get(name) != value}


def user_thread_setting() -> str | None:
    """The environment's choice of thread count, as NAME=value."""
    chosen = (name for name in _THREAD_VARIABLES if os.environ.get(name) != _set_here.get(name))
    return next((f"{name}={os.environ[name]}" for name in chosen if name in os.environ), None)


def start_blas_with_one_thread() -> None:
    """For the command line, before NumPy is imported.

    The OpenBLAS of NumPy and that of SciPy each start a thread for every core as they load. With a
    rank on every core of a large node, that passes `ulimit -u`.
    """
    if not user_thread_setting():
        _set_here["OPENBLAS_NUM_THREADS"] = "1"
        os.environ.update(_set_here)


def one_blas_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread, as ranks fill the cores, unless the user has set a count."""
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    return nullcontext() if user_thread_setting() else threadpool_limits(1, user_api="blas")
