"""Fields and groups, in a problem and through its files."""

import numpy as np
import pytest
import xarray

import distinv
from distinv.io.results.dataset import Dataset
from distinv.io.results.result_file import read_result, write_result
from tests.ranks import on_ranks
from tests.support import random_system


def line_of_cells(count):
    return distinv.Grid("plane", [[[x, x + 1], [0, 1]] for x in range(count)], (count, 1))


def study(**changes):
    matrix, data, sigma = random_system(6, 12, 0.6)
    fields = [
        distinv.Field("vs", grid=line_of_cells(6), units="%", reference_velocity=np.arange(1, 7)),
        distinv.Field("station", labels=["KONO", "Å2"], places=[[1, 2], [3, 4]], positive="slow"),
        distinv.Field("2psi_cos", grid=line_of_cells(3), family="2psi", volumes=[1, 2, 3]),
        distinv.Field("drift", size=1, prior_std=0.5),
    ]
    groups = {
        "event": [7, 7, 10, np.nan, 2, 10],
        "station": [["KONO", "Å2"], ["Å2", ""], ["Å2", "Å2"]] * 2,
    }
    described = {"fields": fields, "groups": groups, "auxiliary": {"path_length": np.arange(6)}}
    return distinv.Problem(matrix, data, sigma, **{**described, **changes})


def assert_alike(found, expected):
    assert [vars(one).keys() for one in found] == [vars(one).keys() for one in expected]
    for one, other in zip(found, expected, strict=True):
        for name, value in vars(one).items():
            if isinstance(value, distinv.Grid):
                np.testing.assert_equal(value.bounds, other.grid.bounds)
            else:
                np.testing.assert_equal(value, getattr(other, name))


def test_fields_take_the_columns_in_order_and_groups_number_their_labels():
    problem = study()
    assert [(one.columns.start, one.columns.stop) for one in problem.fields] == [
        *((0, 6), (6, 8), (8, 11), (11, 12))
    ]
    assert len(problem.grid) == len(problem.volumes) == 6 and problem.attrs["model_units"] == "%"
    assert problem.groups["event"].labels.tolist() == ["2", "7", "10"]
    assert problem.groups["event"].index.ravel().tolist() == [1, 1, 2, -1, 0, 2]
    assert problem.groups["station"].membership().toarray().tolist() == [[1, 1], [0, 1], [0, 1]] * 2


def test_a_problem_file_holds_them(tmp_path):
    problem = study()
    distinv.save(problem, tmp_path / "p.h5")
    loaded = distinv.load(tmp_path / "p.h5")
    assert_alike(loaded.fields, problem.fields)
    assert_alike(loaded.groups.values(), problem.groups.values())
    assert loaded.auxiliary["path_length"].tolist() == list(range(6))
    assert loaded.fingerprint == problem.fingerprint != study(fields=None).fingerprint


def test_a_result_file_holds_them(tmp_path):
    problem = study()
    dataset = Dataset.of("solve", problem.metadata, {})
    dataset.add_by_field("model", np.arange(12.0))
    write_result(tmp_path / "r.nc", dataset)
    loaded = read_result(tmp_path / "r.nc")
    assert_alike(loaded.fields, problem.fields)
    assert_alike(loaded.groups.values(), problem.groups.values())
    assert loaded.variables.keys() == dataset.variables.keys()
    other = loaded.of_field("2psi_cos")
    assert other["model"].tolist() == [8, 9, 10] and len(other.grid) == 3
    with xarray.open_dataset(tmp_path / "r.nc") as file:
        assert file.model.size == 6
        assert file.model_station.station_cell_labels.values.tolist() == ["KONO", "Å2"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fields": [distinv.Field("vs", size=11)]}, "11 columns, but the matrix has 12"),
        ({"fields": [distinv.Field("vs", size=6)] * 2}, "two are named vs"),
        ({"grid": line_of_cells(12)}, "their own grids"),
        ({"groups": {"event": [1, 2]}}, "there are 6 data"),
        ({"groups": [1] * 6}, "need names"),
        ({"auxiliary": {"path_length": [1]}}, "one value for each datum"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(distinv.InputError, match=words):
        study(**changes)


def test_rows_and_groups_are_the_same_on_several_ranks():
    source = """
        import numpy as np, distinv
        from distinv.parallel.communicator import communicator
        from tests.support import random_system
        G, d, sigma = random_system()
        own = [slice(0, 45), slice(0, 0), slice(45, 60)][communicator().rank]
        labels = np.array([f"s{row // 7}" for row in range(60)])
        rows = G[own], d[own], sigma[own]
        whole = distinv.Problem.from_local_rows(*rows, groups={"s": labels[own]})
        part = whole.select([59, 3, 3, 50, 0]).with_data(sigma=2.0)
        groups = part.groups["s"]
        result = part.to_sparse().toarray(), part.data, groups.labels[groups.index[:, 0]].tolist()
        result += (part.matrix.adjoint(part.scaled_data),)
    """
    (matrix, data, _), rows = random_system(), [59, 3, 3, 50, 0]
    for found, values, labels, back in on_ranks(3, source):
        np.testing.assert_equal(found, matrix.toarray()[rows])
        np.testing.assert_equal(values, data[rows])
        np.testing.assert_allclose(back, found.T @ values / 4)
        assert labels == ["s8", "s0", "s0", "s7", "s0"]
