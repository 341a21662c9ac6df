import numpy as np
import pytest

from distinv.building.from_paths import problem_from_paths
from distinv.errors import InputError
from tests.ranks import on_ranks

STARTS, ENDS = [[0, 0], [0, 90]], [[0, 90], [0, 180]]


def test_arrays_give_a_problem_alone_and_on_more_ranks_than_paths():
    source = f"""
        import numpy as np
        from distinv import InputError
        from distinv.building.from_paths import problem_from_paths
        arguments = {STARTS}, {ENDS}, "latlon:90"
        problem = problem_from_paths(*arguments, slowness=[0.2, 0.3], sigma=[1, 2])
        result = [problem.fingerprint]
        try:
            problem_from_paths(*arguments, slowness=1 + problem.comm.rank)
        except InputError as error:
            result.append(str(error)[:32])
    """
    problem = problem_from_paths(STARTS, ENDS, "latlon:90", slowness=[0.2, 0.3], sigma=[1, 2])
    np.testing.assert_allclose(problem.local_data, [20, -20])
    np.testing.assert_allclose(problem.matrix.forward(np.arange(8.0)), [2, 3 / 2])
    assert on_ranks(3, source) == [[problem.fingerprint, "the ranks passed different paths"]] * 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"starts": [[0, 0], [120, 0]]}, "path 1 .* latitude 120"),
        ({"ends": [[0, np.nan], [0, 1]]}, "path 0 .* longitude nan"),
        ({"ends": ENDS[:1]}, "2 starts but 1 ends"),
        ({"depths": [0, 100]}, "row of latitude, longitude, depth"),
        ({"velocity": [3, -3]}, "above zero"),
        ({"time": 5}, "2 measurements"),
        ({"sigma": [1, 1, 1]}, "one value per path"),
        ({"phase": "P"}, "no depth layers"),
        ({"ends": STARTS}, "path 0 .* ends coincide"),
    ],
)
def test_refusals(change, message):
    arguments = {"starts": STARTS, "ends": ENDS, "grid": "latlon:90", "velocity": 3}
    with pytest.raises(InputError, match=message):
        problem_from_paths(**arguments | change)
