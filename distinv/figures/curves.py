"""Figures that need no grid: the choice of λ and η, convergence, residuals and spectra."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from distinv.arrays import MAD_TO_STD, Array
from distinv.figures.frames import figure_of
from distinv.figures.scalars import labelled
from distinv.io.results.dataset import Dataset

_CHOSEN: dict[str, Any] = {
    "color": "C3",
    "marker": "o",
    "markersize": 10,
    "fillstyle": "none",
    "linestyle": "",
}
_CRITERIA = {
    "path_curvature": "curvature",
    "path_gcv": "GCV score",
    "path_held_out": "held-out misfit",
}
_MOST_LABELS = 8
_MOST_FAINT_CURVES = 200
_MOST_MARKERS = 60


def _panels(count: int, ax: Axes | None = None) -> tuple[Figure, list[Axes]]:
    """A given `ax` is the first panel, and the others are then never shown."""
    figure = Figure((0.8 + 4.8 * count, 4.2), layout="constrained")
    panels = list(figure.subplots(1, count, squeeze=False)[0])
    panels[0] = ax or panels[0]
    for axes in panels:
        axes.grid(color="0.9")
        axes.set_axisbelow(True)
    return figure_of(panels[0]), panels


def _style(values: Array) -> str:
    return ".-" if len(values) <= _MOST_MARKERS else "-"


def _positive(values: Array) -> Array:
    """For a logarithmic axis, which has no place for the rest."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _scale(values: Array) -> str:
    """Logarithmic, for values that span a decade."""
    shown = values[np.isfinite(_positive(values))]
    return "log" if shown.size and shown.max() > 10 * shown.min() else "linear"


def _rounded(parameter: float) -> str:
    """Three figures, as 4270 and not 4.27e+03."""
    return f"{float(f'{parameter:.3g}'):g}"


def _name_points(axes: Axes, across: Array, up: Array, parameters: Array) -> None:
    """Write the parameter beside those points of a curve that have room for it."""
    axes.margins(0.17, 0.1)  # room for the last name
    axes.autoscale_view()
    places = (axes.transScale + axes.transLimits).transform(np.column_stack([across, up]))
    last = np.full(2, np.inf)
    for place, x, y, parameter in zip(places, across, up, parameters, strict=True):
        if np.isfinite(place).all() and np.hypot(*(place - last)) > 1 / _MOST_LABELS:
            name = _rounded(parameter)
            axes.annotate(name, (x, y), (6, 5), textcoords="offset points", fontsize="small")
            last = place


def lcurve_figure(dataset: Dataset, ax: Axes | None = None) -> Figure:
    order = np.argsort(dataset["path_lambda"])
    lambdas, chosen = dataset["path_lambda"][order], dataset.attrs["lambda"]
    misfit, penalty = (_positive(dataset[name][order]) for name in ("path_misfit", "path_penalty"))
    criteria = {
        label: dataset[name][order]
        for name, label in _CRITERIA.items()
        if name in dataset and np.isfinite(dataset[name]).any()
    }
    figure, (curve, *others) = _panels(1 + len(criteria), ax)
    curve.loglog(misfit, penalty, ".-")
    at_choice = [
        np.exp(np.interp(np.log(chosen), np.log(lambdas), np.log(values)))
        for values in (misfit, penalty)
    ]
    curve.plot(*at_choice, label=f"λ = {_rounded(chosen)}", **_CHOSEN)
    curve.set(title="L-curve, marked with λ", xlabel="misfit", ylabel="penalty, without λ")
    _name_points(curve, misfit, penalty, lambdas)
    curve.tick_params(which="minor", labelsize="x-small")
    curve.legend()
    for axes, (label, values) in zip(others, criteria.items(), strict=True):
        axes.semilogx(lambdas, values, ".-")
        axes.axvline(chosen, color=_CHOSEN["color"], linestyle="--")
        axes.set(xlabel="λ", ylabel=label)
    return figure


