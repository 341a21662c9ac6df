"""Paths that cannot be used: refused with their place, or left out and counted."""

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.tracing.paths import Paths
from distinv.watch import Watch

LEAVES = "leaves the grid"
MISSES = "crosses no cell of the grid"


class Rejects:
    """A reason completes "this path ...". Every rank keeps the same account."""

    def __init__(self, paths: Paths, skip_bad: bool) -> None:
        self._paths, self._rest, self._skip_bad = paths, paths, skip_bad
        self.kept = np.arange(len(paths))
        self.skipped: dict[str, Array] = {}
        """By reason, the numbers of the paths that were left out."""

    def rest(self) -> Paths:
        """The paths that are still kept."""
        return self._rest

    def add(self, faults: dict[str, Array]) -> Array:
        """Take the faults of the paths that are still kept, and return which have none."""
        sound, found = np.ones(len(self.kept), bool), {}
        for reason, flags in faults.items():
            if (flags & sound).any():
                found[reason] = self.kept[flags & sound]
                sound &= ~flags
        if found and not (self._skip_bad and sound.any()):
            raise self._refusal(found, some_remain=bool(sound.any()))
        for reason, numbers in found.items():
            self.skipped[reason] = np.union1d(self.skipped.get(reason, numbers), numbers)
        if found:
            self.kept = self.kept[sound]
            self._rest = self._paths.select(self.kept)
        return sound

    def report(self, watch: Watch) -> None:
        for reason, numbers in self.skipped.items():
            first = self._paths.place(int(numbers[0]))
            watch.warn(f"left out {each(len(numbers), reason)}; first {first}.")

    def _refusal(self, found: dict[str, Array], some_remain: bool) -> InputError:
        paths, reasons = self._paths, {**self.skipped, **found}
        reason = min(found, key=lambda why: found[why][0])
        first, count = int(found[reason][0]), sum(map(len, reasons.values()))
        phase = "" if paths.phases is None else f"{paths.phases[first]} ".lstrip()
        counts = "; ".join(each(len(numbers), why) for why, numbers in reasons.items())
        tally = f": {counts}" if len(reasons) > 1 else ""
        remedies = ["Correct them"]
        if LEAVES in reasons or MISSES in reasons:
            remedies = ["Check the coordinates or enlarge the grid"]
        if LEAVES in reasons:
            remedies.append("take the anomaly outside it as zero with --keep-partial")
        if some_remain:
            remedies.append("leave them out with --skip-bad")
        return InputError(
            f"{paths.place(first)}: this {phase}path {reason}. In all, {count:,} of "
            f"{len(paths):,} paths cannot be used{tally}. {', or '.join(remedies)}."
        )


def each(count: int, predicate: str) -> str:
    return (
        f"1 path that {predicate}" if count == 1 else f"{count:,} paths, each of which {predicate}"
    )
