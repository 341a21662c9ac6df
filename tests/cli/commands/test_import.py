import json

import h5py
import numpy as np
import pytest
from scipy import sparse

import distinv
from distinv.io.matrices import read_targets
from distinv.io.vectors import read_vector
from tests.io import writers
from tests.ranks import on_ranks
from tests.support import random_system, reference

SPARSE, DATA, SIGMA = random_system(rows=12, columns=5, density=0.6)
MATRIX = SPARSE.toarray()


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sparse.save_npz("G.npz", SPARSE)
    for name, values in (("d.txt", DATA), ("s.txt", SIGMA), ("v.txt", np.arange(1, 6))):
        np.savetxt(name, values)
    np.savetxt("cells.txt", [[0, 5, 5 * k, 5 * k + 5] for k in range(5)])


@pytest.fixture
def imported(cli):
    """The arrays of the problem file that `import` writes."""

    def call(*arguments):
        done = cli("import", *arguments, "-o", "p.h5")
        assert done.returncode == 0, done.stderr
        with h5py.File("p.h5") as file:
            found = {name: file[name][:] for name in file if isinstance(file[name], h5py.Dataset)}
            arrays = (found["values"], found["indices"], found["indptr"])
            matrix = sparse.csr_array(arrays, tuple(file.attrs["shape"])).toarray()
            return {**found, **file["metadata"].attrs, "matrix": matrix, "said": done.stderr}

    return call


def test_every_flag_reaches_the_file(imported):
    flags = ["--sigma", "s.txt", "--cells", "cells.txt", "--volumes", "v.txt", "--float32"]
    found = imported("G.npz", "d.txt", *flags, "--model-units", "%", "--data-units", "s")
    assert np.array_equal(found["matrix"], MATRIX.astype(np.float32))
    assert np.array_equal([found["data"], found["sigma"]], [DATA, SIGMA])
    assert found["volumes"].tolist() == [1, 2, 3, 4, 5]
    assert found["grid"][4].tolist() == [[0, 5], [20, 25]]
    assert (found["model_units"], found["data_units"]) == ("%", "s")
    assert "no scale" in imported("G.npz", "d.txt")["said"]


def test_flags_change_a_problem_file(cli, imported):
    cli("import", "G.npz", "d.txt", "--cells", "cells.txt", "--data-units", "s", "-o", "first.h5")
    found = imported("first.h5", "--sigma", "0.5")
    assert np.array_equal(found["matrix"], MATRIX)
    assert (set(found["sigma"]), len(found["grid"]), found["data_units"]) == ({0.5}, 5, "s")


def test_stacked_sets_give_the_weighted_least_squares_model(cli, imported, tmp_path):
    other, other_data, _ = random_system(rows=7, columns=5, density=0.7, seed=1)
    second = writers.petsc(tmp_path / "system", other.toarray(), other_data)
    flags = ["--sigma", "s.txt", "--sigma", 2, "--data-weight", 0.5, "--data-weight", 30]
    found = imported("G.npz", "d.txt", *second, *flags)
    assert found["data_set_rows"] == "12 7"
    scale = np.concatenate([0.5 / SIGMA, np.full(7, 15)])
    rows = np.vstack([MATRIX, other.toarray()]) * scale[:, None]
    expected = np.linalg.lstsq(rows, np.concatenate([DATA, other_data]) * scale)[0]
    assert np.allclose(distinv.solve(distinv.load("p.h5"), lam=0).model, expected, rtol=1e-4)


@pytest.mark.parametrize("write", [writers.sola_base, writers.zaroli])
def test_a_folder_keeps_its_errors_volumes_and_targets(write, imported, tmp_path):
    volumes, targets = np.arange(1.0, 6), np.triu(np.ones((12, 5)), -8) * np.arange(1, 13)[:, None]
    (folder,) = write(tmp_path / "in", MATRIX, DATA, SIGMA, volumes, targets)
    found = imported(folder)
    assert np.array_equal(found["matrix"], MATRIX)
    assert np.array_equal([found["data"], found["sigma"]], [DATA, SIGMA])
    assert np.array_equal(found["volumes"], volumes)
    assert "p.targets.npz" in found["said"]
    for source in ("p.targets.npz", folder, next(folder.glob("T*"))):
        assert np.array_equal(read_targets(source).toarray(), targets)


def test_sola_takes_the_targets_of_a_folder(cli, tmp_path):
    volumes = np.arange(1.0, 6)
    targets = np.eye(5) + np.eye(5, k=1)
    targets /= (targets @ volumes)[:, None]
    writers.zaroli(tmp_path / "in", MATRIX, DATA, SIGMA, volumes, targets)
    problem = distinv.Problem(MATRIX, DATA, SIGMA, volumes=volumes)
    expected = distinv.sola(problem, eta=2, targets=targets).model
    for arguments in (["in"], ["in", "--targets", "in/Target_kernels"]):
        done = cli("sola", *arguments, "--eta", 2, "-o", "r.nc")
        assert done.returncode == 0, done.stderr
        assert np.allclose(read_vector("r.nc"), expected, rtol=1e-6)


