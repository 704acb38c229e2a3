"""Memory files of version 0.3, which read these grids' coordinates in another way.

`reread_grids/NAME.pt` is what `analyse(*cycle(NAME, 1, folder), memory=...)` wrote. None is ever
rewritten.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import scorefilter as sf

STORED = Path(__file__).with_name("reread_grids")
GRIDS = ("packed", "rotated", "two_units")


def cycle(grid, number, folder):
    values = np.sin(number * np.arange(45.0) ** 2).reshape(5, 3, 3).round(3)
    data = xr.Dataset({"T": (("member", "lat", "lon"), values)}, {"lat": [0.0, 1, 2]})
    data["lon"] = "lon", [0.0, 1, 2]
    place = {"lat": 0, "lon": 0}
    if grid == "packed":
        data["lon"].encoding = {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}
    elif grid == "rotated":
        data["lat"].attrs["standard_name"] = "grid_latitude"
        data["lon"].attrs["standard_name"] = "grid_longitude"
        pole = {"grid_north_pole_latitude": 89.0, "grid_north_pole_longitude": 180.0}
        data["pole"] = (), 0, pole
        place = {"lat": 1.5, "lon": 1}
    else:
        data["U"] = data["T"].expand_dims(z_u=[0.0, 500], axis=1)
        data["T"] = data["T"].expand_dims(z=[0.0, 5], axis=1)
        data["z"].attrs["units"], data["z_u"].attrs["units"] = "m", "cm"
        place["z"] = 0
    data.to_netcdf(folder / "members.nc")
    return folder / "members.nc", [place | {"field": "T", "value": number / 4, "error": 1}]


@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
@pytest.mark.parametrize("grid", GRIDS)
def test_a_memory_goes_on_though_its_coordinates_are_now_read_rightly(grid, tmp_path):
    memory = shutil.copy(STORED / f"{grid}.pt", tmp_path)
    result = sf.analyse(*cycle(grid, 2, tmp_path), memory=memory)
    assert len(result.memory["cycles"]) == 2
    assert result.feedback["status"].tolist() == ["used"]
