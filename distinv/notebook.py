"""Progress and notes in a Jupyter notebook. Elsewhere the library prints nothing."""

import sys
import time
from collections.abc import Mapping
from typing import Any

_FIRST_SECONDS, _NEXT_SECONDS = 1.0, 0.3


def progress_text(task: str, done: float, total: float | None, figures: Mapping[str, float]) -> str:
    count = f"{done:,.0f}" + (f" of {total:,.0f}" if total else "")
    return ", ".join([f"{task}: {count}", *(f"{k} {v:.6g}" for k, v in figures.items())])


def in_notebook() -> bool:
    return "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


class ProgressLine:
    """One line of a cell's output, which appears once a call has run for a while."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _FIRST_SECONDS
        self._handle: Any = None

    def show(
        self, task: str, done: float, total: float | None, figures: Mapping[str, float]
    ) -> None:
        if time.monotonic() < self._due:
            return
        from IPython.display import Pretty, display

        self._due = time.monotonic() + _NEXT_SECONDS
        line = Pretty(progress_text(task, done, total, figures))
        if self._handle is None:
            self._handle = display(line, display_id=True)
        else:
            self._handle.update(line)

    def __del__(self) -> None:
        # A count that stops short of its total would look like a run that did.
        if self._handle is not None:
            self._handle.update({"text/plain": ""}, raw=True)
