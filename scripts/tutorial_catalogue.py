#!/usr/bin/env python
"""Write the made-up inputs of docs/mantle-tutorial.md: a catalogue, and a model to compare with.

The Earth has a slab, a plume and random structure. Each event and station adds a delay of its own,
and some picks are bad. The "published" model is that Earth with errors, laid out as at IRIS EMC.
"""

import argparse

import numpy as np
from mantle_example import ERROR_SECONDS, PHASES, catalogue, true_anomaly, write_catalogue

import distinv
from distinv.grids.harmonics import synthesised
from distinv.grids.sphere import latlon_grid, layered_grid
from distinv.io.results.dataset import Dataset

DEPTHS = [0, 400, 700, 1100, 1500, 2000, 2500, 2891]
GRID = layered_grid(latlon_grid(6), DEPTHS)


def random_structure(random, degree=16):
    """Of unit size. It weakens with degree, and resembles itself from one layer to the next."""
    layers, rows, columns = GRID.shape
    draws = random.standard_normal((layers + 2, degree + 1, degree + 1, 2)) @ [1, 1j]
    coefficients = np.tril(draws[2:] + draws[1:-1] + draws[:-2])
    coefficients *= np.append(0, 1 / np.arange(3, degree + 3))[:, None]
    sides = GRID.bounds[: rows * columns : columns, 0], GRID.bounds[:columns, 1]
    values = synthesised(coefficients, *sides).ravel()
    return values / values.std()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("catalogue", help="the table to write")
    parser.add_argument("model", help="the netCDF grid to write")
    parser.add_argument("--paths", type=int, default=30_000)
    options = parser.parse_args()

    random = np.random.default_rng(1)
    earth = true_anomaly(GRID) + 0.5 * random_structure(random)
    published = Dataset("model", GRID, {"model_name": "a made-up S model"})
    values = earth + 0.25 * random_structure(random)
    published.add("dvs", "cell", values, "S velocity anomaly", units="%")
    distinv.export(published, options.model)

    sources, stations, phases = catalogue(options.paths, PHASES, seed=0)
    problem = distinv.problem_from_paths(
        sources, stations, GRID, phase=phases, delay=0, sigma=ERROR_SECONDS
    )
    delays = distinv.synth(problem, model=earth, outliers=0.01).problem.data
    for name, seconds in (("event", 1.0), ("station", 0.7)):
        grouping = problem.groups[name]
        delays += grouping.membership() @ random.normal(0, seconds, len(grouping))
    write_catalogue(options.catalogue, sources, stations, phases, delays)
    print(f"wrote {options.catalogue}, with {len(phases):,} delays, and {options.model}")


if __name__ == "__main__":
    main()
