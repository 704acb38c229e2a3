"""What a table's names and attributes say is used, or else reported."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import scorefilter as sf
from scorefilter import FilterWarning, InputError, read_records, read_table
from scorefilter.geometry.cf import axis_of
from scorefilter.io.results import write_results
from scorefilter.netcdf.values import decoded, valid_values

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "obs.txt").write_text(text, encoding="utf-8")
        return tmp_path / "obs.txt"

    return saved


@pytest.mark.parametrize(
    ("one", "other"),
    [("NORTH", "north"), ("\u00c5s", "A\u030as"), ("a b", "a\u00a0 b"), ("A", "a")],
)
@pytest.mark.parametrize("chosen", [False, True])
def test_a_sensor_spelled_in_two_ways_is_one(saved, one, other, chosen):
    path = saved(f"time,sensor,value\n1,{one},1\n1,é,2\n2,{other},3\n")
    table = read_table(path, columns=[other, "é"] if chosen else None)
    assert_array_equal(table.values[:, table.names.index(one)], [1, 3])
    assert len(table.names) == 2


def test_sensors_that_differ_in_case_stay_two_where_the_log_or_the_model_shows_it(saved):
    assert read_table(saved("time,sensor,value\n1,T,1\n1,t,2\n")).names == ("T", "t")
    path = saved("time,sensor,value\n1,T,1\n2,t,2\n")
    assert read_table(path, expected=2).names == ("T", "t")
    assert read_table(path, columns=["t", "T"]).names == ("t", "T")
    with pytest.warns(FilterWarning, match="only in letter case"):
        read_table(saved("time,sensor,value\n1,NORTH,1\n1,north,2\n"))


@pytest.mark.parametrize(
    ("text", "options", "lost"),
    [
        ("time,y,x,variable,value,error\n1,0,1,u,5,.1\n1,2,3,u,6,.2\n", {}, "y, x, error"),
        (
            "time,y,x,variable,value,error\n1,0,1,u,5,.1\n2,0,3,u,6,.2\n",
            {},
            "x, error",
        ),
        ("time,Lat (°),station,value\n1,0,a,5\n1,1,b,6\n2,2,a,7\n", {"columns": ["a"]}, "Lat"),
        ("time,x,value\n1,0,5\n1,1,6\n", {"columns": ["value"]}, r"\(x\)"),
        ("time,value,error\n1,5,1\n", {"expected": 2}, "each of value, error"),
    ],
)
def test_fixed_sensors_do_not_drop_errors_or_positions_in_silence(saved, text, options, lost):
    with pytest.warns(FilterWarning, match=f"{lost}.*read_records"):
        read_table(saved(text), **options)


def test_other_tables_that_resemble_records_point_to_them(saved):
    with pytest.raises(InputError, match=r'columns=\["value"\].*read_records'):
        read_table(saved("time,x,value,error\n1,0,5,1\n"), expected=1)
    with pytest.warns(FilterWarning, match=r"\(lat\)"):
        read_table(pd.DataFrame({"time": [1, 2], "lat": [3, 4], "u": 5}).set_index(["time", "lat"]))
    error = ("time", [1, 1], {"standard_name": "air_temperature standard_error"})
    variables = {"u": ("time", [5, 6], {"ancillary_variables": "e"}), "e": error}
    with pytest.warns(FilterWarning, match=r"\(e, lat\)"):
        assert read_table(xr.Dataset(variables, {"lat": ("time", [3, 4])})).names == ("u",)
    read_table(saved("time,x,station,value,error\n1,0,a,5,\n1,1,b,6,\n2,0.0,a,7,\n3,,a,7,\n"))


BUOY = """#YY  MM DD hh mm WSPD  WTMP
#yr  mo dy hr mn m/s  degC
2020 01 01 00 10  2.0    MM
2019 12 31 23 50   MM  10.5
"""


@pytest.mark.parametrize("missing", [None, "MM"])
@pytest.mark.parametrize("text", [BUOY, BUOY.replace("#", "")])
def test_a_time_in_five_columns_is_one_date(saved, text, missing):
    table = read_table(saved(text), missing=missing)
    assert table.names == ("WSPD", "WTMP")
    assert_array_equal(table.times, np.array(["2019-12-31T23:50", "2020-01-01T00:10"], "M8[ns]"))
    assert_array_equal(table.values, [[NAN, 10.5], [2, NAN]])


def test_a_buoys_file_is_read_as_it_is_published(data):
    path = data / "ndbc" / "46097.txt"
    cells = np.genfromtxt(path)
    times = pd.to_datetime(["{:.0f}-{:.0f}-{:.0f} {:.0f}:{:.0f}".format(*row) for row in cells])
    table, records = (
        read_table(path, columns=["WTMP"]),
        read_records(path, columns={"value": "WTMP"}),
    )
    assert_array_equal(table.times[::-1], times)
    assert_array_equal(table.values[::-1, 0], cells[:, 14])
    assert_array_equal(read_table(path).values[::-1], cells[:, 5:])
    assert_array_equal(records.time, times)
    assert_array_equal(records.value, cells[:, 14])


def test_years_alone_stay_the_time_where_the_rest_is_no_part_of_it(saved):
    assert read_table(saved("year,month,day\n2001,4,2\n2002,3,30\n")).values.shape == (2, 2)
    table = read_table(saved("year,month,day,q\n2001,1,1,5\n2002,1,1,6\n"), columns=["q"])
    assert table.times.tolist() == [2001, 2002]
    table = read_table(saved("year,month,day,hour,q,min\n2001,1,1,6,5,3\n2001,1,2,6,6,4\n"))
    assert table.names == ("q", "min")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("peak_dt,peak_tm,flow\n2001-05-03,12:30,5\n2002-04-01,,6\n", "line 3, column peak_tm"),
        ("peak_dt,peak_tm,flow\n2001-05-03,12:30,5\n2002-04-01,25:00,6\n", "peak_tm: '.* 25:00'"),
        ("year,month,day,q\n2001,2,28,5\n2001,2,30,6\n", "line 3.*'2001-2-30' is not a valid"),
        ("YY,MM,DD,q\n98,2,27,5\n98,2,28,6\n", "century.*date_order"),
    ],
)
def test_a_faulty_part_of_the_time_is_named(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(text))


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        ([1.0, -999, 3], {"missing_value": -999}),
        ([1.0, -999, 3], {"missing_value": "-999"}),
        ([1.0, -9, 3], {"missing_value": [-999, -9], "_FillValue": -1}),
        (np.int16([0, -32767, 4]), {"scale_factor": 0.5, "add_offset": 1}),
        (np.int16([2, 9, 6]), {"scale_factor": 0.5, "valid_range": np.int16([0, 8])}),
        (np.int8([-2, -1, 0]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
    ],
)
def test_an_undecoded_dataset_is_read_as_its_file_would_be(stored, attrs):
    data = xr.Dataset({"u": ("time", stored, attrs)})
    right = [254, NAN, 0] if "_Unsigned" in attrs else [1, NAN, 3]
    for values in (
        read_table(data).values[:, 0],
        valid_values(data["u"]),
        decoded(decoded(data)).u,
    ):
        assert_array_equal(values, right)
    assert data["u"].attrs.keys() == attrs.keys()


def test_bounds_and_flags_are_no_sensors_unless_they_are_chosen():
    variables = {
        "u": ("time", [5.0, 6], {"ancillary_variables": "q absent"}),
        "q": ("time", [1, 4], {"flag_values": [1, 4], "ancillary_variables": "u"}),
        "span": (("time", "two"), np.ones((2, 2))),
    }
    data = xr.Dataset(variables, {"time": ("time", [1, 2], {"climatology": "span"})})
    assert read_table(data).names == ("u",)
    assert read_table(data, columns=["q"]).values.tolist() == [[1], [4]]


@pytest.mark.parametrize("units", ["degree_north", "degrees_N", "degree_N", "degreeN", "degreesN"])
def test_every_spelling_of_degrees_gives_the_direction(units):
    assert axis_of("a", {"units": units}) == "lat"
    assert axis_of("a", {"units": units.replace("north", "east").replace("N", "E")}) == "lon"
    assert axis_of("a", {"units": "degrees"}) not in ("lat", "lon")


def test_results_keep_the_projection_and_the_scalar_coordinates(tmp_path):
    crs = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [30.0, 60.0]}
    variables = {"u": (("time", "y", "x"), np.ones((2, 2, 3)), {"grid_mapping": "crs"})}
    coords = {"time": [1, 2], "height": ((), 2.0, {"units": "m"}), "run": "a"}
    coords["issued"] = np.datetime64("2024-01-01", "ns")
    data = xr.Dataset(variables | {"crs": ((), b"", crs)}, coords)
    model = sf.Model(transition=lambda x: x, geometry=sf.Grid((2, 3)), obs_std=1)
    write_results(sf.assimilate(model, data, filter=sf.EnKF(samples=50)), tmp_path / "results.nc")
    with sf.as_fields(tmp_path) as fields:
        np.testing.assert_equal(fields[fields["mean"].attrs["grid_mapping"]].attrs, crs)
        assert (fields["mean"].height, fields.height.units, fields.run) == (2, "m", "a")
        assert fields.issued == coords["issued"]
