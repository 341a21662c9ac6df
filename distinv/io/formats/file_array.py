"""Arrays that stay in a file and are read a slice at a time."""

import os
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.io.reading import binary, compression_of, damaged


class OpenFile:
    """A file that is closed, and if temporary removed, once nothing refers to it."""

    def __init__(self, path: Path, file: Any) -> None:
        self.path, self.file = path, file
        weakref.finalize(self, file.close)

    @classmethod
    def temporary(cls, path: Path, folder: Path | None) -> "OpenFile":
        """An empty file with no name, for work on `path`."""
        try:
            return cls(path, tempfile.TemporaryFile(dir=folder, buffering=0))
        except OSError as error:
            raise _no_room(path, error) from None

    @classmethod
    def decompressed(cls, path: Path, folder: Path | None) -> "OpenFile":
        """The file itself, or a temporary copy if it is compressed."""
        with binary(path) as stream:
            if compression_of(path) is None:
                return cls(path, path.open("rb"))
            copy = cls.temporary(path, folder)
            shutil.copyfileobj(stream, copy)
            copy.file.seek(0)
            return copy

    @property
    def size(self) -> int:
        return os.fstat(self.file.fileno()).st_size

    def write(self, content: Any) -> None:
        rest = memoryview(content).cast("B")
        try:
            while rest:
                rest = rest[self.file.write(rest) :]
        except OSError as error:
            raise _no_room(self.path, error) from None

    def append(self, values: Array) -> "FileArray":
        start = self.size
        self.write(np.ascontiguousarray(values))
        return FileArray(self, start, values.dtype, values.size)


class FileArray:
    """Unlike a memory map, what has been read does not stay in the process's memory."""

    def __init__(self, source: OpenFile, offset: int, dtype: Any, length: int) -> None:
        self._source, self._offset, self._stored = source, offset, np.dtype(dtype)
        self._length = length
        self.dtype = self._stored.newbyteorder("=")
        self.end = offset + length * self.dtype.itemsize
        if length < 0 or self.end > source.size:
            raise damaged(
                source.path, f"its header needs {self.end:,} bytes, and it has {source.size:,}"
            )

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(self._length)
        values = np.empty(max(0, stop - start), self._stored)
        rest, offset = values.view(np.uint8), self._offset + start * values.itemsize
        while rest.size:
            count = os.preadv(self._source.file.fileno(), [rest.data], offset)
            if count == 0:
                raise damaged(self._source.path, "it shrank while it was read")
            rest, offset = rest[count:], offset + count
        return values.astype(self.dtype, copy=False)


def _no_room(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path}: a temporary file for reading it cannot be written ({error.strerror}). "
        "Free some space beside the output, or in TMPDIR."
    )
