import numpy as np
import pytest
import torch

import scorefilter as sf
from scorefilter.filters.ensemble.analysis import global_analysis
from scorefilter.filters.ensemble.inflation import spread_out
from scorefilter.filters.ensemble.local import local_analysis
from scorefilter.geometry.windows import taper
from scorefilter.numerics.random import normal, stream
from scorefilter.observations.likelihood import Likelihood

STANDARD = {"beta": 0, "integrator": "rk4", "shocks": False, "spin_up": True}


def test_kalman_gives_the_known_values_on_the_nile(data):
    model = sf.linear(process_cov=1469.1, obs_cov=15099, prior_cov=1e7)
    results = sf.assimilate(model, data / "nile/nile.csv", filter=sf.KalmanFilter())
    assert sf.summarise(results)["log_likelihood"] == pytest.approx(-641.586, abs=1e-3)
    assert results["mean"].sel(time=1970).item() == pytest.approx(798.370, abs=1e-3)
    assert results["std"].sel(time=1970).item() == pytest.approx(63.499, abs=1e-3)


@pytest.mark.parametrize(
    "filter",
    [
        sf.EnKF(samples=20_000),
        sf.EnKF(samples=20_000, square_root=True),
        sf.AuxiliaryParticleFilter(samples=20_000),
        sf.AuxiliaryParticleFilter(samples=20_000, threshold=0.5),
        sf.BootstrapFilter(samples=20_000),
    ],
    ids=repr,
)
def test_posterior_matches_kalman_on_a_linear_model(filter, hidden, gap):
    model, exact = hidden
    results = sf.assimilate(model, filter=filter, steps=25)
    assert np.array_equal(results["observations"], exact["observations"])
    assert max(gap(results, exact)) < 0.08
    found, known = (sf.summarise(r)["log_likelihood"] for r in (results, exact))
    assert found == pytest.approx(known, abs=0.3)


@pytest.mark.parametrize("samples", [5, 40])
@pytest.mark.parametrize("perturbed", [False, True])
def test_an_unlimited_radius_makes_the_local_analysis_global(samples, perturbed):
    generator = stream(0, 0, "test")
    cov = 0.5 * torch.eye(6) + 0.2
    model = sf.lorenz96(11, stride=2, observation="arctan", obs_cov=cov)
    x, y = normal((samples, 11), generator), normal((6,), generator)
    y[2] = torch.nan
    likelihood = Likelihood(model.sensors, y, 0.0)
    noise = normal((samples, 5), generator) if perturbed else None
    expected = global_analysis(x, likelihood, noise)[0]
    assert torch.allclose(local_analysis(x, likelihood, 1e6, noise)[0], expected, atol=1e-7)


def test_a_local_analysis_is_the_kalman_update_with_tapered_precisions():
    generator = stream(0, 0, "test")
    model = sf.lorenz96(30, stride=3, observation="identity", obs_std=0.7)
    x, y = normal((12, 30), generator), normal((10,), generator)
    found = local_analysis(x, Likelihood(model.sensors, y, 0.0), 3.9, None)[0]
    cov, sites = x.T.cov(), torch.arange(0, 30, 3)
    for i in range(30):
        weight = torch.from_numpy(taper(abs((sites.numpy() - i + 15) % 30 - 15), 3.9))
        near, noise = sites[weight > 0], torch.diag(0.49 / weight[weight > 0])
        gain = torch.linalg.solve(cov[near][:, near] + noise, cov[near, i])
        mean = x[:, i].mean() + gain @ (y[weight > 0] - x.mean(0)[near])
        assert found[:, i].mean() == pytest.approx(mean)
        assert found[:, i].var() == pytest.approx(cov[i, i] - gain @ cov[near, i])


@pytest.mark.parametrize("shape", [(5, 9), (5, 4), (30, 3)])
def test_rotation_keeps_the_mean_and_inflation_scales_the_covariance(shape):
    generator = stream(0, 0, "test")
    x = normal(shape, generator)
    mixed = spread_out(x, 1.1, True, generator)
    assert torch.allclose(mixed.mean(0), x.mean(0))
    assert torch.allclose(mixed.T.cov(), 1.21 * x.T.cov())
    assert (mixed - x).abs().mean() > 0.3


@pytest.mark.parametrize(
    ("filter", "published"),
    [
        (sf.EnKF(samples=40, inflation=1.06), 0.22),
        (sf.EnKF(samples=24, inflation=1.02, square_root=True), 0.18),
        (sf.LETKF(samples=7, inflation=1.04, radius=7.3), 0.22),
    ],
)
@pytest.mark.slow
def test_ensemble_filters_reach_the_published_scores_on_lorenz96(filter, published):
    model = sf.lorenz96(40, dt=0.05, observation="identity", obs_std=1, prior_std=0.1, **STANDARD)
    results = sf.assimilate(model, filter=filter, steps=500, repeats=3)
    assert results["rmse"][:, 100:].mean().item() == pytest.approx(published, rel=0.1)


@pytest.mark.slow
def test_jitter_keeps_a_particle_filter_on_a_noise_free_model():
    model = sf.lorenz63(substeps=5)
    kept = sf.assimilate(
        model, filter=sf.BootstrapFilter(samples=400, jitter=0.9, threshold=0.3), steps=200
    )
    with pytest.warns(sf.FilterWarning, match="lost track|outlier"):
        lost = sf.assimilate(model, filter=sf.BootstrapFilter(samples=400), steps=200)
    assert kept["rmse"][0, 100:].mean() < 0.45 < 3 < lost["rmse"][0, 100:].mean()
    assert lost["lost"].sum() > 50
    assert not kept["lost"].any()


@pytest.mark.slow
def test_ensf_tracks_through_arctan_observations():
    model = sf.lorenz96(40, dt=0.1, substeps=4, observation="arctan", obs_std=0.05, **STANDARD)
    results = sf.assimilate(model, filter=sf.EnSF(sampler_steps=150), steps=60)
    assert results["rmse"][0, 30:].mean() < 0.3


def test_ensf_warns_of_unobserved_variables():
    with pytest.warns(sf.FilterWarning, match="never corrects unobserved"):
        sf.assimilate(sf.lorenz96(stride=2), filter=sf.EnSF(sampler_steps=5), steps=1)


@pytest.mark.parametrize(
    ("filter", "message"), [(sf.KalmanFilter(), "model=linear"), (sf.LETKF(), "ring")]
)
def test_a_filter_refuses_a_model_that_it_cannot_handle(filter, message):
    with pytest.raises(sf.InputError, match=message):
        sf.assimilate(sf.bearing(), filter=filter)
