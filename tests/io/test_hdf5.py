import h5py
import pytest

import distinv
from distinv.io.hdf5 import kind_of
from distinv.io.results.result_file import read_result
from tests.support import ROOT


@pytest.mark.parametrize(("mode", "locking"), [("r", None), ("r", True), ("r", False), ("a", None)])
def test_a_file_that_the_user_has_open_is_read(tmp_path, mode, locking):
    problem, path = distinv.Problem([[1, 2]], [3]), tmp_path / "p.h5"
    distinv.save(problem, path)
    with h5py.File(path, mode, locking=locking) as file:
        assert kind_of(path) == "problem"
        assert distinv.load(path).fingerprint == problem.fingerprint
        assert file["data"][0] == 3


def test_a_result_that_the_user_has_open_is_read():
    path = ROOT / "tests/fixtures/version-1/solve.nc"
    with h5py.File(path) as file:
        assert read_result(path)["model"].tolist() == file["model"][:].tolist()
