"""Localised filters on grids and meshes, against the exact Kalman filter."""

from functools import cache

import numpy as np
import pytest
import torch

import scorefilter as sf
from scorefilter.geometry.windows import taper

pytestmark = pytest.mark.filterwarnings("error::scorefilter.FilterWarning")


def smooth(geometry, length, **settings):
    """Return a linear model of a field that diffuses, and is driven by smooth noise."""
    points = geometry.embed(geometry.coordinates)
    gap = np.linalg.norm(points[:, None] - points, axis=2) / length
    coupling = np.eye(geometry.fields) * 0.3 + 0.7
    cov, blur = np.kron(coupling, (1 + gap) * np.exp(-gap)), np.exp(-((2 * gap) ** 2))
    step = np.kron(np.eye(geometry.fields), 0.9 * blur / blur.sum(1, keepdims=True))
    return sf.linear(
        geometry=geometry,
        transition_matrix=step,
        process_cov=0.2 * cov,
        prior_cov=cov,
        obs_std=0.5,
        **settings,
    )


@cache
def case(name):
    """Return a model, a radius, and Kalman's results."""
    rng = np.random.default_rng(1)
    stations = rng.uniform(0, [11, 15], (30, 2))
    if name == "walled":
        model, radius = smooth(sf.Grid((12, 16)), 1.5, stations=stations), 6
    elif name == "fields":
        model, radius = smooth(sf.Grid((12, 16), 2), 1.5, stations=stations, station_fields=1), 6
    elif name == "moving":

        def drifting(t):
            silent = (np.arange(30) + t) % 4 == 0
            return np.where(silent[:, None], np.nan, (stations + t / 3) % [11, 15])

        model, radius = smooth(sf.Grid((12, 16)), 1.5, stations=drifting), 6
    else:
        k = np.arange(200)
        points = np.column_stack([np.degrees(np.arcsin(1 - k / 99.5)), k * 137.508 % 360 - 180])
        places = np.column_stack([np.degrees(np.arcsin(rng.uniform(-1, 1, 40))), k[:40] * 9 - 180])
        earth = sf.Points(points, sphere=True)
        model, radius = smooth(earth, 2000, stations=[[90, 0], [-89, 9], *places]), 8000
    return model, radius, sf.assimilate(model, filter=sf.KalmanFilter(), steps=20)


def ratio(name, kind, **settings):
    model, radius, exact = case(name)
    found = sf.assimilate(model, filter=kind(radius=radius, **settings), steps=20)
    return float(found["rmse"].mean() / exact["rmse"].mean())


@pytest.mark.parametrize("name", ["walled", "fields", "moving", "sphere"])
@pytest.mark.slow
def test_the_letkf_of_80_members_is_within_a_tenth_of_kalman(name):
    assert ratio(name, sf.LETKF, samples=80) < 1.1


@pytest.mark.parametrize("name", ["fields", "sphere"])
def test_the_localised_enkf_is_near_kalman(name):
    assert ratio(name, sf.EnKF, samples=80) < 1.12


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.slow
def test_the_score_filter_uses_stations(lumped, monkeypatch):
    limit = "scorefilter.filters.score.standardised.MAX_JACOBIAN"
    monkeypatch.setattr(limit, 0 if lumped else 10**9)
    settings = {"train_steps": 0, "sampler_steps": 8, "guidance": sf.MomentGuidance()}
    assert ratio("walled", sf.ScoreFilter, samples=60, **settings) < 1.25


@pytest.mark.parametrize("shape", [(9,), (5, 6), (3, 4, 5)])
@pytest.mark.parametrize("periodic", [False, True])
def test_the_score_filter_convolves_on_every_grid(shape, periodic):
    model = sf.linear(geometry=sf.Grid(shape, 2, periodic), transition_matrix=0.5, obs_std=0.3)
    # Without patience, the network's output is always used.
    settings = {"train_steps": 1, "patience": None, "network": sf.Network("conv")}
    filter = sf.ScoreFilter(samples=20, sampler_steps=5, **settings)
    results = sf.assimilate(model, filter=filter, steps=2)
    assert results["rmse"].max() < 0.5


def test_a_silent_station_gives_no_reading():
    y = case("moving")[2]["observations"][0].values
    assert np.array_equal(np.isnan(y), (np.arange(30) + np.arange(1, 21)[:, None]) % 4 == 0)


