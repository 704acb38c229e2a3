"""Text tables give the clean result, or an error that names the line and the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from scorefilter.errors import InputError
from scorefilter.io.tables import limits, read_table

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan
CLEAN = "time,a,b\n0.5,,\n1,1120.5,-3\n2.5,,0.25\n"
BODY = CLEAN.partition("\n")[2]
VALUES = [[NAN, NAN], [1120.5, -3], [NAN, 0.25]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "obs.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "legacy title": ("Débit\n" + CLEAN).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted commas": 'time,a,b\n"0,5",,\n1,"1.120,5",-3\n"2,5",,"0,25"\n',
    "spaces": " Time (s)  a  b\n0.5 NA NA\n1   1.1205D3 -3\n2.5 nan .25\n",
    "spaces and commas": "t a b\n0,5 NA NA\n1 1120,5 -3\n2,5 NA 0,25\n",
    "padded": CLEAN.replace(",", ", "),
    "titles": "Flow, by year\nStation,42\nExported,2024-01-01\n\n" + CLEAN,
    "padded titles": "Flow,,\nStation,42,\n,,\n" + CLEAN,
    "comments": "# a note\n" + CLEAN.replace("\n1,", "\n% another\n1,") + "# end\n",
    "commented header": "# " + CLEAN,
    "units": "time,a,b\ns,m,kg\n" + BODY,
    "groups": "when,left,right\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "last separator": CLEAN.replace("\n", ",\n"),
    "no header": BODY,
    "upper case": CLEAN.upper(),
    "missing spellings": "time,a,b\n0.5,#N/A,null\n1,1120.5,−3\n2.5, N/A ,0.25\n",
    "pandas index": ",time,a,b\n0,0.5,,\n1,1,1120.5,-3\n7,2.5,,0.25\n",
    "remarks": "time,a,b,note\n0.5,,,off\n1,1120.5,-3,\n2.5,,0.25,see log\n",
    "time last": "a,b,t\n,,0.5\n1120.5,-3,1\n,0.25,2.5\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_equals_the_clean_one(read, name):
    table = read(SAVED[name], expected=2)
    assert_array_equal(table.values, VALUES)
    assert_array_equal(table.times, [0.5, 1, 2.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,y\n1,abc\n2,3\n", "line 2, column y: 'abc' is not a number"),
        ("1,abc\n2,3\n3,4\n", "line 1, column 2: 'abc' is not a number"),
        ("y\nabc\n2\n3\n", "line 2: 'abc' may be the header"),
        ("t,y\n1,2\n2,1_0\n", "line 3.*not a number"),
        ("t,y\n1,2\n2,10²\n", "line 3.*not a number"),
        ("t,y\n1,2\n2,#DIV/0!\n", "line 3.*not a number"),
        ("t,y\n1,2\n2,3\nTotal,5\n", "line 4.*'Total'"),
        ("t,y\n1,2\n2,-inf\n", "line 3.*infinite"),
        ("t,y\n1,2\n2,1e999\n", "line 3.*infinite"),
        ("T,y\n2,2\n1,3\n", "line 3.*earlier than 2 in line 2.*Rename T"),
        ("year,month\n2020,1\n\n2020,2\n", "line 4.*repeats that of line 2.*full dates"),
        ("hour,y\n22,1\n23,1\n0,1\n22,1\n", "line 4.*full dates"),
        ("t,y\n23:59:00,1\n00:00:00,2\n", "line 3.*midnight"),
        ("t,sensor,value\n1,a,1\n1,,2\n", "line 3.*sensor is missing"),
        ("t,y\n1,2\n,3\n", "line 3.*time is missing"),
        ("t,a,b\n1,2\n2,3,4\n3,4,5\n", "line 2: 2 cells"),
        ("t,a\n1,2\n2,3,4\n", "line 3: 3 cells"),
        ('t,a,note\n1,2,"open\n2,3,x\n', "line 2.*quotation marks"),
        ("t;y\n1;1,234\n", "line 2.*ambiguous.*decimal=comma"),
        ("t;y\n1;963\n2;1.120\n", "line 3.*ambiguous"),
        ("t;y\n1;1,5\n2;2.5\n", "line 3.*one decimal mark"),
        ("y\n1,5\n2,5\n", "line 2.*one number or two"),
        ("date,y\n01/02/2024,1\n", "line 2.*date_order=dmy"),
        ("date,y\n13/02/24,1\n", "line 2.*date_order=ymd"),
        ("date,y\n2024-02-28,1\n2024-02-30,1\n", "line 3.*not a valid date"),
        ("date,y\n2024-12-01,1\n2024-13-01,1\n", "line 3.*not a valid date"),
        ("date,y\n13/01/2024,1\n01/14/2024,1\n", "line 3.*not a valid date"),
        ("date,y\n1500-01-01,1\n", "line 2"),
        ("date,y\n45293,1\n", "line 2.*serial number"),
        ("t,y\n2024-01-01T00:00Z,1\n2024-01-02T00:00,1\n", "line 3.*no time zone"),
        ("t,y\n12:30,1\n", "line 2.*hours:minutes:seconds"),
        ("time,date,y\n1,2024-01-01,1\n", "several columns.*time_column"),
        (",y\n0.1,1\n0.2,1\n", "unnamed index"),
        ("y\n1\n\n2\n", "line 3.*blank_rows=missing"),
        ("\n1\n2\n", "line 1.*blank_rows=missing"),
        ("a,b\n1,2\n,\n", "line 3.*blank_rows=missing"),
        ("", "is empty"),
        ("# only a note\n", "no rows"),
        ("time,y\n", "no rows"),
        (bytes(range(256)), "binary"),
    ],
)
def test_a_wrong_or_ambiguous_file_gives_one_line_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"obs\.csv.*{message}") as caught:
        read(content)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("t;y\n1;1,234\n", {"decimal": "comma"}, [1.234]),
        ("t;y\n1;1,234\n", {"decimal": "."}, [1234]),
        ("y\n1,5\n2\n3,5\n", {"decimal": ","}, [1.5, 2, 3.5]),
        ("y\n\n1\n\n2\n", {"blank_rows": "missing"}, [NAN, 1, NAN, 2]),
        ("y\n\n1\n\n2\n", {"blank_rows": "skip"}, [1, 2]),
        ('y\n""\n1\nNA\n', {}, [NAN, 1, NAN]),
        ("NA\nNA\n1\n", {}, [NAN, NAN, 1]),
        ("a,b\n,\n1,2\n", {"columns": ["b"]}, [NAN, 2]),
        ("when,y\n1,5\n", {"time_column": "WHEN"}, [5]),
        ("T,p\n9,5\n8,6\n", {"columns": ["T"]}, [9, 8]),
        ("time,T\n1,9\n2,8\n", {}, [9, 8]),
        ("1,5,6\n2,7,8\n", {"columns": [3], "time_column": 1}, [6, 8]),
        ("site,t,Flow (m3/s)\nA,1,5\nB,2,6\n", {"columns": ["flow"]}, [5, 6]),
        ("t,поток\n1,5\n".encode("cp1251"), {"encoding": "cp1251", "columns": ["поток"]}, [5]),
        (",0\n0,1.5\n1,2.5\n", {}, [1.5, 2.5]),
        ("Time,10\na,b\n2,5\n1,6\n", {"columns": ["b"]}, [5, 6]),
        ("2024 survey\nsite\tt\ty\nAswan, Egypt\t1\t5\n", {"columns": ["y"]}, [5]),
        ("t;y\n1;1,5\n2;-999,9\n", {"missing": "-999,9"}, [1.5, NAN]),
        ("M\n2\n3\n", {"missing": "M"}, [NAN, 2, 3]),
        ("t,note,site\n1,B,4\n2,B,5\n", {"expected": 1}, [4, 5]),
        ("time,101\n1,1.5\n2,2.5\n", {}, [1.5, 2.5]),
    ],
)
def test_options_and_context_settle_what_is_read(read, content, options, values):
    assert_array_equal(read(content, **options).values, np.c_[values])


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-01-31 13:05", "2024/1/31 13:05:00", "31.01.2024 13:05", "1/31/2024 1:05 PM"),
        *("31 Jan 2024 13:05", "31-JAN-24 13:05", '"January 31, 2024 13:05"', "202401311305"),
        *("2024-01-31T14:05:00+01:00", "Wed 31 Jan 2024 13:05 GMT"),
    ],
)
def test_common_date_forms_agree(read, cell):
    times = read(f"date,y\n{cell},1\n").times
    assert times.dtype == "datetime64[ns]"
    assert times[0] == np.datetime64("2024-01-31T13:05")


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("header", ["date,time,y\n", ""])
def test_a_date_and_a_clock_in_two_columns_make_one_time(read, separator, header):
    table = read(f"{header}2024-01-31,13:05,1\n2024-01-31,13:06,2\n".replace(",", separator))
    assert table.times[1] == np.datetime64("2024-01-31T13:06")
    assert_array_equal(table.values, [[1], [2]])


def test_one_clear_date_or_the_option_settles_day_against_month(read):
    february = np.datetime64("2024-02-01")
    assert read("date,y\n01/02/2024,1\n13/02/2024,2\n").times[0] == february
    assert read("date,y\n02/01/24,1\n", date_order="mdy").times[0] == february


def test_a_headerless_table_has_times_only_if_it_has_a_column_to_spare(read):
    assert read("1,5\n2,4\n", expected=2).times is None
    assert_array_equal(read("1,5\n2,4\n", expected=1).times, [1, 2])
    with pytest.raises(InputError, match="does not increase"):
        read("2,5\n1,4\n", expected=1)


def test_the_wrong_number_of_columns_is_reported_with_a_choice(read):
    with pytest.raises(InputError, match=r"3 columns.*\(a, b, c\).*needs 2.*columns=\[a,b\]"):
        read("t,a,b,c\n1,2,3,4\n", expected=2)


@pytest.mark.parametrize(
    ("content", "message"),
    [("t,°C\n1,2\n".encode("cp1252"), "cp1252"), ("t;y\n1;1.234\n", "decimal point")],
)
def test_an_assumption_comes_with_a_warning(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


@pytest.mark.parametrize("limit", ["TEXT_BYTES", "TEXT_LINES", "TEXT_CELLS"])
def test_text_beyond_a_limit_is_refused(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(InputError, match="too large"):
        read(CLEAN)


def test_a_wide_table_is_read(read):
    row = ",".join(map(str, range(20_000)))
    header = "x" + row.replace(",", ",x")
    assert read(f"t,{header}\n1,{row}\n2,{row}\n").values.shape == (2, 20_000)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.tuples(*[st.floats(allow_infinity=False)] * 2), min_size=1, max_size=5),
    st.sampled_from([(",", "."), ("\t", "."), (" ", "."), (";", ","), ("\t", ",")]),
)
def test_any_float_survives_a_round_trip(read, rows, dialect):
    separator, decimal = dialect
    frame = pd.DataFrame(rows, columns=["a", "b"], index=np.arange(len(rows)) + 0.5)
    text = frame.to_csv(sep=separator, decimal=decimal, na_rep="NA", index_label="time")
    assert_array_equal(read(text).values, rows)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.sampled_from([*'\n\n\n,,;\t "#-.:01', "time", "y", "NA", "2.5", "2024-01-31", "Jan"]),
        max_size=25,
    )
)
def test_any_text_gives_a_table_or_an_input_error(read, pieces):
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            table = read("".join(pieces))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert table.values.size and not np.isinf(table.values).any()
