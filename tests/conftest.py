import gc
import subprocess

import pytest
from hypothesis import settings

from distinv.cli.main import run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks through all the libraries again


@pytest.fixture
def cli(capsys):
    """Run a command line in this process, which is far quicker than starting one."""

    def call(*arguments):
        capsys.readouterr()
        code = run([str(word) for word in arguments])
        return subprocess.CompletedProcess(arguments, code, *capsys.readouterr())

    return call
