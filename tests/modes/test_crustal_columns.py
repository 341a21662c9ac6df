"""Velocities under CRUST1.0, against its columns written as files and solved one by one."""

import numpy as np
import pytest

from distinv.modes.crust import column_velocities
from distinv.modes.crust1 import read_crust
from distinv.modes.earth import radial_model
from distinv.modes.solver import solve_mode
from tests.ranks import on_ranks
from tests.support import reference

MANTLE = [(8.0, 4.45, 3.35), (300, 8.6, 4.7, 3.5), (1200, 11.5, 6.4, 4.6)]
TIBET, PACIFIC = 360 * 57 + 268, 360 * 85 + 30


def write(path, crust, moho):
    """Over a mantle whose first values hold from the Moho down to 100 km."""
    np.savetxt(path, [*crust, (moho, *MANTLE[0]), (100, *MANTLE[0]), *MANTLE[1:]])
    return radial_model(path)


@pytest.mark.parametrize("wave, period, group", [("R", 35, False), ("L", 60, True)])
def test_every_column_has_the_velocity_of_its_own_mode(tmp_path, wave, period, group):
    folder = reference("mantle/crust1")
    model = write(tmp_path / "m.nd", [(0, 6, 3.5, 2.7), (30, 6, 3.5, 2.7)], 30)
    found = column_velocities(model, folder, wave, 0, period, group=group).ravel()
    (tops, *values), exact = read_crust(folder), []
    cells = [TIBET, PACIFIC, *np.random.default_rng(1).choice(64800, 40)]
    for cell in cells:
        layers = np.flatnonzero(np.diff(tops[cell]))
        rows = [
            (tops[cell, i + end], *(x[cell, i] for x in values)) for i in layers for end in (0, 1)
        ]
        mode = solve_mode(write(tmp_path / "c.nd", rows, tops[cell, -1]), wave, 0, period)
        exact.append(mode.group_velocity if group else mode.phase_velocity)
    assert found[TIBET] < 0.92 * found[PACIFIC]
    assert np.sqrt(np.mean((found[cells] / exact - 1) ** 2)) < (1.5e-3 if group else 5e-4)
    alone = column_velocities(model, folder, wave, 0, period, group=group, cells=np.array(cells))
    assert alone.flat[cells] == pytest.approx(exact, rel=2e-4)


def test_three_ranks_share_the_columns_out():
    folder = str(reference("mantle/crust1"))
    results = on_ranks(
        3,
        f"""
        from distinv.modes.crust import column_velocities
        from distinv.modes.earth import radial_model
        from distinv.parallel.communicator import communicator
        given = radial_model("prem"), {folder!r}, "love", 0, 100
        result = [column_velocities(*given, comm=communicator(), cells=x) for x in (None, [7])]
    """,
    )
    alone = column_velocities(radial_model("prem"), folder, "love", 0, 100)
    for whole, one in results:
        np.testing.assert_allclose(whole, alone, rtol=1e-6)
        assert one[0, 7] == pytest.approx(alone[0, 7], rel=1e-3)
