"""A factorization in a result file."""

from typing import Any

from scipy import sparse

from distinv.factor.result import Factorization
from distinv.io.results.dataset import Dataset

_FORMULAS = {
    "svd": "left @ diag(singular_values) @ right",
    "qb": "left @ right",
    "id": "left @ right",
    "two-sided-id": "left @ middle @ right",
    "cur": "left @ middle @ right",
}


def factor_dataset(factors: Factorization, with_left: bool) -> Dataset:
    """Collective `with_left`."""
    fields = factors._metadata.fields
    names = ("rank", "error", "error_is_estimate", "converged", "passes")
    attrs = {name: getattr(factors, name) for name in names}
    attrs |= {"factorization": factors.kind, "formula": _FORMULAS[factors.kind]}
    attrs["divided_by_errors"] = factors._has_errors
    dataset = Dataset("factor", fields[0].grid, attrs, fields=fields)
    if factors.singular_values is not None:
        dataset.add("singular_values", "component", factors.singular_values, "singular value")
    if with_left:
        _add_factor(dataset, "left", ("datum", "component"), factors.whole_left())
    if factors.rows is not None:
        dataset.add("middle", ("component", "right_component"), factors.middle, "middle factor")
        dataset.add("rows", "component", factors.rows, "chosen row, counting from 0")
    if factors.columns is not None:
        dataset.add("columns", "component", factors.columns, "chosen column, counting from 0")
    across = "cell" if len(fields) == 1 else "column"
    _add_factor(dataset, "right", ("component", across), factors.right)
    return dataset


def _add_factor(dataset: Dataset, name: str, dimensions: tuple[str, str], factor: Any) -> None:
    if not sparse.issparse(factor):
        dataset.add(name, dimensions, factor, f"{name} factor")
        return
    what = f"{name} factor in CSR form"
    dataset.add(f"{name}_start", f"{name}_edge", factor.indptr, f"{what}: where each row starts")
    dataset.add(f"{name}_index", f"{name}_entry", factor.indices, f"{what}: column, from 0")
    dataset.add(f"{name}_value", f"{name}_entry", factor.data, f"{what}: value")
