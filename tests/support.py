"""Running distinv as users do, and the reference data."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

ROOT = Path(__file__).parent.parent


def require(available, what):
    """Skip, visibly, where something optional is missing. In CI nothing is optional."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def reference(name):
    """A path in the folder of public reference data."""
    folder = os.environ.get("DISTINV_REFERENCE_DATA")
    require(folder, "DISTINV_REFERENCE_DATA")
    return Path(folder) / name


def launcher(ranks):
    """The words that start a program on `ranks` ranks; none for one."""
    if ranks == 1:
        return []
    if chosen := os.environ.get("DISTINV_TEST_MPIEXEC"):
        return [*chosen.split(), "-n", str(ranks)]
    found = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    require(found, "mpiexec")
    return [found, "-n", str(ranks)]


def environment(changes=None):
    return {**os.environ, "PYTHONPATH": str(ROOT), "DISTINV_WAIT": "sleep", **(changes or {})}


def run(command, timeout=240, env=None, **options):
    """Run a command to its end. Past the time limit it is killed with all its children."""
    with subprocess.Popen(
        [str(word) for word in command],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment(env),
        start_new_session=True,
        **options,
    ) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            pytest.fail(f"{command} did not end in {timeout} s:\n{process.communicate()[1]}")
    return subprocess.CompletedProcess(command, process.returncode, out, err)


def distinv_command(*arguments, ranks=1, **options):
    """Run the command line in new processes."""
    return run([*launcher(ranks), sys.executable, "-m", "distinv", *arguments], **options)


def summary_of(*arguments, ranks=1, **options):
    """The --json summary of a command that must succeed, in new processes."""
    done = distinv_command(*arguments, "--json", ranks=ranks, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def random_system(rows=60, columns=25, density=0.25, seed=0):
    """A sparse matrix, noisy data from a sparse model, and unequal errors."""
    random = np.random.default_rng(seed)
    matrix = sparse.random_array((rows, columns), density=density, rng=random, format="csr")
    model = random.standard_normal(columns) * (random.random(columns) < 0.4)
    sigma = random.uniform(0.05, 0.2, rows)
    return matrix, matrix @ model + sigma * random.standard_normal(rows), sigma
