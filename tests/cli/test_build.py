import json

import h5py
import numpy as np
import pytest

from distinv.io.problem_file import load
from tests.support import on_ranks, reference

HEADER = "lat1,lon1,lat2,lon2"


@pytest.fixture
def build(cli, tmp_path):
    def call(text, *flags):
        (tmp_path / "paths.csv").write_text(text)
        return cli("build", tmp_path / "paths.csv", *flags, "-o", tmp_path / "p.h5", "--json")

    return call


@pytest.fixture
def built(build, tmp_path):
    """The problem, and its matrix as it was before the division by the errors."""

    def call(text, *flags):
        done = build(text, *flags)
        assert done.returncode == 0, done.stderr
        problem = load(tmp_path / "p.h5")
        pieces = [piece.toarray() for piece, _ in problem.matrix.block.stored_pieces()]
        return problem, np.vstack(pieces)

    return call


def contents(path):
    with h5py.File(path) as file:
        arrays = {name: file[name][:].tolist() for name in file if name != "metadata"}
        return arrays, dict(file["metadata"].attrs)


def test_the_australian_data(cli, tmp_path):
    paths, cells = reference("australia/paths.csv"), reference("australia/cells.csv")
    done = cli("build", paths, "--grid", cells, "-o", tmp_path / "p.h5", "--json")
    assert json.loads(done.stdout)["rows"] == 15661
    expected = np.loadtxt(reference("australia/d.txt"))
    np.testing.assert_allclose(load(tmp_path / "p.h5").local_data, expected, atol=1e-7)


def test_three_ranks_write_what_one_does(cli, tmp_path):
    table = np.random.default_rng(0).uniform(
        [-60, 0, -60, 0, 3, 0.1], [60, 99] * 2 + [4, 1], (90, 6)
    )
    table[30:60, 2:4] = table[30:60, :2]  # the middle rank is left with no rows
    for name, rows in (("many", table), ("two", table[:2])):
        np.savetxt(tmp_path / name, rows)
    flags = ["--grid", "equal-area:10", "--skip-bad", "-o"]
    source = f"""
        from distinv.cli.main import run
        result = [run(["build", name, *{flags}, name + ".h5"]) for name in ("many", "two")]
        result.append(run(["build", "many", "--grid", "latlon:10", "-o", "refused.h5"]))
    """
    assert on_ranks(3, source, cwd=tmp_path) == [[0, 0, 2]] * 3
    assert not (tmp_path / "refused.h5").exists()
    for name in ("many", "two"):
        assert cli("build", tmp_path / name, *flags, tmp_path / "alone.h5").returncode == 0
        assert contents(tmp_path / f"{name}.h5") == contents(tmp_path / "alone.h5")
