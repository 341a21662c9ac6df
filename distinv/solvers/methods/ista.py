"""Iterative soft thresholding."""

from dataclasses import dataclass
from typing import ClassVar

from distinv.solvers.method import FIRST_ORDER_TOL
from distinv.solvers.methods.fista import SHRINKS, Fista


@dataclass(eq=False)
class Ista(Fista):
    """Minimise F as FISTA does, but without momentum. Collective."""

    momentum: bool = False
    precondition: bool = True

    name = "ista"
    options: ClassVar = {"shrink": SHRINKS, "precondition": bool}
    max_iter = 500_000
    tol = FIRST_ORDER_TOL
