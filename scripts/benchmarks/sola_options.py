"""What clustered errors cost, and how engine scalapack's memory falls with the ranks.

    python scripts/benchmarks/sola_options.py PROBLEM.h5 [clustered] [scalapack]

The problem must be on a sphere, and have groups. Each run is a whole command.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import in_turn, python, require

import distinv

# Runs a command, and leaves the peak memory of its largest rank on standard output.
MEASURED = """
import resource, sys
from distinv.cli.main import run
from distinv.parallel.communicator import communicator
code = run(sys.argv[1:])
peak = communicator().max(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
print(*[peak] * communicator().is_root)
sys.exit(code)
"""


def sola(problem, output, ranks, flags=""):
    """The peak memory of a rank, in MB."""
    words = ["sola", problem, *f"--eta 2 --radius 667 --fresh {flags}".split(), "-o", output]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    return int(python("-c", MEASURED, *words, ranks=ranks, **streams)) * 1024 / 1e6


def require_agreement(first, second):
    one, other = distinv.load(first), distinv.load(second)
    apart = np.nanmax(
        np.abs([one.model - other.model, one.model_std - other.model_std]) / one.model_std
    )
    require(apart < 2e-4, f"by {apart:.0e} standard deviations")


def clustered(problem, folder):
    runs = {
        kind: lambda kind=kind: sola(problem, folder / f"{kind}.nc", 2, f"--errors {kind}")
        for kind in ("independent", "clustered")
    }
    seconds = in_turn(runs, 3)[0]
    require_agreement(folder / "independent.nc", folder / "clustered.nc")
    times = ", ".join(f"{kind} {value:.1f} s" for kind, value in seconds.items())
    print(f"{times}: {seconds['clustered'] / seconds['independent']:.2f}×")


def scalapack(problem, folder):
    sola(problem, folder / "direct.nc", 2)
    for ranks in 1, 2, 4:
        run = lambda ranks=ranks: sola(problem, folder / "s.nc", ranks, "--engine scalapack")  # noqa: E731
        seconds, peaks = in_turn({"run": run}, 1)
        require_agreement(folder / "direct.nc", folder / "s.nc")
        print(f"scalapack on {ranks} rank(s): {seconds['run']:.0f} s, {peaks['run']:.0f} MB a rank")


def main():
    parts = {"clustered": clustered, "scalapack": scalapack}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problem", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=" or ".join(parts))
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as folder:
        for name in options.parts or parts:
            parts[name](options.problem, Path(folder))


if __name__ == "__main__":
    main()
