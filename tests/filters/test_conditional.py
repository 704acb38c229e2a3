import numpy as np
import pandas as pd
import pytest
import torch

import scorefilter as sf
from scorefilter.filters.conditional.flow import Law
from scorefilter.filters.conditional.layout import Layout
from scorefilter.filters.conditional.trust import RealSkill, Skill


def assert_matches_kalman(model, y, **settings):
    exact = sf.assimilate(model, y, filter=sf.KalmanFilter())
    found = sf.assimilate(model, y, filter=sf.ConditionalFilter(samples=2000, **settings))
    assert (abs(found["mean"] - exact["mean"]) <= 0.12 * exact["std"]).all()
    assert (abs(found["std"] - exact["std"]) <= 0.12 * exact["std"]).all()


def table(values):
    frame = pd.DataFrame(np.reshape(values, (len(values), -1))).add_prefix("y")
    return frame.assign(time=np.arange(1.0, len(frame) + 1))


def on_grid(prior_to_state, observe, y, noise):
    """Return grid points x = prior_to_state(ζ), ζ ~ N(0, 1), and their weights for each y."""
    zeta = np.linspace(-6, 6, 2001)
    x = prior_to_state(zeta)
    log = -(zeta**2) / 2 - (np.asarray(y)[..., None] - observe(x)) ** 2 / (2 * noise**2)
    weights = np.exp(log - log.max(-1, keepdims=True))
    return x, weights / weights.sum(-1, keepdims=True)


def skewed(dim=1, unit=1.0, offset=0.0, **settings):
    """Return a model whose forecast is log-normal in each variable, whatever came before."""
    return sf.Model(
        dim=dim,
        transition=lambda x, noise: offset + unit * (0.8 * noise).exp(),
        obs_std=unit,
        prior_mean=offset,
        prior_std=unit,
        **settings,
    )


