"""Take the figures of docs/errors.md. Each part takes some minutes on one core.

python scripts/error_bars.py splits|coverage|terms|anisotropy [FIGURE]
python scripts/error_bars.py mantle DELAYS.csv

The global paths are the demo's. DELAYS.csv is a table of body-wave delays, as `build` takes it.
"""

import sys
import time

import numpy as np

import distinv
from distinv.data import rayleigh_paths

TARGETS = {"eta": 2.0, "shape": "gaussian", "radius": 450}
DEPTHS = [0, 100, 200, 300, 410, 530, 660, 820, *range(1000, 2600, 200), 2650, 2891]
# Places on young Pacific sea floor, and the azimuth of the plate's motion there, to 10°.
PACIFIC = {(-10, -125): 290, (-20, -130): 290, (0, -120): 290, (-30, -130): 290, (5, -135): 290}


def global_problem(grid, **flags):
    paths = rayleigh_paths()
    ends, given = (paths[:, :2], paths[:, 2:4]), {"slowness": paths[:, 4], "sigma": 0.5}
    return distinv.problem_from_paths(*ends, grid, **given, **flags)


def predicted(problem, model):
    return problem.to_sparse() @ model


def print_ratios(title, found):
    for kind, ratios in found.ratio_by_seed.items():
        spans = [
            f"{name} {found.split_ratio[kind][name]:.2f} ({one.min():.2f} to {one.max():.2f})"
            for name, one in ratios.items()
        ]
        print(f"{title}, {kind}: {', '.join(spans)}", flush=True)


def splits():
    """Split ratios of the real data, over five seeds."""
    problem = global_problem("equal-area:4")
    print_ratios("errors of 0.5 %", distinv.validate(problem, **TARGETS))
    errors = distinv.estimate_errors(problem)
    print(
        "estimated errors:", dict(zip(errors.path_length.round(), errors.std.round(2), strict=True))
    )
    weighted = problem.with_data(sigma=errors.sigma)
    print_ratios("errors by path length", distinv.validate(weighted, **TARGETS))


def coverage(draws=3):
    """How often 95 % intervals hold the truth, for made-up errors on the real paths."""
    problem, random = global_problem("equal-area:6"), np.random.default_rng(0)
    truth = distinv.solve(problem, 1.0).model
    clean, targets = predicted(problem, truth), {**TARGETS, "radius": 670}
    averages = distinv.sola(problem, **targets).filter(problem, truth).model
    members = [problem.groups[name].membership() for name in ("event", "station")]
    for shared, alone in (
        ((0.0, 0.0), 0.5),
        ((0.3, 0.0), 0.4),
        ((0.0, 0.3), 0.4),
        ((0.2, 0.2), 0.41),
    ):
        inside, ratios = [], []
        for _ in range(draws):
            noise = alone * random.standard_normal(clean.size)
            for size, member in zip(shared, members, strict=True):
                noise += member @ random.normal(0, size, member.shape[1])
            found = distinv.sola(problem.with_data(clean + noise), **targets, errors="clustered")
            bars = np.array([found.model_std, found.model_std_clustered])
            inside.append(np.mean(np.abs(found.model - averages) <= 1.96 * bars, axis=1))
            ratios.append(np.median(bars[1] / bars[0]))
        plain, clustered = 100 * np.mean(inside, axis=0)
        print(
            f"event and station errors {shared}: intervals cover {plain:.1f} % if independent, "
            f"{clustered:.1f} % if clustered; the bars' median ratio is {np.mean(ratios):.2f}",
            flush=True,
        )


def recover(problem, planted, lam, noise):
    """Print how fields that are `planted` beside a real model come back from noisy data."""
    model = np.concatenate([planted.get(one.name, np.zeros(one.size)) for one in problem.fields])
    data = predicted(problem, model) + np.random.default_rng(1).normal(0, noise, problem.shape[0])
    fit = distinv.solve(problem.with_data(data), lam)
    for field in problem.fields[1:]:
        truth, found = planted[field.name], fit.models[field.name]
        print(
            f"{field.name}: planted {np.sqrt(np.mean(truth**2)):.2g} {field.units}, estimated "
            f"{fit.prior_std[field.family]:g}; correlation {np.corrcoef(truth, found)[0, 1]:.2f}"
        )


