"""The outcome of a validation in a result file."""

from dataclasses import replace

from distinv.errors import InputError
from distinv.io.field_storage import as_text
from distinv.io.results.dataset import Dataset
from distinv.io.results.solve_file import stored_prior_std
from distinv.validation.result import Validation


def validation_dataset(validation: Validation) -> Dataset:
    if validation.stopped:
        raise InputError("the validation was stopped before its end. Run it again with more time.")
    attrs = {**validation.metadata.attrs, "lambda": validation.lam, "eta": validation.eta}
    names = "fitted_rms", "fitted_spread", "converged"
    attrs |= {name: getattr(validation, name) for name in names}
    attrs |= {f"prior_std_{family}": value for family, value in validation.prior_std.items()}
    dataset = replace(Dataset.of("validate", validation.metadata, attrs), groups={})
    dataset.add("split_name", "split", list(validation.held_out_rms), "what the data are split by")
    units = validation.metadata.attrs.get("data_units")
    for name, long_name in (
        ("held_out_rms", "rms residual of the data that were held out"),
        ("held_out_spread", "the same, from the median absolute residual"),
    ):
        dataset.add(name, "split", list(getattr(validation, name).values()), long_name, units=units)
    for kind, differences in validation.differences.items():
        suffix = "" if kind == "independent" else f"_{kind}"
        dataset.add(
            f"split_ratio{suffix}",
            ("split", "seed"),
            list(validation.ratio_by_seed[kind].values()),
            f"rms difference between halves of the data, over what {kind} errors allow",
        )
        dataset.add(
            f"difference{suffix}",
            ("split", "seed", "target"),
            list(differences.values()),
            f"difference between halves of the data, over its deviation for {kind} errors",
        )
    return dataset


def validation_result(dataset: Dataset) -> Validation:
    """The inverse of `validation_dataset`."""
    attrs, names = dataset.attrs, as_text(dataset["split_name"]).tolist()
    stored = {"independent": "difference", "clustered": "difference_clustered"}
    return Validation(
        differences={
            kind: dict(zip(names, dataset[name], strict=True))
            for kind, name in stored.items()
            if name in dataset
        },
        held_out_rms=dict(zip(names, dataset["held_out_rms"].tolist(), strict=True)),
        held_out_spread=dict(zip(names, dataset["held_out_spread"].tolist(), strict=True)),
        fitted_rms=attrs["fitted_rms"],
        fitted_spread=attrs["fitted_spread"],
        lam=attrs["lambda"],
        eta=attrs.get("eta"),
        prior_std=stored_prior_std(dataset),
        converged=bool(attrs["converged"]),
        stopped=False,
        metadata=dataset.metadata(),
    )
