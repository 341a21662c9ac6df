import sys

import h5py
import numpy as np
import pytest
from scipy import sparse

import distinv
from distinv import InputError, Problem
from distinv.grids.sphere import latlon_grid
from distinv.io.problem_file import write_problem
from distinv.parallel.communicator import communicator
from tests.ranks import on_ranks
from tests.support import random_system, run

MATRIX, DATA, SIGMA = random_system(60, 32)


def spoiled(values, index, value):
    values = values.copy()
    values[index] = value
    return values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": DATA[:-1]}, "data: 59 values, but 60 are needed"),
        ({"data": spoiled(DATA, 7, np.nan)}, "data: entry 7 .* is nan"),
        ({"data": DATA + 1j}, "complex"),
        ({"data": np.ma.masked_less(DATA, 0)}, "masked"),
        ({"sigma": spoiled(SIGMA, 3, 0)}, "entry 3 .* above zero"),
        ({"sigma": -1}, "above zero"),
        ({"matrix": spoiled(MATRIX.toarray(), (4, 2), np.inf)}, "row 4, column 2"),
        (
            {"matrix": sparse.csr_array(spoiled(MATRIX.toarray(), (5, 9), np.nan))},
            "row 5, column 9",
        ),
        ({"matrix": MATRIX * 1e60, "dtype": "float32"}, "inf in float32"),
        ({"matrix": MATRIX * 1j}, "complex"),
        ({"matrix": DATA}, "shape"),
        ({"volumes": np.zeros(32)}, "volumes: entry 0"),
        ({"grid": latlon_grid(90)}, "8 cells, but the matrix has 32"),
    ],
)
def test_bad_input_is_refused_with_its_place(arguments, message):
    with pytest.raises(InputError, match=message):
        Problem(**{"matrix": MATRIX, "data": DATA, "sigma": SIGMA, **arguments})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_problem_survives_its_file(tmp_path, dtype):
    attrs = {"model_units": "%", "reference_velocity": 3.9}
    problem = Problem(
        MATRIX.astype(dtype),
        DATA,
        SIGMA,
        grid=latlon_grid(45),
        volumes=np.arange(1, 33),
        attrs=attrs,
    )
    distinv.save(problem, tmp_path / "p.h5")
    loaded = distinv.load(tmp_path / "p.h5")
    assert (loaded.fingerprint, loaded.attrs, loaded.grid.shape) == (
        problem.fingerprint,
        attrs,
        (4, 8),
    )
    with h5py.File(tmp_path / "p.h5") as file:
        stored = sparse.csr_array(
            (file["values"][:], file["indices"][:], file["indptr"][:]), (60, 32)
        )
    assert stored.dtype == dtype and (stored != MATRIX.astype(dtype)).nnz == 0


def test_the_fingerprint_sees_every_number_and_not_the_storage():
    variants = [
        (MATRIX, DATA, SIGMA),
        (MATRIX, DATA, None),
        (MATRIX, spoiled(DATA, 0, 9), SIGMA),
        (MATRIX[:, ::-1], DATA, SIGMA),
        (MATRIX[::-1], DATA, SIGMA),
        (MATRIX * (1 + 1e-15), DATA, SIGMA),
    ]
    assert len({Problem(*variant).fingerprint for variant in variants}) == len(variants)
    assert Problem(MATRIX.toarray(), DATA, SIGMA).fingerprint == Problem(*variants[0]).fingerprint


def test_damaged_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "p.h5"
    distinv.save(Problem(MATRIX, DATA), path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file["indices"][5] = 32
    with pytest.raises(InputError, match=r"p\.h5: .*names column 32"):
        distinv.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(InputError, match="Upgrade distinv"):
        distinv.load(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="not a whole"):
        distinv.load(path)


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "p.h5"
    path.write_text("earlier")
    with pytest.raises(InputError, match="30 rows, but there are 60"):
        write_problem(path, [MATRIX[:30]], DATA, None, columns=32, comm=communicator())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_ranks_share_the_nonzeros_and_agree_on_files_and_percentiles(tmp_path):
    skewed = sparse.vstack([MATRIX, sparse.csr_array(np.ones((15, 32)))], format="csr")
    alone = Problem(skewed, np.arange(75.0), 2.0)
    distinv.save(alone, tmp_path / "one.h5")
    results = on_ranks(
        3,
        f"""
        import numpy as np, distinv
        from mpi4py import MPI
        from distinv.parallel.quantile import percentile

        problem = distinv.load({str(tmp_path / "one.h5")!r})
        distinv.save(problem, {str(tmp_path / "three.h5")!r})
        own = sum(piece.nnz for piece in problem.matrix.block.pieces())
        values = np.sin(problem.local_data)
        levels = [percentile(values, level, problem.comm) for level in (0, 33.3, 50, 100)]
        rank, refusal = problem.comm.rank, None
        try:
            distinv.Problem(np.eye(3), np.full(3, rank))
        except distinv.InputError as error:
            refusal = str(error)
        group = MPI.COMM_WORLD.Split(rank // 2)
        own_problem = distinv.Problem(np.eye(4), np.full(4, 2.0 + rank // 2), comm=group)
        apart = distinv.solve(own_problem, 1)
        result = own, problem.fingerprint, levels, refusal, apart.model[0]
        """,
    )
    shares, fingerprints, levels, refusals, apart = zip(*results, strict=True)
    assert sum(shares) == skewed.nnz and max(shares) - min(shares) <= 64
    assert {*fingerprints, distinv.load(tmp_path / "three.h5").fingerprint} == {alone.fingerprint}
    np.testing.assert_allclose(
        levels[1], np.percentile(abs(np.sin(np.arange(75))), [0, 33.3, 50, 100]), rtol=1e-14
    )
    assert all("different problems" in refusal for refusal in refusals)
    np.testing.assert_allclose(apart, [1, 1, 1.5])


def test_importing_and_solving_alone_change_no_global_state():
    source = """if True:
        import os, sys
        hook, environment = sys.excepthook, dict(os.environ)
        import distinv
        assert "numpy" not in sys.modules
        assert abs(distinv.solve(distinv.Problem([[1, 0], [0, 1]], [2, 4]), 1).model[1] - 2) < 1e-9
        assert not {"mpi4py.MPI", "matplotlib"} & set(sys.modules)
        assert sys.excepthook is hook
        assert {name: os.environ[name] for name in environment} == environment
    """
    done = run([sys.executable, "-c", source])
    assert done.returncode == 0, done.stderr
