#!/usr/bin/env python
"""Build real catalogues of delays with corrections, check their rows, and time the build.

FOLDER holds s_delays.csv.gz, p_delays.csv.gz and CRUST1.0 in crust1/. Rows of every phase and arc
are compared with TauP and ellipticipy. The S table is then built in several copies, each with its
sources moved a little. The exit code is 1 if over 0.1 % of a table is left out, or if a time is off
by 0.01 s or an ellipticity by 0.02 s.
"""

import argparse
import csv
import gzip
import os
import resource
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from ellipticipy import ellipticity_correction
from mantle import build, taup_names
from obspy.geodetics import gps2dist_azimuth
from obspy.taup import TauPyModel
from timing import in_turn

import distinv

DEPTHS = "0,100,200,300,410,530,660,820,1000,1200,1400,1600,1800,2000,2200,2400,2650,2891"
FLAGS = ["--grid", "equal-area:5", "--depths", DEPTHS, "--earth-model", "prem", "--sigma", "2"]


def write_copies(path, rows, copies):
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        for copy in range(copies):
            moved = ({k: float(row[k]) + 0.01 * copy for k in ("evlo", "evdp")} for row in rows)
            writer.writerows(row | change for row, change in zip(rows, moved, strict=True))


def expected(model, row):
    """The time by TauP and the ellipticity by ellipticipy, between geocentric latitudes."""
    source, station = (
        np.degrees(np.arctan(0.99330562 * np.tan(np.radians(float(row[name])))))
        for name in ("evla", "stla")
    )
    ends = source, float(row["evlo"]), station, float(row["stlo"])
    radians, azimuth, _ = gps2dist_azimuth(*ends, a=1.0, f=0.0)
    arrivals = model.get_ray_paths(
        max(0, float(row["evdp"])), np.degrees(radians), taup_names(row["phase"])
    )
    major = row["arc"] == "major"
    first = next(one for one in arrivals if (one.purist_distance % 360 > 180) == major)
    return first.time, ellipticity_correction(first, (azimuth + 180 * major) % 360, source)


def errors(folder, rows, each):
    """Of the time and the ellipticity, for `each` row of every phase and arc."""
    with open(folder / "problem.skipped.csv") as file:
        skipped = {int(row["path"]) for row in csv.DictReader(file)}
    rows = [row for number, row in enumerate(rows) if number not in skipped]
    problem, model, kinds = (
        distinv.load(folder / "problem.h5"),
        TauPyModel("prem"),
        defaultdict(list),
    )
    sums = -100 * problem.local_sigma * problem.matrix.forward(np.ones(problem.shape[1]))
    found = np.column_stack([sums, problem.auxiliary["ellipticity_correction"]])
    for number, row in enumerate(rows):
        kinds[row["phase"], row["arc"]].append(number)
    random = np.random.default_rng(0)
    checked = [number for numbers in kinds.values() for number in random.choice(numbers, each)]
    off = np.abs(found[checked] - [expected(model, rows[number]) for number in checked])
    in_mantle = np.array(["K" not in rows[number]["phase"] for number in checked])
    return off[in_mantle, 0], off[:, 1]


def beside_release(folder, options, flags):
    """The release has no corrections, and leaves out the rows that it cannot trace."""
    released = os.environ | {"PYTHONPATH": str(options.release.resolve())}
    runs = {
        "now": lambda: build(folder, options.ranks, *flags)[0]["rows"],
        "the release": lambda: build(folder, options.ranks, *FLAGS, env=released)[0]["rows"],
    }
    seconds, rows = in_turn(runs, 3)
    times = ", ".join(f"{name} {rows[name]:,} rows in {seconds[name]:.1f} s" for name in runs)
    print(f"    {times}: {seconds['the release'] / seconds['now']:.2f}×")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--checks", type=int, default=10, help="rows of each phase and arc")
    parser.add_argument("--copies", type=int, nargs="*", default=[3, 10])
    parser.add_argument("--release", type=Path, help="a checkout of a release, to time beside")
    options = parser.parse_args()
    flags = [
        *FLAGS,
        "--correct",
        "ellipticity,crust",
        "--crust",
        options.folder.resolve() / "crust1",
    ]

    failed = False
    for wave, copies in [("p", 1), ("s", 1), *(("s", copies) for copies in options.copies)]:
        with gzip.open(options.folder / f"{wave}_delays.csv.gz", "rt") as file:
            rows = list(csv.DictReader(file))
        with tempfile.TemporaryDirectory() as name:
            write_copies(Path(name, "paths.csv"), rows, copies)
            summary, seconds = build(name, options.ranks, *flags)
            count, peak = copies * len(rows), resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
            print(
                f"{wave.upper()} × {copies}: {summary['rows']:,} of {count:,} rows in "
                f"{seconds:.1f} s, {count / seconds:,.0f} a second; the largest rank so far took "
                f"{peak / 1024:,.0f} MiB"
            )
            failed |= summary["rows"] < 0.999 * count
            if copies == 1 and options.checks:
                times, ellipticities = errors(Path(name), rows, options.checks)
                print(
                    f"    off by at most {times.max():.1e} s from TauP on {len(times)} rows, "
                    f"{ellipticities.max():.4f} s from ellipticipy on {len(ellipticities)}"
                )
                failed |= times.max() > 0.01 or ellipticities.max() > 0.02
            if (wave, copies) == ("s", 1) and options.release:
                beside_release(name, options, flags)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
