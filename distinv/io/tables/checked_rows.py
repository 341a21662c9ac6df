"""The chosen rows of a table, with an account of their bad values."""

from collections.abc import Callable

import numpy as np

from distinv.arrays import Array
from distinv.io.tables.table import Table, outside_of, why_outside

_MANY = 0.05  # the share of rows beyond which varied bad values mean a wrong column


class CheckedRows:
    """Columns come back for the chosen rows, bad values and all. `faults` then deals with those."""

    def __init__(self, table: Table, chosen: Array, skip_bad: bool) -> None:
        self.table, self.rows, self._skip_bad = table, np.flatnonzero(chosen), skip_bad
        self._found: list[tuple[str, Array, Callable[[int], str]]] = []
        broken = table.broken_rows()
        for reason in dict.fromkeys(reason for reason, _ in broken.values()):
            rows = [row for row, (why, _) in broken.items() if why == reason]
            self.flag(np.isin(self.rows, rows), reason, lambda k: broken[self.rows[k]][1])

    def flag(
        self, bad: Array, reason: str, cause: Callable[[int], str], values: Array | None = None
    ) -> None:
        """`reason` completes "this path ...", and `cause` words the refusal of one of the rows.

        Placeholders repeat. Many `values` that are bad and all different show a column that is
        not what it was taken for, and then the others are no better.
        """
        if values is not None and bad.mean() > _MANY and len(np.unique(values[bad])) > 3:
            first = int(np.argmax(bad))
            alike = f" {bad.sum():,} rows are like it, too many to be left out."
            raise self.table.refusal(self.rows[first], cause(first) + alike * self._skip_bad)
        if bad.any():
            self._found.append((reason, bad, cause))

    def numbers(self, *names: str, low: float | None = None, high: float | None = None) -> Array:
        index = self.table.index(*names)
        name, values = self.table.names[index], self.table.scan(index)[self.rows]
        self.flag(
            ~np.isfinite(values),
            f"has no number for {name}",
            lambda k: f"{name} {self.table.why_no_number(self.rows[k], index)}",
        )
        values = np.where(np.isfinite(values), values, np.nan)
        self.flag(
            outside_of(values, low, high),
            f"has {name} out of range",
            lambda k: why_outside(name, values[k], low, high),
            values,
        )
        return values

    def positive(
        self, names: list[str], what: str, hint: str = "", exempt: Array | bool = False
    ) -> Array:
        values = self.numbers(*names)
        self.flag(
            (values <= 0) & np.logical_not(exempt),
            f"has zero or less for its {what}",
            lambda k: f"the {what} is {values[k]:g}. Give a value above zero.{hint}",
            values,
        )
        return values

    def words(self, *names: str) -> Array:
        return self.table.cells(self.table.index(*names))[self.rows]

    def faults(self) -> dict[str, Array]:
        """By reason, the rows to leave out. Unless that is allowed, the first is refused."""
        sound = ~np.any([np.zeros(len(self.rows), bool), *(bad for _, bad, _ in self._found)], 0)
        if self._found and not (self._skip_bad and sound.any()):
            first = int(np.argmin(sound))
            cause = next(cause for _, bad, cause in self._found if bad[first])(first)
            remedy = f" --skip-bad leaves out such rows: {np.sum(~sound):,} in all." * bool(
                sound.any()
            )
            raise self.table.refusal(self.rows[first], cause + remedy)
        return {reason: bad for reason, bad, _ in self._found}
