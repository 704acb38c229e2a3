import numpy as np
import pandas as pd
import pytest
import xarray as xr


def smooth(rng, *shape):
    """Return noise whose neighbours along the last two axes are correlated."""
    x = rng.normal(size=shape)
    for axis in (-1, -2, -1, -2):
        x = (np.roll(x, 1, axis) + x + np.roll(x, -1, axis)) / 2
    return x


@pytest.fixture
def ocean():
    """Return members with a masked, a staggered and a surface field, and records of all three."""

    def make(members=10, records=60, seed=0):
        rng = np.random.default_rng(seed)
        lat, lon, depth = np.linspace(44, 36, 9), np.linspace(-6, 5, 12), [5.0, 20, 40, 90]
        temp = 10 + smooth(rng, members, 4, 9, 12)
        temp[:, :, :2, :3] = temp[:, 2:, 5:, 8:] = np.nan
        data = xr.Dataset(
            {
                "temp": (("member", "depth", "lat", "lon"), temp, {"units": "degC"}),
                "u": (("member", "lon_u", "lat", "depth"), smooth(rng, members, 11, 9, 4)),
                "ssh": (("member", "lat", "lon"), smooth(rng, members, 9, 12)),
            },
            {"lat": lat, "lon": lon, "lon_u": lon[1:] - 0.5, "depth": depth},
        )
        field = rng.choice(["temp", "u", "ssh"], records)
        table = {
            "lat": rng.uniform(36, 44, records),
            "lon": rng.uniform(-5.5, 4.5, records),
            "depth": rng.uniform(5, 90, records),
            "field": field,
            "value": rng.normal(size=records) + 10 * (field == "temp"),
            "error": rng.uniform(1, 2, records),
            "station": [f"s{k}" for k in range(records)],
        }
        return data, pd.DataFrame(table)

    return make


@pytest.fixture
def files(tmp_path):
    """Write a Dataset as a file for each member, and return their pattern."""

    def write(data, folder="forecast", **options):
        for k in range(data.sizes["member"]):
            path = tmp_path / folder / f"m{k}" / "restart.nc"
            path.parent.mkdir(parents=True, exist_ok=True)
            data.isel(member=k).to_netcdf(path, **options)
        return str(tmp_path / folder / "m*" / "restart.nc")

    return write


@pytest.fixture
def shifted():
    """Return five members of some fields. One observation with error 0.5 has the gain 5/7."""

    def make(data, names=None):
        shift = xr.DataArray([-1, -0.5, 0, 0.5, 1], dims="member")
        moved = {
            name: (shift + data[name]).assign_attrs(data[name].attrs) for name in names or data
        }
        return data.assign(moved)

    return make