def skewed_error(filter, dim=1, steps=30, unit=1.0, offset=0.0, outlier=None, **settings):
    """Return the distance to the exact mean over the last third of a run, and the results."""
    rng = np.random.default_rng(0)
    y = np.exp(0.8 * rng.normal(size=(steps, dim))) + rng.normal(size=(steps, dim))
    if outlier is not None:
        y[outlier] = 80
    x, weights = on_grid(lambda zeta: np.exp(0.8 * zeta), lambda x: x, y, 1.0)
    model = skewed(dim, unit, offset, **settings)
    results = sf.assimilate(model, table(offset + unit * y), filter=filter)
    error = (results["mean"][0].values - offset) / unit - weights @ x
    return np.sqrt(np.mean(error[-steps // 3 :] ** 2)), results


@pytest.mark.slow
def test_nile_matches_kalman_at_every_step(data):
    model = sf.linear(process_cov=1469.1, obs_std=15099**0.5, prior_std=1e7**0.5)
    assert_matches_kalman(model, data / "nile" / "nile.csv", train_steps=1)


@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
@pytest.mark.slow
def test_hidden_variable_gaps_and_a_gross_outlier_match_kalman():
    model = sf.linear(
        transition_matrix=[[1, 1, 0], [0, 0.9, 0], [0, 0, 0.5]],
        observation_matrix=[[1, 0, 0], [1, 0, 1]],
        obs_cov=[[1, 0.6], [0.6, 2]],
    )
    y = np.random.default_rng(0).normal(size=(25, 2)).cumsum(0)
    y[0] = y[7, 0] = y[9, 1] = np.nan
    y[12] += 120
    assert_matches_kalman(model, table(y))


def test_huge_offset_and_a_known_variable_match_kalman():
    model = sf.linear(
        process_cov=[[1e-8, 0], [0, 0]],
        prior_mean=[6.4e6, 3.0],
        prior_std=[1.0, 0.0],
        observed=[0],
        obs_std=1e-4,
    )
    y = table(6.4e6 + 1e-4 * np.random.default_rng(0).normal(size=12).cumsum())
    exact = sf.assimilate(model, y, filter=sf.KalmanFilter()).isel(variable=0)
    found = sf.assimilate(model, y, filter=sf.ConditionalFilter())
    assert (abs(found["mean"][..., 0] - exact["mean"]) < 0.12 * exact["std"]).all()
    assert (found["mean"][..., 1] == 3).all()
    assert not found["learned"].any()


@pytest.mark.parametrize(
    "settings", [{"importance": False, "train_steps": 400}, {"train_steps": 0}], ids=str
)
@pytest.mark.slow
def test_a_squared_reading_gives_two_peaks(settings):
    # The Kalman gain is zero here, so the EnKF returns the prior.
    model = sf.Model(transition=lambda x: x, observe=lambda x: x**2, obs_std=0.4)
    online = sf.OnlineFilter(model, sf.ConditionalFilter(samples=4000, **settings))
    online.step([2.0])
    found = online.state.samples[:, 0].numpy()
    x, weights = on_grid(lambda zeta: zeta, np.square, 2.0, 0.4)
    assert (found > 0).mean() == pytest.approx(weights @ (x > 0), abs=0.08)
    assert abs(found).mean() == pytest.approx(weights @ abs(x), abs=0.12)
    # The prior has 0.52 between the peaks, and the flow leaves 0.08 to 0.10, by the seed.
    assert (abs(found) < 0.7).mean() < 0.12


@pytest.mark.slow
def test_the_convolution_learns_a_skewed_ring_only_with_a_warm_start():
    def error(**settings):
        filter = sf.ConditionalFilter(samples=200, radius=1, train_steps=3, **settings)
        return skewed_error(filter, dim=51, ring=True)[0]

    assert error() < 0.7 * error(warm_start=False)


@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
@pytest.mark.slow
def test_learning_needs_no_units_and_survives_an_outlier():
    filter = sf.ConditionalFilter(samples=1000, importance=False)
    plain = skewed_error(sf.EnKF(samples=1000))[0]
    error, results = skewed_error(filter, unit=1e-4, offset=6.4e6, outlier=15)
    assert error < 0.5 * plain
    # The outlier is followed as the EnKF follows it, by about the Kalman gain of 0.63.
    assert (results["mean"][0, 15, 0] - 6.4e6) / 1e-4 == pytest.approx(51, abs=10)


def test_weights_are_used_on_a_skewed_forecast():
    error, results = skewed_error(sf.ConditionalFilter(samples=1000, train_steps=0))
    assert results["weighted"][0, -10:].mean() > 0.7
    assert error < 0.5 * skewed_error(sf.EnKF(samples=1000))[0]


def test_the_flow_there_and_back_returns_each_sample():
    generator = torch.Generator().manual_seed(0)
    layout = Layout.of(sf.lorenz96(20), sf.Network(), flow=True)
    coefficients = 0.25 * torch.randn(2, layout.basis, 1, 1, 20, generator=generator)
    law = Law(layout, torch.ones(1, 1, 20), torch.full((1, 1, 20), -0.5), coefficients)
    u = torch.randn(500, 1, 20, generator=generator)
    z = law.to_noise(u)
    assert (z - law.standardise(u)).std() > 0.5
    assert (law.from_noise(z) - u).std() < 0.02


def test_the_running_test_tells_a_gain_from_noise():
    generator = torch.Generator().manual_seed(0)
    none, some = Skill(), Skill()
    for _ in range(50):
        noise = torch.randn(100, 1, generator=generator)
        none, some = none.add(noise), some.add(noise + 0.15)
        assert not none.exceeds(0)
    assert some.exceeds(0)
    assert not some.exceeds(0.2)


@pytest.mark.parametrize("ring", [False, True])
@pytest.mark.slow
def test_a_saved_filter_continues_bit_for_bit(tmp_path, ring):
    model = skewed(8 if ring else 1, ring=ring)
    y = 1 + np.random.default_rng(0).exponential(size=(14, model.dim))
    before = torch.get_rng_state()
    first = sf.OnlineFilter(model, sf.ConditionalFilter())
    for row in y[:12]:
        first.step(row)
    first.save(tmp_path / "filter")
    second = sf.OnlineFilter.load(tmp_path / "filter", model, sf.ConditionalFilter())
    for row in y[12:]:
        record = first.step(row)
        assert record["learned"]
        assert np.array_equal(record["mean"], second.step(row)["mean"])
    assert torch.equal(before, torch.get_rng_state())


def test_sample_gives_new_draws_with_the_posterior_moments():
    model = sf.linear(prior_cov=[[2, 1], [1, 2]], observed=[0])
    online = sf.OnlineFilter(model, sf.ConditionalFilter(samples=50, train_steps=0))
    online.step([1.0])
    draws = online.sample(50_000)
    assert len(np.unique(draws[:, 0])) == len(draws)
    assert draws.mean(0) == pytest.approx([0.75, 0.25], abs=0.02)
    assert np.cov(draws.T) == pytest.approx(np.array([[0.75, 0.25], [0.25, 2.75]]), rel=0.05)


@pytest.mark.parametrize(
    "settings", [{"samples": 7}, {"importance": "yes"}, {"inflation": 0.9}, {"radius": 3}], ids=str
)
def test_a_bad_setting_is_refused(settings):
    with pytest.raises(sf.InputError, match=next(iter(settings))):
        sf.assimilate(sf.lorenz63(), steps=1, filter=sf.ConditionalFilter(**settings))


@pytest.mark.slow
@pytest.mark.parametrize("samples", [99, 1000])
def test_the_trained_network_keeps_kalmans_answer_on_a_linear_model(monkeypatch, samples):
    # The running tests rightly see no gain here, so they are overruled.
    monkeypatch.setattr(Skill, "exceeds", lambda self, *_: True)
    monkeypatch.setattr(RealSkill, "weights", lambda self: (1.0, 1.0))
    model = sf.linear(transition_matrix=[[0.9, 0.4], [0, 0.7]], observed=[0], obs_std=0.7)
    exact = sf.assimilate(model, filter=sf.KalmanFilter(), steps=40)
    filter = sf.ConditionalFilter(samples=samples, importance=False)
    found = sf.assimilate(model, exact["observations"].values[0], filter=filter)
    assert (found["learned"] == 1).all() and (found["train_steps"] > 0).all()
    misses = (found["mean"] - exact["mean"]) / exact["std"], found["std"] / exact["std"] - 1
    # The sampling error of a mean is 1/√N standard deviations.
    assert all((miss**2).mean() ** 0.5 < 2 / samples**0.5 for miss in misses)