def tradeoff_figure(dataset: Dataset, ax: Axes | None = None) -> Figure:
    etas, misfit, error = dataset["eta"], dataset["mean_misfit"], dataset["mean_std"]
    figure, (axes,) = _panels(1, ax)
    axes.plot(misfit, error, "o-", label="mean", zorder=3)
    if "knee_eta" in dataset.attrs:
        knee = np.argmin(np.abs(etas - dataset.attrs["knee_eta"]))
        axes.plot(misfit[knee], error[knee], label=f"knee, η = {_rounded(etas[knee])}", **_CHOSEN)
    _name_points(axes, misfit, error, etas)
    axes.autoscale(False)  # one poorly covered target must not shrink the mean curve
    step = -(-len(dataset["target"]) // _MOST_FAINT_CURVES)
    singles = (dataset[name][::step].T for name in ("resolution_misfit", "model_std"))
    axes.plot(*singles, color="0.8", linewidth=0.6, zorder=1)[0].set_label("single targets")
    axes.set(title="Trade-off, marked with η", xlabel="resolution misfit")
    axes.set_ylabel(labelled("standard deviation", dataset.mapped.units))
    axes.legend()
    return figure


def convergence_figure(dataset: Dataset, ax: Axes | None = None) -> Figure:
    passes, objective = dataset["history_passes"], dataset["history_objective"]
    figure, (whole, left) = _panels(2, ax)
    whole.plot(passes, objective, _style(passes))
    whole.set(ylabel="objective", yscale=_scale(objective))
    excess = _positive(1 - objective.min(initial=np.inf) / _positive(objective))
    left.plot(passes, excess, _style(passes), label="above the least objective found")
    gap = _positive(dataset["history_gap"])
    known = np.isfinite(gap)
    if known.any():
        left.plot(passes[known], gap[known], _style(gap[known]), label="duality gap (a bound)")
    left.set(ylabel="relative error of the objective", yscale=_scale(np.append(excess, gap)))
    left.legend()
    for axes in (whole, left):
        axes.set_xlabel("passes over the matrix")
    state = "converged" if dataset.attrs.get("converged") else "not converged"
    (ax.set_title if ax else figure.suptitle)(
        f"Method {dataset.attrs.get('method', 'unknown')}: {state}"
    )
    return figure


def histogram_figure(dataset: Dataset, ax: Axes | None = None, *, name: str) -> Figure:
    """The bulk and, on a logarithmic scale, the tails, against a Gaussian of the bulk's width."""
    values = dataset[name][np.isfinite(dataset[name])]
    median, units = np.median(values), dataset.variables[name].attrs.get("units")
    spread = MAD_TO_STD * np.median(np.abs(values - median)) or values.std()
    spread = max(spread, 1e-9 * abs(median)) or 1.0
    figure, (bulk, tails) = _panels(2, ax)
    bins = int(np.clip(np.sqrt(values.size), 10, 100))
    spans = (
        (median - 5 * spread, median + 5 * spread),
        (values.min() - spread, values.max() + spread),
    )
    for axes, span in zip((bulk, tails), spans, strict=True):
        counts, edges = np.histogram(values, bins, span)
        axes.stairs(counts, edges, fill=True, color="C0", alpha=0.75)
        along = np.linspace(edges[0], edges[-1], 400)
        half = (edges[1] - edges[0]) / 2
        expected = ndtr((along + half - median) / spread) - ndtr((along - half - median) / spread)
        label = f"Gaussian of median {median:.2g}\nand robust width {spread:.3g}"
        axes.plot(along, values.size * expected, "k", linewidth=1, label=label)
        axes.set_xlabel(f"{name} / data error" if units == "1" else labelled(name, units))
    far = np.mean(np.abs(values - median) > 3 * spread)
    bulk.set(title=f"{values.size:,} data", ylabel="count", ylim=(0, 1.2 * bulk.get_ylim()[1]))
    bulk.legend(loc="upper right", fontsize="small")
    tails.set(yscale="log", ylim=(0.5, 2 * counts.max()))
    tails.set_title(f"Tails: {100 * far:.2g} % beyond 3 widths (Gaussian: 0.27 %)")
    return figure


def spectrum_figure(dataset: Dataset, ax: Axes | None = None) -> Figure:
    values = dataset["singular_values"]
    figure, (axes,) = _panels(1, ax)
    axes.plot(np.arange(1, len(values) + 1), _positive(values), _style(values))
    axes.set(title="Spectrum", xlabel="index", ylabel="singular value", yscale=_scale(values))
    axes.locator_params(axis="x", integer=True)
    return figure
