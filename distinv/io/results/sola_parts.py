"""Joining the result files of a SOLA run that was computed in parts."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distinv.arrays import Array
from distinv.backus_gilbert.result import PER_TARGET, SolaResult, joined
from distinv.backus_gilbert.target_block import TargetBlock
from distinv.errors import InputError
from distinv.io.results.sola_file import read_sola
from distinv.watch import Watch

_MOST_LISTED = 6


class _Part(NamedTuple):
    path: Path
    result: SolaResult
    attrs: dict[str, Any]


def merge_parts(paths: Sequence[Path], allow_missing: bool, watch: Watch) -> SolaResult:
    """The joined result, with the first part's attributes. Of two copies, a converged one wins."""

    def missing(what: str) -> None:
        if not allow_missing:
            raise InputError(f"{what}. Run them, or join what there is with --allow-missing.")
        watch.warn(what)

    if absent := [str(path) for path in paths if not path.exists()]:
        what = f"{len(absent)} of {len(paths)} parts are missing: {_listed(absent)}"
        if len(absent) == len(paths):
            raise InputError(f"{what}. Check the names and the working folder.")
        missing(what)
    parts = [_Part(path, *read_sola(path)) for path in paths if path.exists()]
    parts = [part for part in parts if part.result.computed.any()] or parts
    first = parts[0]
    mismatches = [
        f"{part.path} has {' and '.join(found)}"
        for part in parts[1:]
        if (found := list(_differences(first, part)))
    ]
    if mismatches:
        raise InputError(
            f"parts do not match {first.path}: {_listed(mismatches)}. Run them again, with the "
            "same input and flags but for --only."
        )
    left, eta, blocks = first.result._targets.usable.copy(), first.result.eta.copy(), []
    for converged in True, False:
        for part in (part.result for part in parts):
            indices = np.flatnonzero(left & part.computed & (part.accurate == converged))
            left[indices], eta[indices] = False, part.eta[indices]
            blocks += [_block(part, indices)] if indices.size else []
    if left.any():
        missing(f"no part has {left.sum():,} of the {left.size:,} targets: {_as_ranges(left)}")
    if any(part.result.covariance is not None for part in parts) and not _has_factor(first.result):
        watch.warn(
            "the covariance is left out: between parts it needs their rows (--keep rows), "
            "one field and no weights"
        )
    return joined(
        blocks,
        first.result._targets,
        first.result._inputs,
        coverage=first.result.coverage,
        eta=eta,
        engine="+".join(sorted({name for part in parts for name in part.result.engine.split("+")})),
        _sensitivity=first.result._sensitivity,
        unbiased=first.result.unbiased,
        sampling_error=first.result.sampling_error,
        seconds=sum(part.result.seconds for part in parts),
    )


def _has_factor(part: SolaResult) -> bool:
    """Whether the covariance is the product of the rows."""
    return part.rows is not None and not part.prior_std and part._inputs.weights is None


def _differences(first: _Part, second: _Part) -> Iterator[str]:
    one, other = first.result, second.result
    if first.attrs.get("input_fingerprint") != second.attrs.get("input_fingerprint"):
        yield "another input"
    elif not one._targets.matches(other._targets):
        yield "other targets"
    elif (np.abs(one.eta - other.eta) > 1e-9 * one.eta).any():
        yield "another η"
    if one.unbiased != other.unbiased:
        yield "another estimator (--dls)"
    ours, theirs = [list(result.prior_std.values()) for result in (one, other)]
    if one._inputs.field.name != other._inputs.field.name:
        yield "another field"
    elif one.prior_std.keys() != other.prior_std.keys() or not np.allclose(ours, theirs):
        yield "other prior deviations"
    if not np.array_equal(np.asarray(one._inputs.weights), np.asarray(other._inputs.weights)):
        yield "other weights"
    if other.computed.any() and (one.model_std_clustered is None) != (
        other.model_std_clustered is None
    ):
        yield "other errors (--errors)"
    if one.sampling_error != other.sampling_error:
        yield "other sampling"
    if any((getattr(one, n) is None) != (getattr(other, n) is None) for n in ("kernels", "rows")):
        yield "other things kept"


def _block(part: SolaResult, indices: Array) -> TargetBlock:
    block = {"index": indices, "converged": part.accurate[indices]}
    for name in (*PER_TARGET, "iterations"):
        if (values := getattr(part, name)) is not None:
            block[name] = values[indices]
    if part.crosstalk:
        block["crosstalk"] = np.column_stack(list(part.crosstalk.values()))[indices]
    if part.kernels is not None:
        kernels = part.kernels[indices]
        block["kernel_count"] = np.diff(kernels.indptr)
        block["kernel_cell"], block["kernel_value"] = kernels.indices, kernels.data
    if part.rows is not None:
        block["rows"] = part.rows[np.searchsorted(np.flatnonzero(part.computed), indices)]
        if part.covariance is not None and _has_factor(part):
            block["left"] = block["right"] = block["rows"]
    return TargetBlock(**block)


def _as_ranges(mask: Array) -> str:
    """The marked targets, as values for --only."""
    indices = np.flatnonzero(mask)
    steps = np.unique(np.diff(indices))
    if indices.size > 2 and steps.size == 1 and steps[0] > 1:
        return f"{indices[0]}:{indices[-1] + 1}:{steps[0]}"
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return _listed([f"{run[0]}:{run[-1] + 1}" if run.size > 1 else str(run[0]) for run in runs])


def _listed(items: Sequence[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")
