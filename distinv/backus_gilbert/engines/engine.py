"""What every engine offers: its cost, and a run."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import ClassVar, NamedTuple

from distinv.backus_gilbert.engines.workload import Workload
from distinv.backus_gilbert.finished import FinishedTargets
from distinv.backus_gilbert.settings import SolaSettings
from distinv.backus_gilbert.system import SolaSystem
from distinv.backus_gilbert.target_block import TargetBlock

Blocks = Generator[TargetBlock, None, None]


class Cost(NamedTuple):
    seconds: float
    bytes: float
    """On one node, beyond what the job already holds."""


class Engine(ABC):
    """A way to appraise the targets of `settings`. All methods are collective."""

    name: ClassVar[str]
    is_exact: ClassVar[bool] = True

    def __init__(self, system: SolaSystem, settings: SolaSettings) -> None:
        self.system, self.settings = system, settings

    def obstacle(self) -> str | None:
        """Why it cannot run here, with the remedy."""
        return None

    @abstractmethod
    def cost(self, work: Workload) -> Cost:
        """What `run` would take."""

    @abstractmethod
    def run(self, finished: FinishedTargets) -> Blocks:
        """Yield this rank's share of the pending targets, as they finish. May raise `Stopped`."""
