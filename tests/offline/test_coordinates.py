"""Where the cells of a model's file are, whatever its format, encoding, units and conventions."""

import resource
import shutil
import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("error::scorefilter.FilterWarning")
EXACT, GAIN = sf.LETKF(radius=None, inflation=1), 5 / 7
SHIFT = xr.DataArray([-1, -0.5, 0, 0.5, 1], dims="member")
DEPTHS = np.array([5.0, 15, 30, 50, 70, 90, 150])
PLACE = {"lat": [10.0, 11], "lon": [20.0, 21]}
DOWN = {"units": "m", "positive": "down"}


def ocean(dim="depth", **coords):
    """Return members whose temperature, in the mean, is a tenth of the depth in metres."""
    temp = xr.DataArray(DEPTHS / 10, dims=dim) + xr.DataArray(np.zeros((2, 2)), PLACE)
    return xr.Dataset({"temp": (SHIFT + temp).assign_attrs(units="degC")}, coords)


def record(field="temp", **place):
    row = {"lat": 10.5, "lon": 20.5, "field": field, "value": 0.0, "error": 1e3} | place
    return pd.DataFrame([row])


def points(values, units, **vertical):
    """Return CF point data, with the vertical coordinate as name=(values, attributes)."""
    coords = {name: ("obs", np.atleast_1d(v), attrs) for name, (v, attrs) in vertical.items()}
    coords |= {"lat": ("obs", [10.5]), "lon": ("obs", [20.5])}
    variables = {"temp": ("obs", values[:1], {"units": units, "ancillary_variables": "sd"})}
    variables["sd"] = "obs", values[1:], {"standard_name": "sea_water_temperature standard_error"}
    return xr.Dataset(variables, coords, {"featureType": "point"})


def forecast(members, records, **options):
    return sf.analyse(members, records, EXACT, **options).feedback["forecast"].values


def test_a_packed_depth_is_unpacked(files):
    data = ocean(depth=DEPTHS)
    pattern = files(
        data, encoding={"depth": {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}}
    )
    assert_allclose(forecast(pattern, record(depth=100)), 10)


