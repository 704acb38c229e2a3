"""More observations in one place than a solve takes all count."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import scorefilter as sf
from scorefilter.filters.covariance import tiles

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
FIXED = {"radius": 4.0, "archive": 0, "inflation": 1.0}


def line(members=20, cells=12):
    x = 10 + np.random.default_rng(0).normal(size=(members, cells)).cumsum(1) / 2
    return xr.Dataset({"h": (("member", "x"), x)}, {"x": np.arange(cells)})


def mean(members, records, filter):
    return sf.analyse(members, records, filter, reject=None).members["h"].mean("member").values


@pytest.mark.parametrize(
    "filter",
    [
        sf.HybridEnKF(),
        pytest.param(sf.ConditionalFilter(), marks=pytest.mark.slow),
        pytest.param(sf.ScoreFilter(train_steps=0), marks=pytest.mark.slow),
    ],
)
def test_a_buoys_1440_observations_give_their_mean(filter):
    noise = np.random.default_rng(1).normal(size=1440)
    records = pd.DataFrame({"x": 5.0, "value": 10.99 + noise - noise.mean(), "error": 1.0})
    assert mean(line(), records, filter)[5] == pytest.approx(10.99, abs=0.03)


def test_repeats_equal_their_weighted_mean_and_hide_no_other_station():
    rng = np.random.default_rng(2)
    records = pd.DataFrame({"x": np.repeat([4.7, 5.2, 8.0, 1.5], [600, 500, 30, 1])})
    records = records.assign(value=rng.normal(11, 1, 1131), error=rng.uniform(5, 20, 1131))
    weights = records.assign(w=records["error"] ** -2).eval("wy = w * value").groupby("x").sum()
    means = weights.assign(value=weights["wy"] / weights["w"], error=weights["w"] ** -0.5)

    many, few = (
        sf.analyse(line(), table, sf.HybridEnKF(**FIXED), reject=None).members
        for table in (records, means.reset_index()[["x", "value", "error"]])
    )

    xr.testing.assert_allclose(many, few, atol=1e-9)


def test_a_gliders_track_within_two_cells_gives_nearly_kalmans_mean():
    x, cells, at = line()["h"].values, np.arange(12), np.linspace(4.1, 5.9, 700)
    y = 11 + 0.3 * (at - 5) + 3 * np.random.default_rng(1).normal(size=700)
    H = np.maximum(0, 1 - np.abs(at[:, None] - cells))
    P = np.cov(x.T) * np.exp(-1.5 * (cells[:, None] - cells) ** 2 / FIXED["radius"] ** 2)
    increment = P @ H.T @ np.linalg.solve(H @ P @ H.T + 9 * np.eye(700), y - H @ x.mean(0))

    found = mean(line(), pd.DataFrame({"x": at, "value": y, "error": 3.0}), sf.HybridEnKF(**FIXED))

    # The filter tapers by the distance to the observations, and this formula between cells.
    assert np.abs(found - x.mean(0) - increment).max() < 0.1 * np.abs(increment).max()


def test_repeats_with_correlated_errors_count_as_their_mean_does():
    x, y = line()["h"].values, np.random.default_rng(3).normal(11, 1, 450)

    def analysis(y, **sensors):
        model = sf.Model(geometry=sf.Grid(12), transition=lambda x: x, **sensors)
        filter, state = sf.HybridEnKF(**FIXED, rotate=False), sf.State(1.0, torch.tensor(x))
        return filter.update(model, state, torch.tensor(y), torch.Generator())[0].samples

    many = analysis(y, observed=[5] * 450, obs_cov=np.eye(450) + 0.2)
    one = analysis([y.mean()], observed=[5], obs_std=(0.2 + 1 / 450) ** 0.5)
    np.testing.assert_allclose(many, one, atol=1e-6)


def test_a_profile_that_cannot_be_merged_is_used_whole(monkeypatch):
    monkeypatch.setattr(tiles, "MAX_READINGS", 5)
    h = np.random.default_rng(4).normal(size=(20, 9, 3))
    members = xr.Dataset({"h": (("member", "z", "x"), h)}, {"z": np.arange(9), "x": np.arange(3)})
    records = pd.DataFrame({"z": np.arange(9), "x": 1, "value": 1.0, "error": 1e-3})
    found = sf.analyse(members, records, sf.HybridEnKF(**FIXED), scale={"z": 0}).members["h"]
    np.testing.assert_allclose(found.sel(x=1), 1, atol=0.01)
