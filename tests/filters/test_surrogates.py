"""Cheap members, which lend a filter their covariance."""

import numpy as np
import pytest
import torch

import scorefilter as sf
from scorefilter.models.builtin.sqg_solver import advance, advance_coarsely

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")

FILTERS = {
    "hybrid": sf.HybridEnKF,
    "conditional": lambda **settings: sf.ConditionalFilter(train_steps=1, **settings),
    "score": lambda **settings: sf.ScoreFilter(train_steps=1, sampler_steps=4, **settings),
}


def ring(surrogate, **settings):
    settings = {"observed": range(0, 80, 2), "obs_std": 0.7, "prior_mean": 2.0} | settings
    return sf.Model(dim=80, ring=True, transition=exact, surrogate=surrogate, **settings)


def exact(x):
    def drift(x):
        return (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + 8

    for _ in range(10):
        x = x + 0.02 * drift(x + 0.01 * drift(x))
    return x


@pytest.mark.parametrize("name", FILTERS)
def test_they_are_counted_apart_and_a_saved_filter_goes_on_with_them(name, tmp_path):
    rows = []
    model = ring(lambda x: rows.append(len(x)) or exact(x))
    filter, y = FILTERS[name](samples=8, surrogates=13), np.full((3, 40), 2.0)
    results = sf.assimilate(model, y, filter=filter)
    assert rows == [13] * 3
    assert (results["forecasts"] == 8).all() and (results["surrogate_forecasts"] == 13).all()
    assert (results["surrogate_weight"] > 0.05).all()

    sf.assimilate(model, y[:2], filter=filter, save=tmp_path / "saved.pt")
    online = sf.OnlineFilter.load(tmp_path / "saved.pt", model, filter)
    np.testing.assert_array_equal(online.step(y[2])["mean"], results["mean"][0, 2])


@pytest.mark.slow
def test_a_good_surrogate_helps_and_a_useless_one_gets_almost_no_weight():
    def run(surrogate, count):
        filter = sf.HybridEnKF(samples=10, surrogates=count)
        results = sf.assimilate(ring(surrogate), filter=filter, steps=300, seed=7)
        return results.isel(repeat=0, time=slice(150, None)).mean("time")

    def useless(x):
        return exact(x).mean(1, keepdim=True) * 9 + 0.1 * x.flip(1)

    alone, good, bad = run(None, 0), run(exact, 60), run(useless, 60)
    assert good["surrogate_weight"] > 0.4 and good["rmse"] < 0.85 * alone["rmse"]
    assert bad["surrogate_weight"] < 0.05 and bad["rmse"] < 1.1 * alone["rmse"]


@pytest.mark.parametrize("role", ["drift", "transition"])
def test_one_that_takes_dt_takes_one_step_an_interval(role):
    lengths = []
    model = sf.Model(
        dim=3,
        **{role: lambda x: -x},
        surrogate=lambda x, dt: lengths.append(dt) or x,
        dt=0.5,
        substeps=5,
        obs_std=1,
    )
    sf.assimilate(model, filter=sf.HybridEnKF(surrogates=5), steps=2)
    assert lengths == [0.5, 0.5]


def test_a_few_that_blow_up_are_replaced_and_most_are_an_error():
    def run(lost):
        model = ring(lambda x: exact(x).index_fill(0, torch.arange(lost), torch.nan))
        return sf.assimilate(model, filter=sf.HybridEnKF(samples=8, surrogates=10), steps=2)

    assert np.isfinite(run(3)["rmse"]).all()
    with pytest.raises(sf.FilterError, match="surrogate's forecasts"):
        run(6)


@pytest.mark.parametrize(
    ("make", "surrogate", "message"),
    [
        (lambda: sf.HybridEnKF(surrogates=1), exact, "surrogates=0"),
        (lambda: sf.HybridEnKF(surrogates=-2), exact, "surrogates must be"),
        (lambda: sf.HybridEnKF(surrogates=4), None, r"Model\(surrogate"),
        (lambda: sf.ConditionalFilter(surrogates=4), None, r"Model\(surrogate"),
        (lambda: sf.ScoreFilter(surrogates=4, space="state"), exact, "observed space"),
        (lambda: sf.HybridEnKF(surrogates=4), lambda x: x[:, :40], "surrogate must return shape"),
    ],
)
def test_bad_requests_are_refused_with_a_remedy(make, surrogate, message):
    with pytest.raises(sf.InputError, match=message):
        sf.assimilate(ring(surrogate), filter=make(), steps=1)


def test_the_coarse_sqg_follows_the_full_one_on_waves_that_both_hold():
    k = 2 * np.pi * np.arange(32) / 32
    level = np.sin(k)[:, None] * np.cos(2 * k) + np.sin(k + 1)
    x = torch.tensor(5 * np.stack([level, level.T])).flatten()[None]
    full, coarse = advance(x, 3.0, 2.25), advance_coarsely(x, 3.0, 2.25)
    assert (coarse - full).norm() < 0.05 * (full - x).norm()
