import csv
import json
import tracemalloc

import netCDF4
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import scorefilter
from scorefilter.io import results as files
from scorefilter.io.text import markdown_table


def filtered(observations=None, **settings):
    model = scorefilter.Model(transition=lambda x: x, process_std=1, obs_std=1, **settings)
    return scorefilter.assimilate(model, observations, filter=scorefilter.EnKF(samples=5), steps=2)


def test_names_in_the_csv_stay_text(tmp_path):
    files.write_estimates(filtered(names=["=1+1", "@x", 'a,"b"', "θ"]), tmp_path / "e.csv")
    header = next(csv.reader((tmp_path / "e.csv").read_text(encoding="utf-8").splitlines()))

    assert header[2::2] == ["'=1+1_mean", "'@x_mean", 'a,"b"_mean', "θ_mean"]


@pytest.mark.parametrize(
    "times",
    [
        ["1871", "1872"],
        ["2024-01-01", "2024-01-02"],
        ["2024-01-01T00:30:00", "2024-01-02T00:30:00"],
    ],
)
def test_times_are_written_as_they_were_given(tmp_path, times):
    (tmp_path / "obs.csv").write_text(f"time,y\n{times[0]},1\n{times[1]},2\n")
    results = filtered(tmp_path / "obs.csv", dim=1)
    files.write_estimates(results, tmp_path / "e.csv")
    files.write_results(results, tmp_path / "r.nc")

    assert pd.read_csv(tmp_path / "e.csv", dtype=str)["time"].tolist() == times
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "r.nc"), results)


@pytest.mark.parametrize(("dim", "written"), [(1000, True), (1001, False)])
def test_the_csv_is_left_out_above_a_thousand_variables(tmp_path, dim, written):
    files.write_estimates(filtered(dim=dim), tmp_path / "e.csv")
    assert (tmp_path / "e.csv").exists() == written


def test_the_summary_is_strict_json(tmp_path):
    files.write_summary({"a": -np.inf, "b": 0.5}, tmp_path / "s.json")
    summary = json.loads((tmp_path / "s.json").read_text())

    assert summary == {"a": None, "b": 0.5, "format_version": 1}


def test_a_mapped_array_is_copied_without_coming_into_memory(tmp_path, monkeypatch):
    values = np.arange(2 * 25 * 100_000.0).reshape(2, 25, -1)
    values.tofile(tmp_path / "mean.f64")
    mapped = np.memmap(tmp_path / "mean.f64", "f8", "r+", shape=values.shape)
    monkeypatch.setattr(files, "SLAB_BYTES", 2**21)
    # The first write imports HDF5, which would count as memory.
    files.write_results(xr.Dataset({"x": ("time", [1.0])}), tmp_path / "r.nc")
    results = xr.Dataset({"mean": (("repeat", "time", "variable"), mapped)})

    before = psutil.Process().memory_info().rss
    tracemalloc.start()
    files.write_results(results, tmp_path / "r.nc")
    allocated = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert max(allocated, psutil.Process().memory_info().rss - before) < values.nbytes / 2
    assert np.array_equal(xr.load_dataset(tmp_path / "r.nc")["mean"], values)


def test_netcdf4_reads_a_streamed_array_like_any_other(tmp_path):
    values = np.array([[[1.0, np.nan]]])
    values.tofile(tmp_path / "a.f64")
    mapped, axes = (
        np.memmap(tmp_path / "a.f64", "f8", shape=(1, 1, 2)),
        ("repeat", "time", "sensor"),
    )
    arrays = {"streamed": (axes, mapped, {"units": "m"}), "held": (axes, values, {"units": "m"})}
    results = xr.Dataset(arrays, {"time": [0.5], "reads": ("sensor", [0, 1])})
    files.write_results(results, tmp_path / "r.nc")

    with netCDF4.Dataset(tmp_path / "r.nc") as file:
        np.testing.assert_equal(vars(file["streamed"]), vars(file["held"]))
        assert file["streamed"][0, 0].mask.tolist() == [False, True]
        assert "_FillValue" not in file["time"].ncattrs()
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "r.nc"), results)


@pytest.mark.parametrize(
    "nanoseconds", [[0, 1, 2], [1, 10**9 + 1], [333_333_333, 666_666_667, 86_400 * 10**9 + 7]]
)
def test_times_finer_than_a_microsecond_are_read_by_cftime_and_xarray(tmp_path, nanoseconds):
    times = np.datetime64("2024-03-01T12:00", "ns") + np.array(nanoseconds, "m8[ns]")
    files.write_results(xr.Dataset(coords={"time": times}), tmp_path / "r.nc")

    with netCDF4.Dataset(tmp_path / "r.nc") as file:
        time = file["time"]
        dates = netCDF4.num2date(time[:], time.units, time.calendar)
    read = np.array([date.isoformat() for date in dates], "M8[ns]")
    assert np.abs(read - times).max() <= np.timedelta64(1, "us")
    assert np.abs(xr.load_dataset(tmp_path / "r.nc")["time"].values - times).max().item() <= 1


def test_a_markdown_cell_cannot_break_its_table():
    table = markdown_table(["a", "b"], [["x|y", "two\nlines"], [1, 2]])
    assert table == "| a | b |\n| --- | --- |\n| x\\|y | two lines |\n| 1 | 2 |\n"
