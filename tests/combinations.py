"""Features drawn in pairs, and what must hold for any mix of them."""

import tempfile
from functools import cache
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest

import distinv
from distinv.parallel.communicator import communicator
from tests.ranks import on_ranks

FACTORS = {
    "grid": ("equal-area", "latlon", "adaptive"),
    "waves": ("map", "S", "P and S", "dispersion", "joint"),
    "terms": ((), ("station",), ("event", "station")),
    "anisotropy": (False, True),
    "correct": (False, True),
    "errors": ("one", "each"),
    "joining": ("none", "tables", "problems"),
    "select": (False, True),
    "method": ("lsqr", "irls", "conv", "irls, misfit 1"),
    "prior": ("damping", "smoothing", "correlated"),
    "engine": ("direct", "lsqr"),
    "ranks": (1, 2, 3),
}
PLANTED = {"vs": 1.0, "vp": -0.5}  # per cent, everywhere
ROWS, DEPTHS = 600, [0, 400, 1200, 2891]


def is_possible(case):
    """Only body waves have ellipticity, and surface waves at depth take no refinement."""
    waves = case.get("waves")
    return not (case.get("correct") and waves in ("map", "dispersion")) and not (
        case.get("grid") == "adaptive" and waves in ("dispersion", "joint")
    )


def cases(seed):
    """So many that every possible pair of values occurs, with the most new pairs first."""
    random, found = np.random.default_rng(seed), []
    left = {
        pair
        for one, other in combinations(FACTORS, 2)
        for pair in product(product([one], FACTORS[one]), product([other], FACTORS[other]))
        if is_possible(dict(pair))
    }
    while left:
        drawn = [{k: v[random.integers(len(v))] for k, v in FACTORS.items()} for _ in range(200)]
        best = max(
            filter(is_possible, drawn), key=lambda c: len(left & {*combinations(c.items(), 2)})
        )
        if new := left & {*combinations(best.items(), 2)}:
            found.append(best | {"seed": int(random.integers(1 << 30))})
            left -= new
    return found


@cache
def travel_times(phase):
    from obspy.taup import TauPyModel

    degrees, model = np.linspace(30, 95, 14), TauPyModel("prem")
    return degrees, [model.get_travel_times(20, one, [phase])[0].time for one in degrees]


def table_of(kind, random, places):
    """With the data of PLANTED and noise, by formulas that no part of `build` takes part in."""
    (lat1, lon1), (lat2, lon2) = (one[:, random.integers(25, size=4 * ROWS)] for one in places)
    sines, cosines = (f(np.radians(lat1)) * f(np.radians(lat2)) for f in (np.sin, np.cos))
    degrees = np.degrees(np.arccos(sines + cosines * np.cos(np.radians(lon1 - lon2))))
    kept = np.flatnonzero((degrees > 35) & (degrees < 85))[:ROWS]
    table = {"lat1": lat1[kept], "lon1": lon1[kept], "lat2": lat2[kept], "lon2": lon2[kept]}
    degrees, count = degrees[kept], len(kept)
    seconds = degrees * 111.19 / 4
    if kind == "dispersion":  # at 40 s a Love wave senses Vs alone, in the top layer
        table |= {"wave": np.full(count, "love"), "period": np.full(count, 40.0)}
    elif kind != "map":
        phases = random.choice(kind.split(" and "), count)
        times = [np.interp(degrees, *travel_times(phase)) for phase in "SP"]
        seconds = np.where(phases == "S", times[0], times[1] * PLANTED["vp"] / PLANTED["vs"])
        table |= {"depth": np.full(count, 20.0), "phase": phases}
    sigma = random.uniform(0.5, 1.5, count)
    delays = -seconds * PLANTED["vs"] / 100 + sigma * random.standard_normal(count)
    return table | {"delay (s)": delays, "sigma (s)": sigma, "quality": np.arange(count) % 10}


def problem_of(case, *, shuffled=False, in_milliseconds=False):
    random, waves = np.random.default_rng(case["seed"]), case["waves"]
    places = [
        np.array([np.degrees(np.arcsin(random.uniform(-1, 1, 25))), random.uniform(-180, 180, 25)])
        for _ in range(2)
    ]
    kinds = ["S", "dispersion"] if waves == "joint" else [waves] * (1 + (case["joining"] != "none"))
    tables = [table_of(kind, random, places) for kind in kinds]
    for table in tables:
        if case["errors"] == "one":
            table["sigma (s)"][:] = 1.0
        if case["select"]:  # these must not get in
            table["delay (s)"][table["quality"] == 0] *= -3
        order = random.permutation(len(table["quality"])) if shuffled else slice(None)
        table |= {name: values[order] for name, values in table.items()}
        for name in ("delay", "sigma") * in_milliseconds:
            table[f"{name} (ms)"] = 1000 * table.pop(f"{name} (s)")
    options = {"grid": "latlon:45" if case["grid"] == "latlon" else "equal-area:45"}
    options |= {"terms": case["terms"], "select": "quality>0" if case["select"] else None}
    options |= (
        {"reference_velocity": 4.0} if waves == "map" else {"depths": DEPTHS, "earth_model": "prem"}
    )
    if case["anisotropy"]:
        options["anisotropy"] = "2psi" if waves == "map" else "radial"
    if case["grid"] == "adaptive":  # all parts need the same cells
        refined = distinv.build(tables, **options, refine=90, min_size=20)
        options |= {"grid": refined.grid, "depths": None}

    def built(own):
        corrects = case["correct"] and any("phase" in table for table in own)
        return distinv.build(
            own, **options, correct="ellipticity" if corrects else (), first_end="event"
        )

    if case["joining"] == "problems":
        return distinv.join([built([table]) for table in tables])
    return built(tables)


