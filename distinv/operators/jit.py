"""Compiling kernels, with a disk cache that is safe to share and safe to lose."""

import hashlib
import inspect
import os
import pickle
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache


class _CacheFiles:
    """One file per compiled signature, named by its content.

    Numba's own index numbers its files, so ranks that compile different signatures at the same
    moment can be handed each other's code. Here a file that is torn or cannot be written only
    costs a compilation.
    """

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        source = Path(inspect.getfile(function))
        self._folder = Path(folder)
        self._stem = f"{source.stem}.{function.__name__}"
        self._version = source.read_bytes() + Path(__file__).with_name("lanes.py").read_bytes()

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(self._version + f"{numba.__version__}{key}".encode()).hexdigest()
        return self._folder / f"{self._stem}-{digest[:24]}.nbc"

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except Exception:  # unpickling damaged bytes can raise anything
            return None

    def save(self, key: Any, compiled: Any) -> None:
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(numba.core.serialize.dumps(compiled))
            os.replace(draft, self._path(key))
        except OSError:
            with suppress(OSError):
                draft.unlink()

    def flush(self) -> None:
        """Nothing goes stale: a changed source has another name."""


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(self.cache_path, function)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


@contextmanager
def compile_clock() -> Iterator[list[float]]:
    """Yield a list that afterwards holds the seconds spent compiling or loading kernels, if any."""
    seconds: list[float] = []
    with event.install_timer("numba:compiler_lock", seconds.append):
        yield seconds


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first call, for this processor. It releases the GIL while it runs."""
    compiled: Any = numba.njit(nogil=True, fastmath={"contract"}, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # no folder can be written
        compiled._cache = _Cache(function)
    return compiled
