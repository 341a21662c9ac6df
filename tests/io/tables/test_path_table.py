import numpy as np
import pytest

from distinv.errors import InputError
from distinv.io.tables.path_table import read_paths

ENDS = "lat1,lon1,lat2,lon2"


@pytest.fixture
def read(tmp_path):
    def call(text, geometry="sphere", **stated):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_paths(tmp_path / "t.csv", geometry, **stated)

    return call


@pytest.mark.parametrize(
    "text",
    [
        "1 2 3 4 3000 30",
        f"{ENDS},velocity,sigma\n1,2,3,4,3000,30",
        "STLA,STLO,EVLA,EVLO,Phase velocity [m s-1],std (km/s)\n3,4,1,2,3000,0.03",
        "id;Event longitude;Event latitude;station_lon;station_lat;V;V_err (%)\nx;2;1;4;3;3000;1",
    ],
)
def test_spellings_orders_and_units_of_errors(read, text):
    paths = read(text)
    assert paths.kind == "velocity"
    numbers = np.column_stack([paths.starts, paths.ends, paths.values, paths.errors])
    np.testing.assert_allclose(numbers, [[1, 2, 3, 4, 3000, 30]])


def test_body_waves(read):
    text = "evla,evlo,evdp (m),stla,stlo,phase,dt (sec),error (ms)\n1,180.2,-1500,3,4,pP,-2,500"
    paths = read(text, "shell")
    assert paths.starts.tolist() == [[1, 180.2, -1.5]]
    assert (paths.kind, paths.unit.name, paths.phases[0], paths.errors[0]) == (
        "delay",
        "s",
        "pP",
        0.5,
    )
    assert read("1 2 10 3 4 ScS -2 0.5", "shell", kind="delay").phases.tolist() == ["ScS"]
    assert read("1 2 10 3 4 -2", "shell", kind="delay", phase="S").values.tolist() == [-2]


def test_a_box(read):
    paths = read("sx (m),sy,sz,gx,gy,gz,t (µs)\n1,2,3,4,5,6,70", "box")
    assert (paths.starts.tolist(), paths.ends.tolist()) == ([[1, 2, 3]], [[4, 5, 6]])
    assert (paths.kind, paths.unit.size, paths.length_unit.name) == ("time", 1e-6, "m")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (f"{ENDS},velocity\n1,2,3,4,3\n120,2,3,4,3", {}, "line 3: lat1 is 120"),
        (f"{ENDS},velocity\n1,2,3,999,3", {}, "line 2: lon2 is 999"),
        (f"{ENDS},velocity\n1,2,3,4,0", {}, "line 2: the velocity is 0"),
        (f"{ENDS},time\n1,2,3,4,-1", {}, "name the column delay"),
        (f"{ENDS},delay,sigma\n1,2,3,4,-1,0", {}, "line 2: the error is 0"),
        (f"{ENDS},velocity,time\n1,2,3,4,3,9", {}, "Choose one with --data"),
        (f"{ENDS},period\n1,2,3,4,50", {}, "no measurement"),
        (f"{ENDS},velocity (s/km)\n1,2,3,4,3", {}, "'s/km' is no unit of velocity"),
        (f"{ENDS},velocity (m/s)\n1,2,3,4,3", {"units": "km/s"}, "--units says km/s"),
        (f"{ENDS},velocity,std (m/s)\n1,2,3,4,3,9", {}, "velocity has no unit"),
        ("lat1 (rad),lon1,lat2,lon2,v\n1,2,1,2,3", {}, "radians"),
        (f"{ENDS},depth,phase,delay\n1,2,3,4,5,P,1", {}, "--depths or --layers"),
        (f"{ENDS},depth,delay\n1,2,3,4,5,1", {"geometry": "shell"}, "give --phase"),
        ("1 2 3 4 5", {"geometry": "plane"}, "x1 y1 x2 y2 VALUE .* --data"),
        ("x1,y1,z1,x2,y2,z2,t\n1,2,3,4,5,6,7", {"geometry": "plane"}, "z coordinate"),
        ("x1 (m),y1 (km),x2,y2,t\n1,2,3,4,5", {"geometry": "plane"}, "in km and m"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
