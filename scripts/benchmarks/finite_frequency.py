#!/usr/bin/env python
"""Check and time finite-frequency kernels.

`accuracy` compares rows with kernels that are integrated independently. The other parts take a
TABLE of S delays against PREM, on 5° cells in 17 layers, at 20 s: `build` times a quarter of it and
the whole, `fit` compares kernels with rays on what was built, and `sola` appraises it.
"""

import argparse
import gzip
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import distinv

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.tracing import born

DEPTHS = "0,100,200,300,410,530,660,820,1000,1200,1400,1600,1800,2000,2200,2400,2650,2891"
MANTLE = ["--grid", "equal-area:5", "--depths", DEPTHS, "--earth-model", "prem", "--sigma", "2"]
KERNELS = ["--kernel", "finite-frequency", "--period", "20"]
SMOOTHINGS = (0.25, 0.5, 1, 2, 4)


def run(options, *words):
    """A command's summary; and its time, processor time and greatest memory on a rank, in words."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    launcher = [mpiexec, "-n", str(options.ranks)] if options.ranks > 1 else []
    command, started = [*launcher, sys.executable, "-m", "distinv", *words], time.perf_counter()
    with subprocess.Popen([*command, "--json"], cwd=options.folder, stdout=subprocess.PIPE) as job:
        summary = job.stdout.read()
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        raise SystemExit(f"distinv {words[0]} failed")
    return json.loads(summary), (
        f"{time.perf_counter() - started:.0f} s on {options.ranks} rank(s), "
        f"{usage.ru_utime + usage.ru_stime:.0f} core-seconds, {usage.ru_maxrss / 1e6:.2f} GB a rank"
    )


def accuracy(options):
    earth = born.uniform_earth(options.folder)
    for degrees, km in (5, 200), (2, 100):
        print(f"Errors in the norm of a row, on cells of {degrees}° (and {km} km):")
        for name, (kernel, ray) in born.errors(earth, degrees, km, power=21).items():
            print(f"    {name}: kernel {kernel:.1%}, ray {ray:.0%}")
    for distance, (kernel, exact) in born.healing(earth).items():
        print(
            f"{distance} km past a small anomaly: {kernel:.2f} of the ray's delay, Born {exact:.2f}"
        )


def build(options):
    with (gzip.open if options.table.suffix == ".gz" else open)(options.table, "rt") as file:
        header, *lines = file
    for name, step in ("few", 2000), ("quarter", 4), ("whole", 1):
        (options.folder / f"{name}.csv").write_text("".join([header, *lines[::step]]))
    run(options, "build", "few.csv", *MANTLE, *KERNELS, "-o", "few.h5")  # compiles
    run(options, "build", "whole.csv", *MANTLE, "-o", "rays.h5")
    # With --keep-partial no row is scaled, so `fit` can check their sums.
    for name, flags in ("quarter", ["--keep-partial"]), ("whole", []):
        summary, cost = run(
            options, "build", f"{name}.csv", *MANTLE, *KERNELS, *flags, "-o", f"{name}.h5"
        )
        print(
            f"{summary['rows']:,} rows, {summary['nonzeros']:,} nonzeros "
            f"({summary['expected_nonzeros']:,} expected): {cost}"
        )
    for why, count in summary["remarks"].items():
        print(f"    {count:,}: {why}")


def fit(options):
    problems = {name: distinv.load(options.folder / f"{name}.h5") for name in ("rays", "whole")}
    rays, quarter = problems["rays"].to_sparse(), distinv.load(options.folder / "quarter.h5")
    has_kernel = quarter.auxiliary["as_ray"] == 0
    sums = (quarter.to_sparse().sum(axis=1) / rays.sum(axis=1)[::4])[has_kernel]
    print(
        f"unscaled sums of {len(sums):,} kernels: {sums.min():.5f} to {sums.max():.5f} of the rays'"
    )

    grid, has_kernel = quarter.grid, problems["whole"].auxiliary["as_ray"] == 0
    depths, (x, y, z) = grid.centres[:, 2] / 2891, grid.directions.T
    broad = x * y + (z - 2 * x * y * z) * np.cos(np.pi * depths) + (z**2 - y) * depths
    ours, theirs = ((one @ broad)[has_kernel] for one in (problems["whole"].to_sparse(), rays))
    print(
        f"a model of degree 3: the delays differ from the rays' by "
        f"{np.linalg.norm(ours - theirs) / np.linalg.norm(theirs):.1%} in rms"
    )

    events, data = problems["rays"].groups["event"], problems["rays"].data
    folds = (np.random.default_rng(0).permutation(len(events)) % options.folds)[
        events.index.ravel()
    ]
    print(f"rms of the delays {np.sqrt(np.mean(data**2)):.3f} s; of held-out events' residuals:")
    squares = {}
    for name, problem in problems.items():
        matrix, residuals = problem.to_sparse(), np.empty((len(SMOOTHINGS), len(data)))
        for fold in range(options.folds):
            kept, held, model = problem.select(folds != fold), matrix[folds == fold], None
            for number, smooth in reversed(list(enumerate(SMOOTHINGS))):
                model = distinv.solve(kept, smooth / 20, smooth=smooth, start=model, tol=1e-4).model
                residuals[number, folds == fold] = data[folds == fold] - held @ model
        rms = np.sqrt(np.mean(residuals**2, axis=1))
        print(f"    {name}:", *(f"{r:.4f} at {mu}," for r, mu in zip(rms, SMOOTHINGS, strict=True)))
        squares[name] = np.bincount(events.index.ravel(), residuals[rms.argmin()] ** 2)
    gains, total = squares["rays"] - squares["whole"], 2 * squares["rays"].sum()
    error = gains.std() * np.sqrt(len(gains))
    print(
        f"at the best of each, kernels lower it by {gains.sum() / total:.2%} ± {error / total:.2%}"
    )


def sola(options):
    flags = ["--lambda", "0.05", "--smooth", "1"]
    print("solve:", run(options, "solve", "whole.h5", *flags, "-o", "model.nc")[1])
    flags = ["--eta", "10", "--radius", "800", "--vertical-radius", "250"]
    flags += ["--only", options.only] if options.only else []
    print("sola:", run(options, "sola", "whole.h5", *flags, "-o", "sola.nc")[1])


def main():
    parts = {part.__name__: part for part in (accuracy, build, fit, sola)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--table", type=Path)
    parser.add_argument("--folder", type=Path, required=True, help="where the files are kept")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--only", help="the targets for sola; by default, all")
    options = parser.parse_args()
    if "build" in options.parts and options.table is None:
        parser.error("build needs --table")
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
