"""Kill `solve` and `sola` at seeded moments, resume each run, and count what went wrong.

    python scripts/kill_and_resume.py [--moments 200] [--first 0]

A moment is just after one of a run's steps, drawn evenly from them all. A step is a report of
progress, or opening, renaming or removing a file beside the output, so that many kills fall inside
a write. SIGKILL goes to the rank that took the step, or to every rank. It needs the extra [test].
"""

import argparse
import contextlib
import io
import json
import os
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import distinv
from distinv.cli.main import run
from distinv.dense import scalapack
from distinv.io.checkpoints.folder import CheckpointFolder, checkpoint_of
from tests.cluster import harness
from tests.support import ROOT, random_system

harness.WORKLOADS |= {
    "krylov": "solve --lambda 3 --method lsqr",
    "conv": "solve --lambda 3 --misfit 1.5 --method conv --tol 1e-10",
    "clustered": "sola --eta 20 --radius 0 --engine lsqr --tol 1e-7 --errors clustered",
}
if scalapack.obstacle() is None:
    harness.WORKLOADS["scalapack"] = "sola --eta 20 --radius 0 --engine scalapack"
RANKS = (1, 1, 1, 2, 2, 3)
HANG_SECONDS = 180  # a whole run takes about two

# Every rank runs this as it starts. The ranks count their steps by the length of one file.
KILLER = """
import os, signal, sys, threading

def plant(notes, watched, moment, delay, kills_all):
    def note(name, text):
        file = os.open(f"{notes}/{name}", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        os.write(file, text.encode())
        place = os.lseek(file, 0, os.SEEK_CUR)
        os.close(file)
        return place

    def kill():
        note("killed", ".")
        others = {int(pid) for pid in open(f"{notes}/ranks")} - {os.getpid()}
        for pid in [*(others if kills_all else ()), os.getpid()]:
            try:
                os.kill(pid, signal.SIGKILL)
            except ProcessLookupError:
                pass

    def step(*_, **__):
        if note("steps", ".") == moment:
            threading.Timer(delay, kill).start() if delay else kill()

    def audit(event, arguments):
        if event in ("open", "os.rename", "os.remove", "os.mkdir", "os.rmdir"):
            if str(arguments[0]).startswith(watched):
                step()

    def replace(old, new, replace=os.replace):
        replace(old, new)
        if str(new).endswith(".state.npz"):
            note("saved", os.path.basename(new).removesuffix(".state.npz") + "\\n")

    from distinv.cli.terminal import TerminalWatch

    note("ranks", f"{os.getpid()}\\n")
    TerminalWatch.progress, os.replace = step, replace
    sys.addaudithook(audit)

if {"solve", "sola"} & set(sys.orig_argv):
    plant(*%r)
"""


def launch(line, ranks, folder, moment=0, delay=0.0, kills_all=False):
    """Run a job that kills itself at step `moment`. Return its exit code, or None if it hangs."""
    notes = folder / "notes"
    notes.mkdir()
    plan = (str(notes), str(folder / "out"), moment, delay, kills_all)
    (notes / "sitecustomize.py").write_text(KILLER % (plan,))
    env = {"PYTHONPATH": f"{notes}:{ROOT}"}
    with harness.Started(line, ranks, env) as job, contextlib.suppress(pytest.fail.Exception):
        job.until(lambda: (notes / "ranks").exists(), "the start")
        return job.end(HANG_SECONDS)
    return None


