"""Compiling kernels, with a disk cache that is safe to share and safe to lose."""

import fcntl
import hashlib
import inspect
import os
import pickle
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

try:  # Numba does not promise to keep these. Without them, kernels are compiled in every run.
    from numba.core.caching import FunctionCache
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.serialize import dumps
except ImportError:
    FunctionCache = object  # type: ignore[assignment, misc]

_MOST_WAIT_SECONDS = 120
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _CacheFiles:
    """One file per compiled signature, named by its content.

    Numba's own index numbers its files, so ranks that compile different signatures at the same
    moment can be handed each other's code. Here a file that is torn or cannot be written only
    costs a compilation. Of ranks that miss the same file, one compiles and the others sleep.
    """

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self._folder, self._module = Path(folder), function.__module__
        self._stem = f"{Path(inspect.getfile(function)).stem}.{function.__name__}"
        self.turns: list[ExitStack] = []
        """For each compilation in progress, what ends its turn."""

    def _path(self, key: Any) -> Path:
        version = f"{_compiled_in(self._module)}{numba.__version__}{key}"
        digest = hashlib.sha256(version.encode()).hexdigest()
        return self._folder / f"{self._stem}-{digest[:24]}.nbc"

    def load(self, key: Any) -> Any:
        path = self._path(key)
        if (compiled := _read(path)) is None and self.turns:
            with suppress(OSError):  # without locks, every rank compiles
                self._take_turn(path.with_suffix(".lock"))
            compiled = _read(path)
        return compiled

    def _take_turn(self, lock: Path) -> None:
        """Hold the lock until this compilation ends, or else wait for the one that holds it."""
        file = self.turns[-1].enter_context(lock.open("a+b"))
        if _try_lock(file, fcntl.LOCK_EX):
            self.turns[-1].callback(_remove, lock)
            return
        deadline = time.monotonic() + _MOST_WAIT_SECONDS
        while not _try_lock(file, fcntl.LOCK_SH) and time.monotonic() < deadline:
            time.sleep(0.02)

    def save(self, key: Any, compiled: Any) -> None:
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            code = dumps(compiled)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            os.replace(draft, self._path(key))
        except OSError:
            _remove(draft)

    def flush(self) -> None:
        """Nothing goes stale: a changed source has another name."""


@cache
def _compiled_in(name: str) -> str:
    """A checksum of all that can end up in the machine code of a module's kernels.

    That is its source and its constants, imported ones too, and the same of each module of ours
    from which it takes anything else.
    """
    digest, ours, modules = hashlib.sha256(), {"distinv", name.partition(".")[0]}, [name]
    for own in modules:  # it grows on the way
        module = sys.modules[own]
        digest.update(Path(inspect.getfile(module)).read_bytes())
        for label, value in sorted(vars(module).items()):
            if label.startswith("__"):  # these name the place of the installation
                continue
            digest.update(f"{label}={_constant(value)!r}".encode())
            home = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
            if str(home).partition(".")[0] in ours and home not in modules:
                modules.append(home)
    return digest.hexdigest()


def _constant(value: object) -> object:
    """A value in full, if it is of a kind that Numba freezes into the code."""
    if isinstance(value, tuple):
        return [_constant(part) for part in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.dtype.str, value.tolist()
    return value if isinstance(value, int | float | complex | str | bytes) else None


def _read(path: Path) -> Any:
    with suppress(Exception):  # unpickling what other versions wrote can raise anything
        content = path.read_bytes()
        code = content[_CHECKSUM_BYTES:]
        if content.startswith(hashlib.sha256(code).digest()):  # damaged machine code would run
            return pickle.loads(code)
    return None


def _try_lock(file: Any, kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(self.cache_path, function)

    def taking_turns(self, compile_signature: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def compile_in_turn(signature: Any) -> Any:
            with global_compiler_lock, ExitStack() as turn:
                self._cache_file.turns.append(turn)
                turn.callback(self._cache_file.turns.pop)
                return compile_signature(signature)

        return compile_in_turn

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
    return _compiled(function, {"contract"})


def kernel_for(variant: object, function: Callable[..., Any]) -> Any:
    """A `kernel` that is one of several closures of the same source."""
    # Machine code is linked by name, and cached code of two could otherwise share one.
    function.__qualname__ += f"_{variant}"
    return kernel(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` whose sums may be taken in any order, so that they are vectorised."""
    return _compiled(function, {"contract", "reassoc"})


def _compiled(function: Callable[..., Any], liberties: set[str]) -> Any:
    compiled: Any = numba.njit(nogil=True, fastmath=liberties, error_model="numpy")(function)
    try:
        files = _Cache(function)
        compiled.compile, compiled._cache = files.taking_turns(compiled.compile), files
    except (RuntimeError, OSError):  # no folder can be written
        pass
    except (AttributeError, TypeError):
        _warn_of_no_cache()
    return compiled


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        f"Numba {numba.__version__} does not work with distinv's cache, so every run compiles its "
        "kernels again. Install an earlier Numba, or a later distinv.",
        RuntimeWarning,
        stacklevel=1,
    )
