"""A memory file of version 0.3, which placed these levels by their numbers.

`numbered_levels/memory.pt` is what `analyse(*cycle(1), memory=...)` wrote. It is never rewritten.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import scorefilter as sf

STORED = Path(__file__).with_name("numbered_levels")


def cycle(number):
    values = np.sin(number * np.arange(60.0) ** 2).reshape(5, 4, 3).round(3)
    data = xr.Dataset(
        {
            "T": (("member", "bottom_top", "x"), values[:, :3]),
            "W": (("member", "bottom_top_stag", "x"), values),
        }
    )
    return data, [{"bottom_top": 1, "x": 1, "field": "T", "value": number / 4, "error": 1}]


@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
def test_a_memory_goes_on_though_its_faces_are_now_placed_between_the_centres(tmp_path):
    memory = shutil.copy(STORED / "memory.pt", tmp_path)
    data, records = cycle(2)
    with pytest.raises(sf.InputError, match="the grid's checksum"):
        sf.analyse(data.assign_coords(x=[0, 1, 3]), records, memory=memory)
    assert len(sf.analyse(data, records, memory=memory).memory["cycles"]) == 2