ENCODINGS = [
    {},
    {"dtype": "f4"},
    {"dtype": "f4", "_FillValue": 1e20},
    {"dtype": "f8", "_FillValue": None, "missing_value": -9e33},
    {"dtype": "i2", "scale_factor": 0.01, "add_offset": 50.0, "_FillValue": -32768},
    {"dtype": "i2", "scale_factor": np.float32(0.02), "_FillValue": 32767},
    {"dtype": "i2", "scale_factor": 0.005, "_Unsigned": "true", "_FillValue": -1},
    {"dtype": "i4", "scale_factor": -0.001, "_FillValue": 0},
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@settings(max_examples=12)
@given(
    encodings=st.fixed_dictionaries(
        dict.fromkeys(["temp", "depth", "lat", "lon"], st.sampled_from(ENCODINGS))
    ),
    format=st.sampled_from(["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"]),
    order=st.permutations(["member", "depth", "lat", "lon"]),
)
def test_a_file_has_the_analysis_of_its_dataset_under_any_encoding(
    encodings, format, order, tmp_path_factory
):
    data, path = ocean(depth=DEPTHS) + 2, tmp_path_factory.mktemp("encoded") / "members.nc"
    data["temp"][:, -1, 0, 0] = np.nan
    data.transpose(*order).to_netcdf(path, format=format, engine="netcdf4", encoding=encodings)
    records, filter = record(depth=40, value=7.0, error=0.5), sf.LETKF(radius=150)
    expected = sf.analyse(data, records, filter, scale={"depth": 3}).members["temp"]

    for members in (path, xr.load_dataset(path), xr.load_dataset(path, decode_cf=False)):
        found = sf.analyse(members, records, filter, scale={"depth": 3}).members["temp"]
        assert_allclose(found.transpose(*expected.dims), expected, atol=1e-4)
    assert_allclose(sf.Fields(data).pack(path), sf.Fields(data).pack(data), atol=1e-4)
    assert abs(expected - data["temp"]).max() > 0.5


LENGTHS = {"m": 1, "meters": 1, "centimeters": 100, "km": 1e-3, "ft": 1 / 0.3048}
VERTICALS = st.tuples(st.sampled_from([*LENGTHS]), st.sampled_from(["down", "up"]))


def measured(metres, units, positive):
    values = metres * LENGTHS[units] * (1 if positive == "down" else -1)
    return values, {"units": units, "positive": positive}


@pytest.mark.slow
@given(
    model=VERTICALS,
    records=VERTICALS,
    names=st.tuples(st.sampled_from(["depth", "z_t", "lev", "Z"]), st.sampled_from(["depth", "z"])),
    radians=st.booleans(),
    flipped=st.booleans(),
    kelvin=st.booleans(),
)
def test_any_units_and_sign_of_a_coordinate_give_one_analysis(
    model, records, names, radians, flipped, kelvin
):
    name = names[0]
    data = ocean(name, **{name: (name, *measured(DEPTHS, *model))})
    if radians:
        data["lat"] = "lat", np.radians(PLACE["lat"]), {"units": "radians"}
        data["lon"] = "lon", -np.array(PLACE["lon"]), {"units": "degrees_west"}
    data = data.isel({name: slice(None, None, -1)}) if flipped else data
    at = {names[1]: measured(100, *records)}
    observed = points([284.15, 0.5], "K", **at) if kelvin else points([11, 0.5], "deg C", **at)

    found = sf.analyse(data, observed, EXACT).members

    assert_allclose((found["temp"] - data["temp"]).mean("member"), GAIN)
    fields = sf.Fields(ocean(depth=("depth", DEPTHS, DOWN)))
    assert_allclose(fields.pack(data), fields.pack(ocean(depth=DEPTHS)))


def test_a_bare_depth_is_turned_round_and_questioned_if_the_model_is_not_in_metres():
    upside_down = ocean("Z", Z=("Z", -DEPTHS, DOWN))  # as xmitgcm labels them
    assert_allclose(forecast(upside_down, record(depth=100)), 10)
    assert_allclose(forecast(upside_down, record(Z=-100)), 10)
    assert_allclose(forecast(ocean("Z", Z=-DEPTHS), record(depth=100)), 10)
    data = ocean("z_t", z_t=("z_t", *measured(DEPTHS, "centimeters", "down")))
    assert_allclose(forecast(data, record(z_t=1e4)), 10)
    with pytest.warns(sf.FilterWarning, match="depth .* states no units.* centimeters"):
        forecast(data, record(depth=100))


def test_fields_share_an_axis_in_other_units_and_directions():
    data = ocean("z_t", z_t=("z_t", *measured(DEPTHS, "centimeters", "down")))
    data["w"] = ocean("z_w", z_w=("z_w", *measured(DEPTHS, "m", "up")))["temp"]
    assert_allclose(forecast(data, pd.concat([record(z_t=1e4), record("w", z_t=1e4)])), 10)


def test_values_are_converted_or_else_both_units_are_named():
    data = ocean(depth=("depth", DEPTHS, DOWN))
    data["temp"].attrs["units"] = "g/kg"
    observed = points([0.011, 0.0005], "kg/kg", depth=(100, DOWN))
    assert_allclose(sf.analyse(data, observed, EXACT).feedback["analysis"], 10 + GAIN)
    thousandths = data.assign(temp=(data["temp"] / 1000).assign_attrs(units="kg kg-1"))
    assert_allclose(sf.Fields(data).pack(thousandths), sf.Fields(data).pack(data))
    for units in ("1", "m/s", "widgets"):
        with pytest.warns(sf.FilterWarning, match=f"'{units}', and the model's is in 'g/kg'"):
            result = sf.analyse(data, points([11, 0.5], units, depth=(100, DOWN)), EXACT)
        assert_allclose(result.feedback["analysis"], 10 + GAIN)


def test_a_spread_in_other_units_takes_no_offset():
    data = ocean(depth=DEPTHS).isel(member=0)
    kelvin = xr.full_like(data["temp"], 274.15).assign_attrs(units="K")
    settings = {"prior_mean": {"temp": kelvin}, "prior_std": kelvin.to_dataset()}
    model = sf.Model(geometry=sf.Fields(data), drift=abs, **settings)
    assert_allclose(model.prior_mean, 1)
    assert_allclose(model.prior.std, 274.15)


@pytest.mark.parametrize(
    "format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
)
@pytest.mark.parametrize("growing", [0, 1, 2])
def test_a_classic_file_is_read_whole_and_refused_when_cut(format, growing, tmp_path):
    path = tmp_path / "roomy.nc"
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.history = "é" * 1000
        file.createDimension("time", None if growing else 2)
        file.createDimension("x", 3)
        for name in "ab"[: growing or 1]:
            file.createVariable(name, "i2", ("time", "x"))[:] = [[1, 2, 3], [4, 5, 6]]
    with netCDF4.Dataset(path, "r+") as file:  # The header keeps its room.
        del file.history
    assert sf.Fields(path, ["a"]).pack(path).tolist() == [[1, 2, 3], [4, 5, 6]]
    assert sf.read_table(path, columns=["a"]).values.tolist() == [[1, 2, 3], [4, 5, 6]]
    whole = path.read_bytes()
    for cut in (4, 600, len(whole) - 30):
        path.write_bytes(whole[:-cut])
        with pytest.raises(sf.InputError, match="cut short"):
            sf.Fields(path)


def test_a_file_that_the_user_has_open_can_be_read_again_and_again(tmp_path):
    ocean(depth=DEPTHS).assign_coords(member=np.array([*"abcde"], object)).to_netcdf(
        tmp_path / "m.nc"
    )
    with xr.open_dataset(tmp_path / "m.nc", engine="netcdf4") as held:
        assert [sf.Fields(tmp_path / "m.nc").dim for _ in range(3)] == [held["temp"][0].size] * 3


def test_a_template_beyond_a_limit_on_memory_is_refused_at_once(tmp_path, monkeypatch):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        for dim in "yx":
            file.createDimension(dim, 10**5)
        for name in ("h", "lat", "lon"):
            file.createVariable(name, "f4", ("y", "x"), chunksizes=(100, 100))
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**9, 10**9))
    with pytest.raises(sf.InputError, match=r"10,000,000,000 cells.* 1\.0 GB"):
        sf.Fields(tmp_path / "huge.nc")