def resume(line, ranks):
    """Its exit code, its summary, its messages and, on one rank, the names that it saved."""
    if ranks > 1:
        with harness.Started(line, ranks) as job, contextlib.suppress(pytest.fail.Exception):
            code = job.end(HANG_SECONDS)
            return code, {} if code else job.summary, job.stderr, set()
        return None, {}, "", set()
    out, err, write = io.StringIO(), io.StringIO(), CheckpointFolder.write
    with (
        mock.patch.object(CheckpointFolder, "write", autospec=True, side_effect=write) as spy,
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        code = run([str(word) for word in line])
    names = {call.args[1] for call in spy.call_args_list}
    return code, json.loads(out.getvalue() or "{}"), err.getvalue(), names


def is_same(found, expected):
    try:
        harness.assert_same_answer(found, expected)
    except (AssertionError, distinv.InputError):
        return False
    return True


def trial(seed, workload, problem, answer, steps):
    """The counts of one kill and its resumption."""
    random = np.random.default_rng(seed)
    ranks, later_ranks = random.choice(RANKS), random.choice([2, 4]) if seed % 10 == 0 else 1
    plan = int(random.integers(steps)) + 1, float(random.choice([0, random.uniform(0, 0.003)]))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        output, notes = folder / "out/result.nc", folder / "notes"
        output.parent.mkdir()
        line = harness.words(workload, problem, output)
        code = launch(line, ranks, folder, *plan, bool(random.integers(2)))
        if code == 0 and not (notes / "killed").exists():  # the run had fewer steps
            return trial(seed + 10**6, workload, problem, answer, steps * 0.9 // 1)
        counts = Counter({"kills": 1, f"on {ranks} rank(s)": 1, "hangs": code is None})
        counts["failed runs"] += not (notes / "killed").exists()
        saved = set((notes / "saved").read_text().split()) if (notes / "saved").exists() else set()
        if output.exists():  # the checkpoint was being removed
            counts["wrong answers"] += not is_same(output, answer)
            counts["kills after the result"], saved = 1, set()
        lost = saved - set(CheckpointFolder(checkpoint_of(output)).names())
        code, summary, said, written = resume(line, later_ranks)
        lost |= {name for name in saved & written if name.startswith("targets-")}
        counts["states saved before the kill"] += len(saved)
        counts["lost blocks"] += len(lost) + said.count("is damaged")
        counts["lost blocks"] += len(saved) * (code == 0 and not summary["resumed"])
        counts["hangs"] += code is None
        counts["failed runs"] += code not in (0, None)
        counts["wrong answers"] += code == 0 and not is_same(output, answer)
        counts["files left behind"] += len([*output.parent.iterdir()]) - output.exists()
    if any(counts[fault] for fault in FAULTS):
        print(f"seed {seed}, {workload}: {dict(+counts)}\n{said}", flush=True)
    return counts


FAULTS = ("lost blocks", "hangs", "wrong answers", "failed runs", "files left behind")


def write_problem(folder):
    path, groups = Path(folder, "problem.h5"), {"station": np.arange(500) % 60}
    distinv.save(distinv.Problem(*random_system(500, 150, 0.05), groups=groups), path)
    return path


def prepare(workload, problem):
    """The answer of a run that is not killed, and its number of steps."""
    folder = problem.with_name(workload)
    (folder / "out").mkdir(parents=True)
    answer = folder / "out/result.nc"
    assert launch(harness.words(workload, problem, answer), 1, folder) == 0, workload
    return answer, (folder / "notes/steps").stat().st_size


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--moments", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given, started = parser.parse_args(), time.monotonic()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    names, prepared, totals = list(harness.WORKLOADS), {}, Counter()
    with tempfile.TemporaryDirectory() as folder:
        problem = write_problem(folder)
        for seed in range(given.first, given.first + given.moments):
            workload = names[seed % len(names)]
            if workload not in prepared:
                prepared[workload] = prepare(workload, problem)
            totals.update(trial(seed, workload, problem, *prepared[workload]))
            if totals["kills"] % 20 == 0:
                print(f"{totals['kills']} kills in {time.monotonic() - started:.0f} s", flush=True)
    for name in (*sorted({*totals} - {*FAULTS}), *FAULTS):
        print(f"{name:<30}{totals[name]:>6}")
    sys.exit(any(totals[fault] for fault in FAULTS))


if __name__ == "__main__":
    main()
