"""Each loss and each guidance against its closed form, with no filter round it."""

import numpy as np
import pytest
import torch

import scorefilter as sf
from scorefilter.diffusion.denoisers import GaussianDenoiser
from scorefilter.diffusion.gaussian import Gaussian
from scorefilter.numerics.blocks import Blocks
from scorefilter.numerics.random import normal, stream

TAU = torch.tensor(0.3, dtype=torch.float64)
Z = torch.linspace(-2, 2, 10, dtype=torch.float64).reshape(5, 2)


class Normal(sf.Denoiser):
    """The exact denoiser of N(0, I), with its score times `factor`."""

    schedule = sf.LinearSchedule()

    def __init__(self, factor=1.0):
        self.factor = factor

    def __call__(self, z, tau):
        return (z - tau**2 * self.factor * z / ((1 - tau) ** 2 + tau**2)) / (1 - tau)


def log_likelihood(z):
    """Both variables are observed to be 2, with variance ¼."""
    return -2 * (2 - z).square().sum(1)


@pytest.mark.parametrize("loss", [sf.denoising_loss, sf.sliced_loss])
@pytest.mark.parametrize("factor", [1.0, 0.5, -1.0])
def test_both_losses_match_their_closed_form(loss, factor):
    # With s = β²/(α² + β²), the loss is 1 − (2f − f²) s, and s has the mean ½ over τ.
    generator = stream(0, 0, "test")
    found = loss(Normal(factor), normal((50_000, 2), generator), generator)
    assert found.shape == (50_000,)
    assert found.mean().item() == pytest.approx(1 - factor + factor**2 / 2, rel=0.02)


# Given z at τ = 0.3, Z₀ has the mean GAIN·z and the variance VARIANCE.
GAIN, VARIANCE = 0.7 / 0.58, 0.09 / 0.58


@pytest.mark.parametrize(
    ("guidance", "expected"),
    [
        (sf.DampedGuidance(2), 0.7**2 * (2 - Z) / 0.25),
        (sf.DPSGuidance(0.5), 0.5 * GAIN * (2 - GAIN * Z) / 0.25),
        (sf.MomentGuidance(5), GAIN * (2 - GAIN * Z) / (0.25 + VARIANCE)),
    ],
)
def test_each_guidance_gives_its_term_for_any_function(guidance, expected):
    with torch.no_grad():
        assert torch.allclose(guidance.score(Normal(), log_likelihood, Z, TAU), expected)


@pytest.mark.parametrize("kappa", [1e-3, 0.1, 100])
def test_a_guidance_is_followed_exactly_if_it_is_linear_however_long_the_step(kappa):
    class Pull(sf.Guidance):
        def score(self, denoiser, log_likelihood, z, tau):
            return torch.autograd.grad(log_likelihood(z).sum(), z)[0]

    z, kappa = 2 + Z / 4, torch.tensor(kappa, dtype=torch.float64)
    found = Pull().shift(Normal(), log_likelihood, z, TAU, kappa)
    assert torch.allclose(found, (2 - z) * (1 - torch.exp(-4 * kappa)))


@pytest.mark.parametrize("sharpest", [30.0, 2e4])
def test_moment_guidance_is_exact_on_a_large_block_by_either_solve(sharpest):
    size, rng = 60, np.random.default_rng(0)
    vectors, values = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.uniform(0.05, 4, size)
    gaussian = Gaussian(torch.tensor(vectors)[None], torch.tensor(values)[None, None], Blocks(size))
    precision, y = np.linspace(0, sharpest, size) ** 2, rng.normal(size=size)

    class Direct:
        separable, linear, lumped, linearise = True, True, False, None

        def diagonal(self, z):
            curvature = torch.tensor(precision).expand_as(z)
            return curvature * (torch.tensor(y) - z), curvature

    prior, z = GaussianDenoiser(sf.LinearSchedule(), gaussian), rng.normal(size=(3, size))
    guided = sf.MomentGuidance().guide(prior, Direct(), None)
    for tau in torch.tensor([0.8, 0.3], dtype=torch.float64):
        alpha, beta = map(float, prior.scales(torch.tensor(z), tau))
        total = vectors / values @ vectors.T + np.diag(precision + (alpha / beta) ** 2)
        expected = np.linalg.solve(total, (precision * y + alpha / beta**2 * z).T).T
        np.testing.assert_allclose(guided(torch.tensor(z), tau), expected, atol=1e-3)