def further_priors(problem):
    return {field.family: 1.0 if field.name in PLANTED else 0.1 for field in problem.fields[1:]}


def fit_of(case, problem, watch=None):
    method, _, misfit = case["method"].partition(", misfit ")
    options = {"method": method, "misfit": 2 if method == "lsqr" else misfit or "huber"}
    options |= {"tol": 1e-6 if misfit else 1e-9, "prior_std": further_priors(problem)}
    if case["prior"] == "correlated":
        options["prior_std"][first := problem.fields[0].name] = 1.0
        options["correlation_length"] = {first: 5000}
    else:
        options |= {"lam": 0.3, "smooth": 2.0 if case["prior"] == "smoothing" else None}
    return distinv.solve(problem, **options, watch=watch)


def appraisal_of(case, problem, watch=None, weights=None):
    options = {"engine": case["engine"], "only": [3, 11, 17], "radius": 6000, "tol": 1e-7}
    options |= {"prior_std": further_priors(problem), "weights": weights}
    return distinv.sola(problem, 0.5, **options, watch=watch)


def answers_of(case, **variant):
    problem = problem_of(case, **variant)
    return fit_of(case, problem), appraisal_of(case, problem)


def gridded(fit):
    return np.concatenate([fit.models[one.name] for one in fit.metadata.fields if one.grid])


def averages(appraisal):
    return np.r_[appraisal.model[appraisal.computed], appraisal.model_std[appraisal.computed]]


class StopAfter(distinv.Watch):
    def __init__(self, questions):
        self.left = questions

    def wants_stop(self):
        self.left -= 1
        return self.left < 0


def resumed(run, case, problem, questions):
    with tempfile.TemporaryDirectory() as folder:
        for watch in StopAfter(questions), None:
            with distinv.Checkpoint(Path(folder, "saved"), problem, {}, watch=watch) as checkpoint:
                result = run(case, problem, checkpoint)
    return result


def check(case):
    assert communicator().size == 1
    problem, random = problem_of(case), np.random.default_rng(case["seed"])
    fit, appraisal = fit_of(case, problem), appraisal_of(case, problem)
    assert fit.converged and appraisal.converged

    def agree(what, other_fit=None, other_appraisal=None):
        if other_fit is not None:
            assert other_fit.converged, what
            assert gridded(other_fit) == pytest.approx(gridded(fit), abs=0.02), what
        if other_appraisal is not None:
            assert averages(other_appraisal) == pytest.approx(averages(appraisal), abs=1e-4), what

    sensitivity = problem.matrix.column_squares()
    for field in (one for one in problem.fields if one.grid):
        planted = PLANTED.get("vs" if field.quantity == "velocity" else field.quantity, 0.0)
        mean = np.average(fit.models[field.name], weights=sensitivity[field.columns])
        assert mean == pytest.approx(planted, abs=0.2), f"the planted {field.name}"
    assert ("vp" in fit.models) == (case["waves"] == "P and S")

    agree("the order of rows", *answers_of(case, shuffled=True))
    agree("the units", *answers_of(case, in_milliseconds=True))
    stops = random.integers(30, size=2)
    again = (
        resumed(run, case, problem, k) for run, k in zip((fit_of, appraisal_of), stops, strict=True)
    )
    agree("a stop", *again)
    if case["ranks"] > 1:
        source = f"""
            from tests.combinations import *
            fit, appraisal = answers_of({case!r})
            result = gridded(fit), averages(appraisal)
        """
        model, found = on_ranks(case["ranks"], source)[0]
        assert model == pytest.approx(gridded(fit), abs=0.02), "the rank count"
        assert found == pytest.approx(averages(appraisal), abs=1e-4), "the rank count"

    bad = random.random(problem.shape[0]) < 0.02
    spoilt = [problem.with_data(np.where(bad, size, problem.data)) for size in (300, 1e9)]
    appraisal = appraisal_of(case, problem.select(~bad))
    agree("weight 0", None, appraisal_of(case, spoilt[1], weights=1.0 * ~bad))
    if case["method"] != "lsqr":
        fit = fit_of(case, spoilt[0])
        agree("the size of outliers", fit_of(case, spoilt[1]))
