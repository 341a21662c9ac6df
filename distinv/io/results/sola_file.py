"""A SOLA result as the variables of a result file, and back."""

from typing import Any

import numpy as np
from scipy import sparse

from distinv.backus_gilbert.inputs import SolaInputs
from distinv.backus_gilbert.result import PER_TARGET, SolaResult
from distinv.backus_gilbert.targets import Targets
from distinv.backus_gilbert.tradeoff import Tradeoff
from distinv.errors import InputError
from distinv.io.atomic import PathLike
from distinv.io.results.dataset import Dataset
from distinv.io.results.result_file import read_result

_LONG_NAMES = {
    "model": "local average of the model",
    "model_std": "standard deviation of the local average",
    "model_std_clustered": "the same, with errors that are shared within groups",
    "velocity": "velocity of the local average",
    "resolution_misfit": "squared misfit of the averaging kernel, relative to its target",
    "kernel_sum": "volume integral of the averaging kernel",
    "negative_mass": "volume integral of the averaging kernel's negative part",
    "resolving_length": "lateral distance that holds 68 % of the averaging kernel",
    "resolving_height": "vertical distance that holds 68 % of the averaging kernel",
    "kernel_dropped": "absolute volume integral of the kernel entries that were not stored",
    "eta": "trade-off parameter",
    "computed": "whether the target was computed",
    "iterations": "iterations",
}


def sola_dataset(result: SolaResult) -> Dataset:
    targets, inputs = result._targets, result._inputs
    grid, model_units = targets.grid, inputs.field.units
    attrs = {
        **inputs.metadata.attrs,
        **{f"prior_std_{family}": value for family, value in inputs.prior_std.items()},
        "engine": result.engine,
        "unbiased": result.unbiased,
        "converged": result.converged,
        "sampling_error": result.sampling_error,
        "target_shape": targets.shape,
        "seconds": result.seconds,
    }
    dataset = Dataset.of("sola", inputs.metadata, attrs)
    along = "cell" if len(targets) == len(targets.volumes) else "target"
    length_units = "km" if grid is not None and grid.is_spherical else None
    units: dict[str, Any] = dict.fromkeys(
        ("model", "model_std", "model_std_clustered"), model_units
    )
    units["velocity"] = inputs.field.velocity_units
    units |= dict.fromkeys(("resolving_length", "resolving_height"), length_units)
    for name, long_name in _LONG_NAMES.items():
        if (values := getattr(result, name)) is not None:
            dataset.add(name, along, values, long_name, units=units.get(name))
    dataset.add("converged", along, result.accurate, "whether the target reached the tolerance")
    dataset.add("volume", "cell", targets.volumes, "cell volume, divided by the largest")
    for family, values in result.crosstalk.items():
        long_name = f"standard deviation that {family} gives the local average"
        dataset.add(f"crosstalk_{family}", along, values, long_name, units=model_units)
    if result.coverage is not None:
        dataset.add("coverage", "cell", result.coverage, "paths through the cell")
    if inputs.weights is not None:
        dataset.add("weight", "datum", inputs.weights, "weight of the datum, as given")
    if result._sensitivity is not None:
        long_name = "sum of squares of the matrix's column, divided by the data errors"
        dataset.add("sensitivity", "cell", result._sensitivity, long_name)
    for name in ("radius", "vertical_radius"):
        if (values := getattr(targets, name)) is not None:
            long_name = f"{name.replace('_', ' ')} of the target"
            dataset.add(f"target_{name}", along, values, long_name, units=length_units)
    if targets.matrix is not None:
        _add_sparse(dataset, "target", targets.matrix, "targets as given")
    if result.kernels is not None:
        _add_sparse(dataset, "kernel", result.kernels, "averaging kernels")
    if result.rows is not None or result.covariance is not None:
        dataset.add("kept", "kept", np.flatnonzero(result.computed), "number of the target")
    if result.rows is not None:
        long_name = "generalized inverse, for data divided by their errors"
        dataset.add("rows", ("kept", "datum"), result.rows, long_name, units=model_units)
    if result.covariance is not None:
        dataset.add("covariance", ("kept", "other"), result.covariance, "covariance of estimates")
    return dataset


