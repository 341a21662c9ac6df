"""Print the cost model's tables of docs/clusters.md, for a kernel rate and a network.

    python scripts/cost_model.py [--rate NONZEROS_PER_SECOND] [--latency S] [--bandwidth B/S]

`scripts/benchmarks/scale.py timing` measures the rate. `distinv doctor`, launched on several nodes,
times the two Allreduces from which latency and bandwidth follow.
"""

import argparse
import math

from distinv.backus_gilbert.engines import scalapack
from distinv.backus_gilbert.engines.workload import PER_VECTOR_ENTRY
from distinv.dense.block_cyclic import block_cyclic_bytes

PROBLEMS = ((1.6e7, 1e4), (2e8, 1e5), (2e10, 1e5), (2e10, 1e6))
SOLA_CELLS = (4e4, 1e5, 3e5, 1e6)
RANKS = (1, 16, 128, 1024, 4096)
VECTOR_PASSES = 20  # NumPy operations on a model vector in one LSQR iteration


def parts(nonzeros, cells, ranks, machine):
    """Seconds of one iteration: in the local rows, in the Allreduce, in the replicated vectors."""
    steps = math.ceil(math.log2(ranks))
    allreduce = 2 * steps * machine.latency + 16 * cells * (1 - 1 / ranks) / machine.bandwidth
    return nonzeros / ranks / machine.rate, allreduce, VECTOR_PASSES * cells / machine.vector_rate


def overtaking(nonzeros, cells, machine, costs):
    """The fewest ranks at which the parts numbered `costs` take longer than the local rows."""
    ranks = 1
    while sum((seconds := parts(nonzeros, cells, ranks, machine))[k] for k in costs) < seconds[0]:
        ranks = math.ceil(1.01 * ranks)
    return two_digits(ranks)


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
        costs = (exact_sola(cells, ranks, machine) for ranks in RANKS[1:])
        texts = [
            f"{two_digits(seconds / 60)} min, {two_digits(size / 1e9)} GB"
            for seconds, size in costs
        ]
        rows.append([f"{cells:,.0f}", *texts])
    return table(["cells", *(f"P = {ranks:,}" for ranks in RANKS[1:])], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rate", type=float, default=5e8, help="nonzeros a second and core")
    parser.add_argument("--latency", type=float, default=2e-6, help="seconds for one message")
    parser.add_argument("--bandwidth", type=float, default=1e9, help="bytes a second and rank")
    parser.add_argument("--vector-rate", type=float, default=1.5e9, help="entries a second")
    parser.add_argument("--flops", type=float, default=9e10, help="a second and core, in float32")
    machine = parser.parse_args()
    print(
        f"With R = {machine.rate:.2g} nonzeros/s, V = {machine.vector_rate:.2g} entries/s, "
        f"L = {1e6 * machine.latency:g} µs and B = {machine.bandwidth / 1e9:g} GB/s, "
        "an iteration takes (efficiency in brackets):\n"
    )
    times, limits = [], []
    for nonzeros, cells in PROBLEMS:
        size = [
            f"{count:.2g}".replace("e+0", "e").replace("e+", "e") for count in (nonzeros, cells)
        ]
        seconds = {ranks: sum(parts(nonzeros, cells, ranks, machine)) for ranks in RANKS}
        cost = [
            f"{two_digits(1e3 * t)} ms ({100 * seconds[1] / t / ranks:.0f} %)"
            for ranks, t in seconds.items()
        ]
        times.append(size + cost)
        limits.append(size + [overtaking(nonzeros, cells, machine, k) for k in ([1], [2], [1, 2])])
    print(table(["nonzeros", "cells", *(f"P = {ranks:,}" for ranks in RANKS)], times))
    print("\nThe number of ranks at which the local work is overtaken by:\n")
    print(table(["nonzeros", "cells", "the Allreduce", "the model vectors", "both"], limits))
    print("\nExact SOLA for all cells by engine `scalapack`: time, and the inverse on each rank:\n")
    print(sola_table(machine))


if __name__ == "__main__":
    main()