def fvcom(levels):
    nodes = {"lat": ("node", [10.0, 10, 11, 11]), "lon": ("node", [20.0, 21, 20, 21])}
    temp = SHIFT + xr.DataArray(np.arange(3.0)[:, None].repeat(4, 1), dims=("siglay", "node"))
    siglay = xr.Variable(("siglay", "node"), levels, {"positive": "up"})
    data = xr.Dataset({"temp": temp, "zeta": temp[:, 0], **nodes})
    return data.assign_coords(xr.Coordinates({"siglay": siglay}, {}))


def test_levels_by_node_are_read_if_they_are_alike_and_else_refused_by_name(files):
    sigma = np.array([-0.1, -0.5, -0.9])
    alike, names = fvcom(sigma[:, None].repeat(4, 1)), {"variables": ["temp", "zeta"]}
    assert_allclose(forecast(files(alike), record(siglay=-0.7), **names), 1.5)
    pattern = files(fvcom(sigma[:, None] * [1, 0.9, 1, 0.8]), "varied")
    with pytest.raises(sf.InputError, match=r"levels siglay.* differ from column to column"):
        forecast(pattern, record(siglay=-0.7), **names)
    grid = xr.Dataset(coords={"siglay": sigma})
    assert_allclose(forecast(pattern, record(siglay=-0.7), grid=grid, **names), 1.5)
    assert_allclose(forecast(pattern, record("zeta"), variables=["zeta"]), 0)