def sola_result(dataset: Dataset) -> SolaResult:
    def optional(name: str) -> Any:
        return dataset.variables[name].values if name in dataset else None

    attrs = dataset.attrs
    targets = Targets(
        dataset["volume"],
        dataset.grid,
        _sparse(dataset, "target"),
        attrs.get("target_shape"),
        optional("target_radius"),
        optional("target_vertical_radius"),
    )
    metadata = dataset.metadata()
    priors = {one.family: attrs[f"prior_std_{one.family}"] for one in metadata.fields[1:]}
    return SolaResult(
        **{name: optional(name) for name in (*PER_TARGET, "eta", "iterations")},
        computed=dataset["computed"].astype(bool),
        accurate=dataset["converged"].astype(bool),
        engine=attrs["engine"],
        _targets=targets,
        _inputs=SolaInputs(metadata, priors, optional("weight")),
        _sensitivity=optional("sensitivity"),
        crosstalk={family: dataset[f"crosstalk_{family}"] for family in priors},
        coverage=optional("coverage"),
        unbiased=bool(attrs["unbiased"]),
        kernels=lambda: _sparse(dataset, "kernel"),
        rows=lambda: optional("rows"),
        covariance=lambda: optional("covariance"),
        sampling_error=attrs.get("sampling_error"),
        seconds=attrs["seconds"],
    )


def tradeoff_dataset(table: Tradeoff) -> Dataset:
    model_units = table._units
    dataset = Dataset("tradeoff", attrs={"knee_eta": table.knee, "converged": table.converged})
    dataset.attrs["model_units"] = model_units
    dataset.add("eta", "eta", table.eta, _LONG_NAMES["eta"])
    dataset.add("target", "sample", table.targets, "number of the target")
    for name, mean, units in (
        ("model_std", "mean_std", model_units),
        ("resolution_misfit", "mean_misfit", None),
    ):
        values = getattr(table, name)
        dataset.add(name, ("sample", "eta"), values, _LONG_NAMES[name], units=units)
        dataset.add(mean, "eta", values.mean(axis=0), f"mean {_LONG_NAMES[name]}", units=units)
    return dataset


def tradeoff_result(dataset: Dataset) -> Tradeoff:
    arrays = (dataset[name] for name in ("eta", "target", "model_std", "resolution_misfit"))
    eta, targets, std, misfit = arrays
    attrs = dataset.attrs
    return Tradeoff(
        eta, targets, std, misfit, bool(attrs["converged"]), attrs.get("model_units", "")
    )


def read_sola(path: PathLike) -> tuple[SolaResult, dict[str, Any]]:
    """The result in a file, and the file's attributes."""
    dataset = read_result(path)
    if dataset.kind != "sola":
        raise InputError(f"{path}: is a result of `{dataset.kind}`. Give a result of `sola`.")
    return sola_result(dataset), dataset.attrs


def _add_sparse(dataset: Dataset, stem: str, matrix: sparse.csr_array, what: str) -> None:
    entry = f"{stem}_entry"
    dataset.add(f"{stem}_start", "edge", matrix.indptr.astype(np.int64), f"{what}: row pointers")
    dataset.add(f"{stem}_cell", entry, matrix.indices.astype(np.int32), f"{what}: cells")
    dataset.add(f"{stem}_value", entry, matrix.data, f"{what}: values")


def _sparse(dataset: Dataset, stem: str) -> sparse.csr_array | None:
    if f"{stem}_start" not in dataset:
        return None
    arrays = tuple(dataset[f"{stem}_{part}"] for part in ("value", "cell", "start"))
    return sparse.csr_array(arrays, (len(dataset["model"]), len(dataset["volume"])))
