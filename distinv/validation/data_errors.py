"""Data errors from the residuals of a fit, by kind of data and by path length."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from distinv.arrays import Array
from distinv.errors import InputError
from distinv.groups import DATA_SET
from distinv.parallel.threads import one_blas_thread
from distinv.problem import Problem, check_problem
from distinv.solvers.selection.prior_std import given_prior_std
from distinv.solvers.selection.variances import OUTLIER, VarianceFit
from distinv.validation.data_kinds import DataKind, data_kinds
from distinv.validation.shared_noise import Absorbed, SharedNoise
from distinv.watch import Watch

_LEAST_FREEDOM = 3.0
_ROUNDS = 5
_SETTLED = 0.05


@dataclass(frozen=True, eq=False)
class DataErrors:
    """An error for each datum, and the table that it was read from.

    The table has a line for each class of path lengths in each kind of data.

    Attributes
    ----------
    sigma : array
        The error of each datum, in the data's unit: its scatter times its inflation.
    data_set : array of str
        Each line's data set; empty if the problem has only one.
    path_length : array
        Each line's median path length in km; NaN if the problem has no lengths.
    count : array of int
        The data in each line.
    std : array
        Their typical error, in the data's unit.
    outliers : array of bool
        The data whose residuals are over five deviations. They did not count.
    labels : dict of arrays of str
        Each line's label in each of the groupings that were used; empty where it has none.
    mean, scatter : array
        Each line's mean residual, observed less predicted, and the typical deviation of its noise.
    correlation : array
        That between the periods of one path, wave and mode; 0 for other data.
    inflation : array
        The typical factor by which that raises the error above the scatter.
    problem : Problem
        The problem with these errors. It knows their inflation, which robust misfits allow for.

    Examples
    --------
    >>> import distinv, numpy as np
    >>> data = np.random.default_rng(0).normal(7.0, 0.5, 2000)
    >>> errors = distinv.estimate_errors(distinv.Problem(np.ones((2000, 1)), data))
    >>> errors.std.round(1).tolist(), errors.count.tolist()
    ([0.5], [2000])
    """

    sigma: Array = field(repr=False)
    data_set: Array
    path_length: Array
    count: Array
    std: Array
    outliers: Array = field(repr=False)
    labels: dict[str, Array] = field(default_factory=dict, repr=False)
    mean: Array = field(default_factory=lambda: np.empty(0), repr=False)
    scatter: Array = field(default_factory=lambda: np.empty(0), repr=False)
    correlation: Array = field(default_factory=lambda: np.empty(0), repr=False)
    inflation: Array = field(default_factory=lambda: np.empty(0), repr=False)
    problem: Problem = field(default=None, repr=False)  # type: ignore[assignment]


def estimate_errors(
    problem: Problem, *, by: str | Sequence[str] | None = None, watch: Watch | None = None
) -> DataErrors:
    """Estimate the data's errors from their residuals. Collective.

    All fields are fitted, each layer of each with the damping that the data suggest. The scatter of
    the residuals is then measured in each kind of data, and within it by path length, leaving out
    outliers and allowing for the noise that the fit has absorbed. The fit is repeated with those
    errors until they settle. They include whatever the model's cells and physics cannot explain.

    The n periods of one path, wave and mode share their errors, with a correlation ρ that is
    measured too. Their errors are multiplied by √(1 + (n − 1)ρ), to count for what they are worth.

    Parameters
    ----------
    problem : Problem
        Its grouping "path" and its auxiliary "path_length" are used if it has them. If it has
        errors already, they are rescaled, so that their pattern from datum to datum stays.
    by : str or list of str, optional
        The groupings whose labels make a kind of data. By default the data set, phase, wave, mode
        and period, as far as the problem has them.
    watch : Watch, optional
        Receives progress and warnings.

    Returns
    -------
    DataErrors
        Its `problem` has the errors.

    Examples
    --------
    >>> import distinv, numpy as np
    >>> random = np.random.default_rng(0)
    >>> G, sets = random.standard_normal((4000, 10)), np.repeat(["P", "S"], 2000)
    >>> data = G @ np.ones(10) + random.normal(0, np.repeat([0.2, 0.6], 2000))
    >>> problem = distinv.Problem(G, data, groups={"data_set": sets})
    >>> errors = distinv.estimate_errors(problem)
    >>> errors.data_set.tolist(), errors.std.round(1).tolist()
    (['P', 'S'], [0.2, 0.6])
    >>> problem = errors.problem
    """
    check_problem(problem)
    watch, comm, rows = watch or Watch(), problem.comm, problem.shape[0]
    lengths = problem.auxiliary.get("path_length", np.full(rows, np.nan))
    lengths = np.where((lengths > 0) & np.isfinite(lengths), lengths, np.nan)
    kinds, shared = data_kinds(problem, by, lengths), SharedNoise(problem)
    known = {k: v for k, v in given_prior_std(problem.fields[1:], None).items() if v is not None}
    scatter, outliers, earlier = problem.sigma, np.zeros(rows, bool), None
    scatter = np.ones(rows) if scatter is None else scatter
    scatter = scatter / problem.metadata.inflation
    # The data's own correlation will do for a first fit, which is far slower with none.
    sizes = np.abs(scaled := problem.data / scatter)
    kept = sizes <= OUTLIER * np.median(sizes)
    shared.measure(scaled, kept, Absorbed(*np.zeros((2, rows))), comm)
    for done in range(_ROUNDS):
        watch.progress("fits for the data errors", done)
        with one_blas_thread():
            fit = VarianceFit(_weighted(problem, scatter, shared), known, by_layer=True)
            if earlier:
                fit.start_from(earlier)
            (earlier := fit).settle()
            residuals = comm.join_rows(fit.solution.residual) * shared.inflation
            absorbed = shared.absorbed_by(fit.system, comm)
        misfits, factors = -residuals * scatter, np.empty(rows)
        freedom = 1 - absorbed.variances
        # Kinds that borrow rows go first, so that the owners flag their outliers last.
        for kind in sorted(kinds, key=lambda kind: kind.measured[0] is kind.classes[0]):
            found = [_scatter(kind, one, residuals, freedom, outliers) for one in kind.measured]
            own, middles = kind.rows, [np.median(lengths[one]) for one in kind.classes]
            along = np.nan_to_num(np.log(lengths[own])), np.nan_to_num(np.log(middles))
            factors[own] = np.exp(np.interp(*along, np.log(found)))
        change = shared.measure(residuals / factors, ~outliers, absorbed, comm)
        if not done and _is_inflated(scatter, shared.inflation, kinds):
            factors /= shared.inflation
        scatter = comm.broadcast(scatter * factors)
        # Only the ratios between the errors change the next fit.
        moved = np.ptp(np.percentile(np.log(factors), [1, 99])) / 2
        if comm.broadcast(bool(max(moved, change) < _SETTLED)):
            break
    else:
        if comm.is_root:
            watch.warn("the data errors were still changing by over 5 %, so they are rough.")
    lines = [(kind, one) for kind in kinds for one in kind.classes]
    labels = {name: np.array([kind.labels[name] for kind, _ in lines]) for name in kinds[0].labels}

    def typical(values: Array) -> Array:
        return np.array([np.median(values[one]) for _, one in lines])

    sigma = scatter * shared.inflation
    return DataErrors(
        sigma=sigma,
        data_set=labels.get(DATA_SET, np.full(len(lines), "")),
        path_length=typical(lengths),
        count=np.array([one.size for _, one in lines]),
        std=typical(sigma),
        outliers=outliers,
        labels=labels,
        mean=np.array([np.mean(misfits[one], where=_counted(outliers[one])) for _, one in lines]),
        scatter=typical(scatter),
        correlation=typical(shared.correlation),
        inflation=typical(shared.inflation),
        problem=_weighted(problem, scatter, shared),
    )


def _weighted(problem: Problem, scatter: Array, shared: SharedNoise) -> Problem:
    inflation = shared.inflation
    own = problem.with_data(sigma=scatter * inflation)
    metadata = own.metadata.with_inflation(inflation if (inflation > 1).any() else None)
    return Problem.from_block(own.matrix.block, own.local_data, own.local_sigma, metadata, own.comm)


def _counted(outliers: Array) -> Array:
    return ~outliers | outliers.all()


def _is_inflated(sigma: Array, inflation: Array, kinds: list[DataKind]) -> bool:
    """Whether given errors already follow the inflation from path to path, as our own do."""

    def spread(values: Array) -> float:
        return sum(one.size * np.var(np.log(values[one])) for own in kinds for one in own.classes)

    return spread(sigma / inflation) < spread(sigma) - 1e-9 * sigma.size


def _scatter(
    kind: DataKind, rows: Array, residuals: Array, freedom: Array, outliers: Array
) -> float:
    """The deviation of the noise in these rows, whose `outliers` are flagged on the way."""
    sizes = np.abs(residuals[rows])
    outliers[rows] = sizes > (OUTLIER * np.median(sizes) or np.inf)
    kept = rows[~outliers[rows]]
    energy, left = residuals[kept] @ residuals[kept], freedom[kept].sum()
    if left < _LEAST_FREEDOM or energy == 0:
        raise InputError(
            f"{kind.name}: the model can fit these {rows.size:,} data almost exactly, so their "
            "residuals say nothing of their errors. Give the errors (--sigma), or use larger cells."
        )
    return float(np.sqrt(energy / left))
