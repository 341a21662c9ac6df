import sys
import time

import pytest

from tests.support import launcher, run

SCRIPT = """
import sys, time
import distinv
from tests.support import random_system

problem = distinv.Problem(*random_system())
def callback(iterate):
    if problem.comm.rank in {failing}:
        print(time.time(), flush=True)
        raise RuntimeError("planted " + "fault")
distinv.solve(problem, 1.0, callback=callback)
"""


@pytest.mark.parametrize("failing", [[0], [2], [0, 1, 2]])
def test_an_exception_in_a_users_script_ends_the_job_with_one_message(failing):
    done = run([*launcher(3), sys.executable, "-c", SCRIPT.format(failing=failing)])
    assert time.time() - float(done.stdout[:10]) < 30
    assert done.returncode == 1
    assert done.stderr.count("RuntimeError: planted fault") == done.stderr.count("Traceback") == 1
