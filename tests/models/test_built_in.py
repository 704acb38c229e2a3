"""The built-in models against scipy and closed forms, and their twin experiments."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
NOISELESS = {"beta": 0, "prior_std": 0}


def advanced(model):
    """Return the forecast of the prior mean over one interval."""
    return sf.OnlineFilter(model, sf.EnKF(samples=2)).step(None)["mean"]


def solved(drift, x, time, method="DOP853"):
    return solve_ivp(lambda t, x: drift(x), (0, time), x, method, rtol=1e-10, atol=1e-10).y[:, -1]


def twin(model, **options):
    return sf.assimilate(model, filter=sf.EnKF(samples=20), **options)


def lorenz96_drift(x, forcing=8):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcing


def test_the_double_well_takes_the_papers_euler_step():
    x = np.array([-1.5, 0.2, 1.0])
    np.testing.assert_allclose(
        advanced(sf.double_well(3, prior_mean=x, **NOISELESS)), x - 0.4 * x * (x**2 - 1)
    )


def test_the_bearing_target_moves_straight_and_is_seen_from_the_platform():
    results = twin(sf.bearing(beta=0, obs_std=1e-9)).sel(repeat=0)
    x, y = (1 + 0.05 * np.arange(1, 21) * speed for speed in (4, 6))
    np.testing.assert_allclose(results["truth"], np.column_stack([x, y]))
    np.testing.assert_allclose(results["observations"][:, 0], np.arctan((y - 10) / (x + 5)), 1e-6)


def test_lorenz96_takes_the_papers_euler_step_and_can_follow_scipy():
    x = np.random.default_rng(0).normal(2, 3, 7)
    np.testing.assert_allclose(
        advanced(sf.lorenz96(7, prior_mean=x, **NOISELESS)), x + 0.01 * lorenz96_drift(x)
    )
    fine = sf.lorenz96(
        7, forcing=5, dt=0.2, substeps=40, integrator="rk4", prior_mean=x, **NOISELESS
    )
    np.testing.assert_allclose(
        advanced(fine), solved(lambda x: lorenz96_drift(x, 5), x, 0.2), 0, 1e-5
    )


@pytest.mark.parametrize(("settings", "rho"), [({}, 28), ({"parameters": {"rho": 15}}, 15)])
def test_lorenz63_follows_scipy(settings, rho):
    def drift(state):
        x, y, z = state
        return [10 * (y - x), rho * x - y - x * z, x * y - 8 / 3 * z]

    expected = solved(drift, [1.509, -1.531, 25.46], 0.25)
    np.testing.assert_allclose(advanced(sf.lorenz63(**NOISELESS, **settings)), expected, 0, 1e-4)


def test_kuramoto_follows_scipy():
    grid, k = np.arange(32) * np.pi / 4, np.arange(17) / 4

    def drift(u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    u = np.cos(grid / 4) * (1 + np.sin(grid / 2))
    found = advanced(sf.kuramoto(32, substeps=8, prior_mean=u, **NOISELESS))
    np.testing.assert_allclose(found, solved(drift, u, 1.0), atol=5e-5)


@pytest.mark.parametrize(
    "make", [sf.double_well, sf.bearing, sf.lorenz96, sf.lorenz63, sf.kuramoto]
)
def test_beta_scales_the_brownian_noise(make):
    model = make(beta=0.7, prior_std=0, dt=0.01, substeps=1)
    record = sf.OnlineFilter(model, sf.EnKF(samples=1000)).step(None)
    assert record["spread"] == pytest.approx(0.07, rel=0.02)
    quieter = make(process_std=0.01, prior_std=0, substeps=1)
    record = sf.OnlineFilter(quieter, sf.EnKF(samples=1000)).step(None)
    assert record["spread"] == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize(("shocks", "steps"), [(True, [21, 41, 61, 81]), (False, [])])
def test_the_double_wells_truth_flips_at_the_papers_steps(shocks, steps):
    truth = twin(sf.double_well(beta=0.1, shocks=shocks))["truth"].values.ravel()
    assert truth[0] < 0
    assert (np.flatnonzero(np.diff(np.sign(truth))) + 2).tolist() == steps


def test_the_lorenz96_truth_jumps_at_steps_21_and_41():
    truth = twin(sf.lorenz96(200, beta=0, observation="identity"), steps=45)["truth"].values[0]
    jumps = np.array([b - a - 0.01 * lorenz96_drift(a) for a, b in pairwise(truth)]).std(1)
    assert (np.flatnonzero(jumps > 1e-9) + 2).tolist() == [21, 41]
    np.testing.assert_allclose(jumps[[19, 39]], 3, rtol=0.15)


@pytest.mark.parametrize(
    ("name", "g"), [("cube", lambda x: x**3), ("arctan", np.arctan), ("identity", lambda x: x)]
)
def test_lorenz96_readings_are_g_of_the_truth_plus_noise(name, g):
    results = twin(sf.lorenz96(1000, observation=name, stride=2), steps=1)
    noise = results["observations"].values - g(results["truth"].values[..., ::2])
    assert noise.std() == pytest.approx(0.5, rel=0.1)


def test_a_twins_noise_has_the_models_covariances():
    q, r = np.array([[1, 0.8], [0.8, 2]]), np.array([[0.5, -0.3], [-0.3, 0.4]])
    model = sf.linear(transition_matrix=0, process_cov=q, obs_cov=r)
    results = sf.assimilate(model, filter=sf.KalmanFilter(), steps=600).sel(repeat=0)
    truth = results["truth"].values
    np.testing.assert_allclose(np.cov(truth.T), q, rtol=0.2)
    np.testing.assert_allclose(np.cov((results["observations"].values - truth).T), r, rtol=0.2)


def test_every_filter_meets_the_same_truth_and_is_not_shown_it():
    class Curious(sf.BootstrapFilter):
        def predict(self, model, *arguments):
            assert model.scenario.jump is None and model.scenario.start is None
            return super().predict(model, *arguments)

    one = twin(sf.lorenz96(), steps=3, repeats=3)
    other = sf.assimilate(sf.lorenz96(), filter=Curious(samples=50), steps=3, repeats=2)
    assert one["observations"][:2].equals(other["observations"])
    assert not np.allclose(one["truth"][0], one["truth"][1])
    sf.OnlineFilter(sf.lorenz96(), Curious(samples=50)).step(None)


def test_a_truth_that_diverges_is_an_error():
    with pytest.raises(sf.FilterError, match="simulated truth diverged at step 1"):
        twin(sf.Model(transition=lambda x: x * torch.inf, obs_std=1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sf.bearing(dim=3), "has 2 variables"),
        (lambda: sf.lorenz96(3), "at least 4 variables"),
        (lambda: sf.lorenz96(10**12), "at most 20,000,000"),
        (lambda: sf.double_well(beta=-1), "beta must be"),
        (lambda: sf.double_well(obs_sd=1), "no setting 'obs_sd'"),
        (lambda: sf.lorenz63(parameters={"r": 1}), "it has: sigma, rho, b"),
        (lambda: sf.linear(10**6), "keep dim to 10,000"),
        (lambda: sf.linear(dt=0.1), "dt=1"),
        (lambda: sf.linear(2, transition_matrix=[[1, 0]]), r"shape \(2, 2\), but has \(1, 2\)"),
        (lambda: sf.assimilate(sf.bearing(), filter=sf.KalmanFilter()), "use enkf"),
    ],
)
def test_a_wrong_setting_is_refused(make, message):
    with pytest.raises(sf.InputError, match=message):
        make()
