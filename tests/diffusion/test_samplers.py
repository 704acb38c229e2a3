import math

import pytest
import torch

import scorefilter as sf
from scorefilter.diffusion.denoisers import GaussianDenoiser
from scorefilter.diffusion.samplers import root_times, uniform_times
from scorefilter.filters.score.correlation import fit_correlation
from scorefilter.numerics.moments import standardise
from scorefilter.numerics.random import normal, stream

WEIGHTS = torch.tensor([0.3, 0.7], dtype=torch.float64)
# Two peaks of this width, placed so that the mixture has mean 0 and variance 1.
WIDTH = 0.2
MEANS = torch.tensor([-0.7, 0.3], dtype=torch.float64) * math.sqrt((1 - WIDTH**2) / 0.21)


LINEAR = sf.LinearSchedule()
SCHEDULES = [LINEAR, sf.CosineSchedule()]


def sample(sampler, denoiser, count, dim, taus):
    generator = stream(0, 0, "test")
    return sampler(denoiser, normal((count, dim), generator), taus, generator)


class Mixture(sf.Denoiser):
    def __init__(self, schedule):
        self.schedule = schedule

    def __call__(self, z, tau):
        alpha, beta = self.schedule.alpha(tau), self.schedule.beta(tau)
        variance, offset = alpha**2 * WIDTH**2 + beta**2, z - alpha * MEANS
        share = (WEIGHTS.log() - offset**2 / (2 * variance)).softmax(1)
        return (share * (MEANS + alpha * WIDTH**2 / variance * offset)).sum(1, keepdim=True)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_forward_sde_has_the_schedule_as_its_solution(schedule):
    mean, variance, steps = 1.0, 0.0, 20_000
    taus, end = 0.6 * (torch.arange(steps).double() + 0.5) / steps, torch.tensor(0.6)
    rates = schedule.drift(taus).tolist(), schedule.diffusion_squared(taus).tolist()
    for drift, added in zip(*rates, strict=True):
        mean += drift * mean * 0.6 / steps
        variance += (2 * drift * variance + added) * 0.6 / steps
    assert mean == pytest.approx(schedule.alpha(end).item(), rel=1e-3)
    assert variance == pytest.approx(schedule.beta(end).item() ** 2, rel=1e-3)


def test_the_linear_schedule_has_the_papers_coefficients():
    tau = torch.tensor([1e-9, 0.3, 0.999], dtype=torch.float64)
    assert torch.allclose(LINEAR.drift(tau), -1 / (1 - tau), rtol=1e-3, atol=0)
    assert torch.allclose(LINEAR.diffusion_squared(tau), 2 * tau / (1 - tau), rtol=1e-6, atol=0)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    ("sampler", "taus"),
    [(sf.euler_sampler, uniform_times(150)), (sf.exponential_sampler, root_times(20, LINEAR))],
)
def test_an_exact_score_reproduces_a_gaussian_mixture(schedule, sampler, taus):
    z = sample(sampler, Mixture(schedule), 20_000, 1, taus)[:, 0]
    right = z > MEANS.mean()
    assert right.double().mean() == pytest.approx(0.7, abs=0.012)
    for peak, mean in zip((z[~right], z[right]), MEANS.tolist(), strict=True):
        assert peak.mean() == pytest.approx(mean, abs=0.02)
        assert peak.std() == pytest.approx(WIDTH, rel=0.07)


def test_the_exponential_sampler_is_exact_for_a_gaussian_in_three_steps():
    mixing = torch.tensor([[1.0, 0.9, 0.0], [0.0, 0.4, -1.0], [0.0, 0.0, 0.3]]).double()
    u, _, _ = standardise(normal((5000, 3), stream(1, 0, "test")) @ mixing)
    denoiser = GaussianDenoiser(LINEAR, fit_correlation(u, None, None))
    z = sample(sf.exponential_sampler, denoiser, 40_000, 3, root_times(3, LINEAR))
    assert torch.allclose(z.T.cov(), u.T.cov(), atol=0.025)


def test_the_gaussian_score_in_blocks_matches_a_dense_solve():
    generator = stream(2, 0, "test")
    x = normal((3000, 71), generator)
    u, _, _ = standardise(x + x.roll(1, 1))
    correlation, z, tau = u.T.cov(), normal((4, 71), generator), 0.3
    blocks = torch.block_diag(correlation[:36, :36], correlation[36:, 36:])
    expected = -torch.linalg.solve(0.7**2 * blocks + tau**2 * torch.eye(71), z.T).T
    denoiser = GaussianDenoiser(LINEAR, fit_correlation(u, None, None))
    assert torch.allclose(denoiser.score(z, tau), expected, atol=1e-6)
    assert torch.allclose(denoiser(z, tau), (z + tau**2 * expected) / 0.7, atol=1e-6)


def test_few_samples_shrink_spurious_correlations_away():
    u, _, _ = standardise(normal((30, 40), stream(3, 0, "test")))
    assert fit_correlation(u, None, None).values.min() > 0.7


@pytest.mark.parametrize("sharpness", [0, 1e4, 1e16])
def test_the_grid_resolves_the_likelihood(sharpness):
    taus = root_times(20, LINEAR, sharpness).tolist()
    assert (taus[0], taus[-1]) == (1, 0)
    assert taus == sorted(set(taus), reverse=True)
    assert taus[-2] ** 2 * sharpness <= 0.1
    assert len(taus) == 21 or sharpness
