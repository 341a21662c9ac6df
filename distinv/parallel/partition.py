"""Splitting rows into contiguous blocks."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import Any


def even_share(count: int, rank: int, size: int) -> slice:
    """One rank's share of `count` items of equal cost."""
    return slice(count * rank // size, count * (rank + 1) // size)


def balanced_share(indptr: Any, rank: int, size: int) -> slice:
    """One rank's rows, so that all hold about as many nonzeros.

    `indptr` is only bisected, so it may be a dataset in a file. A row counts as one nonzero more,
    which spreads empty rows too.
    """
    rows = len(indptr) - 1
    total = int(indptr[rows]) + rows

    def boundary(part: int) -> int:
        return bisect_left(
            range(rows), total * part // size, key=lambda row: int(indptr[row]) + row
        )

    return slice(boundary(rank), boundary(rank + 1))


def bounded_runs(indptr: Any, most_nonzeros: int) -> Iterator[slice]:
    """All rows, in runs of about equal size and at most about `most_nonzeros`."""
    rows = len(indptr) - 1
    first = int(indptr[0])
    total = int(indptr[rows]) - first
    runs = max(1, -(-total // most_nonzeros))
    start = 0
    for run in range(1, runs + 1):
        stop = (
            rows if run == runs else bisect_left(indptr, first + total * run // runs, start, rows)
        )
        if stop > start:
            yield slice(start, stop)
        start = stop
