"""Sorting entries that come in any order into rows, in bounded memory."""

from bisect import bisect_left
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from distinv.arrays import Array
from distinv.io.formats.file_array import OpenFile
from distinv.io.formats.stored import PIECE_NONZEROS, ReadOptions, StoredMatrix, check_shape


class TripletSort:
    """Entries are sorted in runs, which go to a temporary file and are merged as rows are read."""

    def __init__(self, path: Path, request: ReadOptions) -> None:
        self._path, self._request = path, request
        self._waiting: list[tuple[Array, Array, Array]] = []
        self._runs: list[tuple[Any, ...]] = []
        self._spill: OpenFile | None = None
        self.count = 0

    def add(self, rows: Array, columns: Array, values: Array) -> None:
        """Take entries whose indices are whole numbers from 0 to `MOST_INDEX`."""
        if sum(len(part[0]) for part in self._waiting) >= PIECE_NONZEROS:
            self._spill = self._spill or OpenFile.temporary(self._path, self._request.scratch)
            self._runs.append(tuple(map(self._spill.append, self._sorted_run())))
        self._waiting.append((rows.astype(np.int32), columns.astype(np.int32), values.copy()))
        self.count += len(rows)
        self._request.watch.progress(f"entries read from {self._path.name}", self.count)

    def matrix(self, shape: tuple[int, int], base: int) -> StoredMatrix:
        """The entries, all within `shape` when counted from `base`. Duplicates add up."""
        check_shape(self._path, shape, self.count)
        runs = [*self._runs, self._sorted_run()] if self._waiting else self._runs
        indptr = np.zeros(shape[0] + 1, np.int64)
        for rows, _, _ in runs:
            np.add.at(indptr, rows[:] + (1 - base), 1)
        np.cumsum(indptr, out=indptr)

        def read(span: slice) -> sparse.csr_array:
            size = (span.stop - span.start, shape[1])
            if not runs:
                return sparse.csr_array(size)
            first = span.start + base
            parts = [slice(_place(run[0], first), _place(run[0], span.stop + base)) for run in runs]
            rows, columns, values = (
                np.concatenate([run[k][part] for run, part in zip(runs, parts, strict=True)])
                for k in range(3)
            )
            return sparse.csr_array((values, (rows - first, columns - base)), size)

        return StoredMatrix(self._path, shape, np.dtype(np.float64), indptr, read)

    def _sorted_run(self) -> tuple[Array, ...]:
        run = tuple(np.concatenate(parts) for parts in zip(*self._waiting, strict=True))
        self._waiting = []
        if (np.diff(run[0]) >= 0).all():
            return run
        # Sorting keys that carry their own place is several times quicker than a stable argsort.
        keys = (run[0].astype(np.int64) << 32) | np.arange(len(run[0]))
        keys.sort()
        keys &= 0xFFFFFFFF
        return tuple(array[keys] for array in run)


def _place(rows: Any, row: int) -> int:
    return bisect_left(range(len(rows)), row, key=lambda at: rows[at : at + 1][0])
