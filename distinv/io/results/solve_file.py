"""A fitted model in a result file."""

from collections.abc import Mapping
from typing import Any

from distinv.io.results.dataset import Dataset
from distinv.problem import Problem
from distinv.solvers.result import Result

_PATH_NAMES = {
    "lam": ("path_lambda", "weight of the penalty"),
    "misfit": ("path_misfit", "misfit, with the smoothing term"),
    "penalty": ("path_penalty", "penalty, without lambda"),
    "residual_norm": ("path_residual_norm", "Euclidean norm of the residual"),
    "curvature": ("path_curvature", "curvature of the L-curve"),
    "gcv": ("path_gcv", "generalized cross-validation score"),
}


def solve_dataset(result: Result, problem: Problem, settings: Mapping[str, Any]) -> Dataset:
    """`settings` are the words that named the norms, to be kept as attributes."""
    names = (
        "objective",
        "gap",
        "converged",
        "method",
        "iterations",
        "passes",
        "threshold",
        "penalty_threshold",
    )
    attrs = {name: getattr(result, name) for name in names}
    attrs |= {name: settings.get(name) for name in ("misfit", "penalty", "smooth", "basis")}
    attrs |= {"lambda": result.lam, "reason": str(result.reason), "message": result.reason.message}
    dataset = Dataset.of("solve", problem.metadata, attrs)
    name, units = problem.attrs.get("model_name", "model"), problem.attrs.get("model_units")
    dataset.add("model", "cell", result.model, str(name), units=units)
    units = problem.attrs.get("data_units") if problem.local_sigma is None else "1"
    dataset.add("residual", "datum", result.residual, "(predicted - observed) / error", units=units)
    dataset.add("weight", "datum", result.weights, "final weight of the datum; outliers are near 0")
    dataset.add("history_objective", "iteration", result.history.objective, "objective")
    dataset.add("history_gap", "iteration", result.history.gap, "relative duality gap")
    dataset.add("history_passes", "iteration", result.history.passes, "passes over the matrix")
    for field, values in ({} if result.path is None else result.path._asdict()).items():
        if values is not None:
            dataset.add(_PATH_NAMES[field][0], "path", values, _PATH_NAMES[field][1])
    return dataset