@pytest.mark.parametrize("attrs", [{}, {"units": "model_levels"}])
@pytest.mark.parametrize("columns", [None, {"z": "depth"}, {"nav_lev": "depth"}])
def test_nemos_nav_lev_gives_the_depths(attrs, columns, files):
    data = ocean("z").assign(nav_lev=("z", DEPTHS, attrs))
    assert_allclose(forecast(files(data), record(depth=5), columns=columns), 0.5)


def test_the_name_of_a_dimension_still_means_the_numbers_of_its_levels():
    data = ocean("z").assign(nav_lev=("z", DEPTHS))
    with pytest.warns(sf.FilterWarning, match="numbers of levels.* call it nav_lev"):
        assert_allclose(forecast(data, record(z=4.5), scale={"z": 10}), 8)
    assert sf.Fields(data, scale={"z": 10}).scales[2] * np.ptp(DEPTHS) == pytest.approx(60)
    column = xr.Dataset({"height": ("z", DEPTHS), "t": ("z", DEPTHS)})
    assert sf.Fields(column).names == ("height", "t")


def test_a_depth_is_never_taken_for_the_number_of_a_level():
    data = ocean("z")
    for columns in (None, {"z": "depth"}):
        with pytest.raises(sf.InputError, match=r"number of a level.* through grid"):
            forecast(data, record(depth=5), columns=columns)
    assert_allclose(forecast(data, record(z=5)), 9)
    grid = xr.Dataset(coords={"deptht": ("deptht", DEPTHS, DOWN)})
    for own in (data, data.assign_coords(z=range(1, 8))):
        assert_allclose(forecast(own, record(depth=5), grid=grid), 0.5)


@pytest.mark.parametrize(
    ("centres", "faces", "count", "right"),
    [
        ("bottom_top", "bottom_top_stag", 5, 2.5),
        ("nVertLevels", "nVertLevelsP1", 5, 2.5),
        ("s_rho", "s_w", 5, 2.5),
        ("xi_rho", "xi_u", 3, 1.5),
    ],
)
def test_faces_without_coordinates_lie_between_the_centres(centres, faces, count, right):
    data = (
        xr.Dataset({"W": (faces, np.arange(count * 1.0)), "T": (centres, np.arange(4.0))}) + SHIFT
    )
    records = pd.DataFrame({centres: 2, "field": ["T", "W"], "value": 0, "error": 1e3})
    assert_allclose(forecast(data, records), [2, right])
    assert_allclose(forecast(data, records.rename(columns={centres: faces}))[1], 2)
    assert_allclose(
        forecast(data.assign_coords({centres: [0, 10, 20, 40]}), records.assign(**{centres: 10})),
        [1, right - 1],
    )


@pytest.mark.parametrize(
    ("name", "attrs", "field", "surface"),
    [
        ("level", {"positive": "down"}, {}, 137),
        ("lev", {"positive": "down", "units": "1"}, {}, 137),
        ("hybrid", {"positive": "down", "units": "level"}, {}, 137),
        ("level", {"positive": "up"}, {}, 1),
        ("level", {"positive": "down"}, {"standard_name": "sea_water_temperature"}, 1),
        ("lev", DOWN, {}, 1),
        ("depth", {"positive": "down"}, {}, 1),
    ],
)
def test_surface_fields_lie_at_the_level_next_to_the_surface(name, attrs, field, surface):
    variables = {"t": ((name, "x"), np.zeros((137, 2)), field), "ps": ("x", np.zeros(2))}
    fields = sf.Fields(xr.Dataset(variables, {name: (name, np.arange(1, 138), attrs)}))
    assert fields.coordinates[-1, 0] == surface


