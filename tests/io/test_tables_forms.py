"""Logs, compressed files and codes for missing values."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from scorefilter.errors import FilterWarning, InputError
from scorefilter.io.tables import limits, read_table

pytestmark = pytest.mark.filterwarnings("error::scorefilter.errors.FilterWarning")

NAN = np.nan
FRAME = pd.DataFrame({"time": [1, 2], "y": [0.5, 4]})


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [("time,sensor,value", "a", "b"), ("t,probe,kelvin", "s2", "s10"), ("t,beacon,range", 2, 10)],
)
def test_a_log_gives_a_column_a_sensor(header, first, second, tmp_path):
    rows = [f"1,{second},5", f"1,{first},4", f"2,{first},6", f"2,{first},7", f"3,{second},8"]
    (tmp_path / "log.csv").write_text("\n".join([header, *rows]))
    table = read_table(tmp_path / "log.csv", expected=2)
    assert_array_equal(table.values, [[4, 5], [6, NAN], [7, NAN], [NAN, 8]])
    assert table.times.tolist() == [1, 2, 2, 3] and table.names == (str(first), str(second))
    chosen = read_table(tmp_path / "log.csv", columns=[second, first])
    assert_array_equal(chosen.values, table.values[:, ::-1])


def test_a_log_whose_sensors_take_turns_is_known_by_their_number():
    table = read_table(FRAME.assign(tag=["b", "a"]), expected=2)
    assert_array_equal(table.values, [[NAN, 0.5], [4, NAN]])


def test_a_log_without_a_header_gets_a_warning(tmp_path):
    (tmp_path / "log.csv").write_text("1,flow,50\n1,level,2\n")
    with pytest.warns(FilterWarning, match="If it is a log, head it time,sensor,value"):
        read_table(tmp_path / "log.csv", expected=2)


def test_a_wide_table_with_a_column_called_sensor_is_not_a_log():
    assert read_table(FRAME.assign(sensor=[7, 8]), expected=2).names == ("y", "sensor")
    assert read_table(FRAME.assign(note=["A", "B"]), expected=1).values.tolist() == [[0.5], [4]]


def test_stations_that_are_read_as_one_sensor_get_a_warning():
    with pytest.warns(FilterWarning, match="differ in site"):
        read_table(FRAME.assign(time=1, site=["A", "B"]), columns=["y"])
    with pytest.warns(FilterWarning, match=r'several sensors.*columns=\["A"\]'):
        read_table(FRAME.assign(site=["A", "B"]), expected=1)


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zip"])
def test_a_compressed_file_is_read_whole_and_within_the_limit(ending, tmp_path, monkeypatch):
    path = tmp_path / f"obs.csv.{ending}"
    FRAME.to_csv(path, index=False)
    assert read_table(path).values.tolist() == [[0.5], [4]]
    with monkeypatch.context() as patch, pytest.raises(InputError, match="when unpacked"):
        patch.setattr(limits, "TEXT_BYTES", 5)
        read_table(path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_table(path)


def test_codes_for_missing_values_leave_the_times_alone(tmp_path):
    (tmp_path / "obs.csv").write_text("t,y\n-999,1\n0,-999.0\n1,-9999\n2,ERR\n3,2\n")
    table = read_table(tmp_path / "obs.csv", missing=[-999, -9999, "err"])
    assert_array_equal(table.values[:, 0], [1, NAN, NAN, NAN, 2])
    assert table.times[0] == -999
    assert np.isnan(read_table(np.float32([-999.9]), missing=-999.9).values)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        (np.float32([1, 9.969209968386869e36]), {}),
        (np.float64([1, 9.969209968386869e36]), {}),
        (np.int32([1, -2147483647]), {}),
        (np.int16([100, -32767]), {"scale_factor": np.float32(0.01)}),
        (np.float32([1, 50]), {"valid_range": np.float32([0, 1])}),
        (np.float32([1, -5]), {"valid_min": 0}),
        (np.int16([100, 101]), {"scale_factor": 0.01, "valid_range": np.int16([0, 100])}),
        (np.int16([100, 300]), {"scale_factor": 0.01, "valid_max": 2.0}),
    ],
)
def test_unwritten_and_invalid_netcdf_values_are_missing(stored, attrs, engine, tmp_path):
    data = xr.Dataset({"y": ("time", stored, attrs)})
    data.to_netcdf(tmp_path / "obs.nc", engine=engine, encoding={"y": {"_FillValue": None}})
    for source in (tmp_path / "obs.nc", xr.load_dataset(tmp_path / "obs.nc", engine=engine)):
        assert_allclose(read_table(source).values[:, 0], [1, NAN], rtol=1e-6)


@pytest.mark.parametrize("kind", ["f4", "f8", "i2", "i4", "u2"])
def test_a_file_and_its_open_variable_lack_the_values_that_netcdf4_masks(kind, tmp_path):
    with netCDF4.Dataset(tmp_path / "obs.nc", "w") as file:
        file.createDimension("time", 3)
        variable = file.createVariable("y", kind, ("time",))
        variable.valid_min = np.array(2, kind)
        variable[:2] = [1, 2]
        assert variable[:].mask.tolist() == [True, False, True]
        assert_array_equal(read_table(variable).values[:, 0], [NAN, 2, NAN])
    assert_array_equal(read_table(tmp_path / "obs.nc").values[:, 0], [NAN, 2, NAN])
