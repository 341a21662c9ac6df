"""The kinds of result: each as the variables of a result file, and back."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from distinv.arrays import Array
from distinv.backus_gilbert.result import SolaResult
from distinv.backus_gilbert.tradeoff import Tradeoff
from distinv.factor.result import Factorization
from distinv.io.results import factor_file, sola_file, solve_file, validation_file
from distinv.io.results.dataset import Dataset
from distinv.presentable import Presentable
from distinv.solvers.result import Result
from distinv.validation.result import Validation

_WRITERS: dict[type, Callable[[Any], Dataset]] = {
    Result: solve_file.solve_dataset,
    SolaResult: sola_file.sola_dataset,
    Factorization: lambda factors: factor_file.factor_dataset(factors, factors._comm.size == 1),
    Tradeoff: sola_file.tradeoff_dataset,
    Validation: validation_file.validation_dataset,
}
_READERS: dict[str, Callable[[Dataset], Presentable]] = {
    "solve": solve_file.solve_result,
    "sola": sola_file.sola_result,
    "tradeoff": sola_file.tradeoff_result,
    "validate": validation_file.validation_result,
}


class SavedResult(Presentable):
    """Any other result file. Its variables and attributes are the object's."""

    def __getattr__(self, name: str) -> Array | str | float:
        dataset = vars(self).get("_opened")
        if dataset is None or (name not in dataset and name not in dataset.attrs):
            raise AttributeError(f"the result has no {name!r}")
        return dataset[name] if name in dataset else dataset.attrs[name]

    def __repr__(self) -> str:
        dataset = self._dataset()
        return f"<result of {dataset.kind}: {', '.join(dataset.variables)}>"


def dataset_of(result: Presentable) -> Dataset:
    if (opened := vars(result).get("_opened")) is not None:
        return replace(opened, attrs=dict(opened.attrs), variables=dict(opened.variables))
    return _WRITERS[type(result)](result)


def result_in(dataset: Dataset) -> Any:
    """It keeps `dataset`, so that it draws and saves as the file does, and reads no more of it."""
    result = _READERS[dataset.kind](dataset) if dataset.kind in _READERS else SavedResult()
    vars(result)["_opened"] = dataset
    return result
