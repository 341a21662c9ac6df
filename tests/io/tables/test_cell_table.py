import numpy as np
import pytest

from distinv.errors import InputError
from distinv.io.tables.cell_table import read_cells
from tests.support import reference


@pytest.fixture
def cells(tmp_path):
    def read(text):
        (tmp_path / "cells.csv").write_text(text)
        return read_cells(tmp_path / "cells.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "lat_min,lat_max,lon_min,lon_max\n0,5,-5,0\n0,5,175,180\n",
        "West;East;South;North;name\n355;360;0;5;a\n175;180;0;5;b\n",
        "minLatitude maxLatitude minLongitude maxLongitude\n0 5 355 0\n0 5 175 -180\n",
        "0 5 -5 0\n0 5 175 180\n",
    ],
)
def test_spellings_and_longitude_conventions_give_the_same_cells(cells, text):
    grid = cells(text)
    assert grid.geometry == "sphere"
    assert grid.bounds.tolist() == [[[0, 5], [-5, 0]], [[0, 5], [175, 180]]]


def test_the_names_set_the_geometry(cells):
    shell = cells("lat_min,lat_max,lon_min,lon_max,top (m),bottom (m)\n0,5,0,5,0,35000\n")
    assert (shell.geometry, shell.bounds[0, 2].tolist()) == ("shell", [0, 35])
    assert cells("xmin xmax ymin ymax\n0 2 0 3\n").volumes.tolist() == [6]
    assert cells("xmin xmax ymin ymax zmin zmax\n0 2 0 3 1 5\n").volumes.tolist() == [24]
    centres = cells("lon,lat\n350,10\n20,-5\n")
    assert centres.centres.tolist() == [[10, -10], [-5, 20]]
    assert not centres.volumes.any()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 5 0 5\n0 120 0 5\n", "line 2: lat_max is 120"),
        ("0 5 0 5\n5 0 0 5\n", "line 2: latitude runs from 5 to 0"),
        ("0 5 10 5\n", "line 1: longitude runs from 10 to 5"),
        ("lat_min lon_min lon_max\n0 0 5\n", "no column named lat_max"),
        ("1 2\n3 4\n", "no cell bounds"),
    ],
)
def test_refusals(cells, text, cause):
    with pytest.raises(InputError, match=cause):
        cells(text)


def test_the_published_global_cells_cover_the_earth():
    volumes = read_cells(reference("global/cells.csv")).volumes
    assert volumes.sum() == pytest.approx(4 * np.pi * 6371**2)
