"""The kinds of figure: what each needs, and which suits a file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from distinv.errors import InputError
from distinv.io.results.dataset import Dataset
from distinv.plot import curves
from distinv.plot import scalars as fields
from distinv.plot.averaging import Averaging, kernel_figure, nearest_cell
from distinv.plot.layout import View, fields_figure
from distinv.plot.scalars import Scalars

_MAP_FLAGS = ("depth", "section", "centre", "limits")


@dataclass(frozen=True)
class Kind:
    needs: str
    """The variable without which there is no such figure."""
    source: str
    """The file that has it."""
    draw: Callable[[Dataset, View], Figure]
    flags: tuple[str, ...] = ()


def _mapped(needs: str, source: str, choose: Callable[[Dataset], list[Scalars]]) -> Kind:
    def draw(dataset: Dataset, view: View) -> Figure:
        first, *others = choose(dataset)
        first = first.within(view.limits)
        # Fields of one quantity are there to be compared.
        others = [f.within(first.limits) if f.label == first.label else f for f in others]
        return fields_figure(dataset, [first, *others], view)

    return Kind(needs, source, draw, _MAP_FLAGS)


def _curve(needs: str, source: str, draw: Callable[[Dataset], Figure]) -> Kind:
    return Kind(needs, source, lambda dataset, _: draw(dataset))


def _models(dataset: Dataset) -> list[Scalars]:
    if "input_model" not in dataset or dataset["input_model"].shape != dataset["model"].shape:
        return [fields.model_scalars(dataset)]
    given = fields.model_scalars(dataset, "input_model", "Input model")
    return [given, fields.model_scalars(dataset, title="Filtered model")]


def _appraisal(dataset: Dataset) -> list[Scalars]:
    is_deep = dataset.grid is not None and len(dataset.grid.axes) == 3
    resolution = fields.resolution_scalars(dataset)[: 1 if is_deep else None]
    return [fields.model_scalars(dataset), fields.uncertainty_scalars(dataset), *resolution]


def _kernel(dataset: Dataset, view: View) -> Figure:
    kept, grid = np.diff(dataset["kernel_start"]) > 0, dataset.grid
    if view.at is None:
        numbers = np.flatnonzero(kept)
        numbers = numbers[np.argsort(dataset["resolution_misfit"][numbers])]
        typical = int(numbers[len(numbers) // 2]) if numbers.size else 0
        index = typical if view.target is None else view.target
    elif view.target is not None:
        raise InputError("--at and --target both pick the kernel. Give one.")
    elif grid is None or len(grid) != len(kept):
        raise InputError("its targets have no cells of their own. Pick one with --target.")
    else:
        index = nearest_cell(grid, np.array(view.at), kept)
    return kernel_figure(Averaging.of(dataset, index))


_SOLVE, _SOLA, _PROBLEM = "a result of `solve`", "a result of `sola`", "a problem file"
KINDS = {
    "model": _mapped("model", "a result of `solve` or `sola`", _models),
    "appraisal": _mapped("model_std", _SOLA, _appraisal),
    "uncertainty": _mapped("model_std", _SOLA, lambda found: [fields.uncertainty_scalars(found)]),
    "resolution": _mapped("resolution_misfit", _SOLA, fields.resolution_scalars),
    "coverage": _mapped("path_count", _PROBLEM, lambda found: [fields.coverage_scalars(found)]),
    "kernel": Kind("kernel_start", "a result of `sola --keep kernels`", _kernel, ("target", "at")),
    "lcurve": _curve("path_lambda", "a result of `solve --lambda lcurve`", curves.lcurve_figure),
    "tradeoff": _curve("mean_std", "a result of `tradeoff`", curves.tradeoff_figure),
    "convergence": _curve("history_objective", _SOLVE, curves.convergence_figure),
    "residuals": _curve("residual", _SOLVE, partial(curves.histogram_figure, name="residual")),
    "data": _curve("data", _PROBLEM, partial(curves.histogram_figure, name="data")),
    "spectrum": _curve("singular_values", "a result of `factor`", curves.spectrum_figure),
}


def possible_kinds(dataset: Dataset) -> list[str]:
    """Those that the file has the numbers for, the default first."""
    found = [name for name, kind in KINDS.items() if fields.has_values(dataset, kind.needs)]
    if "model" not in dataset:  # a trade-off table has uncertainties too, but not by cell
        found = [name for name in found if KINDS[name].source != _SOLA]
    if "appraisal" in found and "input_model" not in dataset:
        found.sort(key=lambda name: name != "appraisal")
    return found


def draw(dataset: Dataset, name: str | None, view: View) -> tuple[str, Figure]:
    """The figure of this kind, or of the one that suits the file and the view, and its name."""
    if view.variable is not None:
        if name is not None:
            raise InputError("--kind and --variable both say what to draw. Give one.")
        name, field = view.variable, fields.named_field(dataset, view.variable)
        kind, view = _mapped(name, "", lambda _: [field]), replace(view, variable=None)
    else:
        name = _checked_name(dataset, name, view)
        kind = KINDS[name]
    for flag, value in vars(view).items():
        if value is not None and flag not in kind.flags:
            raise InputError(f"--{flag} does not apply to the {name} figure. Leave it out.")
    return name, kind.draw(dataset, view)


def _checked_name(dataset: Dataset, name: str | None, view: View) -> str:
    possible = possible_kinds(dataset)
    if name is None and (view.target, view.at) != (None, None):
        name = "kernel"
    if name is None and not possible:
        raise InputError(f"no figure suits this result of `{dataset.kind}`. Try `distinv info`.")
    name = name or possible[0]
    if name not in possible:
        others = f", or one of the kinds {', '.join(possible)}" if possible else ""
        raise InputError(
            f"it has nothing for the {name} figure. Give {KINDS[name].source}{others}."
        )
    return name
