"""How a long computation reports, saves its state and learns that it should stop."""

import warnings
from collections.abc import Mapping
from typing import Any

State = Mapping[str, Any]
"""Arrays and numbers by name. It must not depend on the number of ranks."""


class Watch:
    """The observer of a run. This one is silent but for warnings; override what you need.

    No method is collective. Ranks may get different answers from `wants_stop` and `wants_save`, so
    a computation reduces them before it acts.
    """

    def progress(
        self, task: str, done: float, total: float | None = None, **figures: float
    ) -> None:
        """`done` of `total` units of `task` are finished. Called often."""

    def note(self, message: str) -> None:
        """Something that the user will want to know, such as the method that was picked."""

    def warn(self, message: str) -> None:
        """Something that makes the answer less than what was asked for."""
        warnings.warn(message, RuntimeWarning, stacklevel=2)

    def wants_stop(self) -> bool:
        """Whether to save and return as soon as possible."""
        return False

    def wants_save(self) -> bool:
        """Whether an iteration's state is due to be saved."""
        return False

    def save(self, name: str, state: State) -> None:
        """Keep `state` in place of any earlier one of this name. One rank saves each name."""

    def load(self, name: str) -> State | None:
        """What an earlier run of the same computation saved under `name`."""
        return None

    def saved_names(self) -> list[str]:
        """Every name that an earlier run saved."""
        return []