@pytest.mark.parametrize(
    "filter", [sf.LETKF(radius=5.0), sf.EnKF(samples=40, radius=5.0)], ids=repr
)
def test_a_parameter_is_learned_under_localisation(filter):
    ring = sf.lorenz96(120, dt=0.05, integrator="rk4", observation="identity", shocks=False)
    model = sf.estimate_parameters(ring, {"forcing": (5, 2)})
    results = sf.assimilate(model, filter=filter, steps=80).isel(repeat=0, time=-1)
    assert results["mean"][-1] == pytest.approx(8, abs=0.3)
    assert results["rmse"] < 0.25


def test_an_initial_ensemble_is_used_as_it_is():
    members = np.random.default_rng(0).exponential(size=(12, 3))
    model = sf.linear(prior_samples=members)
    assert np.array_equal(sf.OnlineFilter(model, sf.EnKF(samples=12)).state.samples, members)
    root = sf.OnlineFilter(model, sf.KalmanFilter()).state.memory["root"]
    np.testing.assert_allclose(root @ root.T, np.cov(members.T))
    with pytest.raises(sf.InputError, match="samples=12"):
        sf.assimilate(model, filter=sf.EnKF(samples=13))


@pytest.mark.parametrize(
    "draw",
    [
        lambda count: 5 + torch.rand(count, 2),
        lambda count: 5 + np.random.rand(count, 2),
        lambda count, rng: rng.uniform(5, 6, (count, 2)),
        lambda count, generator: 5 + torch.rand(count, 2, generator=generator),
    ],
)
def test_a_function_draws_the_initial_ensemble_from_the_seed(draw):
    model, before = sf.linear(prior_samples=draw), (torch.get_rng_state(), np.random.get_state()[1])
    a, b, c = (sf.OnlineFilter(model, sf.EnKF(), seed).state.samples for seed in (0, 0, 1))
    assert torch.equal(a, b) and not torch.equal(a, c)
    assert a.shape == (100, 2) and a.min() > 5 and a.max() < 6
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])


@pytest.mark.parametrize("make", [sf.LETKF, sf.IterativeEnKF, sf.ConditionalFilter, sf.ScoreFilter])
def test_a_radius_that_reaches_no_other_cell_is_warned_of(make, recwarn):
    model = sf.linear(geometry=sf.Grid((3, 3), spacing=100), stations=[[50, 50]])
    make(radius=50.0).check(model)
    assert not recwarn
    with pytest.warns(sf.FilterWarning, match="radius=7 is in the geometry's units.* 100 apart"):
        make(radius=7.0).check(model)


def test_members_whose_axes_are_in_another_order_are_refused():
    grid = sf.Grid((3, 4), fields=2)
    for shape in [(24,), (2, 12), (2, 3, 4), (2, 1, 3, 4)]:
        sf.linear(geometry=grid, prior_samples=np.zeros((5, *shape)))
    for shape in [(2, 4, 3), (3, 4, 2), (12, 2)]:
        with pytest.raises(sf.InputError, match=r"the state has \(2, 3, 4\). Transpose"):
            sf.linear(geometry=grid, prior_samples=np.zeros((5, *shape)))


def test_a_prior_function_that_fails_is_named():
    with pytest.raises(sf.InputError, match=r"prior_samples failed.*number of members"):
        sf.linear(prior_samples=lambda: np.zeros((5, 2)))


def test_stations_that_are_known_at_the_observation_times_alone():
    track = {10: [0.5], 11: [1.5]}
    settings = {"geometry": sf.Grid(3), "stations": lambda t: track[t]}
    with pytest.raises(sf.InputError, match="set start_time to the first of them less dt"):
        sf.linear(**settings)
    results = sf.assimilate(sf.linear(start_time=9, **settings), steps=2, filter=sf.KalmanFilter())
    assert results["time"].values.tolist() == [10, 11]


@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
def test_regulated_weights_taper_the_gain_of_a_sharp_reading():
    x = np.random.default_rng(0).normal(size=(20, 9))
    model = sf.Model(
        geometry=sf.Points(np.arange(9)),
        transition=lambda x: x,
        prior_samples=x,
        observed=[0],
        obs_std=0.01,
    )
    found = sf.assimilate(model, [2.0], filter=sf.LETKF(radius=3, regulated=True))["mean"][0, 0]
    gain = np.cov(x.T)[0] / (x[:, 0].var(ddof=1) + 0.01**2)
    np.testing.assert_allclose(
        found, x.mean(0) + taper(np.arange(9), 3) * gain * (2 - x[:, 0].mean())
    )
