"""Print the cost model's tables of docs/clusters.md, for a machine and a network.

`scripts/benchmarks/ranks.py` fits the three costs of a pass. `distinv doctor`, launched on several
nodes, times the two Allreduces from which latency and bandwidth follow.
"""

import argparse
import math

from distinv.backus_gilbert.engines import scalapack
from distinv.backus_gilbert.engines.workload import PER_VECTOR_ENTRY
from distinv.dense.block_cyclic import block_cyclic_bytes

PROBLEMS = ((4.4e7, 2.1e5), (2e8, 1e5), (2e8, 1e6), (2e10, 1e6))
SOLA_CELLS = (4e4, 1e5, 3e5, 1e6)
RANKS = (16, 128, 1024)


def pass_seconds(nonzeros, cells, ranks, machine):
    """Of a robust fit, with its share of the set-up."""
    steps = math.log2(ranks)
    work = machine.nonzero * nonzeros / ranks + cells * (machine.cell + machine.step * steps)
    network = 2 * steps * machine.latency + 16 * cells * (1 - 1 / ranks) / machine.bandwidth
    return 1e-9 * work + network


def fit_table(machine):
    rows = []
    for size in PROBLEMS:
        alone = pass_seconds(*size, 1, machine)
        gains = {ranks: alone / pass_seconds(*size, ranks, machine) for ranks in range(1, 4097)}
        useful = max(ranks for ranks, gain in gains.items() if gain >= ranks / 2)
        counts = [f"{count:.2g}".replace("e+0", "e").replace("e+", "e") for count in size]
        speeds = [f"{two_digits(gains[ranks])}×" for ranks in RANKS]
        rows.append([*counts, f"{two_digits(alone)} s", *speeds, two_digits(useful)])
    names = ["nonzeros", "cells", "a pass", *(f"P = {ranks:,}" for ranks in RANKS), "useful ranks"]
    return table(names, rows)


def two_digits(number):
    return f"{float(f'{number:.2g}'):,.12g}"


def table(names, rows):
    lines = [names, ["---:"] * len(names), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def exact_sola(cells, ranks, machine):
    """Seconds, and bytes of a rank, to invert in single precision and appraise every cell."""
    inversion = cells**3 / machine.flops / ranks / scalapack.EFFICIENCY
    messages = scalapack.message_bytes(cells, 4, ranks) / machine.bandwidth
    appraisal = 2 * cells**2 * PER_VECTOR_ENTRY / ranks
    return inversion + messages + appraisal, block_cyclic_bytes(int(cells), "float32", ranks)


def sola_table(machine):
    rows = []
    for cells in SOLA_CELLS:
        costs = (exact_sola(cells, ranks, machine) for ranks in RANKS)
        texts = [
            f"{two_digits(seconds / 60)} min, {two_digits(size / 1e9)} GB"
            for seconds, size in costs
        ]
        rows.append([f"{cells:,.0f}", *texts])
    return table(["cells", *(f"P = {ranks:,}" for ranks in RANKS)], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nonzero", type=float, default=1.1, help="ns for each of a rank's own")
    parser.add_argument("--cell", type=float, default=47, help="ns for each, on every rank")
    parser.add_argument("--step", type=float, default=2, help="ns a cell, in each step of a sum")
    parser.add_argument("--latency", type=float, default=2e-6, help="seconds for one message")
    parser.add_argument("--bandwidth", type=float, default=1e9, help="bytes a second and rank")
    parser.add_argument("--flops", type=float, default=9e10, help="a second and core, in float32")
    machine = parser.parse_args()
    print(fit_table(machine))
    print("\nExact SOLA for all cells by engine `scalapack`: time, and the inverse on each rank:\n")
    print(sola_table(machine))


if __name__ == "__main__":
    main()
