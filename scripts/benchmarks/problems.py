"""The benchmarks' problems, as files that are made unless the folder has them."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import sparse

import distinv
from distinv.data import rayleigh_paths

MANTLE_DEPTHS = "0,100,200,300,410,530,660,820,1000,1200,1400,1600,1800,2000,2200,2400,2650,2891"
TITLES = {
    "global4": "4°",
    "global2": "2°",
    "global1": "1°",
    "australia": "Australia",
    "mantle": "mantle",
}


def problem_files(folder, *names):
    """The title and file of each of these problems whose data are at hand."""
    for name in names:
        path, reference = folder / f"{name}.h5", os.environ.get("DISTINV_REFERENCE_DATA")
        if path.exists():
            pass
        elif name.startswith("global"):
            _write_global(path, name.removeprefix("global"))
        elif reference:
            {"australia": _write_australia, "mantle": _write_mantle}[name](path, Path(reference))
        else:
            print(f"({TITLES[name]} is left out: DISTINV_REFERENCE_DATA is not set)")
            continue
        yield TITLES[name], path


def scaled_rows(problem):
    """This rank's rows of the matrix, divided by the errors, as CSR."""
    return sparse.vstack(list(problem.matrix.block.pieces()), format="csr")


def _write_global(path, degrees):
    paths = rayleigh_paths()
    problem = distinv.problem_from_paths(
        paths[:, :2], paths[:, 2:4], f"equal-area:{degrees}", slowness=paths[:, 4], sigma=0.5
    )
    distinv.save(problem, path)


def _write_australia(path, reference):
    folder = reference / "australia"
    matrix, data = sparse.load_npz(folder / "G.npz"), np.loadtxt(folder / "d.txt")
    distinv.save(distinv.Problem(matrix, data), path)


def _write_mantle(path, reference):
    flags = f"--grid equal-area:5 --earth-model prem --sigma 2 --depths {MANTLE_DEPTHS} --skip-bad"
    table = reference / "mantle" / "s_delays.csv.gz"
    command = [sys.executable, "-m", "distinv", "build", table, *flags.split(), "-o", path]
    subprocess.run(command, check=True)
