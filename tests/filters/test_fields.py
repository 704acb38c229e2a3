"""Localised filters on grids and meshes, against the exact Kalman filter."""

from functools import cache

import numpy as np
import pytest
import torch

import scorefilter as sf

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
    return model, radius, sf.assimilate(model, filter=sf.KalmanFilter(), steps=40)


def ratio(name, kind, **settings):
    model, radius, exact = case(name)
    found = sf.assimilate(model, filter=kind(radius=radius, **settings), steps=40)
    return float(found["rmse"].mean() / exact["rmse"].mean())


@pytest.mark.parametrize("name", ["walled", "fields", "moving", "sphere"])
def test_the_letkf_of_80_members_is_within_a_tenth_of_kalman(name):
    assert ratio(name, sf.LETKF, samples=80) < 1.1


@pytest.mark.parametrize("name", ["fields", "sphere"])
def test_the_localised_enkf_is_near_kalman(name):
    assert ratio(name, sf.EnKF, samples=80) < 1.12


@pytest.mark.parametrize("lumped", [False, True])
def test_the_score_filter_uses_stations(lumped, monkeypatch):
    monkeypatch.setattr("scorefilter.filters.score.filter.MAX_JACOBIAN", 0 if lumped else 10**9)
    settings = {"train_steps": 0, "sampler_steps": 8, "guidance": sf.MomentGuidance()}
    assert ratio("walled", sf.ScoreFilter, samples=60, **settings) < 1.25


@pytest.mark.parametrize("shape", [(9,), (5, 6), (3, 4, 5)])
@pytest.mark.parametrize("periodic", [False, True])
def test_the_score_filter_convolves_on_every_grid(shape, periodic):
    model = sf.linear(geometry=sf.Grid(shape, 2, periodic), transition_matrix=0.5, obs_std=0.3)
    filter = sf.ScoreFilter(samples=20, train_steps=1, sampler_steps=5, network=sf.Network("conv"))
    results = sf.assimilate(model, filter=filter, steps=2)
    assert results["rmse"].max() < 0.5


def test_a_silent_station_gives_no_reading():
    y = case("moving")[2]["observations"][0].values
    assert np.array_equal(np.isnan(y), (np.arange(30) + np.arange(1, 41)[:, None]) % 4 == 0)


@pytest.mark.parametrize(
    "filter", [sf.LETKF(radius=5.0), sf.EnKF(samples=40, radius=5.0)], ids=repr
)
def test_a_parameter_is_learned_under_localisation(filter):
    ring = sf.lorenz96(120, dt=0.05, integrator="rk4", observation="identity", shocks=False)
    model = sf.estimate_parameters(ring, {"forcing": (5, 2)})
    results = sf.assimilate(model, filter=filter, steps=80).isel(repeat=0, time=-1)
    assert results["mean"][-1] == pytest.approx(8, abs=0.3)
    assert results["rmse"] < 0.25


@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
@pytest.mark.parametrize("relaxation", [0.0, 0.4, 1.0])
def test_relaxation_gives_back_that_share_of_the_spread(relaxation):
    model = sf.linear(beta=0, prior_std=2, obs_std=2)
    filter = sf.EnKF(square_root=True, relaxation=relaxation)
    std = sf.assimilate(model, [1.0], filter=filter)["std"].item()
    assert std == pytest.approx(2**0.5 + relaxation * (2 - 2**0.5))


@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
def test_automatic_inflation_makes_up_for_noise_that_the_model_lacks():
    settings = {"dim": 30, "transition_matrix": 1.0, "ring": True}
    twin = sf.assimilate(sf.linear(beta=0.3, **settings), filter=sf.KalmanFilter(), steps=200)
    y, truth = twin["observations"][0].values, twin["truth"][0].values
    plain, auto = (
        sf.assimilate(sf.linear(beta=0, **settings), y, truth=truth, filter=filter)["rmse"][0, 100:]
        for filter in (sf.LETKF(radius=0.4), sf.LETKF(radius=0.4, inflation="auto"))
    )
    assert auto.mean() < 1.1 * twin["rmse"][0, 100:].mean() < 0.8 * plain.mean()


@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
def test_automatic_inflation_leaves_an_unobserved_region_alone():
    model = sf.linear(geometry=sf.Grid(30), beta=0, observed=[0, 1, 2])
    y = np.random.default_rng(0).normal(0, 3, (30, 3))
    results = sf.assimilate(model, y, filter=sf.LETKF(radius=2.0, inflation="auto")).isel(repeat=0)
    assert results["inflation"].min() > 1
    np.testing.assert_allclose(results["std"][-1, 10:], results["std"][0, 10:])


@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
def test_automatic_inflation_forgets_a_wild_reading():
    model, filter = sf.linear(5, transition_matrix=0.0), sf.EnKF(samples=20, inflation="auto")
    y = np.random.default_rng(0).normal(0, 2**0.5, (40, 5))
    plain = sf.assimilate(model, y, filter=filter)["inflation"][0]
    y[20, 0] = 1e6
    wild = sf.assimilate(model, y, filter=filter)["inflation"][0]
    assert (wild / plain).max() < 1.08


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
def test_automatic_inflation_does_not_chase_the_error_that_it_causes():
    settings = {"dt": 0.4, "substeps": 8, "integrator": "rk4", "observation": "identity"}
    model = sf.lorenz96(120, 0, stride=2, obs_std=0.7, shocks=False, spin_up=True, **settings)
    tuned, auto = (
        sf.assimilate(model, filter=sf.LETKF(inflation=value), steps=300)["rmse"][0, 100:].mean()
        for value in (1.18, "auto")
    )
    assert auto < 1.1 * tuned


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
