"""A fitted model in a result file."""

from typing import Any

from distinv.arrays import Array
from distinv.io.results.dataset import Dataset
from distinv.solvers.anomalies import velocity_of
from distinv.solvers.result import History, LambdaPath, Result
from distinv.solvers.stop_reason import StopReason

_FIGURES: dict[str, Any] = {
    **dict.fromkeys(("objective", "gap", "method", "threshold", "penalty_threshold")),
    "iterations": 0,
    "passes": 0,
    "seconds": 0.0,
}
"""Those that are stored under their own names, and what a file that lacks one means."""
_PATH_NAMES = {
    "lam": ("path_lambda", "weight of the penalty"),
    "misfit": ("path_misfit", "misfit, with the smoothing term"),
    "penalty": ("path_penalty", "penalty, without lambda"),
    "residual_norm": ("path_residual_norm", "Euclidean norm of the residual"),
    "curvature": ("path_curvature", "curvature of the L-curve"),
    "gcv": ("path_gcv", "generalized cross-validation score"),
    "held_out": ("path_held_out", "mean misfit of the data that were held out"),
}


def add_velocity_and_coverage(dataset: Dataset, coverage: Array | None) -> None:
    """For a result of `solve` or `sola` that has its `model`, with one value for each cell."""
    for index, field in enumerate(dataset.fields):
        suffix = f"_{field.name}" if index else ""
        model = dataset.variables.get(f"model{suffix}")
        if model and (velocity := velocity_of(field, model.values)) is not None:
            units = field.velocity_units
            dataset.add(f"velocity{suffix}", model.dimensions, velocity, "velocity", units=units)
    if coverage is not None:
        dataset.add("coverage", "cell", coverage, "paths through the cell")


def solve_dataset(result: Result) -> Dataset:
    """All that the result holds, with the problem's attributes."""
    attrs = {**result.metadata.attrs, **{name: getattr(result, name) for name in _FIGURES}}
    attrs |= {"converged": result.converged, "estimating_passes": result.prior_std_passes or None}
    attrs |= result.settings
    attrs |= {f"prior_std_{family}": value for family, value in result.prior_std.items()}
    attrs |= {"lambda": result.lam, "reason": str(result.reason), "message": result.reason.message}
    dataset = Dataset.of("solve", result.metadata, attrs)
    dataset.add_by_field("model", result.columns)
    add_velocity_and_coverage(dataset, result.coverage)
    units = result.residual_units
    dataset.add("residual", "datum", result.residual, "(predicted - observed) / error", units=units)
    dataset.add("weight", "datum", result.weights, "final weight of the datum; outliers are near 0")
    dataset.add("history_objective", "iteration", result.history.objective, "objective")
    dataset.add("history_gap", "iteration", result.history.gap, "relative duality gap")
    dataset.add("history_passes", "iteration", result.history.passes, "passes over the matrix")
    for field, values in ({} if result.path is None else result.path._asdict()).items():
        if values is not None:
            dataset.add(_PATH_NAMES[field][0], "path", values, _PATH_NAMES[field][1])
    return dataset


def solve_result(dataset: Dataset) -> Result:
    """The inverse of `solve_dataset`."""
    attrs, metadata = dataset.attrs, dataset.metadata()
    path = {field: dataset[name] for field, (name, _) in _PATH_NAMES.items() if name in dataset}
    settings = (
        "misfit",
        "penalty",
        "basis",
        "smooth",
        *(f"smooth_{one.name}" for one in metadata.fields),
    )
    return Result(
        model=dataset["model"],
        reason=StopReason(attrs["reason"]),
        lam=attrs["lambda"],
        residual=dataset["residual"],
        weights=dataset["weight"],
        history=History(*(dataset[f"history_{name}"] for name in History._fields)),
        path=LambdaPath(**path) if path else None,
        models={one.name: dataset[f"model_{one.name}"] for one in metadata.fields[1:]},
        coverage=getattr(dataset.variables.get("coverage"), "values", None),
        prior_std=stored_prior_std(dataset),
        prior_std_passes=attrs.get("estimating_passes", 0),
        metadata=metadata,
        settings={name: attrs[name] for name in settings if name in attrs},
        residual_units=dataset.variables["residual"].attrs.get("units"),
        **{name: attrs.get(name, default) for name, default in _FIGURES.items()},
    )


def stored_prior_std(dataset: Dataset) -> dict[str, float]:
    names = {field.family: f"prior_std_{field.family}" for field in dataset.fields}
    return {family: dataset.attrs[name] for family, name in names.items() if name in dataset.attrs}
