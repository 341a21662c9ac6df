"""FISTA with a step length for each unknown."""

from dataclasses import dataclass
from typing import ClassVar

from distinv.solvers.methods.fista import Fista


@dataclass(eq=False)
class ScaledFista(Fista):
    """Minimise F as FISTA does, with steps measured in the Hessian's diagonal. Collective."""

    precondition: bool = True

    name = "fista-scaled"
    options: ClassVar = {}
