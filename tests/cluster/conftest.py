import pytest

import distinv
from distinv.cli.main import run
from tests.cluster.harness import words
from tests.support import random_system


@pytest.fixture(scope="session")
def problem(tmp_path_factory):
    path = tmp_path_factory.mktemp("problem") / "problem.h5"
    distinv.save(distinv.Problem(*random_system(1500, 520, density=0.02)), path)
    return path


@pytest.fixture(scope="session")
def answers(problem):
    """The result file of each workload, from one rank and without a stop."""

    class Answers(dict):
        def __missing__(self, workload):
            path = self[workload] = problem.with_name(f"{workload}.nc")
            assert run([str(word) for word in words(workload, problem, path)]) == 0
            return path

    return Answers()


@pytest.fixture
def output(tmp_path):
    """A result's name in a folder of its own, so that whatever else is left there shows."""
    (tmp_path / "out").mkdir()
    return tmp_path / "out" / "result.nc"
