"""Models in users' files land on the right cells, in the right unit, or are refused."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray

from distinv import Field, Grid, InputError, load
from distinv.grids.sphere import equal_area_grid, latlon_grid, layered_grid
from distinv.io.models.known import read_model
from distinv.io.results.dataset import Dataset
from distinv.io.results.result_file import write_result
from tests.support import reference

SHELL = layered_grid(equal_area_grid(30), [0, 400, 1200])
TWO_CELLS = latlon_grid(10, (0, 10, 0, 20))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def percent(grid, **marks):
    return Field("velocity", grid=grid, units="%", positive="fast", **marks)


def pattern(latitude, longitude, depth=0.0):
    """It has no symmetry that would hide a mirrored or shifted map."""
    north, east = np.radians(latitude), np.radians(longitude)
    return (np.sin(north) + np.cos(north) * np.sin(east - 0.5)) * (1 + depth / 1000)


def assert_is_the_pattern(values, grid, atol=0.1):
    np.testing.assert_allclose(values, pattern(*grid.centres.T), atol=atol)


def cube(longitudes=range(-180, 181, 4)):
    axes = {"depth": np.arange(0, 1201, 100.0), "latitude": np.arange(-90, 91, 4.0)}
    nodes = xarray.Dataset(coords={**axes, "longitude": np.array(longitudes, float)})
    return pattern(nodes.latitude, nodes.longitude, nodes.depth).rename("dvs")


def table(text, field, name=""):
    with open("model.csv", "w") as file:
        file.write(text.replace(";", "\n") + "\n")
    return read_model(f"model.csv{name}", [field])


PACKED = {"dvs": {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -32768}}
GRIDS = {
    "IRIS EMC": lambda: cube().transpose("depth", ...).to_netcdf("m.nc", engine="scipy"),
    "0 to 360": lambda: cube(range(0, 360, 4)).to_netcdf("m.nc", engine="h5netcdf"),
    "north first": lambda: cube()[::-1, ::-1, ::-1].T.to_netcdf("m.nc"),
    "rolled": lambda: cube([*range(0, 180, 4), *range(-180, 0, 4)]).to_netcdf("m.nc"),
    "packed": lambda: cube().to_netcdf("m.nc", encoding=PACKED),
    "short names": lambda: (
        cube().rename(latitude="lat", longitude="lon").expand_dims("time").to_netcdf("m.nc")
    ),
    "metres up": lambda: (
        cube()
        .assign_coords(depth=("depth", -1e5 * np.arange(13), {"units": "m", "positive": "up"}))
        .to_netcdf("m.nc")
    ),
    "fractions": lambda: (cube() / 100).assign_attrs(units="1").to_netcdf("m.nc"),
    "points": lambda: cube().stack(point=[...]).reset_index("point").to_netcdf("m.nc"),
}


@pytest.mark.parametrize("layout", GRIDS)
def test_a_netcdf_grid_in_any_layout(layout):
    GRIDS[layout]()
    grid = layered_grid(equal_area_grid(10), [0, 400, 1200])
    assert_is_the_pattern(read_model("m.nc", [percent(grid)]), grid, 0.06)


def test_a_region_across_the_date_line_with_x_and_y():
    longitudes = [*range(-180, -150, 2), *range(150, 180, 2)]
    cube(longitudes).sel(depth=0, drop=True).rename(latitude="y", longitude="x").to_netcdf("m.grd")
    grid = latlon_grid(5, (160, 200, -20, 20))
    assert_is_the_pattern(read_model("m.grd", [percent(grid)]), grid, 0.02)
    with pytest.raises(InputError, match="does not cover 4 of the 4 cells"):
        read_model("m.grd", [percent(latlon_grid(5, (0, 10, 0, 10)))])


@pytest.mark.parametrize(
    ("name", "units", "make"),
    [
        ("vs", "km/s", lambda m: 4 / (1 - m / 100)),
        ("vs", "", lambda m: 4000 / (1 - m / 100)),
        ("c", "m.s-1", lambda m: 4000 / (1 - m / 100)),
        ("u", "s/km", lambda m: (1 - m / 100) / 4),
        ("dvs", "km/s", lambda m: 4 / (1 - m / 100) - 4),
        ("du", "s/m", lambda m: -m / 100 / 4000),
    ],
)
def test_velocities_and_slownesses_become_anomalies(name, units, make):
    field = percent(SHELL, reference_velocity=4.0, velocity_units="km/s")
    cube().to_netcdf("percent.nc")
    make(cube()).rename(name).assign_attrs(units=units).to_netcdf("m.nc")
    expected = read_model("percent.nc", [field])
    np.testing.assert_allclose(read_model("m.nc", [field]), expected, atol=3e-3)


def test_a_mantle_with_no_reference_takes_each_layer_s_mean():
    ((4 + cube().depth // 700) / (1 - cube() / 100)).rename("vs").to_netcdf("m.nc")
    grid = layered_grid(equal_area_grid(10), [50, 350, 650, 1150])
    with pytest.warns(RuntimeWarning, match="each layer's mean"):
        assert_is_the_pattern(read_model("m.nc", [percent(grid)]), grid, 0.06)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("latitude,longitude,v;5,5,-1;15,5,1", ":v"),
        ("Lon (deg),Lat (deg),dv (%);365,15,1;5,5,-1;5,25,7", ""),
        ("lat_min,lat_max,lon_min,lon_max,model,std;-10,10,0,20,-1,3;10,20,0,20,1,3", ""),
        ("# longitude latitude z;5 5 -1;5 15 1", ""),
        ("5 5 -1;5 15 1", ""),
        ("5 5 -1;15 5 1", ":3"),
        ("lat,lon,velocity;5,5,2.9702970297;15,5,3.0303030303", ""),
        ("lat,lon,dv,remarks;5,5,-1,good;15,5,1,;25,5,NaN,none", ""),
        ("1;-1", ""),
    ],
)
def test_a_table_is_placed_by_its_coordinates(text, name):
    field = percent(TWO_CELLS, reference_velocity=3.0)
    assert table(text, field, name) == pytest.approx([1, -1])


def test_scattered_points_in_layers():
    centres = layered_grid(equal_area_grid(6), [0, 200, 400, 800, 1200]).centres
    rows = np.random.default_rng(0).permutation(np.column_stack([centres, pattern(*centres.T)]))
    np.savetxt("m.txt", rows, header="lat lon depth dvs")
    grid = layered_grid(latlon_grid(10), [0, 400, 1200])
    assert_is_the_pattern(read_model("m.txt", [percent(grid)]), grid, 0.15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lat,lon,v;5,5,1", "does not cover 1 of the 2 cells, such as that at latitude 15"),
        ("lat,lon,v;-45,105,1;-35,105,2", "does not cover 2 of the 2"),
        ("lat,lon,v;5,5,1;15,5,2;5,5,3", "line 4: gives another value to the place of line 2"),
        ("lat,lon,v;105,5,1;15,5,2", "line 2: 105 is no latitude"),
        ("lat,lon,a,b;5,5,1,2;15,5,2,3", "model.csv:COLUMN"),
        ("lat,lon,v;5,5,2.9;15,5,3.1", "may hold velocities"),
        ("lat,lon,v (km/s);5,5,2900;15,5,3100", "far from the reference"),
        ("lat,lon,t (K);5,5,1;15,5,2", "is in K"),
        ("x,y,v;5,5,1;5,15,2", "lies along x, y"),
        ("lat,lon,depth,v;5,5,1,1;15,5,2,2", "lies along latitude, longitude, depth"),
        ("5 5 1;5 15 2;15 5 3;15 15 4", "Add a first line"),
        ("1;2;3", "3 values, but 2 are needed"),
    ],
)
def test_refusals(text, cause):
    field = percent(TWO_CELLS, reference_velocity=3.0, velocity_units="km/s")
    with pytest.raises(InputError, match=cause):
        table(text, field)


def result(fields, values):
    dataset = Dataset("solve", fields[0].grid, fields=tuple(fields))
    dataset.add_by_field("model", np.asarray(values, float))
    write_result("fit.nc", dataset)
    return "fit.nc"


def test_a_result_on_another_grid_keeps_its_mean_and_its_velocities():
    fine = equal_area_grid(7)
    values = pattern(*fine.centres.T) + 1
    source = result([percent(fine, reference_velocity=4000.0, velocity_units="m/s")], values)
    field = percent(latlon_grid(20), reference_velocity=4.0, velocity_units="km/s")
    found = read_model(source, [field])
    assert np.average(found, weights=field.grid.volumes) == pytest.approx(values.mean())
    assert_is_the_pattern(found - 1, field.grid)
    other = read_model(source, [replace(field, reference_velocity=4.2)])
    np.testing.assert_allclose(4.2 / (1 - other / 100), 4 / (1 - found / 100))


def test_a_result_elsewhere_is_refused_though_the_counts_match():
    with pytest.raises(InputError, match=r"fit\.nc: the model does not cover 2 of the 2"):
        read_model(
            result([percent(TWO_CELLS)], [1, 2]), [percent(latlon_grid(10, (100, 110, -50, -30)))]
        )


def test_other_fields_go_by_their_names_and_labels():
    source = result(
        [percent(TWO_CELLS), Field("station", labels=["A", "B"], start=2)], [1, 2, 3, 4]
    )
    south_first = Grid("sphere", TWO_CELLS.bounds[::-1])
    fields = [percent(south_first), Field("event", size=1), Field("station", labels=["B", "C"])]
    assert read_model(source, fields).tolist() == [2, 1, 0, 4, 0]


@pytest.mark.parametrize("name", ["m.nc", "m.csv", "m.xyz"])
def test_our_own_exports_come_back(cli, name):
    grid = layered_grid(latlon_grid(30), [0, 100, 660, 2891])
    values = np.random.default_rng(0).standard_normal(len(grid))
    assert cli("export", result([percent(grid)], values), "-o", name).returncode == 0
    np.testing.assert_allclose(read_model(name, [percent(grid)]), values, atol=1e-12)


def write_sph(coefficients):
    with open("m.sph", "w") as file:
        file.write(f"  2 111  24 000{'1' * 21} \n")
        np.savetxt(file, coefficients, "%12.4E", delimiter="")


def test_a_sph_file_is_harmonics_on_splines_from_the_moho_down():
    coefficients = np.zeros((21, 9))
    coefficients[:, 1], coefficients[-1, 3] = 0.01, 0.02  # Y10 at all depths, sin φ at the core
    write_sph(coefficients)
    grid = layered_grid(latlon_grid(5), [0, 20, 200, 2890, 2891])
    with pytest.warns(RuntimeWarning, match="below the crust"):
        crust, top, _, bottom = read_model("m.sph", [percent(grid)]).reshape(4, -1)
    north, east = np.radians(grid.centres[: len(top), :2].T)
    assert not crust.any()
    np.testing.assert_allclose(top, np.sqrt(3 / 4 / np.pi) * np.sin(north), atol=2e-3)
    sectoral = -2 * np.sqrt(3 / 8 / np.pi) * np.cos(north) * np.sin(east)
    np.testing.assert_allclose(bottom - top, sectoral, atol=0.012)
    write_sph(coefficients[:-1])
    with pytest.raises(InputError, match="has 180 coefficients"):
        read_model("m.sph", [percent(grid)])


def test_two_published_models_agree_on_the_base_of_the_mantle():
    field = percent(layered_grid(equal_area_grid(10), [2650, 2891]))
    grid, sph = (
        read_model(reference(f"mantle/{n}"), [field]) for n in ("HMSL-S06_dvs.nc", "S20RTS.sph")
    )
    assert np.corrcoef(grid, sph)[0, 1] > 0.8
    north, east = field.grid.centres[:, :2].T
    under_the_pacific = (abs(north + 10) < 15) & (abs(east) > 160)
    assert -2 < sph[under_the_pacific].mean() < -0.5


def test_commands_place_the_models_that_they_are_given(cli):
    def built(name, region, rows):
        Path("paths.csv").write_text("\n".join(["lat1,lon1,lat2,lon2,velocity", *rows, ""]))
        cli(
            "build",
            "paths.csv",
            "--grid",
            "latlon:10",
            "--region",
            region,
            "--sigma",
            1,
            "-o",
            name,
        )

    built("here.h5", "0/10/0/20", ["2,2,8,8,3", "12,2,18,8,3.1"])
    built("there.h5", "100/110/-50/-30", ["-48,102,-42,108,3", "-38,102,-32,108,3.1"])
    Path("m.csv").write_text("latitude,longitude,v\n5,5,-1\n15,5,1\n")
    assert cli("synth", "here.h5", "--model", "m.csv:v", "--noise", 0, "-o", "t.h5").returncode == 0
    assert load("t.h5").data == pytest.approx([-1, 1])
    done = cli("solve", "there.h5", "--prior", "t.true.nc", "--lambda", 1, "-o", "fit.nc")
    assert done.returncode == 2 and "does not cover" in done.stderr
