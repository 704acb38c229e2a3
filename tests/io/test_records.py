"""Records come back in their own order, exactly, from every kind of table."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from experiments.benchmark.records import reading
from scorefilter import FilterWarning, InputError, read_records, read_table
from scorefilter.io.records import load_records

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan
SPHERE = [("lat", "latitude"), ("lon", "longitude"), ("depth", "z")]
CLEAN = """time,lat,lon,field,value,error,station,cast,note
2,10.5,-20,temp,0.1,0.5,007,1,calm
1,11,170.25,salt,,,A 1,2,
2,,3,temp,1120.5,0.25,NA,3,rough
"""
FRAME = pd.DataFrame(
    {
        "time": [2.0, 1, 2],
        "lat": [10.5, 11, NAN],
        "lon": [-20, 170.25, 3],
        "field": ["temp", "salt", "temp"],
        "value": [0.1, NAN, 1120.5],
        "error": [0.5, NAN, 0.25],
        "station": ["007", "A 1", "NA"],
        "cast": [1, 2, 3],
        "note": ["calm", NAN, "rough"],
    }
)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("records") / "obs.csv"

    def saved(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return saved


TEXTS = {
    "clean": CLEAN,
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "compressed": gzip.compress(CLEAN.encode("utf-16")),
    "titles and blank rows": "Cruise 7\n\n" + CLEAN.replace("\n1,", "\n\n,,,,,,,,\n1,"),
    "other headers": CLEAN.replace(
        "time,lat,lon,field,value,error,station",
        "Time (h),LATITUDE,Longitude [deg],Variable,Value (K),std,Station ID",
    ),
    "index": FRAME.set_axis([4, 9, 2]).to_csv(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_gives_the_records_in_their_order(saved, name):
    assert_frame_equal(read_records(saved(TEXTS[name])), FRAME)


def test_objects_and_workbooks_give_the_same_records(tmp_path):
    FRAME.to_excel(tmp_path / "obs.xlsx", index=False)
    for source in (
        tmp_path / "obs.xlsx",
        FRAME.set_axis([4, 9, 2]),
        FRAME.set_index(["time", "station"]),
        FRAME.convert_dtypes().astype({"cast": int, "note": FRAME.note.dtype}),
        FRAME.astype({"field": "category"}),
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
    ):
        assert_frame_equal(read_records(source), FRAME)
    assert_frame_equal(read_records(FRAME.to_xarray()).drop(columns="index"), FRAME)
    array = np.array(
        [(1, 2.5, b"u", 3)], [("t", ">i4"), ("x", "f4"), ("field", "S2"), ("value", "f8")]
    )
    np.save(tmp_path / "obs.npy", array)
    assert read_records(tmp_path / "obs.npy").values.tolist() == [[1, 2.5, "u", 3]]


def test_columns_renames_and_missing_codes_spare_times_and_stations(saved):
    path = saved("when,z,value,WTMP,sigma,station,k\n99,99,1,99,99,99,99\n3,4,5,6,7,8,9\n")
    names = {"value": "wtmp", "time": "when", "error": "sigma"}
    records = read_records(path, columns=names, missing=99)
    assert list(records) == ["time", "z", "value", "error", "station", "other_value", "k"]
    assert records.iloc[1].tolist() == [3, 4, 6, 7, "8", 5, 9]
    assert records.iloc[0].dropna().tolist() == [99, "99", 1]


TIMES = {
    "hours": "time (h),x,value\n2,0,1\n1,0,1\n",
    "zone": "time,x,value\n2024-01-02T00:00+05:30,0,1\n2024-01-01T00:00+05:30,0,1\n",
    "clock change": "time,x,value\n2024-07-01T00:00+02:00,0,1\n2024-01-01T00:00+01:00,0,1\n",
    "quarters": "time,x,value\n2024Q2,0,1\n2024Q1,0,1\n",
    "durations": "time,x,value\n02:00:00,0,1\n01:00:00.5,0,1\n",
    "date and clock": "date,time,x,value\n31/01/2024,12:00,0,1\n01/01/2024,9:00,0,1\n",
    "parts": "year,month,day,hour,x,value\n2024,2,1,0,0,1\n2024,1,31,23,0,1\n",
}


@pytest.mark.parametrize("name", TIMES)
def test_times_are_those_of_a_table_and_survive_a_second_reading(saved, name):
    path = saved(TIMES[name])
    once = load_records(path)
    twice = load_records(once.frame)
    assert_frame_equal(twice.frame, once.frame)
    for stamps in (once.stamps, twice.stamps):
        np.testing.assert_equal(vars(stamps), vars(read_table(path).stamps[::-1]))
    if name == "zone":
        assert str(once.frame.time[0]) == "2024-01-02 00:00:00+05:30"


def test_another_column_of_dates_is_not_the_time(saved):
    path = saved("calibrated,time,x,value,length\n2020-01-01,2024-01-01,0,1,00:30\n")
    assert read_records(path).time[0] == pd.Timestamp("2024-01-01")


def test_positions_take_their_preferred_names_and_are_never_the_time():
    table = load_records(
        {"Z (m)": ["1"], "Latitude": [2], "y": [5], "value": [3]}, positions=SPHERE
    )
    assert table.stamps is None
    assert table.frame.to_dict("list") == {"lat": [2], "depth": [1], "value": [3], "y": [5]}
    assert load_records({"x": 1, "value": 2}, required=False).frame.values.tolist() == [[1, 2]]
    assert list(load_records({"t": [1], "x": [2]}, needs_value=False).frame) == ["time", "x"]


@pytest.mark.parametrize("kind", [float, object, "M8[ns]", "m8[ns]", "datetime64[ns, CET]"])
def test_a_table_may_have_no_rows(kind):
    table = load_records(FRAME[:0].assign(time=pd.Series([], dtype=kind)), required=False)
    assert list(table.frame) == list(FRAME) and len(table.frame) == len(table.stamps.values) == 0


def test_other_sources_are_declined_without_a_word(saved):
    grid = xr.DataArray(np.ones((2, 2)), {"time": [0, 1], "lat": [0, 1]}, name="value")
    points = xr.Dataset({"u": (("time", "p"), np.ones((2, 2)))}, {"lat": ("p", [0, 1])})
    for source in (
        *(grid, grid.to_dataset(), points, np.ones((2, 2)), [], [1.0], read_table(FRAME[["lat"]])),
        *({"a": 1, "b": [1, 2], "c": [1]}, FRAME[["time", "value"]], FRAME[["time", "lat"]]),
        saved("time,débit,value,value\n1,2,3,4\n".encode("cp1252")),
    ):
        assert load_records(source, positions=SPHERE, required=False) is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,x,temp\n1,2,3\n", 'no column .value.*columns={"value": "temp"}'),
        ("1,2,3\n", "no names"),
        ("time,x,value\n1,2,3\n1,2N,3\n", "line 3, column x: '2N' is not a number"),
        ("time,x,value\n1,2,3\n,2,3\n", "line 3, column time: the time is missing"),
        ("x,field,value\n1,u,3\n1,,3\n", "line 3, column field: the field is missing"),
        ("x,value,error\n1,3,-999\n", "line 2.*not a standard deviation.*missing="),
        ("x,value,Value\n1,3,4\n", "several columns that may be the value"),
        ("x,value,error (%)\n1,3,4\n", "is in '%'"),
        ("lat,lon (°W),value\n1,3,4\n", "degrees east"),
        ("T,x,value\n9,1,3\n8,1,3\n", "Rename T"),
        ("year,month,x,value\n2020,1,1,3\n2020,2,1,3\n", "full dates"),
    ],
)
def test_faulty_records_are_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_records(saved(text))


def test_names_have_one_spelling_unless_they_are_read_together():
    records = {
        "time": [1, 2, 3, 4, 5, 5],
        "x": 0,
        "field": ["Temp", "TEMP", "h", "H", "CO", "Co"],
        "station": ["Malm\u00f6", "MALMO\u0308 ", "north", "NORTH", 7.0, "7"],
        "value": 1,
    }
    read = read_records(records)
    assert read.field.tolist() == ["Temp", "Temp", "h", "H", "CO", "Co"]
    assert read.station.tolist() == ["Malmö", "Malmö", "north", "north", "7", "7"]


def long_text():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"time": np.arange(450) // 7, "x": rng.integers(9, size=450)})
    table["value"] = rng.normal(size=450) * 10.0 ** rng.integers(-30, 30, 450)
    return table.assign(station="007", k=1), table.assign(station="007", k=1).to_csv(index=False)


@pytest.mark.parametrize(("separator", "mark"), [",.", ";,", ";.", "\t.", " ."])
def test_a_long_plain_text_is_read_exactly_and_not_line_by_line(
    saved, monkeypatch, separator, mark
):
    from scorefilter.io.tables import text

    sizes, arrange = [], text.arrange
    monkeypatch.setattr(text, "arrange", lambda r, *a: sizes.append(len(r)) or arrange(r, *a))
    table, written = long_text()
    written = written.replace(",", separator).replace(".", mark)
    records = read_records(saved(f"# Cruise 7\n{written}# end\n"))
    assert_frame_equal(records, table, check_dtype=False, check_exact=True)
    assert max(sizes) < len(table)


ODD_LINES = [
    *("", "# 1,2,3,4,5", "1,2,3", "1,2,3,4,5,6", "1,2,3,4\n1,2,3,4,5,6", ",,,,", "1,2,3,4,5 # a"),
    *("1,2,True,4,5", "1,2,inf,4,5", "1,2,1_0,4,5", "1,2,1D2,4,5", "1,2,nAn,4,5", "1,2,3,4,word"),
    *(
        '1,2,"1,5",4,5',
        '1,2,3,"a"b,5',
        '1,2,3,"a,b",5',
        '1,2,3,"a\nb",5',
        ",2,3,4,5",
        "1,2,MM,MM,5",
    ),
    *("1,2,3 ,NA ,5", "1,2,3,,", "1,2,0x10,4,5", "1,2,1e,4,5"),
]


@pytest.mark.parametrize("line", ODD_LINES)
def test_an_odd_line_in_a_long_text_is_read_as_in_a_short_one(saved, monkeypatch, line):
    def outcome():
        try:
            return read_records(path, missing="MM").to_csv(float_format="%.17g")
        except InputError as error:
            return str(error)

    lines = long_text()[1].split("\n")
    path = saved("\n".join([*lines[:20], line, *lines[20:40]]))
    whole = outcome()
    monkeypatch.setattr("scorefilter.io.tables.text._SAMPLE_LINES", 10)
    assert outcome() == whole


def test_a_feedback_table_is_records_again(saved):
    feedback = FRAME.assign(forecast=[0.1, NAN, 3], status=["used", "missing", "outside"])
    records = read_records(saved(feedback.to_csv(index=False)))
    assert_frame_equal(records, feedback)
    assert_array_equal(read_records(records, columns={"value": "forecast"}).value, [0.1, NAN, 3])


def test_no_part_of_the_time_is_left_behind(saved):
    times = pd.to_datetime(["2024-02-01 06:00", "2024-01-31 23:00"])
    assert_array_equal(
        read_records({"date": times.normalize(), "hour": times.hour, "value": 1}).time, times
    )
    assert_array_equal(read_records({"time": times, "hour": [1, 2], "value": 1}).time, times)
    assert_array_equal(read_records({"time": times, "date": times.date, "value": 1}).time, times)
    for text in (
        "year,month,day,time,value\n2024,1,2,1330,1\n",
        "date,time,value\n2024-01-02,1330,1\n",
    ):
        with pytest.raises(InputError, match="time_column"):
            read_records(saved(text))


def test_times_that_may_be_a_spreadsheets_dates_are_questioned(saved):
    path = saved("time,x,value\n45365.25,0,1\n")
    with pytest.warns(FilterWarning, match="serial numbers"):
        read_records(path)
    assert read_records(read_records(path, time_column="time")).time[0] == 45365.25


def test_the_benchmark_reports_a_ratio_for_numbers_and_for_dates():
    rows = [line.strip("| ").split(" | ") for line in reading(3000, 10).splitlines()[2:]]
    assert [row[0] for row in rows] == ["numbers", "ISO dates"]
    assert all(len(row) == 4 for row in rows)
