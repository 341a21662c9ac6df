"""Distributed linear inversion and SOLA appraisal. docs/python.md lists what is public."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that importing the package and `distinv --help` stay quick.
_HOMES = {
    "Checkpoint": "io.checkpoints.checkpoint",
    "Factorization": "factor.result",
    "Grid": "grids.grid",
    "InputError": "errors",
    "Norm": "objective.norm",
    "Problem": "problem",
    "Result": "solvers.result",
    "SolaResult": "backus_gilbert.result",
    "StopReason": "solvers.result",
    "Tradeoff": "backus_gilbert.tradeoff",
    "Watch": "watch",
    "adjoint_mismatch": "operators.operator_block",
    "factorize": "factor.factorize",
    "load": "io.problem_file",
    "problem_from_paths": "io.path_problem",
    "save": "io.problem_file",
    "sola": "backus_gilbert.sola",
    "solve": "solvers.solve",
    "solve_nonlinear": "solvers.nonlinear.solve",
    "tradeoff": "backus_gilbert.tradeoff",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'distinv' has no attribute {name!r}")
    return getattr(import_module(f"distinv.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