def compare_passes(plain, terms, runs):
    """The same fit without terms, with their deviations given, and with those estimated."""
    for settings in runs:
        fits = [distinv.solve(plain, **settings), distinv.solve(terms, **settings)]
        fits.insert(1, distinv.solve(terms, **settings, prior_std=fits[1].prior_std))
        if not all(fit.converged for fit in fits):
            raise SystemExit(f"{settings} did not converge")
        counts = [f"{fit.passes} ({fit.passes / fits[0].passes:.2f}×)" for fit in fits]
        print(f"passes for {settings}: {', '.join(counts)}; {fits[1].prior_std}", flush=True)


def terms():
    """Event and station terms on the global paths: their cost, and planted ones."""
    plain = global_problem("equal-area:4")
    problem, random = (
        global_problem("equal-area:4", terms="event,station"),
        np.random.default_rng(0),
    )
    robust = {"lam": 0.1, "misfit": 1, "smooth": 0.5}
    compare_passes(plain, problem, [{"lam": 0.1}, robust, {**robust, "method": "conv"}])
    planted = {one.name: random.normal(0, 2.0, one.size) for one in problem.fields[1:]}
    recover(problem, {**planted, "velocity": distinv.solve(plain, 1.0).model}, 0.2, 0.5)


def anisotropy(figure=None):
    """Fast axes under the Pacific, and a planted pattern."""
    problem = global_problem("equal-area:4", anisotropy="2psi", terms="event,station")
    fit = distinv.solve(problem, 0.2, misfit="huber", smooth={"velocity": 0.5, "2psi": 5.0})
    grid = next(one.grid for one in problem.fields if one.name == "cos2")
    latitude, longitude = np.radians(grid.centres.T)
    print(fit.prior_std)
    for place, motion in PACIFIC.items():
        north, east = np.radians(place)
        nearness = np.sin(north) * np.sin(latitude)
        nearness += np.cos(north) * np.cos(latitude) * np.cos(longitude - east)
        pair = (fit.models["cos2"] + 1j * fit.models["sin2"])[np.argmax(nearness)]
        axis = np.degrees(np.angle(pair)) / 2 % 180
        print(
            f"{place}: {abs(pair):.2f} % along {axis:.0f}°; the plate moves along {motion % 180}°"
        )
    if figure:
        fit.plot(kind="anisotropy", centre=180).savefig(figure, dpi=110)
    pattern = np.cos(latitude) * np.exp(1j * (2 * longitude + 3 * latitude))
    planted = {**fit.models, "cos2": pattern.real, "sin2": pattern.imag}
    recover(problem, planted, 0.2, 0.5)


def mantle(table):
    """Held-out residuals with and without terms, their cost, and planted mislocations."""
    flags = {"depths": DEPTHS, "sigma": 2.0, "skip_bad": True}
    plain, with_terms, located = (
        distinv.build(table, "equal-area:5", terms=kinds, **flags)
        for kinds in ((), "event,station", "event,station,hypocentre")
    )
    for title, problem in ("no terms", plain), ("terms", with_terms), ("and hypocentres", located):
        found = distinv.validate(problem, lam=1.0)
        spans = ", ".join(f"{name} {rms:.3f} s" for name, rms in found.held_out_rms.items())
        print(f"{title}: held-out rms by {spans}; {found.prior_std}", flush=True)
    robust = {"lam": 0.5, "misfit": 1, "smooth": 0.5}
    compare_passes(plain, with_terms, [{"lam": 1.0}, robust, {**robust, "method": "conv"}])
    random, sizes = np.random.default_rng(0), {"s": 1.5, "km": 15.0}
    planted = {one.name: random.normal(0, sizes[one.units], one.size) for one in located.fields[1:]}
    recover(located, {**planted, "velocity": distinv.solve(plain, 1.0).model}, 1.0, 2.0)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (splits, coverage, terms, anisotropy, mantle)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        raise SystemExit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
    print(f"{time.process_time():.0f} s of processor time")