def test_a_rotated_latitude_is_not_the_earths():
    lat, lon = np.arange(-2.0, 3), np.arange(-3.0, 4)
    coords = {
        "lat": ("lat", lat, {"standard_name": "grid_latitude", "units": "degrees"}),
        "lon": ("lon", lon, {"standard_name": "grid_longitude", "units": "degrees"}),
    }
    data = xr.Dataset({"temp": (("lat", "lon"), 10 * lat[:, None] + lon)}, coords) + SHIFT
    with pytest.raises(sf.InputError, match="rotated"):
        forecast(data, record(lat=1, lon=1))
    assert_allclose(forecast(data, record(y=1, x=2)), 12)
    # With this pole, the grid's origin is at 50° N and 10° E, and its meridian is the Earth's.
    data["pole"] = (), 0, {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170}
    records = pd.concat([record(lat=51, lon=10), record(lat=49.98962, lon=11.55560)])
    assert_allclose(forecast(data, records), [10, 1], atol=1e-3)


def orca(halo, bent):
    """Return members on a global grid whose first and last columns repeat inner ones."""
    columns = np.arange(-(halo // 2), 72 + (halo + 1) // 2) % 72
    lon, lat = np.meshgrid((5.0 * columns + 73 + 180) % 360 - 180, np.arange(-10.0, 11, 5))
    lat = lat + bent * np.sin(np.radians(lon))
    temp = np.random.default_rng(0).normal(size=(8, 5, 72))[..., columns]
    coords = {"nav_lat": (("y", "x"), lat.astype("f4")), "nav_lon": (("y", "x"), lon.astype("f4"))}
    return xr.Dataset({"temp": (("member", "y", "x"), temp)}, coords), columns


@pytest.mark.parametrize("filter", [sf.LETKF(radius=2500), sf.HybridEnKF()])
@pytest.mark.parametrize(("halo", "bent"), [(1, 1), (2, 1), (2, 0), (4, 1)])
def test_a_global_grid_that_repeats_columns_has_no_gap_and_keeps_its_copies(filter, halo, bent):
    data, columns = orca(halo, bent)
    records = pd.concat([record(lat=1, lon=lon, error=1) for lon in np.arange(55, 95, 0.5)])

    result = sf.analyse(data, records, filter)

    assert set(result.feedback["status"]) == {"used"}
    found = result.members["temp"].values
    inner = found[..., halo // 2 :][..., :72]
    assert_allclose(found, inner[..., columns], atol=1e-9)
    assert abs(found - data["temp"].values)[..., 0].max() > 0.1


def test_repeated_columns_may_be_masked():
    data, _ = orca(2, 1)
    records = pd.concat([record(lat=1, lon=lon) for lon in np.arange(55, 95, 0.5)])
    inside = np.arange(74) % 73 > 0
    assert_allclose(forecast(data, records, mask=inside), forecast(data, records), atol=1e-4)


def test_a_model_on_a_plane_is_placed_by_x_and_y_though_it_has_latitudes():
    cells = {"xCell": [0.0, 9, 0, 9], "yCell": [0.0, 0, 9, 9], "latCell": 0.0, "lonCell": 0.0}
    data = xr.Dataset({name: ("nCells", np.broadcast_to(v, 4)) for name, v in cells.items()})
    assert_allclose(forecast(data.assign(temp=SHIFT + data["xCell"]), record(x=3, y=4)), 3)


def test_a_file_in_wrfs_layout_is_read_on_its_staggered_grids(files):
    variables, coords = {"Times": ("Time", [b"2020-01-01_06:00:00"])}, {}
    for name, suffix, count, shift in (("T", "", 5, 0), ("U", "_U", 6, -0.5)):
        dims = ("Time", "south_north", "west_east" + "_stag" * bool(suffix))
        j, i = np.meshgrid(np.arange(4.0), np.arange(count) + shift, indexing="ij")
        coords[f"XLAT{suffix}"] = dims, [40 + j + 0.1 * i], {"units": "degree_north"}
        coords[f"XLONG{suffix}"] = dims, [i - 0.1 * j], {"units": "degree_east"}
        variables[name] = SHIFT + xr.DataArray([i], dims=dims).expand_dims(bottom_top=3, axis=1)
    pattern = files(xr.Dataset(variables, coords), format="NETCDF3_64BIT")
    records = pd.concat([record(name, lat=41.2, lon=1.9, bottom_top=1) for name in "TU"])
    assert_allclose(forecast(pattern, records), 2, atol=1e-3)


def run_command(folder, records, *settings):
    """Analyse a folder's members, and return each variable's change in their mean."""
    records.to_csv(folder / "obs.csv", index=False)
    command = [sys.executable, "-m", "scorefilter.app.analyse_cli", "members=m*.nc"]
    command += ["observations=obs.csv", "output=out", "filter=letkf", "filter.radius=null"]
    done = subprocess.run([*command, *settings], cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    changes = {}
    for path in folder.glob("m*.nc"):
        old, new = (xr.load_dataset(p, decode_cf=False) for p in (path, folder / "out" / path.name))
        moved = [name for name in old.variables if not old[name].identical(new[name])]
        assert old.drop_vars(moved).identical(new.drop_vars(moved))
        for name in moved:
            assert old[name].attrs.keys() == new[name].attrs.keys()
            changes[name] = changes.get(name, 0) + (new[name].values - old[name].values) / 5
    return changes


def copies(source, folder):
    for k, shift in enumerate(SHIFT.values):
        with netCDF4.Dataset(shutil.copyfile(source, folder / f"m{k}.nc"), "r+") as file:
            yield file, shift


@pytest.mark.slow
def test_nemos_own_file_is_analysed_from_the_command(data, tmp_path):
    for file, shift in copies(data / "nemo" / "GYRE_grid_T.nc", tmp_path):
        water = file["soce"][:].filled(0) != 0
        file["toce"][:] = np.where(water, 25 + shift, 0)
        # This is a fifth of the way from the first cell of the sea towards the land.
        place = {n: file[f"nav_{n}"][5, :2] @ [0.2, 0.8] for n in ("lat", "lon")}
    records = record("toce", **place, depth=10, value=26.0, error=0.5)

    changes = run_command(tmp_path, records, "variables=[toce,soce]", "mask=soce")

    assert changes.keys() == {"toce"}
    assert_allclose(changes["toce"][water], GAIN, atol=1e-5)
    assert_array_equal(changes["toce"][~water], 0)
    with pytest.warns(sf.FilterWarning, match="look like land"):
        sf.analyse(str(tmp_path / "m*.nc"), records.assign(value=20.0), EXACT, variables=["toce"])


@pytest.mark.slow
def test_roms_own_file_is_analysed_from_the_command(data, tmp_path):
    for file, shift in copies(data / "roms" / "ocean_his_0001.nc", tmp_path):
        file["ocean_time"][:] = [3, 2]
        file["mask_rho"][:2, :2] = 0
        value = file["temp"][0, 1, 4, 5] + 1
        for name in ("zeta", "temp", "u"):
            file[name][:] += shift
        place = {n: float(file[f"{n}_rho"][4, 5]) for n in ("lat", "lon")}
    records = record(**place, s_rho=-0.5, value=value, error=0.5)
    masks = "mask={zeta:mask_rho,temp:mask_rho,u:mask_u}"

    changes = run_command(tmp_path, records, "variables=[zeta,temp,u]", masks)

    assert changes.keys() == {"zeta", "temp", "u"}
    assert_allclose(changes["u"][0], GAIN, atol=1e-6)
    assert_allclose(changes["temp"][0, :, 2:], GAIN, atol=1e-6)
    assert not changes["temp"][1].any() and not changes["temp"][..., :2, :2].any()


@pytest.mark.slow
@pytest.mark.parametrize("apart", [False, True])
def test_members_on_the_mesh_of_mpas_are_analysed_from_the_command(apart, data, tmp_path):
    path = data / "mpas" / "mesh_QU_1920km.nc"
    mesh = xr.load_dataset(path)
    for k, shift in enumerate(SHIFT.values):
        fields = {
            "temp": (("Time", "nCells"), shift + 10 * np.sin(mesh["latCell"].values[None])),
            "speed": (("Time", "nEdges", "nVertLevels"), np.full((1, 480, 2), shift)),
            "xtime": ("Time", [b"0001-01-02_00:00:00"]),
        }
        (xr.Dataset() if apart else mesh).assign(fields).to_netcdf(tmp_path / f"m{k}.nc")
    lat, lon = (np.degrees(mesh[name].item(3)) for name in ("latCell", "lonCell"))
    records = record(lat=lat, lon=lon, value=10 * np.sin(np.radians(lat)) + 1, error=0.5)

    changes = run_command(tmp_path, records, f"grid={path}" if apart else "variables=[temp,speed]")

    assert changes.keys() == {"temp", "speed"}
    assert_allclose(np.hstack([own.ravel() for own in changes.values()]), GAIN, atol=1e-6)


@pytest.mark.parametrize("pivot", [0, 0.5], ids=["on cells", "on corners"])
def test_a_northern_fold_has_no_gap(pivot):
    def placed(rows, angles):
        """Return a bipolar cap, which is folded along the row 0."""
        w = 0.3 * np.cosh(rows + 1j * angles)
        return 90 - 2 * np.degrees(np.arctan(abs(w))), np.degrees(np.angle(w))

    rows, columns = np.arange(12, -2, -1)[:, None] + pivot, np.arange(-1, 73) + pivot
    lat, lon = (own.astype("f4") for own in placed(0.08 * rows, columns * np.pi / 36))
    coords = {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)}
    temp = xr.DataArray(np.cos(np.radians(lat)) * np.sin(np.radians(lon)), dims=("y", "x"))
    data = xr.Dataset({"temp": SHIFT + temp}, coords)
    north, east = placed(*np.random.default_rng(0).uniform(0, [0.3, 2 * np.pi], (800, 2)).T)
    records = pd.DataFrame({"lat": north, "lon": east, "value": 0, "error": 1e3})
    right = np.cos(np.radians(north)) * np.sin(np.radians(east))
    assert_allclose(forecast(data, records), right, atol=0.005)


def test_in_a_cartesian_model_a_depth_may_be_given_in_cells():
    data = xr.Dataset({"temp": SHIFT + xr.DataArray(np.arange(6.0).reshape(3, 2), dims=("z", "x"))})
    records = pd.DataFrame([{"depth": 2, "x": 1, "value": 0, "error": 1e3}])
    with pytest.warns(sf.FilterWarning, match="taken for the numbers of levels"):
        assert_allclose(forecast(data, records, columns={"z": "depth"}), 5)
    with pytest.raises(sf.InputError, match="cannot be placed"):
        forecast(data, records.rename(columns={"depth": "depth (m)"}), columns={"z": "depth (m)"})


def test_h5pys_own_compression_is_read(tmp_path):
    data, path = ocean(depth=DEPTHS), tmp_path / "lzf.nc"
    data.to_netcdf(path, engine="h5netcdf", encoding={"temp": {"compression": "lzf"}})
    assert_array_equal(sf.Fields(path).pack(path), data["temp"].values.reshape(5, -1))
    assert_array_equal(sf.read_table(path).values, data["temp"].values.reshape(5, -1))
    with pytest.raises(sf.InputError, match="Write it with zlib"):
        forecast(path, record(depth=100))
