"""The outcome of a validation in a result file."""

from dataclasses import replace

import numpy as np

from distinv.io.results.dataset import Dataset
from distinv.validation.result import Validation


def validation_dataset(validation: Validation) -> Dataset:
    """For a validation that was not stopped."""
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
            np.array(list(differences.values()), np.float32),
            f"difference between halves of the data, over its deviation for {kind} errors",
        )
    return dataset
