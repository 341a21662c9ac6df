"""A file for HDF5 to write to, on which no write fails.

HDF5 cannot close a file after a failed write: it floods the terminal, and crashes the process at
exit. So it is never told. What did not fit stays in memory, and the error is raised afterwards.
"""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from distinv.io.atomic import PathLike, replacing

T = TypeVar("T")


class Draft(io.FileIO):
    def __init__(self, path: PathLike) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        """Raise the first error, if there was one."""
        if self._error is not None:
            raise self._error

    def while_sound(self, pieces: Iterable[T]) -> Iterator[T]:
        """The pieces of a long file, until one has not been written."""
        for piece in pieces:
            yield piece
            self.check()

    def write(self, buffer: Any) -> int:
        content, start, done = memoryview(buffer).cast("B"), self.tell(), 0
        try:
            while self._error is None and done < len(content):
                done += super().write(content[done:])
        except OSError as error:
            self._error = error
        if self._error is not None:
            self._unwritten.append((start, bytes(content)))
            self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        content, start = memoryview(buffer).cast("B"), self.tell()
        found = super().readinto(content) or 0
        content[found:] = bytes(len(content) - found)
        for place, kept in self._unwritten:
            low, high = max(place, start), min(place + len(kept), start + len(content))
            if low < high:
                content[low - start : high - start] = kept[low - place : high - place]
        self.seek(start + len(content))
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self._error = self._error or error
        return self.tell() if size is None else size


@contextmanager
def replacing_hdf5(path: PathLike) -> Iterator[Draft]:
    """As `replacing`, but yield an open file to hand to h5py or h5netcdf."""
    with replacing(path) as name, Draft(name) as draft:
        yield draft
        draft.check()
