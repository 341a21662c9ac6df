import numpy as np
import pytest

import distinv
from distinv.figures.layout import View
from distinv.figures.sensitivity import sensitivity_figure
from distinv.io.problem_file import read_header, read_row

pytest.importorskip("obspy")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """An S wave and a major-arc SSS across the date line, as kernels and as rays."""
    folder = tmp_path_factory.mktemp("rows")
    given = {"delay": [0, 0], "phase": ["S", "SSS"], "arc": ["minor", "major"], "layers": 14}
    for name, flags in {"ray": {}, "finite-frequency": {"period": 60}}.items():
        paths = [(2, 150, 30)] * 2, [(2, -140), (2, -10)], "equal-area:5"
        problem = distinv.problem_from_paths(*paths, kernel=name, **given, **flags)
        distinv.save(problem, folder / f"{name}.h5")
    return folder


def panels(file, number):
    figure = sensitivity_figure(read_header(file).metadata, read_row(file, number), number, View())
    return figure.axes[:-1]


def cells_of(axes):
    cells = axes.collections[0]
    return np.array([one.vertices[:4].mean(axis=0) for one in cells.get_paths()]), cells.get_array()


def test_the_cut_across_a_kernel_is_a_ring(files):
    _, _, across = panels(files / "finite-frequency.h5", 0)
    places, values = cells_of(across)
    strong = values < 0.5 * values.min()
    centre = np.average(places[strong], axis=0, weights=-values[strong])
    assert values[np.linalg.norm(places - centre, axis=1).argmin()] > 0.5 * values.min()
    assert len(np.unique(np.sign(places[strong] - centre), axis=0)) >= 4


@pytest.mark.parametrize("kernel", ["ray", "finite-frequency"])
def test_the_section_follows_a_major_arc_to_both_ends(files, kernel):
    places, values = cells_of(panels(files / f"{kernel}.h5", 1)[1])
    angles = np.degrees(np.arctan2(*places[values < 0].T))
    assert np.ptp(angles) == pytest.approx(200, abs=8)


def test_the_command_draws_a_row_and_refuses_one_that_is_not_there(cli, files, tmp_path):
    flags = ["plot", files / "finite-frequency.h5", "--dpi", 30, "-o", tmp_path / "row.png"]
    assert cli(*flags, "--row", 0, "--depth", 1500).returncode == 0
    assert (tmp_path / "row.png").exists()
    assert "Give 0 to 1" in cli(*flags, "--row", 2).stderr
