import sys

from tests.support import run

SOURCE = """
import resource, signal, sys
import numpy as np
import distinv
from distinv.io.results.dataset import Dataset
from distinv.io.results.result_file import write_result
from tests.support import random_system

problem, dataset = distinv.Problem(*random_system(400, 100)), Dataset("solve")
dataset.add("model", "cell", np.arange(20_000.0), "model")
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for size in 0, 500, 5_000, 100_000:
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    for write in lambda: distinv.save(problem, "p.h5"), lambda: write_result("r.nc", dataset):
        try:
            write()
        except distinv.InputError as error:
            print(error)
"""


def test_a_write_that_fails_at_any_point_gives_one_message_and_no_crash(tmp_path):
    done = run([sys.executable, "-c", SOURCE], cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("cannot be written (File too large)") == 8
    assert not list(tmp_path.iterdir())
