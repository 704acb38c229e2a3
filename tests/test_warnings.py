"""An estimate that is wrong draws a warning, and one that is right draws none."""

import numpy as np
import pytest
import torch

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("error::scorefilter.FilterWarning")


@pytest.mark.parametrize("kind", [sf.BootstrapFilter, sf.AuxiliaryParticleFilter])
def test_one_effective_particle_is_reported(kind):
    def nile(prior_std):
        return sf.linear(process_cov=1469.1, obs_cov=15099, prior_mean=1000, prior_std=prior_std)

    with pytest.warns(sf.FilterWarning, match="collapsed"):
        results = sf.assimilate(nile(1e6), [1120.0], filter=kind())
    assert results["too_few"].item() == 1
    assert sf.assimilate(nile(300), [1120.0], filter=kind())["too_few"].item() == 0


@pytest.mark.parametrize(
    ("dim", "obs_std", "filter"),
    [
        (20, 0.5, sf.BootstrapFilter()),
        (12, 0.5, sf.BootstrapFilter()),
        (300, 0.5, sf.EnKF()),
        (300, 2.0, sf.EnKF()),
        (300, 1.0, sf.LETKF(radius=50.0)),
    ],
    ids=str,
)
def test_too_few_samples_are_reported_and_enough_are_not(dim, obs_std, filter):
    model = sf.linear(dim, transition_matrix=0.5, obs_std=obs_std, ring=True)
    with pytest.warns(sf.FilterWarning, match="too few"):
        assert sf.assimilate(model, filter=filter, steps=15)["coverage"].mean() < 0.8
    healthy = sf.assimilate(model, filter=sf.LETKF(samples=40, radius=1.0), steps=15)
    assert healthy["coverage"].mean() > 0.84


def noisy_walk():
    model = sf.Model(
        transition=lambda x, noise, log_q: 0.5 * x + torch.as_tensor(log_q).exp() * noise,
        parameters={"log_q": 0.69},
        obs_std=0.5,
    )
    return sf.estimate_parameters(model, {"log_q": (0, 1)})


@pytest.mark.parametrize("steps", [30, 400])
def test_a_parameter_that_the_enkf_cannot_learn_is_reported(steps):
    with pytest.warns(sf.FilterWarning, match="not learned log_q.*bootstrap"):
        sf.assimilate(noisy_walk(), filter=sf.EnKF(), steps=steps)


def test_particles_learn_that_parameter():
    results = sf.assimilate(noisy_walk(), filter=sf.BootstrapFilter(samples=3000), steps=100)
    assert results["mean"][0, -1, 1] == pytest.approx(0.69, abs=0.25)


def test_rare_jumps_are_not_taken_for_blow_ups():
    def walk(x, noise):
        return x + noise[:, :1] * torch.where(noise[:, 1:] > 1.6449, 50.0, 0.01)

    model = sf.Model(transition=walk, noise_dim=2, obs_std=1, prior_std=0.01)
    online = sf.OnlineFilter(model, sf.BootstrapFilter(samples=100_000))
    assert online.forecast(1)["std"].item() == pytest.approx(11.18, rel=0.03)
    assert online.step([30.0])["mean"] == pytest.approx([30], abs=0.3)


def test_a_threshold_that_throws_some_samples_far_is_not_a_blow_up():
    model = sf.Model(transition=lambda x: torch.where(x > 1.645, 1e5, x), obs_std=1)
    ahead = sf.OnlineFilter(model, sf.EnKF(samples=2000)).forecast(1)
    assert ahead["mean"].item() == pytest.approx(5000, rel=0.2)


def test_an_outlier_warning_names_the_option_for_fill_values():
    with pytest.warns(sf.FilterWarning, match="missing=-999"):
        sf.assimilate(sf.linear(), np.array([1.0, -999, 1.0]), filter=sf.KalmanFilter())


def test_a_radius_that_has_no_effect_is_reported():
    with pytest.warns(sf.FilterWarning, match="radius has no effect"):
        sf.ScoreFilter(standardise=False, radius=1)
