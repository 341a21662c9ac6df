"""Time `distinv sola` beside SciPy and the sola-base package, at equal accuracy.

    python scripts/benchmarks/sola.py PROBLEM.h5 [--against dense scipy sola-base]

distinv is timed as a whole command. With a bare `--against`, only the run on all cells is made,
with its peak memory and a check of three cells by SciPy. The problem must be on a sphere.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, lsqr
from threadpoolctl import threadpool_limits
from timing import require

import distinv
from distinv.io.results.result_file import read_result

TOLERANCE = 1e-4  # distinv's default, on estimates in standard deviations and on the deviations
PEER_CHUNK = 20  # sola-base hands out cells twenty at a time


class Reference:
    """SOLA by SciPy's LSQR, with the constraint eliminating the first unknown."""

    def __init__(self, path, eta, radius):
        problem = distinv.load(path)
        self.eta, self.radius, self.grid = eta, radius, problem.grid
        self.matrix = sparse.vstack(list(problem.matrix.block.pieces()), format="csr")
        self.data = problem.scaled_data
        self.volumes = problem.volumes / problem.volumes.max()
        self.sums = self.matrix.sum(axis=1)

    def target(self, cell):
        cosines = np.clip(self.grid.directions @ self.grid.directions[cell], -1, 1)
        inside = 6371.0 * np.arccos(cosines) <= self.radius
        return inside / (inside @ self.volumes)

    def row(self, cell, iterations, tol=0.0):
        roots, ratios = np.sqrt(self.volumes), self.sums[1:] / self.sums[0]

        def forward(rest):
            row = np.append(-ratios @ rest, rest)
            return np.append(row @ self.matrix / roots, self.eta * row[0])

        def adjoint(misfit):
            back = self.matrix @ (misfit[:-1] / roots)
            return back[1:] - ratios * (back[0] + self.eta * misfit[-1])

        first = np.append(self.matrix[[0]].toarray()[0] / roots, self.eta) / self.sums[0]
        wanted = np.append(roots * self.target(cell), 0.0) - first
        operator = LinearOperator((roots.size + 1, ratios.size), forward, adjoint, dtype=float)
        rest = lsqr(operator, wanted, self.eta, tol, tol, 0, iterations)[0]
        return np.append(1 / self.sums[0] - ratios @ rest, rest)

    def all_cells(self):
        """Estimates and deviations by the dense inverse, as a SciPy user would write it."""
        roots, shift = np.sqrt(self.volumes), self.eta**2
        scaled = sparse.csr_array(self.matrix / roots)
        inverse = (scaled.T @ scaled).toarray(order="F")
        inverse[np.diag_indices_from(inverse)] += shift
        inverse = lapack.dpotri(lapack.dpotrf(inverse, overwrite_a=True)[0], overwrite_c=True)[0]
        inverse += np.triu(inverse, 1).T
        targets = sparse.vstack(
            [sparse.csr_array([roots * self.target(k)]) for k in range(len(roots))]
        )
        z, constant = targets @ inverse.T, inverse @ roots
        nu = shift * (z @ roots) / (roots @ (roots - shift * constant))
        z += np.outer(nu, constant)
        variances = targets.multiply(z).sum(axis=1) + nu * (z @ roots) - shift * np.vecdot(z, z)
        return z @ (self.data @ scaled), np.sqrt(variances)

    def misfit(self, row, cell):
        target = self.target(cell)
        misses = row @ self.matrix / self.volumes - target
        return misses**2 @ self.volumes / (target**2 @ self.volumes)

    def least_iterations(self, cells, exact):
        """The fewest iterations, to within two, at which these cells meet the tolerance."""

        def enough(cell, iterations):
            row = self.row(cell, iterations)
            return max(errors(row @ self.data, np.linalg.norm(row), exact, cell)) <= TOLERANCE

        low, high = 0, 32
        for cell in cells:
            while not enough(cell, high):
                low, high = high, high + max(2, high // 4)
            while high - low > 2:
                middle = (low + high) // 2
                low, high = (low, middle) if enough(cell, middle) else (middle, high)
        return high


def errors(model, std, exact, cells):
    """The worst error of the estimates, in standard deviations, and of the deviations."""
    scale = exact["model_std"][cells]
    return np.abs((model - exact["model"][cells]) / scale).max(), np.abs(std / scale - 1).max()


def agreement(model, std, exact, cells, allowed=2 * TOLERANCE):
    """Both sides may be off by the tolerance. Beyond that, the script ends."""
    found = errors(model, std, exact, cells)
    text = "estimates agree to {:.1e} σ, deviations to {:.1e}".format(*found)
    require(max(found) <= allowed, text)
    return text


def run_distinv(options, output, *flags):
    """The command's summary, with its wall time and the peak of its ranks' memory together."""
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    command = [mpiexec, "-n", options.ranks] if options.ranks > 1 else []
    command += [sys.executable, "-m", "distinv", "sola", options.problem, "--eta", options.eta]
    command += ["--radius", options.radius, *flags, "-o", output, "--json"]
    started, peak = time.perf_counter(), 0
    with psutil.Popen(list(map(str, command)), stdout=subprocess.PIPE) as job:
        while True:
            with suppress(subprocess.TimeoutExpired):
                summary = job.communicate(timeout=2)[0]
                break
            with suppress(psutil.Error):  # the proportional set counts shared pages once
                ranks = [job, *job.children(recursive=True)]
                peak = max(peak, sum(rank.memory_full_info().pss for rank in ranks))
    if job.returncode:
        sys.exit(f"distinv ended with exit code {job.returncode}")
    return {**json.loads(summary), "wall": time.perf_counter() - started, "peak": peak}


def run_sola_base(reference, cells, iterations, folder):
    """Seconds of preparation, seconds for each further cell, and the estimates and deviations."""
    import pandas

    entries = reference.matrix.tocoo()
    (folder / "T").mkdir(parents=True)
    (folder / "G").write_text("{}\n{} {}\n".format(entries.nnz, *entries.shape))
    table = pandas.DataFrame({"i": entries.row, "j": entries.col, "value": entries.data.round(9)})
    table.to_csv(folder / "G", mode="a", sep=" ", header=False, index=False)
    np.savetxt(folder / "d", reference.data)
    np.savetxt(folder / "dstd", np.ones_like(reference.data))
    np.savetxt(folder / "V", reference.volumes)
    np.savetxt(folder / "cells", cells, "%d")
    for cell in cells:
        target = reference.target(cell)
        listed = np.column_stack([np.flatnonzero(target), target[target > 0]])
        np.savetxt(folder / f"T/T_{cell}", listed, "%d %.17g", header=str(target.size), comments="")
    (folder / "settings").write_text(
        f"[folders]\ninput = {folder}\noutput = {folder}\n[inversion]\neta = {reference.eta}\n"
        f"iters = {iterations}\ndumpiter = {iterations}\nsolver = scipy\n"
    )
    started = time.time()
    for step in (
        ["sola_base.sola_preproc", "settings"],
        ["sola_base.sola_lsqr", "settings", "cells"],
    ):
        subprocess.run([sys.executable, "-m", *step], cwd=folder, check=True)
    seconds = time.time() - started
    files = [next(folder.glob(f"SOLUTION_*/SOLUTION_{cell}.txt")) for cell in cells]
    # Its workers run side by side, and each writes a file as it finishes a cell.
    finished = np.reshape([file.stat().st_mtime for file in files], (-1, PEER_CHUNK))
    per_cell = np.diff(finished).mean() / len(finished)
    data = np.loadtxt(folder / "d_sparse0_norm")
    figures = [(row @ data, np.linalg.norm(row)) for row in map(np.loadtxt, files)]
    return seconds - per_cell * len(cells), per_cell, *np.transpose(figures)


def measure(options, folder):
    for engine in ("lsqr", "auto") if options.against else ():  # fills the cache of kernels
        run_distinv(options, folder / "warm.nc", "--only", ":8", "--engine", engine, "--tol", 0.5)
    whole = run_distinv(options, options.output or folder / "all.nc")
    exact, count = read_result(options.output or folder / "all.nc"), whole["targets"]
    print(
        f"all {count:,} cells, engine {whole['engine']}, {options.ranks} ranks: "
        f"{whole['wall']:.1f} s, peak memory {whole['peak'] / 1e9:.2f} GB (sampled every 2 s), "
        f"kernel sums within {np.abs(exact['kernel_sum'] - 1).max():.0e} of one"
    )
    reference = Reference(options.problem, options.eta, options.radius)
    random = np.random.default_rng(0)
    for cell in (checked := random.choice(count, 3, replace=False)):
        row = reference.row(cell, 10_000, 1e-13)
        ratio = reference.misfit(row, cell) / exact["resolution_misfit"][cell]
        print(
            f"  cell {cell} by SciPy: "
            f"{agreement(row @ reference.data, np.linalg.norm(row), exact, cell)}, "
            f"misfits to {abs(ratio - 1):.1e}"
        )
        require(abs(ratio - 1) < 10 * TOLERANCE, f"the resolution misfit of cell {cell}")
    if "dense" in options.against:
        with threadpool_limits(options.ranks):
            started = time.perf_counter()
            found = reference.all_cells()
            theirs = time.perf_counter() - started
        print(
            f"SciPy's dense inverse, with the matrix in memory and no appraisal of resolution: "
            f"{theirs:.1f} s, {theirs / whole['wall']:.1f}× our whole command; "
            + agreement(*found, exact, slice(None))
        )
    if not {"scipy", "sola-base"} & set(options.against):
        return

    cells = np.sort(random.choice(count, min(count, 160 * options.ranks), replace=False))
    np.savetxt(folder / "cells.txt", cells, "%d")
    part = run_distinv(
        options, folder / "lsqr.nc", "--engine", "lsqr", "--only", folder / "cells.txt"
    )
    found, ours = read_result(folder / "lsqr.nc"), part["wall"] / len(cells)
    print(
        f"engine lsqr on {len(cells)} cells: {part['wall']:.1f} s, {ours:.4f} s a cell; "
        + agreement(found["model"][cells], found["model_std"][cells], exact, cells)
    )
    iterations = reference.least_iterations(checked, exact)
    print(f"the peers need {iterations} iterations to reach {TOLERANCE:g} on the three cells")
    if "scipy" in options.against:
        started = time.perf_counter()
        for cell in checked:
            reference.row(cell, iterations)
        theirs = (time.perf_counter() - started) / len(checked)
        print(
            f"SciPy's LSQR, the solve alone: {theirs:.3f} s a cell and core; "
            f"engine lsqr is {theirs / (ours * options.ranks):.1f}× as fast"
        )
    if "sola-base" in options.against:
        cells = random.choice(count, PEER_CHUNK * options.ranks, replace=False)
        fixed, theirs, model, std = run_sola_base(reference, cells, iterations, folder / "peer")
        total = fixed + theirs * count
        print(
            f"sola-base on {len(cells)} cells: {fixed:.0f} s to prepare, {theirs:.3f} s a cell; "
            f"{agreement(model, std, exact, cells, 2e-3)} (it rounds the matrix to five digits)\n"
            f"  per cell, engine lsqr is {theirs / ours:.1f}× as fast\n"
            f"  all cells, EXTRAPOLATED: {total:,.0f} s; "
            f"distinv is {total / whole['wall']:,.0f}× as fast"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problem", type=Path)
    parser.add_argument("--eta", type=float, default=2.0)
    parser.add_argument("--radius", type=float, default=667.0, help="in km")
    parser.add_argument("--ranks", type=int, default=psutil.cpu_count(logical=False))
    peers = ["dense", "scipy", "sola-base"]
    parser.add_argument("--against", nargs="*", choices=peers, default=peers)
    parser.add_argument("--output", type=Path, help="where to keep the result for all cells")
    options = parser.parse_args()
    if "sola-base" in options.against and not find_spec("sola_base"):
        parser.error(
            "needs: pip install pandas joblib && pip install --ignore-requires-python sola-base"
        )
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        measure(options, Path(folder))


if __name__ == "__main__":
    main()
