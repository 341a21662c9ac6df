"""Running distinv as users do, and the reference data."""

import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import textwrap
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


def summary_of(*arguments, ranks=1, code=0, **options):
    """The --json summary of a command that must end with exit code `code`."""
    done = distinv_command(*arguments, "--json", ranks=ranks, **options)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)


def write_script(source, folder, opening=""):
    """A program that runs `source`, and leaves each rank's variable `result` for `results_in`."""
    ending = f"""
        import pickle, pathlib
        from distinv.parallel.communicator import communicator
        pathlib.Path({folder!r}, str(communicator().rank)).write_bytes(pickle.dumps(result))
    """
    script = Path(folder, "script.py")
    script.write_text(opening + textwrap.dedent(source) + textwrap.dedent(ending))
    return script


def results_in(folder, ranks):
    return [pickle.loads(Path(folder, str(rank)).read_bytes()) for rank in range(ranks)]


def on_ranks(ranks, source, **options):
    """Run Python source under mpiexec, and return each rank's variable `result`."""
    # Collecting garbage while importing and on the way out takes a quarter of a short run.
    opening = "import atexit, gc; gc.set_threshold(100_000); atexit.register(gc.freeze)\n"
    with tempfile.TemporaryDirectory() as folder:
        script = write_script(source, folder, opening)
        done = run([*launcher(ranks), sys.executable, script], **options)
        assert done.returncode == 0, done.stderr
        return results_in(folder, ranks)


def random_system(rows=60, columns=25, density=0.25, seed=0):
    """A sparse matrix, noisy data from a sparse model, and unequal errors."""
    random = np.random.default_rng(seed)
    matrix = sparse.random_array((rows, columns), density=density, rng=random, format="csr")
    model = random.standard_normal(columns) * (random.random(columns) < 0.4)
    sigma = random.uniform(0.05, 0.2, rows)
    return matrix, matrix @ model + sigma * random.standard_normal(rows), sigma