def test_a_raw_set_is_named_by_its_folder_or_by_any_of_its_files(imported, tmp_path):
    writers.raw_rows(tmp_path / "raw", MATRIX, DATA)
    for names in ([""], ["a.xxx.P", "d.rhs.P"], ["a.xxx.P", "a.ind.P", "a.pnt.P", "d.rhs.P"]):
        found = imported(*(f"raw/{name}" for name in names), "--column-count", 6)
        assert np.array_equal(found["matrix"], np.pad(MATRIX, [(0, 0), (0, 1)]).astype(np.float32))
        assert np.array_equal(found["data"], DATA)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing d.txt", "missing: no such file"),
        ("G.npz", "a matrix comes first, and its data follow it"),
        ("d.npz", "d.npz: holds only a vector"),
        ("d.txt G.npz", "G.npz: holds a 12 × 5 matrix where a vector is needed"),
        ("G.npz v.txt", "v.txt: has 5 values, but 12 are needed"),
        ("G.npz d.txt --sigma v.txt", "v.txt: has 5 values, but 12 are needed"),
        ("G.npz d.txt --sigma d.txt", "d.txt, line"),
        ("G.npz d.txt --sigma 0", "--sigma is 0"),
        ("G.npz d.txt --sigma nan", "--sigma is nan"),
        ("G.npz d.txt --sigma 1 --sigma 2", "--sigma: there are 1 data set"),
        ("G.npz d.txt G.npz d.txt --data-weight 2", "--data-weight: there are 2 data set"),
        ("G.npz d.txt --data-weight -1", "--data-weight is -1"),
        ("G.npz d.txt --volumes s.txt", "s.txt: gives 12 cells, but G.npz has 5"),
        ("G.npz d.txt --index-base 1", "--index-base is for plain text"),
        ("G.npz d.txt --matrix-variable A", "has no variable to choose"),
        ("G.npz d.txt d.txt d.txt", "d.txt: has 1 columns, and G.npz has 5"),
        ("nan.npy d.txt", "nan.npy: row 11, column 4 (counting from 0) is nan"),
        ("a.rra b.rra", "b.rra: holds a matrix of its own"),
        (".", "is a folder with no G"),
    ],
)
def test_bad_input_gets_one_message_and_harms_no_earlier_file(cli, arguments, cause, tmp_path):
    np.save("nan.npy", np.where(np.arange(60).reshape(12, 5) == 59, np.nan, MATRIX))
    np.savez("d.npz", d=DATA[:, None])
    for name in ("a.rra", "b.rra"):
        writers.harwell_boeing(tmp_path / name, MATRIX, DATA)
    (tmp_path / "p.h5").write_text("earlier")
    before = sorted(tmp_path.iterdir())
    done = cli("import", *arguments.split(), "-o", "p.h5")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert cause in done.stderr
    assert (tmp_path / "p.h5").read_text() == "earlier"
    assert sorted(tmp_path.iterdir()) == before


def test_flags_choose_the_variables(cli, imported):
    np.savez("all.npz", A=MATRIX, B=-MATRIX, p=DATA, q=-DATA)
    assert "--matrix-variable" in cli("import", "all.npz", "-o", "p.h5").stderr
    assert "--data-variable" in cli("import", "all.npz:A", "-o", "p.h5").stderr
    found = imported("all.npz", "--matrix-variable", "B", "--data-variable", "q")
    assert np.array_equal(found["matrix"], -MATRIX) and np.array_equal(found["data"], -DATA)


def test_no_input_is_overwritten(cli, tmp_path):
    writers.sola_base(tmp_path / "in", MATRIX, DATA)
    assert "is also an input" in cli("import", "in", "-o", "in/d").stderr
    assert "is also an input" in cli("import", "G.npz", "d.txt:1", "-o", "d.txt").stderr


def test_the_australian_files_import_as_they_are(cli):
    matrix, data, cells = (
        reference(f"australia/{name}") for name in ("G.npz", "d.txt", "cells.csv")
    )
    summary = json.loads(
        cli("import", matrix, data, "--cells", cells, "-o", "p.h5", "--json").stdout
    )
    assert [summary[key] for key in ("rows", "columns", "nonzeros")] == [15661, 11916, 238211]
    expected = distinv.Problem(
        sparse.load_npz(matrix), np.loadtxt(data), grid=distinv.load("p.h5").grid
    )
    assert distinv.load("p.h5").fingerprint == expected.fingerprint


def test_ranks_get_their_own_rows_and_share_a_refusal(tmp_path):
    np.save("one.npy", [[1.0, 2.0]])
    np.save("one_datum.npy", [3.0])
    np.save("nan.npy", np.where(np.arange(60).reshape(12, 5) == 30, np.nan, MATRIX))
    script = """
        from pathlib import Path
        from distinv.errors import InputError
        from distinv.building.source import Source

        def load(*names, **flags):
            try:
                problem = Source([Path(name) for name in names], **flags).load()
            except InputError as error:
                return str(error)
            return problem.fingerprint, problem.matrix.block.shape[0]

        result = [
            load("G.npz", "d.txt", "G.npz", "d.txt", sigma=("s.txt", "2")),
            load("one.npy", "one_datum.npy"),
            load("nan.npy", "d.txt"),
            load("missing", "d.txt"),
        ]
    """
    stacked, tiny, spoilt, missing = zip(*on_ranks(3, script), strict=True)
    errors = np.concatenate([SIGMA, np.full(12, 2)])
    whole = distinv.Problem(sparse.vstack([SPARSE, SPARSE]), np.tile(DATA, 2), errors)
    assert {fingerprint for fingerprint, _ in stacked} == {whole.fingerprint}
    assert all(6 <= rows <= 10 for _, rows in stacked)
    assert sorted(rows for _, rows in tiny) == [0, 0, 1]
    assert all("row 6, column 0" in message for message in spoilt)
    assert all("no such file" in message for message in missing)
