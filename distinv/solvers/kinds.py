"""How well a fit explains each kind of data."""

from collections.abc import Mapping

import numpy as np

from distinv.arrays import Array
from distinv.groups import DATA_SET, KINDS, MODE, PERIOD, combined, in_natural_order
from distinv.problem import Problem

FIGURES = {
    "count": "data of the kind",
    "rms_before": "rms of the data",
    "rms_after": "rms of their residuals, in the data's unit",
    "variance_reduction": "1 - (rms after / rms before)^2",
}
_MOST_SHOWN = 8


def residuals_by_kind(problem: Problem, residual: Array) -> dict[str, Array]:
    """Columns of labels and of `FIGURES`; none if nothing describes the data. Collective."""
    groups = {name: problem.groups[name] for name in KINDS if name in problem.groups}
    if not groups:
        return {}
    places = (
        np.append(np.argsort(in_natural_order(one.labels)), -1)[one.index[:, 0]]
        for one in groups.values()
    )
    kind = combined(places, len(residual))
    firsts = np.unique(kind, return_index=True)[1]
    sigma, count = problem.sigma, np.bincount(kind)
    before, after = (
        np.sqrt(np.bincount(kind, values**2) / count)
        for values in (problem.data, residual if sigma is None else residual * sigma)
    )
    table = {name: np.append(one.labels, "")[one.index[firsts, 0]] for name, one in groups.items()}
    return table | dict(
        zip(FIGURES, (count, before, after, _reduction(before, after)), strict=True)
    )


def reduction_line(table: Mapping[str, Array]) -> str:
    """For the largest kinds, with all modes and periods of a wave as one."""
    labels = [table[name] for name in KINDS if name in table and name not in (MODE, PERIOD)]
    # A phase or a wave says more than the name of its data set.
    named = int(DATA_SET in table)
    words = [" ".join(filter(None, own[named:])) or own[0] for own in zip(*labels, strict=True)]
    names, kind = np.unique(words or ["all"] * len(table["count"]), return_inverse=True)
    count, before, after = (
        np.bincount(kind, table["count"] * values**2)
        for values in (1, table["rms_before"], table["rms_after"])
    )
    shares, order = _reduction(np.sqrt(before), np.sqrt(after)), np.argsort(-count, kind="stable")
    parts = [f"{names[k] or 'others'} {100 * shares[k]:.0f} %" for k in order[:_MOST_SHOWN]]
    return f"variance reduction: {', '.join(parts)}{', ...' * (len(order) > _MOST_SHOWN)}"


def _reduction(before: Array, after: Array) -> Array:
    return 1 - (after / np.where(before > 0, before, np.nan)) ** 2
