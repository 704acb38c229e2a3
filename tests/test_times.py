"""Durations, zones, months and calendars give the model the time that the user means."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import scorefilter as sf
from scorefilter.io.posing import pose
from scorefilter.run.assimilation import Assimilation
from scorefilter.run.clock import Clock
from scorefilter.times.stamps import stamp

pytestmark = pytest.mark.filterwarnings("error::scorefilter.FilterWarning")

NAN = np.nan
FADING = [0.644128, 0.579715, 0.521744]  # 1.81 / 2.81, then × 0.9 a step


def decay(**settings):
    return (
        sf.linear(transition_matrix=0.9, **settings)
        if "dt" not in settings
        else sf.Model(transition=lambda x: 0.9 * x, process_std=1, obs_std=1, **settings)
    )


def exact(model):
    """Return the Kalman filter, or for a model with its own dt, an EnKF with fixed draws."""
    return sf.KalmanFilter() if model.dt == 1 else sf.EnKF()


def means(model, observations, **options):
    return sf.assimilate(model, observations, filter=exact(model), **options)["mean"][0, :, 0]


def stepped(model, times, readings):
    online = sf.OnlineFilter(model, exact(model))
    return [online.step(y, time)["mean"][0] for time, y in zip(times, readings, strict=True)]


def zoned(start, freq, zone="Europe/Berlin", periods=4):
    return pd.date_range(start, periods=periods, freq=freq, tz=zone)


def calendar(name, start="2000-02-27", freq="D"):
    return xr.date_range(start, periods=4, freq=freq, calendar=name, use_cftime=True)


def dates(*texts):
    return pd.to_datetime(list(texts), format="ISO8601")


REGULAR = {
    "minutes": (pd.to_timedelta([1, 2, 3, 4], "min"), {"time_unit": "minute"}),
    "half days": (pd.to_timedelta([12, 24, 36, 48], "h"), {"time_unit": "day", "dt": 0.5}),
    "month ends in Tokyo": (zoned("2024-01-31", "ME", "Asia/Tokyo"), {"time_unit": "month"}),
    "month starts in Berlin": (zoned("2024-02-01", "MS"), {"time_unit": "month"}),
    "years in Tokyo": (zoned("2020-01-01", "YS", "Asia/Tokyo"), {"time_unit": "year"}),
    "days in spring": (zoned("2024-03-29", "D"), {"time_unit": "day"}),
    "days in autumn": (zoned("2024-11-01 09:00", "D", "America/New_York"), {"time_unit": "day"}),
    "weeks": (zoned("2024-03-17", "7D"), {"time_unit": "week"}),
    "hours in autumn": (zoned("2024-10-27 01:00", "h"), {"time_unit": "hour"}),
    "hours as days": (zoned("2024-10-27 01:00", "h"), {"time_unit": "day", "dt": 1 / 24}),
    "UTC days": (zoned("2024-03-29", "D", "UTC").tz_convert("CET"), {"time_unit": "day"}),
    "local start": (zoned("2024-04-01", "D"), {"time_unit": "day", "start_time": "2024-03-31"}),
    "zoned start": (
        zoned("2024-04-01", "D"),
        {"time_unit": "day", "start_time": "2024-03-31T00:00+01:00"},
    ),
    "28ths": (dates(*(f"2023-0{m}-28" for m in "2345")), {"time_unit": "month"}),
    "30ths": (
        dates("2023-01-30", "2023-02-28", "2023-03-30", "2023-04-30"),
        {"time_unit": "month"},
    ),
    "30ths from April": (dates(*(f"2023-0{m}-30" for m in "4567")), {"time_unit": "month"}),
    "28 February": (dates(*(f"202{y}-02-28" for y in "3456")), {"time_unit": "year"}),
    "mid-months": (
        dates("2023-02-15", "2023-03-16 12:00", "2023-04-16", "2023-05-16 12:00"),
        {"time_unit": "month"},
    ),
    "quarters": (pd.period_range("2023Q3", periods=4, freq="Q"), {}),
    "fiscal quarters": (pd.period_range("2023Q3", periods=4, freq="Q-FEB"), {}),
    "quarters in years": (
        pd.period_range("2023Q3", periods=4, freq="Q"),
        {"time_unit": "year", "dt": 0.25},
    ),
    "quarter ends": (pd.date_range("2023-03-31", periods=4, freq="QE"), {"time_unit": "quarter"}),
    "years": (pd.period_range("2020", periods=4, freq="Y"), {}),
    "noleap": (calendar("noleap"), {"time_unit": "day"}),
    "noleap with a start": (calendar("noleap"), {"time_unit": "day", "start_time": "2000-02-26"}),
    "360 days": (calendar("360_day"), {"time_unit": "day"}),
    "360-day months": (calendar("360_day", "0001-01-01", "MS"), {"time_unit": "month"}),
    "Julian months": (calendar("julian", "0001-01-01", "MS"), {"time_unit": "month"}),
}


@pytest.mark.parametrize("name", REGULAR)
def test_rows_one_interval_apart_equal_rows_without_times_in_a_table_and_online(name):
    (times, settings), readings = REGULAR[name], [1.0, 2, 3, 4]
    expected = means(decay(**{k: v for k, v in settings.items() if k == "dt"}), readings)
    table = xr.DataArray(readings, {"time": times}) if times.dtype == object else None
    table = pd.Series(readings, times) if table is None else table
    assert_allclose(means(decay(**settings), table), expected, rtol=1e-9)
    assert_allclose(stepped(decay(**settings), times, readings), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "name", ["minutes", "month ends in Tokyo", "days in spring", "hours as days", "quarters"]
)
def test_a_table_that_pandas_saved_as_csv_gives_the_same_times(name, tmp_path):
    times, settings = REGULAR[name]
    series, model = pd.Series([1.0, 2, 3, 4], times, name="y"), decay(**settings)
    series.to_csv(tmp_path / "obs.csv", index_label="time")
    saved, direct = pose(model, tmp_path / "obs.csv"), pose(model, series)
    assert_array_equal(saved.times, direct.times)
    assert_array_equal(saved.labels, direct.labels)


@pytest.mark.parametrize(
    "text",
    [
        "time,y\n00:01:00,1\n00:02:00,\n00:03:00,\n",
        "Time (s),y\n60,1\n120,\n180,\n",
        "time,y\n(s),(m)\n60,1\n120,\n180,\n",
        "time_ms,y\n60000,1\n120000,\n180000,\n",
    ],
)
def test_clock_times_and_a_unit_in_the_header_are_converted(text, tmp_path):
    (tmp_path / "obs.csv").write_text(text)
    assert_allclose(means(decay(time_unit="minute"), tmp_path / "obs.csv"), FADING, atol=1e-6)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2023 Q4", "2024 Q2"),
        ("Q4-2023", "Q2-2024"),
        ("2023M10", "2024M04"),
        ("2023.75", "2024.25"),
    ],
)
def test_the_usual_ways_to_write_quarters_keep_a_gap(first, second):
    table = {"t (yr)": [first, second], "y": [1, 2]}
    assert np.diff(pose(decay(time_unit="quarter"), table).times) == 2


@pytest.mark.parametrize("times", [[20230131, 20230201], [202312, 202401]])
def test_numbers_that_look_like_dates_get_a_warning(times):
    with pytest.warns(sf.FilterWarning, match="read as a number. If it is a date"):
        assert sf.read_table({"time": times, "y": [1, 2]}).times.tolist() == times


def test_durations_in_a_workbook_are_converted(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    for row in [["time", "y"], *([datetime.timedelta(days=k), "NA"] for k in (1, 2))]:
        book.active.append(row)
    book.save(tmp_path / "obs.xlsx")
    assert_array_equal(pose(decay(time_unit="hour"), tmp_path / "obs.xlsx").times, [24, 48])


def test_without_a_time_unit_durations_are_days_if_that_fits_and_else_seconds():
    def times(unit):
        return pose(decay(), pd.Series([1.0, 2], pd.to_timedelta([1, 2], unit))).times.tolist()

    assert times("D") == times("s") == [1, 2]
    with pytest.warns(sf.FilterWarning, match='read as seconds.*time_unit="minute"'):
        assert times("min") == [60, 120]


def test_daily_and_longer_rows_are_labelled_with_local_dates_and_hourly_ones_with_utc():
    times, model = zoned("2024-01-31", "ME", "Asia/Tokyo"), decay(time_unit="month")
    assert_array_equal(pose(model, pd.Series(1.0, times)).labels, times.tz_localize(None))
    online = sf.OnlineFilter(model, sf.KalmanFilter())
    online.step(1.0, times[0])
    assert_array_equal(online.forecast(3)["time"], times[1:].tz_localize(None))
    hours = zoned("2024-10-27 01:00", "h")
    labels = pose(decay(time_unit="hour"), pd.Series(1.0, hours)).labels
    assert_array_equal(labels, hours.tz_convert(None))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC", None])
def test_truth_and_controls_in_any_zone_meet_daily_rows_across_daylight_saving(zone):
    times = zoned("2024-03-29", "D")
    other = pd.Series([1.0, 2, 3, 4], times.tz_convert(zone) if zone else times.tz_localize(None))
    model = sf.Model(transition=lambda x, control: x + control, obs_std=1, prior_std=0)
    results = sf.assimilate(
        model, pd.Series(NAN, times), truth=other, controls=other, filter=sf.EnKF()
    )
    assert_allclose(results["mean"][0, :, 0], [1, 3, 6, 10])
    assert_array_equal(results["truth"][0, :, 0], other)


def test_a_truth_with_no_zone_beside_hourly_rows_with_one_gets_a_warning():
    times = zoned("2024-01-01", "h")
    truth = pd.Series(0.0, times.tz_convert(None))
    with pytest.warns(sf.FilterWarning, match="no time zone, so it is read as UTC"):
        pose(decay(time_unit="hour"), pd.Series(1.0, times), truth)


def test_days_are_even_shares_of_their_month():
    days = pd.date_range("2023-02-01", "2023-03-02")
    gaps = np.diff(pose(decay(time_unit="month"), pd.Series(1.0, days)).times)
    assert_allclose(gaps, [1 / 28] * 28 + [1 / 31])


def netcdf(path, numbers, units, calendar="standard", **variables):
    time = xr.Variable("time", numbers, {"units": units, "calendar": calendar})
    data = xr.Dataset({"y": ("time", [1, NAN, NAN]), **variables}, {"time": time})
    data.to_netcdf(path, engine="h5netcdf")
    return path


@pytest.mark.parametrize("unit", ["day", None])
@pytest.mark.parametrize(
    ("first", "units", "calendar", "beside", "label"),
    [
        (24, "hours since 2000-02-28", "noleap", {}, "2000-03-01"),
        (17522904, "hours since 1-1-1 00:00:0.0", "standard", {}, "2000-01-01"),
        (0, "hours since 2000-01-01", "standard", {"units": "days since launch"}, "2000-01-01"),
        (0, "hours since 2000-02-29", "360_day", {}, None),
        (0, "Hours Since 2000-01-01", "standard", {}, "2000-01-01"),
        (0, "hours", "standard", {}, None),
    ],
)
def test_netcdf_hours_are_converted_to_days(first, units, calendar, beside, label, unit, tmp_path):
    hours = first + np.array([0.0, 24, 48])
    path = netcdf(tmp_path / "obs.nc", hours, units, calendar, age=((), 1.0, beside))
    result = means(decay(time_unit=unit), path)
    assert_allclose(result, FADING, atol=1e-6)
    assert result["time"][0] == np.datetime64(label) if label else result["time"].dtype == float


def test_a_model_in_the_files_own_unit_gets_its_numbers_and_a_truth_with_another_epoch(tmp_path):
    obs = netcdf(tmp_path / "obs.nc", [48, 54, 60], "hours since 2000-01-01", "noleap")
    truth = netcdf(tmp_path / "truth.nc", [1, 1.25, 1.5], "days since 2000-01-02", "noleap")
    problem = pose(decay(dt=6, start_time=42), obs, truth)
    assert problem.times.tolist() == problem.labels.tolist() == [48, 54, 60]
    assert problem.truth[0] == 1


@pytest.mark.parametrize("dt", [1, 6])
def test_a_model_with_no_unit_takes_the_files_own_if_the_rows_are_dt_apart_in_it(dt, tmp_path):
    path = netcdf(tmp_path / "obs.nc", dt * np.array([5, 6, 7]), "hours since 2000-01-01")
    assert pose(decay(dt=dt), path).times.tolist() == [dt, 2 * dt, 3 * dt]
    with pytest.raises(sf.InputError, match="time_unit"):
        pose(decay(dt=dt / 10), path)


@pytest.mark.parametrize("unit", ["hours", "days"])
def test_times_beside_an_undecodable_variable_keep_the_files_numbers(unit, tmp_path):
    age = ((), 1.0, {"units": "days since launch"})
    path = netcdf(tmp_path / "obs.nc", [5, 6, 7], f"{unit} since 2000-01-01", age=age)
    problem = pose(decay(start_time=2), path, truth={"time": [5, 6, 7], "x1": [1, 2, 3]})
    assert (problem.start, problem.times.tolist()) == (2, [5, 6, 7])
    assert problem.truth.tolist() == [[1], [2], [3]]


def test_rows_newest_first_are_read_in_time_order_with_the_rows_beside_them():
    newest = pd.DataFrame({"time": [3, 2, 1], "y": [NAN, NAN, 1]})
    assert_allclose(means(decay(), newest), FADING, atol=1e-6)
    for observations in (newest, sf.read_table(newest)):
        assert pose(decay(), observations, truth=[30, 20, 10]).truth.tolist() == [[10], [20], [30]]
    with pytest.warns(sf.FilterWarning, match="row 2.*sorted by time"):
        assert_allclose(
            means(decay(), newest.iloc[[1, 2, 0]].reset_index(drop=True)), FADING, atol=1e-6
        )


def test_two_rows_with_one_time_are_both_assimilated():
    rows = pd.DataFrame({"time": dates("2024-01-01", "2024-01-01", "2024-01-02"), "y": [1, 2, NAN]})
    both = 3 / (2 + 1 / 1.81)
    assert_allclose(
        means(decay(), rows, truth=rows[1:].fillna(0).reset_index(drop=True))[1:],
        [both, 0.9 * both],
    )
    assert pose(decay(), rows, truth=[5, 6, 7]).truth.tolist() == [[5], [6], [7]]
    with pytest.raises(sf.InputError, match="two different rows"):
        pose(decay(), rows, truth=rows)
    with pytest.warns(sf.FilterWarning, match="repeats row 1 exactly"):
        pose(decay(), rows.assign(y=1))


def test_a_saved_filter_keeps_its_zone_and_its_day_of_the_month(tmp_path):
    model, times = decay(time_unit="month"), zoned("2023-02-28", pd.DateOffset(months=1))
    online = sf.OnlineFilter(model, sf.KalmanFilter())
    for count, time in enumerate(times, 1):
        online.step(1.0, time)
        online.save(tmp_path / "filter.pt")
        online = sf.OnlineFilter.load(tmp_path / "filter.pt", model, sf.KalmanFilter())
        assert online.state.time == count
    assert online.forecast(1)["time"] == np.datetime64("2023-06-28")


@pytest.mark.parametrize(("month_ends", "then"), [(True, "2023-05-31"), (False, "2023-05-30")])
def test_a_clock_in_the_first_stored_layout_goes_on(month_ends, then):
    saved = {"start": 0.0, "origin": "2023-04-30T00:00:00.000000", "offset": 1.0, "unit": "month"}
    clock = Clock.restored(saved | {"month_ends": month_ends})
    assert clock.labels(np.array([2.0])) == np.datetime64(then)


def test_a_clock_in_the_first_stored_layout_keeps_counting_a_day_as_a_31st_of_a_month():
    saved = {"start": 0.0, "origin": "2023-02-20T00:00:00.000000", "offset": 1.0, "unit": "month"}
    clock = Clock.restored(vars(Clock.restored(saved | {"month_ends": False})))
    # The filter was stored on 1 March at t = 1 + 12/31, which even shares reach only on 3 March.
    t = clock.numbers(stamp("time", "2023-03-02"), "")
    assert t == pytest.approx([1 + 13 / 31]) and clock.labels(t) == np.datetime64("2023-03-02")


def test_a_run_stored_with_other_fractions_of_a_month_goes_on_from_its_row():
    days = pd.Series(1.0, pd.date_range("2023-02-20", periods=11))
    problem = pose(decay(time_unit="month"), days)
    whole, resumed = (Assimilation(problem, sf.KalmanFilter()) for _ in range(2))
    stored = [whole.snapshot() for _ in whole][9]
    stored["tracker"]["state"]["time"] = 1 + 12 / 31  # later than the next row's 1 + 10/28
    resumed.restore(stored)
    (step,) = resumed
    assert_allclose(step.record["std"], whole.recorder.arrays["std"][-1])
