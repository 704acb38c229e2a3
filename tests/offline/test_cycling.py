"""What one cycle leaves for the next: its files, their attributes, its memory and its locks."""

import errno
import fcntl
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
RECORDS = pd.DataFrame({"y": [1.0], "x": [2.0], "field": "h", "value": 14.0, "error": 0.5})
FILTER = sf.LETKF(radius=None, inflation=1)
SHIFTS = np.linspace(-1, 1, 5)


def shifted(shifts=SHIFTS, **attrs):
    h = 12 + np.multiply.outer(shifts, np.ones((3, 3)))
    return xr.Dataset({"h": (("member", "y", "x"), h, attrs)}, {"y": [0, 1, 2], "x": [0, 1, 2]})


@pytest.mark.parametrize("name", ["m{}/restart.nc", "restart_{:03}.nc", "run.{}"])
def test_the_file_of_a_member_that_has_gone_is_named(name, tmp_path, recwarn):
    paths, out = [tmp_path / "in" / name.format(k) for k in range(8, 12)], tmp_path / "out"
    for k, path in enumerate(paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        shifted().isel(member=k).to_netcdf(path)
    out.mkdir()
    shifted().to_netcdf(out / "grid.nc")
    sf.analyse(paths, RECORDS, FILTER, output=out)
    assert not [w for w in recwarn if "earlier cycle" in str(w.message)]

    with pytest.warns(sf.FilterWarning, match=f"wrote 2 members, and not .*out/{name.format(10)}"):
        sf.analyse(paths[:2], RECORDS, FILTER, output=out)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_checksum_goes_with_the_values_that_it_described(format, files, tmp_path):
    data = shifted(checksum="A1B2", actual_range=[11.0, 13.0], units="m")
    data["other"] = data["h"]
    pattern, options = files(data, format=format), {"variables": ["h"], "output": tmp_path / "out"}

    with netCDF4.Dataset(sf.analyse(pattern, RECORDS, FILTER, **options).members[2]) as file:
        assert {*file["h"].ncattrs()} == {"units", "_FillValue"}
        np.testing.assert_allclose(file["h"][:], 12 + 2 * 5 / 7)
        assert file["other"].checksum == "A1B2" and (file["other"][:] == 12).all()
    with netCDF4.Dataset(sf.analyse(pattern, RECORDS[:0], FILTER, **options).members[2]) as file:
        assert file["h"].checksum == "A1B2"
    for members in (data, pattern):
        assert sf.analyse(members, RECORDS, FILTER).members["h"].attrs == {"units": "m"}


@pytest.mark.parametrize("decoded", [True, False])
@pytest.mark.parametrize(
    ("encoding", "attrs"),
    [
        ({"dtype": "i2", "scale_factor": 1 / 32000, "add_offset": 12.0, "_FillValue": -32768}, {}),
        ({"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}, {"valid_max": np.int16(26)}),
        ({"dtype": "f4"}, {"valid_range": [0.0, 13.0]}),
    ],
)
def test_a_dataset_from_packed_files_is_saved_as_analysed(encoding, attrs, decoded, tmp_path):
    data = shifted(**attrs)
    data["h"][:, 0, 0] = np.nan
    data.to_netcdf(tmp_path / "in.nc", encoding={"h": encoding})

    read = xr.load_dataset(tmp_path / "in.nc", mask_and_scale=decoded)
    sf.analyse(read, RECORDS, FILTER).members.to_netcdf(tmp_path / "out.nc")

    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        found = file["h"][:].filled(np.nan)
    expected = shifted(2 * 5 / 7 + SHIFTS * (2 / 7) ** 0.5)["h"].where(data["h"].notnull())
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_memory_of_anomalies_refuses_members_that_are_stored_in_another_order():
    data = shifted() + xr.DataArray(
        np.random.default_rng(0).normal(size=(5, 3)), dims=("member", "x")
    )
    turned, later = data.transpose("member", "x", "y"), RECORDS.assign(value=13.0)
    memory = sf.analyse(data, RECORDS, sf.HybridEnKF()).memory
    with pytest.raises(sf.InputError, match=r"order of the dimensions was h\(y, x\)"):
        sf.analyse(turned, later, sf.HybridEnKF(), memory)
    with pytest.raises(sf.InputError, match="the grid's checksum"):
        sf.analyse(data.isel(y=slice(None, None, -1)), later, sf.HybridEnKF(), memory)

    filter = sf.LETKF(inflation="auto")
    memory = sf.analyse(data, RECORDS, filter).memory
    one, other = (sf.analyse(own, later, filter, memory).members for own in (data, turned))
    xr.testing.assert_allclose(one, other.transpose("member", "y", "x"))


@pytest.mark.parametrize("shared", ["memory", "output"])
def test_a_second_analysis_at_once_is_told_why_and_spoils_nothing(
    shared, files, tmp_path, monkeypatch
):
    monkeypatch.setattr("scorefilter.storage.locks.LOCK_SECONDS", 0)
    inside, released, pattern = threading.Event(), threading.Event(), files(shifted())

    @dataclass
    class Slow(sf.EnKF):
        def analyse(self, *arguments):
            inside.set()
            assert released.wait(30)
            return super().analyse(*arguments)

    def cycle(name, value):
        paths = {key: tmp_path / f"{name} {key}" for key in ("memory", "output")}
        paths[shared] = tmp_path / "shared"
        return sf.analyse(pattern, RECORDS.assign(value=value), Slow(), **paths)

    with ThreadPoolExecutor(1) as thread:
        first = thread.submit(cycle, "first", 13.0)
        assert inside.wait(30)
        try:
            with pytest.raises(sf.InputError, match=r"Another analysis is .*shared\. Wait for it"):
                cycle("second", 14.0)
        finally:
            released.set()
        assert all(path.exists() for path in first.result().members)
    assert len(cycle("second", 14.0).memory["cycles"]) == (2 if shared == "memory" else 1)
    assert not [*tmp_path.rglob(".*")]


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_is_no_obstacle(code, files, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    pattern = files(shifted())
    monkeypatch.setattr(fcntl, "flock", flock)
    result = sf.analyse(pattern, RECORDS, FILTER, tmp_path / "memory", output=tmp_path / "out")
    assert len(result.members) == 5 and not [*tmp_path.rglob(".*")]
