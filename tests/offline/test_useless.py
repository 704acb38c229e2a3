"""An observation with a huge error changes no member."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")

# A fixed inflation above 1 widens the members whatever is observed, and so is left out.
TILED = [
    sf.LETKF(radius=3, inflation=1),
    sf.LETKF(radius=3, inflation="auto", relaxation=0.5),
    sf.EnKF(),
    sf.EnKF(square_root=True),
]
WHOLE = [sf.HybridEnKF(), sf.ConditionalFilter(train_steps=0), sf.ScoreFilter(train_steps=0)]


@pytest.mark.parametrize("filter", TILED + WHOLE, ids=lambda filter: type(filter).__name__)
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**16),
    size=st.integers(8, 14),
    count=st.integers(1, 9),
    bounded=st.booleans(),
    tiled=st.booleans(),
)
def test_an_observation_with_a_huge_error_changes_no_member(
    filter, seed, size, count, bounded, tiled
):
    rng, unit = np.random.default_rng(seed), 10.0 ** (seed % 7 - 3)
    h = unit * np.maximum(rng.normal(size=(size, 4, 5)) - 0.5, 0)
    members = xr.Dataset({"h": (("member", "y", "x"), h)})
    records = {"y": rng.uniform(0, 3, count), "x": rng.uniform(0, 4, count)}
    records |= {"value": unit * rng.normal(size=count), "error": np.full(count, 1e6 * unit)}
    options = {"bounds": (0, None) if bounded else None, "seed": seed}

    with ThreadPoolExecutor(1) as threads:
        executor = threads if tiled and filter in TILED else None
        result = sf.analyse(members, records, filter, executor=executor, **options)

    assert set(result.feedback["status"]) == {"used"}
    np.testing.assert_allclose(result.members["h"], h, rtol=0, atol=1e-4 * unit)


@pytest.mark.parametrize("filter", [sf.LETKF(inflation=1), sf.HybridEnKF()])
def test_each_head_stays_with_the_conductivity_of_its_own_file(filter, files, tmp_path):
    conductivity = np.random.default_rng(0).lognormal(size=(6, 1)) * np.ones(8)
    dims = ("member", "x")
    data = xr.Dataset({"k": (dims, conductivity), "head": (dims, np.arange(8) / conductivity)})
    records = {"x": [2.0], "value": [2.0], "error": [1e6]}

    result = sf.analyse(files(data), records, filter, variables=["head"], output=tmp_path / "out")

    found = xr.concat(map(xr.load_dataset, result.members), "member")
    xr.testing.assert_allclose(found, data, atol=1e-6)
