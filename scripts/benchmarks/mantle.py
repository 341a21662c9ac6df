#!/usr/bin/env python
"""Time `distinv build` on a whole-mantle catalogue, and check its row sums against TauP.

By default, 300,000 paths of six phases go into 41,350 cells on 2 ranks. The exit code is 1 if that
takes over 10 minutes, or if a row sum is off by over 0.1 %.
"""

import argparse
import csv
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from obspy.geodetics import locations2degrees
from obspy.taup import TauPyModel

sys.path.insert(0, str(Path(__file__).parents[1]))
from mantle_example import catalogue, write_catalogue

# These reach into the triplications, and into the shadows where a phase does not exist.
PHASES = {
    "P": (1, 102),
    "S": (1, 102),
    "PP": (20, 179),
    "SS": (20, 179),
    "PcP": (0, 100),
    "ScS": (0, 100),
}


def taup_names(phase):
    """Those of which a catalogue's phase is the first arrival."""
    names = [phase, phase.lower()] if phase in ("P", "S") else [phase]
    return [*names, f"{phase}diff"] if phase.lstrip("ps") in ("P", "S") else names


def build(folder, ranks, *flags, env=None):
    """From paths.csv to problem.h5: the command's summary, and its seconds from start to exit."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    launcher = [mpiexec, "-n", str(ranks)] if ranks > 1 else []
    command = ["distinv", "build", "paths.csv", *flags, "--skip-bad", "--json", "-o", "problem.h5"]
    started = time.perf_counter()
    done = subprocess.run(
        [*launcher, sys.executable, "-m", *command],
        cwd=folder,
        env=env,
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout), time.perf_counter() - started


def compare(folder, paths, count):
    """The rows' relative errors, TauP's seconds a ray, and how many skipped rays it finds."""
    sources, stations, phases = paths
    with open(folder / "problem.skipped.csv") as file:
        skipped = [int(row["path"]) for row in csv.DictReader(file)]
    kept, model = np.delete(np.arange(len(phases)), skipped), TauPyModel("ak135")

    def arrivals(path):
        distance = locations2degrees(*sources[path, :2], *stations[path])
        return model.get_ray_paths(max(0, sources[path, 2]), distance, taup_names(phases[path]))

    errors, started = [], time.perf_counter()
    with h5py.File(folder / "problem.h5") as file:
        for row in np.random.default_rng(1).choice(len(kept), count):
            seconds = -100 * file["values"][slice(*file["indptr"][row : row + 2])].sum()
            errors.append(abs(seconds / arrivals(kept[row])[0].time - 1))
    per_ray = (time.perf_counter() - started) / count
    return errors, per_ray, sum(bool(arrivals(path)) for path in skipped[: count // 2])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=300_000)
    parser.add_argument("--grid", default="equal-area:5")
    parser.add_argument("--layers", type=int, default=25)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--checks", type=int, default=500, help="rows to compare with TauP")
    options = parser.parse_args()

    paths = catalogue(options.paths, PHASES, seed=0)
    with tempfile.TemporaryDirectory() as name:
        write_catalogue(Path(name, "paths.csv"), *paths, np.zeros(options.paths))
        summary, seconds = build(
            name, options.ranks, "--grid", options.grid, "--layers", str(options.layers)
        )
        errors, per_ray, missed = compare(Path(name), paths, options.checks)
    print(
        f"{options.paths:,} paths ({summary['rows']:,} exist) into {summary['columns']:,} cells, "
        f"{summary['nonzeros']:,} nonzeros: {seconds:.1f} s on {options.ranks} rank(s)\n"
        f"TauP, ray by ray, would take {per_ray * options.paths / options.ranks / seconds:.0f} "
        "times as long, before any cell is crossed\n"
        f"row sums against TauP on {len(errors)} random paths: median error "
        f"{np.median(errors):.1e}, greatest {max(errors):.1e}\n"
        f"paths left out although TauP has an arrival: {missed}"
    )
    return int(seconds > 600 or max(errors) > 1e-3 or missed > 0)


if __name__ == "__main__":
    sys.exit(main())
