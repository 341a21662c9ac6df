"""Run distinv and its peers in turn on the same problems, and print medians and ratios.

    python scripts/benchmarks/peers.py [PART ...] [--folder DIR]

The Australia problem is read from DISTINV_REFERENCE_DATA, and left out without it. Each part stops
with an error if the answers differ. Run it with nothing else running.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
from scipy import sparse
from timing import in_turn

import distinv
from distinv.data import rayleigh_paths

HERE = Path(__file__).parent
PEAK = """
import sys
from distinv.cli.main import run
assert run(sys.argv[1:]) == 0
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])  # getrusage counts the parent
"""


def python(*arguments, ranks=1, **options):
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    command = [str(word) for word in (*launcher, sys.executable, *arguments)]
    return subprocess.run(command, check=True, text=True, **options).stdout


def globe(folder, degrees):
    path = folder / f"globe-{degrees}.h5"
    if not path.exists():
        paths = rayleigh_paths()
        grid = f"equal-area:{degrees}"
        problem = distinv.problem_from_paths(
            paths[:, :2], paths[:, 2:4], grid, slowness=paths[:, 4], sigma=0.5
        )
        distinv.save(problem, path)
    return path


def australia(folder):
    """The problem file, in a list that is empty where the data are not at hand."""
    if "DISTINV_REFERENCE_DATA" not in os.environ:
        print("(Australia is left out: DISTINV_REFERENCE_DATA is not set)")
        return []
    source, path = Path(os.environ["DISTINV_REFERENCE_DATA"], "australia"), folder / "australia.h5"
    distinv.save(
        distinv.Problem(sparse.load_npz(source / "G.npz"), np.loadtxt(source / "d.txt")), path
    )
    return [path]


def krylov(*arguments, ranks=1):
    *lines, seconds = python(
        HERE / "krylov.py", *arguments, ranks=ranks, stdout=subprocess.PIPE
    ).splitlines()
    print(*lines, sep="\n")
    return float(seconds)


def iteration(folder):
    for degrees in (2, 1):
        one, two = (krylov("iteration", globe(folder, degrees), 1, ranks=ranks) for ranks in (1, 2))
        print(f"two ranks against one, {degrees}°: {one / two:.2f}×")


def damped(folder):
    for path in australia(folder):
        krylov("solve", path, 0.001)
    for lam in (1, 0.03):
        krylov("solve", globe(folder, 1), lam)


def nonsmooth(folder):
    for path in australia(folder):
        for task, lam in (("sparse", 2.5), ("robust", 0.01), ("passes", 2.5)):
            python(HERE / "nonsmooth.py", task, path, lam)
    python(HERE / "nonsmooth.py", "sparse", globe(folder, 2), 20)


def command(folder):
    random = np.random.default_rng(0)
    small = distinv.Problem(
        sparse.random_array((500, 200), density=0.05, rng=random), random.random(500)
    )
    distinv.save(small, folder / "small.h5")
    solve = ["solve", "--lambda", 1, "-o", folder / "fit.nc"]
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    runs = {
        "distinv --help": lambda: python("-m", "distinv", "--help", **quiet),
        "a small solve": lambda: python("-m", "distinv", *solve, folder / "small.h5", **quiet),
    }
    for name, seconds in in_turn(runs, 5)[0].items():
        print(f"{name}: {seconds:.2f} s")
    path = globe(folder, 2)
    with h5py.File(path) as file:
        size = 12 * len(file["values"]) / 1e6
    for ranks in (1, 2):
        peaks = python("-c", PEAK, *solve, path, "--misfit", 1, ranks=ranks, **quiet).split()
        print(
            f"peak memory of a robust solve, 2°, {ranks} rank(s): "
            f"{max(map(int, peaks)) / 1e3:.0f} MB a rank, "
            f"whose share of the CSR matrix is {size / ranks:.0f} MB"
        )


def sola(folder):
    python(HERE / "sola.py", globe(folder, 2))


PARTS = {part.__name__: part for part in (iteration, damped, nonsmooth, command, sola)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all"
    )
    parser.add_argument("--folder", type=Path, help="where to keep the problem files")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        folder.mkdir(exist_ok=True)
        for name in options.parts or PARTS:
            PARTS[name](folder)


if __name__ == "__main__":
    main()
