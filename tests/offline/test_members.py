"""Members that are not what they seem: their times, land, dry cells, parameters and labels."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("error::scorefilter.FilterWarning")
EXACT, GAIN = sf.LETKF(radius=None, inflation=1), 5 / 7
LINE = xr.Dataset({"h": ("x", np.full(6, 10.0))}, {"x": np.arange(6.0)})
RECORD = pd.DataFrame({"x": [1.0], "field": "h", "value": 11.0, "error": 0.5})


def mean_of(paths, name="h"):
    return np.mean([xr.load_dataset(p, decode_times=False)[name] for p in paths], 0)


@pytest.mark.parametrize(
    ("dim", "name", "times", "attrs"),
    [
        ("ocean_time", "ocean_time", [3.0, 2.0], {"units": "days since 2000-01-01"}),
        ("time", "ocean_time", [3.0, 2.0], {}),
        ("time", "time", [3.0, 9.969209968386869e36], {"units": "days since 2000-01-01"}),
        ("Time", "Times", [b"2024-01-02_00:00:00", b"2024-01-01_18:00:00"], {}),
    ],
)
def test_the_latest_time_is_analysed_wherever_it_is(dim, name, times, attrs, shifted, tmp_path):
    data = shifted(LINE).expand_dims({dim: 2}).assign({name: (dim, np.array(times), attrs)})
    paths = [tmp_path / f"m{k}.nc" for k in range(5)]
    for k, path in enumerate(paths):  # One member has overwritten the other record.
        data.isel({"member": k, dim: [1, 0] if k == 2 else [0, 1]}).to_netcdf(path)

    written = sf.analyse(paths, RECORD, EXACT, output=tmp_path / "out").members

    found = [xr.load_dataset(path, decode_times=False)["h"].values[:, 0] for path in written]
    found[2] = found[2][::-1]
    assert_allclose(np.mean(found, 0), [10 + GAIN, 10])
    in_memory = sf.analyse(data, RECORD, EXACT).members["h"]
    assert_allclose(in_memory.mean(["member", "x"]), [10 + GAIN, 10])


@pytest.mark.parametrize(
    ("name", "dims", "usual", "behind", "attrs"),
    [
        ("Times", "Time", [b"2024-01-01_06:00:00"], [b"2024-01-01_00:00:00"], {}),
        ("xtime", "Time", ["0001-01-01_06:00:00  "], ["0001-01-01_00:00:00  "], {}),
        ("ocean_time", (), 6.0, 0.0, {"units": "hours since 2024-01-01"}),
    ],
)
def test_a_member_at_another_time_is_refused(name, dims, usual, behind, attrs, shifted, files):
    data = shifted(LINE).expand_dims(Time=1)
    clocks = np.array([usual, usual, usual, behind, usual])
    data[name] = ("member", *np.atleast_1d(dims)), clocks, attrs
    for members, odd in ((files(data), "m3"), (data, "member 3")):
        with pytest.raises(sf.InputError, match=f"{odd}.* differs .* {name}, which is its time"):
            sf.analyse(members, RECORD, EXACT, variables=["h"])


def test_a_members_own_times_may_differ(shifted, files):
    data = shifted(LINE).assign(cpu_time=("member", np.arange(5.0), {"units": "s"}))
    data["start_time"] = "member", np.arange(5.0), {"units": "days since 2000-01-01"}
    assert_allclose(sf.analyse(files(data), RECORD, EXACT).members["h"].mean(), 10 + GAIN)


def test_of_times_that_are_mere_names_the_last_is_analysed(shifted):
    data = xr.concat([shifted(LINE - 5), shifted(LINE)], pd.Index(["t9", "t10"], name="time"))
    assert_allclose(sf.analyse(data, RECORD, EXACT).feedback["forecast"], 10)


def coast(shifted):
    """Return members with a sea at 25, and land that is stored as 0."""
    water = xr.DataArray([0, 0, 1, 1, 1, 1], {"x": LINE["x"]})
    return shifted(LINE + 15) * water, water


@pytest.mark.parametrize("form", ["name", "array", "labelled", "by field", "grid"])
def test_land_that_is_stored_as_zero_is_masked(form, shifted, files, tmp_path):
    data, water = coast(shifted)
    settings = {
        "name": {"mask": "wet"},
        "array": {"mask": water.values > 0},
        "labelled": {"mask": water[::-1]},
        "by field": {"mask": {"h": water.values}},
        "grid": {
            "mask": "tmask",
            "grid": water[::-1].expand_dims(t=1, z=2).to_dataset(name="tmask"),
        },
    }[form]
    data = data.assign(wet=water) if form == "name" else data
    records = pd.concat([RECORD.assign(x=1.9, value=25.0), RECORD.assign(x=0.5)])

    result = sf.analyse(files(data), records, EXACT, output=tmp_path / "out", **settings)

    assert_allclose(mean_of(result.members), 25 * water)
    assert result.feedback["status"].tolist() == ["used", "outside"]
    assert sf.Fields(data, **settings).dim == 4


def test_cells_that_look_like_land_are_questioned_and_a_dry_spell_is_not(shifted):
    data, _ = coast(shifted)
    with pytest.warns(sf.FilterWarning, match="33% of the cells of h .* look like land"):
        sf.analyse(data, RECORD.assign(x=3, value=25.0), EXACT)
    with pytest.warns(sf.FilterWarning, match="look like land"):
        sf.Fields(data)
    sf.Fields(data, mask=True)
    rain = np.maximum(np.random.default_rng(0).normal(size=(5, 200)) - 0.5, 0)
    sf.Fields(xr.Dataset({"rain": (("member", "x"), rain)}))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"mask": "wte"}, "no variable of the members or of grid"),
        ({"mask": {"u": "wet"}}, "the fields are h"),
        ({"mask": np.ones(5)}, "does not lie on the cells of h"),
        ({"mask": xr.DataArray(np.ones(6), dims="node")}, "does not lie on the cells of h"),
        ({"mask": False}, "Every cell of h"),
        ({"grid": xr.Dataset(coords={"x": np.arange(6) + 0.5})}, "x of grid has other values"),
    ],
)
def test_a_mask_or_a_grid_that_does_not_fit_is_refused(settings, words):
    with pytest.raises(sf.InputError, match=words):
        sf.Fields(LINE, **settings)


def test_a_grid_that_adds_nothing_is_questioned():
    with pytest.warns(sf.FilterWarning, match="grid has no effect"):
        sf.Fields(LINE, grid=LINE)


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(
    ("mark", "row"), [(-1e30, 0), (-1e30, 3), (np.nan, 0), (np.nan, 3), (-9999, 1)]
)
def test_a_cell_that_one_member_lacks_is_left_alone_in_all(
    mark, row, tiled, shifted, files, tmp_path
):
    data = shifted(LINE).astype("f4")
    data["h"][row, 4] = mark
    records = pd.concat([RECORD, RECORD.assign(x=3.5)])
    with ThreadPoolExecutor(1) as pool, pytest.warns(sf.FilterWarning) as caught:
        options = {"executor": pool if tiled else None, "output": tmp_path / "out"}
        result = sf.analyse(files(data), records, EXACT, **options)
        returned = [sf.analyse(own, records, EXACT).members for own in (data, files(data))]

    assert any("h is dry or missing in 1 cells" in str(warning.message) for warning in caught)
    assert result.feedback["status"].tolist() == ["used", "outside"]
    for found in (xr.concat(map(xr.load_dataset, result.members), "member"), *returned):
        assert_array_equal(found["h"][:, 4], data["h"][:, 4])
        assert_allclose(found["h"].drop_isel(x=4).mean("member"), 10 + GAIN, rtol=1e-6)


@pytest.mark.parametrize("row", [0, 2])
def test_any_number_of_cells_may_be_marked_dry_but_few_may_just_be_missing(row, shifted):
    data = shifted(xr.Dataset({"h": ("x", np.full(60, 10.0))}))
    data["h"][row, 30:] = -1e30
    with pytest.warns(sf.FilterWarning, match="in 30 cells"):
        found = sf.analyse(data, RECORD, EXACT).members["h"]
    assert_array_equal(found[:, 30:], data["h"][:, 30:])
    assert_allclose(found[:, :30].mean("member"), 10 + GAIN)
    with pytest.raises(sf.InputError, match="its mask: h is missing or infinite in 30 cells"):
        sf.analyse(data.where(data > 0), RECORD, EXACT)


def test_a_memory_outlives_cells_that_fall_dry_and_wet_again(shifted):
    memory = None
    for cycle, rows in enumerate([[], [0], [1, 2], slice(None), []]):
        data = shifted(LINE + cycle / 10)
        data["h"][rows, 4] = -1e30
        with warnings.catch_warnings(action="ignore"):
            result = sf.analyse(data, RECORD.assign(value=11 + cycle / 9), memory=memory)
        memory = result.memory
        assert_array_equal(result.members["h"] < 0, data["h"] < 0)
    assert len(memory["cycles"]) == 5


@pytest.mark.parametrize("filter", [EXACT, sf.EnKF(), sf.HybridEnKF(radius=np.inf, inflation=1)])
def test_a_parameter_is_analysed_if_it_is_named(filter, shifted, files, tmp_path):
    data = shifted(LINE.assign(k=2.0))
    options = {"variables": ["k", "h"], "output": tmp_path / "out"}
    assert_allclose(
        mean_of(sf.analyse(files(data), RECORD, filter, **options).members, "k"), 2 + GAIN
    )
    found = sf.analyse(
        data, RECORD, filter, variables=["h", "k"], bounds={"k": (None, 3.1)}
    ).members
    assert_allclose(found["k"], (found["h"][:, 0] - 8).clip(max=3.1))
    found = sf.analyse(files(data.set_coords("k")), RECORD, filter, variables=["h", "k"]).members
    assert_allclose(found["k"].mean(), 2 + GAIN)
    assert sf.analyse(data, RECORD, filter).members["k"].equals(data["k"])


@pytest.mark.parametrize(
    "filter",
    [
        EXACT,
        sf.LETKF(radius=2, inflation="auto"),
        sf.LETKF(radius=2, inflation=1.1, relaxation=0.5),
        sf.EnKF(radius=2, square_root=False),
    ],
)
def test_a_parameter_has_the_same_analysis_in_tiles(filter):
    rng = np.random.default_rng(0)
    k = rng.normal(size=8)
    h = k[:, None, None] + rng.normal(size=(8, 7, 9))
    data = xr.Dataset({"h": (("member", "y", "x"), h), "k": ("member", k)})
    records = pd.DataFrame({"y": [1, 5.5], "x": [2, 7], "value": [1.5, 1], "error": 0.5})
    options = {"variables": ["h", "k"], "bounds": {"k": (-0.5, None)}}

    whole = sf.analyse(data, records, filter, **options).members
    with ThreadPoolExecutor(1) as pool:
        tiled = sf.analyse(data, records, filter, executor=pool, **options).members

    xr.testing.assert_allclose(tiled, whole, atol=1e-8)
    assert whole["k"].mean() > k.clip(-0.5).mean() + 0.05


def test_a_parameter_reaches_the_dynamics_and_the_results(shifted):
    data = shifted(LINE.assign(k=2.0))
    fields = sf.Fields(data, ["k", "h"])

    def step(state):
        return state.assign(h=0 * state["h"] + 5 * state["k"])

    model = sf.Model(geometry=fields, transition=sf.from_xarray(step), prior_samples=data)
    filter = sf.LETKF(samples=5, radius=None, inflation=1)
    truth = LINE.assign(k=3.0).expand_dims(time=[1])
    results = sf.assimilate(model, RECORD.assign(value=15.0, error=2.5), filter=filter, truth=truth)

    assert fields.dim == 7 and fields.pack(data).shape == (5, 7)
    assert_allclose(fields.unpack(results["mean"])["k"], 2 + GAIN)
    assert_allclose(sf.as_fields(results)["parameter_mean"].sel(parameter="k"), 2 + GAIN)
    assert_allclose(sf.as_fields(results)["h_mean"], 10 + 5 * GAIN)


@pytest.mark.parametrize("labels", [None, [3, 1, 4, 15, 9], list("edcba")])
@pytest.mark.parametrize("form", ["array", "frame", "file"])
def test_predicted_values_are_matched_by_their_labels(labels, form, shifted, tmp_path):
    data = shifted(LINE) if labels is None else shifted(LINE).assign_coords(member=labels)
    records = pd.concat([RECORD, RECORD.assign(value=5.0, error=1e6)]).assign(station=["A", "B"])
    values = np.stack([data["h"][:, 1], np.zeros(5)], 1)
    own = xr.DataArray(values, {"member": data["member"].values, "station": ["A", "B"]})[::-1, ::-1]
    own.to_netcdf(tmp_path / "own.nc")
    given = {"array": own.T, "frame": own.to_pandas(), "file": tmp_path / "own.nc"}[form]
    assert_allclose(
        sf.analyse(data, records, EXACT, predicted=given).members["h"].mean(), 10 + GAIN
    )


def test_predicted_values_of_other_members_are_refused(shifted):
    data = shifted(LINE).assign_coords(member=range(5))
    own = data["h"][:, 1:2].assign_coords(member=range(1, 6))
    with pytest.raises(sf.InputError, match=r"for the members \[1, 2, 3, 4, 5\]"):
        sf.analyse(data, RECORD, EXACT, predicted=own)


def test_a_member_with_no_time_yet_is_named(shifted, files, tmp_path):
    pattern = files(shifted(LINE).expand_dims(time=[0]), unlimited_dims="time")
    LINE.expand_dims(time=[0]).isel(time=[]).to_netcdf(tmp_path / "forecast/m2/restart.nc")
    with pytest.raises(sf.InputError, match=r"m2/restart\.nc has no time yet"):
        sf.analyse(pattern, RECORD, EXACT)
    with netCDF4.Dataset(
        tmp_path / "mesh.nc", "w"
    ) as file:  # A time that no field has is no fault.
        file.createDimension("Time", None)
        file.createDimension("x", 3)
        file.createVariable("h", "f8", "x")[:] = 1
    assert sf.Fields(tmp_path / "mesh.nc").dim == 3


def test_members_may_be_labelled_by_dates(shifted, files):
    data = shifted(LINE).assign_coords(member=pd.date_range("2000", periods=5))
    for members in (data, files(data)):
        assert_allclose(sf.analyse(members, RECORD, EXACT).members["h"].mean(), 10 + GAIN)


def test_a_dataset_may_draw_its_members_from_many_times(shifted):
    data = shifted(LINE).assign_coords(time=("member", pd.date_range("2000", periods=5)))
    with pytest.warns(sf.FilterWarning, match="The members differ in time"):
        assert_allclose(sf.analyse(data, RECORD, EXACT).members["h"].mean(), 10 + GAIN)


def test_a_member_whose_bare_counter_is_behind_is_refused(shifted, files):
    data = shifted(LINE).assign(time_counter=("member", [5.0, 5, 4, 5, 5]))
    with pytest.raises(sf.InputError, match=r"m2.* time_counter, which is its time"):
        sf.analyse(files(data), RECORD, EXACT)


@pytest.mark.parametrize("mark", [-32767, -1e10, 1e15])
def test_other_undeclared_codes_do_not_spread_to_other_members(mark, shifted):
    data = shifted(LINE)
    data["h"][2, 4] = mark
    with pytest.warns(sf.FilterWarning, match="dry or missing in 1 cells"):
        assert_array_equal(sf.analyse(data, RECORD, EXACT).members["h"][:, 4], data["h"][:, 4])


@pytest.mark.parametrize("tiled", [False, True])
def test_on_the_sphere_a_parameter_may_have_a_dimension_of_one(tiled, shifted, files, tmp_path):
    sea = xr.DataArray(np.full((2, 2), 10.0), {"lat": [0.0, 1], "lon": [0.0, 1]})
    data = shifted(xr.Dataset({"k": ("one", [2.0]), "h": sea}))
    record = RECORD.assign(lat=0.5, lon=0.5)
    with ThreadPoolExecutor(1) as pool:
        options = {"variables": ["k", "h"], "executor": pool if tiled else None, "mask": True}
        written = sf.analyse(files(data), record, EXACT, output=tmp_path / "out", **options)
        found = sf.analyse(data, record, EXACT, **options).members
    assert_allclose(mean_of(written.members, "k"), [2 + GAIN])
    assert_allclose(found["k"].mean("member"), [2 + GAIN])
    fields = sf.Fields(data, ["k", "h"])
    xr.testing.assert_equal(fields.unpack(fields.pack(data)), data)


def test_on_a_plane_a_lone_cell_is_questioned_if_observations_cannot_all_reach_it(shifted):
    with pytest.warns(sf.FilterWarning, match="k is a single cell.* drop its dimension one"):
        sf.analyse(shifted(LINE.assign(k=("one", [2.0]))), RECORD, sf.LETKF(radius=1))
