"""Records as networks, DART and JEDI write them."""

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*is an outlier")
SHIFTS = np.linspace(-1, 1, 5)


@pytest.fixture
def saved(tmp_path):
    def save(text, name="obs.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


def ring(x=range(40), **attrs):
    """Five members whose mean is the number of the cell."""
    field = ("member", "x"), SHIFTS[:, None] + np.arange(len(x)), attrs
    return xr.Dataset({"h": field}, {"x": np.array(x, float)})


def analysed(members, records, **settings):
    return sf.analyse(members, records, sf.EnKF(square_root=True), reject=None, **settings)


def obs_seq(places, location="loc1d", links=None, ends=None, variance="0.25", kind="h"):
    count = len(places)
    links = links or [*range(2, count + 1), -1]
    blocks = (
        f" OBS {k}\n {k}.0\n -1 {link} -1\nobdef\n{location}\n {place}\nkind\n 1\n 0 0\n"
        f" {variance}\n"
        for k, (place, link) in enumerate(zip(places, links, strict=True), 1)
    )
    first, last = ends or (1, count)
    return (
        f" obs_sequence\nobs_type_definitions\n 1\n 1 {kind}\n num_copies: 1 num_qc: 0\n"
        f" num_obs: {count} max_num_obs: {count}\nobservation\n first: {first} last: {last}\n"
    ) + "".join(blocks)


@pytest.mark.parametrize(
    "text",
    [
        "time,x,field,value,error\n",
        "x;value;error",
        "x value error\n",
        "Cycle 12\n\nx\tvalue\terror\n\n",
        "x,value,error\n(m),(m),(m)\n,,\n",
        "# time x value error\n",
        "year,month,day,hour,x,station,value,error,note\r\n",
    ],
)
def test_a_header_alone_leaves_the_members_as_they_are(saved, text):
    result = analysed(ring(), saved(text))
    xr.testing.assert_equal(result.members, ring())
    assert not len(result.feedback) and not len(sf.read_records(saved(text)))


def test_other_sources_may_be_empty_too(saved, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["x", "value", "error"])
    book.save(tmp_path / "obs.xlsx")
    frame = pd.DataFrame(columns=["time", "x", "value", "error"])
    points = xr.Dataset({name: ("obs", np.zeros(0)) for name in ("x", "value", "error")})
    points.to_netcdf(tmp_path / "obs.nc")
    sequence = saved(obs_seq([1])[: obs_seq([1]).index(" OBS")].replace("obs: 1", "obs: 0"))
    for source in (tmp_path / "obs.xlsx", tmp_path / "obs.nc", frame, points, sequence, []):
        xr.testing.assert_equal(analysed(ring(), source).members, ring())


def test_a_filter_that_is_stepped_by_hand_takes_a_header_alone(saved):
    model = sf.Model(geometry=sf.Grid(3), transition=lambda x: x + 1, prior_std=0)
    online = sf.OnlineFilter(model, sf.EnKF(samples=5))
    assert_allclose(online.step(saved("time,x,value,error\n"))["mean"], 1)


@pytest.mark.parametrize(
    ("name", "summer", "winter"),
    [
        ("tz_cd", "EDT", "EST"),
        ("zone", "EDT", "EST"),
        ("clock", "EDT", "EST"),
        ("Time zone", "UTC-4", "-05:00"),
        ("utc_offset", "-4", "-5"),
        ("timezone", "America/New_York", "America/New_York"),
    ],
)
def test_a_column_of_zones_keeps_the_hours_apart(saved, name, summer, winter):
    rows = zip((0, 1, 1, 2), (summer, summer, winter, winter), strict=True)
    lines = [f"2024-11-03 0{hour}:00,{zone},{k}\n" for k, (hour, zone) in enumerate(rows)]
    file = saved(f"datetime,{name},value\n" + "".join(lines))
    utc = pd.date_range("2024-11-03 04:00", periods=4, freq="h")

    table = sf.read_table(file)
    assert_array_equal(table.times, utc)
    assert table.values.tolist() == [[0], [1], [2], [3]]
    for source in (file, pd.read_csv(file, parse_dates=["datetime"]), sf.read_records(file)):
        assert_array_equal(sf.read_records(source)["time"].dt.tz_convert(None), utc)


def test_a_zone_may_follow_the_clock_or_stand_in_a_log(saved):
    utc = pd.to_datetime(["2024-11-03 05:30", "2024-11-03 06:30"])
    for text in (
        "time,y\n2024-11-03 01:30 EDT,1\n2024-11-03 01:30 EST,2\n",
        "time tz y\n2024-11-03 01:30 EDT 1\n2024-11-03 01:30 EST 2\n",
        "date,time,tz,y\n2024-11-03,01:30,EDT,1\n2024-11-03,01:30,EST,2\n",
        "time,tz,sensor,value\n2024-11-03 01:30,EDT,a,1\n2024-11-03 01:30,EST,a,2\n",
        "time_utc,tz,y\n2024-11-03 05:30,EDT,1\n2024-11-03 06:30,EST,2\n",
    ):
        table = sf.read_table(saved(text), expected=1)
        assert_array_equal(table.times, utc)
        assert table.values.tolist() == [[1], [2]]


@pytest.mark.parametrize("zone", ["IST", "CST", "America/New_York"])
def test_a_zone_that_settles_nothing_is_named(saved, zone):
    with pytest.warns(sf.FilterWarning, match=f"column tz: .*{zone}.* as they are written"):
        table = sf.read_table(saved(f"time,tz,y\n2024-11-03 01:30,{zone},1\n"))
    assert table.times[0] == np.datetime64("2024-11-03T01:30")


@pytest.mark.parametrize("rows", [1, 300])
@pytest.mark.parametrize(
    ("name", "plain", "odd"),
    [
        ("fips", "36001", "01001"),
        ("station", "36001", "01001"),
        ("serial", "7", "12345678901234567890"),
        ("cast_id", "7", "12E3"),
        ("code", "1.1", "1.10"),
    ],
)
def test_identifiers_stay_text(saved, rows, name, plain, odd):
    cells = [plain] * rows + [odd] + [plain] * rows
    file = saved(f"x,value,error,{name}\n" + "".join(f"1,1,1,{cell}\n" for cell in cells))
    assert sf.read_records(file)[name].tolist() == cells
    assert analysed(ring(), sf.read_records(file)).feedback[name].tolist() == cells


def test_the_users_own_status_is_kept_and_an_earlier_feedback_is_replaced():
    own = {"status": "provisional", "forecast": 7.0, "analysis_time": "noon"}
    records = pd.DataFrame([{"x": 1, "value": 1, "error": 1, **own}])
    model = sf.Model(geometry=sf.Grid(3), transition=lambda x: x)
    run = sf.feedback(sf.assimilate(model, records, filter=sf.EnKF()))
    for found in (analysed(ring(), records).feedback, run):
        assert found["status"][0] == "used"
        assert {name: found[f"other_{name}"][0] for name in own} == own
        assert {*analysed(ring(), found).feedback} == {*found} - {"analysis_time"}


def test_darts_schedule_drives_a_twin_experiment(data):
    file = data / "dart" / "lorenz63_obs_seq.in"
    records = sf.read_records(file)
    assert len(records) == 600 and records["value"].isna().all()
    model = sf.Model(
        geometry=sf.Grid(3), transition=lambda x: x, dt=6, time_unit="hour", schedule=file
    )
    found = sf.feedback(sf.assimilate(model, filter=sf.EnKF(), steps=2))[:6]
    assert found["x"].tolist() == [0, 1, 2] * 2 and (found["status"] == "used").all()
    assert_allclose(found["error"], 8**0.5)


def test_a_sequence_without_copies_has_no_labels(saved):
    text = obs_seq([0.5]).replace("copies: 1", "copies: 0").replace("observation\n", "")
    found = sf.read_records(saved(text.replace(" 1.0\n", "")))
    assert_array_equal(found[["x", "value", "error"]], [[0.5, np.nan, 0.5]])


@pytest.mark.parametrize(
    ("location", "place", "expected"),
    [
        ("loc2D", "0.25 0.5", {"x": 0.25, "y": 0.5}),
        ("loc3D", "0.25 0.5 0.75", {"x": 0.25, "y": 0.5, "z": 0.75}),
        ("loc3Dchan", "25 50 75", {"x": 25, "y": 50, "z": 75}),
        ("loc2s", f"{np.pi} {np.pi / 4}", {"lon": 180, "lat": 45}),
        ("loc1c", "85000 2", {"pressure": 85000}),
    ],
)
def test_locations_are_read_as_dart_defines_them(saved, location, place, expected):
    found = sf.read_records(saved(obs_seq([place], location)))
    assert (
        found.drop(columns=["time", "field", "value", "error", "kind"]).loc[0].to_dict() == expected
    )


@pytest.mark.parametrize("x", [range(40), range(1, 41), np.arange(40) / 40, np.arange(40) * 9])
@pytest.mark.parametrize("periodic", [["x"], []])
def test_a_fraction_of_the_domain_is_that_share_of_its_cells(saved, x, periodic):
    file = saved(obs_seq([0, 0.25, 0.975]))
    for source in (file, sf.read_records(file)):
        found = analysed(ring(x), source, periodic=periodic).feedback
        assert_allclose(found["forecast"], [0, 10, 39], atol=1e-9)


def test_fractions_are_scaled_along_each_axis_and_only_once(saved):
    grid = sf.Grid((4, 10), periodic=True, spacing=(1, 2))
    model = sf.Model(geometry=grid, transition=lambda x: x)
    file = saved(obs_seq(["0.5 0.25"], "loc2D"))
    found = sf.feedback(sf.assimilate(model, file, filter=sf.EnKF()))
    assert found[["x", "y"]].values.tolist() == [[10, 1]]

    by_hand = sf.read_records(saved(obs_seq([0.25])))
    by_hand["x"] *= 40
    with pytest.warns(sf.FilterWarning, match="converted since"):
        assert_allclose(analysed(ring(), by_hand).feedback["forecast"], 10)


@pytest.mark.parametrize(
    ("links", "ends", "kept"),
    [
        ([3, 3, 4, -1], (1, 4), [1, 3, 4]),
        ([2, 3, 4, -1], (2, 3), [2, 3]),
        ([-1, 4, 1, 3], (2, 1), [1, 2, 3, 4]),
        ([2, 3, 4, -1], (-1, -1), []),
    ],
)
def test_observations_that_the_links_leave_out_are_skipped(saved, links, ends, kept):
    found = sf.read_records(saved(obs_seq([0.5] * 4, links=links, ends=ends)))
    assert found["value"].tolist() == kept


@pytest.mark.parametrize("links", [[2, 1, -1], [9, 3, -1], [-1, -1, -1]])
def test_broken_links_are_refused(saved, links):
    with pytest.raises(sf.InputError, match=r"links .* are damaged"):
        sf.read_records(saved(obs_seq([0.5] * 3, links=links)))


def test_a_sequence_that_is_cut_inside_its_last_number_is_refused(saved):
    text = obs_seq([0.5] * 2, variance="1.0000E-003")
    assert_allclose(sf.read_records(saved(text[:-1]))["error"], 0.001**0.5)
    for cut in range(2, 14):
        with pytest.raises(sf.InputError, match="cut short"):
            sf.read_records(saved(text[:-cut]))


def column(units="centimeters", positive="down", factor=100.0):
    """Five members whose mean temperature is a tenth of the depth in metres."""
    depth = np.array([0.0, 50, 200])
    temp = SHIFTS[:, None, None, None] + depth[:, None, None] / 10 + np.zeros((2, 2))
    z = "z_t", factor * depth, {"units": units, "positive": positive}
    return xr.Dataset(
        {"temp": (("member", "z_t", "lat", "lon"), temp, {"units": "degC"})},
        {"z_t": z, "lat": [-1.0, 1], "lon": [-1.0, 1]},
    )


def point(value=11.0, units="degC", error=(0.5, "K"), z=("depth", 100.0, "m", "down")):
    name, at, length, positive = z
    vertical = {"units": length, "positive": positive}
    variables = {
        "temp": ("obs", [value], {"units": units, "ancillary_variables": "sd"}),
        "sd": ("obs", [error[0]], {"units": error[1], "standard_name": "t standard_error"}),
    }
    coords = {"lat": ("obs", [0.0]), "lon": ("obs", [0.0]), name: ("obs", [at], vertical)}
    return xr.Dataset(variables, coords, {"featureType": "point"})


@pytest.mark.parametrize("members", [column(), column("km", "up", -0.001)], ids=["cm", "km up"])
def test_a_record_at_100_m_is_read_there_whatever_the_units(saved, members):
    sequence = saved(obs_seq(["0 0 100 3"], "loc3d", kind="ARGO_T").replace(" 1.0", " 11"), "seq")
    sources = [
        point(),
        point(z=("alt", -0.1, "km", "up")),
        point(z=("z", 1e4, "cm", "down")),
        sf.read_records(point()),
        sf.read_records(sequence, fields={"ARGO_T": "temp"}),
        saved("lat,lon,Depth (ft),value,error\n0,0,328.08398950131,11,0.5\n", "a.csv"),
        saved("lat,lon,depth,value,error\n(°N),(°E),(m),(°C),(°C)\n0,0,100,11,0.5\n", "b.csv"),
    ]
    results = [analysed(members, source) for source in sources]
    for result in (*results, analysed(members, sequence, fields={"ARGO_T": "temp"})):
        assert_allclose(result.feedback[["forecast", "analysis"]], [[10, 10 + 5 / 7]])


def test_values_and_errors_are_converted_into_the_fields_units(saved):
    head = "lat,lon,depth (m),"
    for source in (
        point(value=284.15, units="K"),
        point(value=51.8, units="degF", error=(500, "mK")),
        saved(f"{head}value (K),error (mK)\n0,0,100,284.15,500\n", "a.csv"),
        saved(f"{head}value,error,unit\n0,0,100,51.8,0.9,°F\n", "b.csv"),
    ):
        found = analysed(column(), source).feedback
        assert_allclose(found[["value", "error", "analysis"]], [[11, 0.5, 10 + 5 / 7]])
        again = analysed(column(), found).feedback
        assert_allclose(again["analysis"], found["analysis"])


def test_a_run_converts_records_too():
    members = ring(units="g/kg")
    model = sf.Model(geometry=sf.Fields(members), transition=lambda x: x, prior_samples=members)
    records = {"x": 35, "value": 0.035, "error": 0.0005, "units": "kg/kg"}
    found = sf.feedback(sf.assimilate(model, records, filter=sf.EnKF(samples=5)))
    assert_allclose(found[["value", "error"]], [[35, 0.5]])


def test_values_that_cannot_be_converted_or_may_have_been_already_are_named():
    with pytest.warns(sf.FilterWarning, match=r"'m/s'.*'degC'"):
        analysed(column(), point(units="m/s"))
    by_hand = sf.read_records(point(value=284.15, units="K"))
    by_hand["value"] -= 273.15
    with pytest.warns(sf.FilterWarning, match=r"'K'.*'degC'.*converted since"):
        assert_allclose(analysed(column(), by_hand).feedback["value"], 11)


def ioda(path, groups, **sizes):
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in sizes.items():
            file.createDimension(dim, size)
            file.createVariable(dim, "i4", (dim,))[:] = 3 + np.arange(size)
        for key, (values, units) in groups.items():
            values = np.array(values)
            text = values.dtype.kind == "U"
            fill = None if text else {"f": -3.3687953e38, "i": -2147483643}[values.dtype.kind]
            kind = str if text else values.dtype
            variable = file.createVariable(key, kind, [*sizes][: values.ndim], fill_value=fill)
            variable[:] = values.astype(object) if text else np.ma.masked_invalid(values)
            variable.units = units
    return path


def test_an_ioda_file_is_read_from_its_groups(tmp_path):
    groups = {
        "MetaData/dateTime": ([86_400] * 2, "seconds since 2020-01-01T00:00:00Z"),
        "MetaData/latitude": ([0.0, 0.5], "degrees_north"),
        "MetaData/longitude": ([0.0, 0.5], "degrees_east"),
        "MetaData/depth": ([100.0, 10], "m"),
        "MetaData/stationIdentification": (["01001", "01002"], ""),
        "ObsValue/waterTemperature": ([284.15, np.nan], "K"),
        "ObsValue/salinity": ([35.0, 34], "1"),
        "ObsError/waterTemperature": ([0.5, np.nan], "K"),
        "ObsError/salinity": ([0.1, 0.2], "1"),
        "PreQC/salinity": ([0, 4], ""),
    }
    file = ioda(tmp_path / "obs.nc4", groups, Location=2)

    found = sf.read_records(file)
    assert (found["time"] == pd.Timestamp("2020-01-02")).all()
    assert found["station"].tolist() == ["01001", "01002"] * 2
    assert found["field"].tolist() == ["waterTemperature"] * 2 + ["salinity"] * 2
    assert_array_equal(
        found[["value", "error", "flag"]][1:], [[np.nan] * 3, [35, 0.1, 0], [34, 0.2, 4]]
    )
    result = analysed(column(), file, fields={"waterTemperature": "temp", "salinity": None})
    assert result.feedback["status"].tolist() == ["used", "missing"]
    assert_allclose(result.feedback["analysis"][0], 10 + 5 / 7)


def test_each_channel_of_an_ioda_radiance_is_a_record(tmp_path):
    groups = {
        "MetaData/datetime": (["2020-01-01T06:00:00Z"] * 2, ""),
        "MetaData/latitude": ([1.0, 2], "degrees"),
        "MetaData/longitude": ([3.0, 4], "degrees"),
        "ObsValue/brightnessTemperature": ([[250.0, 251], [252, 253]], "K"),
    }
    found = sf.read_records(ioda(tmp_path / "obs.nc4", groups, Location=2, Channel=2))
    expected = [[1, 3, 250], [1, 4, 251], [2, 3, 252], [2, 4, 253]]
    assert found[["lat", "Channel", "value"]].values.tolist() == expected
    assert (found["time"] == pd.Timestamp("2020-01-01 06:00Z")).all()


def test_a_table_whose_dates_became_serial_numbers_is_questioned(saved):
    file = saved("time,y\n45304.25,1\n45305.25,2\n")
    with pytest.warns(sf.FilterWarning, match="serial numbers"):
        sf.read_table(file)
    assert sf.read_table(file, time_column="time").times.tolist() == [45304.25, 45305.25]


def test_a_river_gauge_is_read_as_its_agency_publishes_it(saved):
    lines = [
        "# A notice",
        "agency_cd site_no datetime tz_cd 1_00065 1_00065_cd",
        "5s 15s 20d 6s 14n 10s",
    ]
    lines += [f"USGS 01646500 2024-11-03T01:00 {zone} 3.1 P" for zone in ("EDT", "EST")]
    file = saved("\n".join(lines).replace(" ", "\t").replace("3T", "3 "))
    table = sf.read_table(file, columns=["1_00065"])
    assert np.diff(table.times) == np.timedelta64(1, "h")
    records = sf.read_records(file, columns={"value": "1_00065"})
    assert records["time"].diff()[1] == pd.Timedelta("1h") and records["site_no"][0] == "01646500"


def test_a_predicted_record_without_a_place_reaches_every_cell():
    predicted = np.tile(SHIFTS[:, None], 4)
    records = pd.DataFrame(
        {"x": [np.nan, 1, 2, 3], "value": [1, 900, 0, 0], "error": [0.5, 1, 1e6, 1e6]}
    )
    filter = sf.LETKF(radius=2, inflation=1)
    result = sf.analyse(ring(), records, filter, predicted=predicted)
    assert result.feedback["status"].tolist() == ["used", "rejected", "used", "used"]
    assert_allclose((result.members - ring())["h"].mean("member"), 5 / 7)
    assert_allclose(result.feedback["analysis"][0], 5 / 7)
    with pytest.warns(sf.FilterWarning, match="no column x, so its records reach every cell"):
        result = sf.analyse(ring(), {"value": 1, "error": 0.5}, filter, predicted=predicted[:, :1])
    assert_allclose((result.members - ring())["h"].mean("member"), 5 / 7)


def test_on_the_sphere_half_a_place_is_missing_and_none_is_everywhere():
    records = pd.DataFrame({"lat": [np.nan, 0], "lon": np.nan, "value": 1, "error": 0.5})
    filter, predicted = sf.LETKF(radius=200, inflation=1), np.tile(SHIFTS[:, None], 2)
    result = sf.analyse(column(), records, filter, predicted=predicted)
    assert result.feedback["status"].tolist() == ["used", "missing"]
    assert_allclose((result.members - column())["temp"].mean("member"), 5 / 7)


@pytest.mark.parametrize("name", ["ocean_time", "time_counter", "Times"])
def test_tables_and_fields_agree_on_which_dimension_is_the_time(name):
    data = xr.Dataset({"h": (("cell", name), np.ones((3, 2)))}, {name: [5.0, 6.0]})
    assert sf.Fields(data).dim == 3
    table = sf.read_table(data)
    assert table.times.tolist() == [5, 6] and table.values.shape == (2, 3)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le"])
def test_unicode_without_a_mark_is_read_whatever_letter_it_starts_with(tmp_path, encoding):
    (tmp_path / "obs.csv").write_bytes("поток,t\n5,1\n".encode(encoding))
    assert sf.read_table(tmp_path / "obs.csv").names == ("поток",)


@pytest.mark.parametrize("name", ["am2_obs_seq.out", "lorenz63_obs_seq.final"])
def test_darts_own_files_may_lack_their_last_line_break_but_no_digit(data, saved, name):
    text = (data / "dart" / name).read_text().rstrip()
    pd.testing.assert_frame_equal(
        sf.read_records(saved(text)), sf.read_records(data / "dart" / name)
    )
    for cut in (1, 5):
        with pytest.raises(sf.InputError, match="cut short"):
            sf.read_records(saved(text[:-cut]))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["−1,2", "上,b\n-1,2", "温度,b\r-1,2"])
def test_utf16_without_a_mark_needs_no_line_feed(tmp_path, text, encoding):
    (tmp_path / "obs.csv").write_bytes(text.encode(encoding))
    assert sf.read_table(tmp_path / "obs.csv").values.tolist() == [[-1, 2]]


@pytest.mark.parametrize(
    ("first", "last", "whole"),
    [
        ("1.0", "0.25", True),
        ("0.25", "1e-05", True),
        ("8.0000", "12.000", True),
        ("4.0", "1.0E-003", True),
        ("0.25", "1.0", False),
        ("1.0E-003", "1.0", False),
        ("1.0E-003", "1.0E-01", False),
        ("4.0", "1.0E-00", False),
    ],
)
def test_a_last_variance_needs_a_line_break_only_if_it_may_be_cut(saved, first, last, whole):
    text = obs_seq([0.5] * 2, variance=first).removesuffix(f"{first}\n") + last
    if not whole:
        with pytest.raises(sf.InputError, match="end it with a line break"):
            sf.read_records(saved(text))
        text += "\n"
    assert_allclose(sf.read_records(saved(text))["error"] ** 2, [float(first), float(last)])
