import math

import pytest
import torch

from scorefilter.filters.score import schedule
from scorefilter.filters.score.gaussian import Gaussian
from scorefilter.filters.score.samplers import SAMPLERS, Target
from scorefilter.numerics.moments import standardise
from scorefilter.numerics.random import normal, stream

WEIGHTS = torch.tensor([0.3, 0.7], dtype=torch.float64)
# Two peaks of this width, placed so that the mixture has mean 0 and variance 1.
WIDTH = 0.2
MEANS = torch.tensor([-0.7, 0.3], dtype=torch.float64) * math.sqrt((1 - WIDTH**2) / 0.21)


def sample(name, target, count, dim, steps):
    generator = stream(0, 0, "test")
    noise = normal((count, dim), generator)
    *_, z = SAMPLERS[name](target, noise, steps, lambda z, n: normal((len(z), n), generator))
    return z


def mixture_score(z, tau):
    variance = (1 - tau) ** 2 * WIDTH**2 + tau**2
    offset = z - (1 - tau) * MEANS
    share = (WEIGHTS.log() - offset**2 / (2 * variance)).softmax(1)
    return -(share * offset).sum(1, keepdim=True) / variance


def test_the_forward_sde_has_the_schedule_as_its_solution():
    mean, variance, steps = 1.0, 0.0, 20_000
    for k in range(steps):
        tau = 0.6 * (k + 0.5) / steps
        drift = schedule.drift(tau)
        mean += drift * mean * 0.6 / steps
        variance += (2 * drift * variance + schedule.diffusion_squared(tau)) * 0.6 / steps
    assert mean == pytest.approx(schedule.alpha(0.6), rel=1e-3)
    assert variance == pytest.approx(schedule.beta(0.6) ** 2, rel=1e-3)


@pytest.mark.parametrize(("name", "steps"), [("euler", 150), ("exponential", 20)])
def test_an_exact_score_reproduces_a_gaussian_mixture(name, steps):
    unit = Gaussian.identity(torch.zeros(1, 1, dtype=torch.float64))
    target = Target(unit, lambda z, tau: mixture_score(z, tau) - unit.score(z, tau))
    z = sample(name, target, 20_000, 1, steps)[:, 0]
    right = z > MEANS.mean()
    assert right.double().mean() == pytest.approx(0.7, abs=0.012)
    for peak, mean in zip((z[~right], z[right]), MEANS.tolist(), strict=True):
        assert peak.mean() == pytest.approx(mean, abs=0.02)
        assert peak.std() == pytest.approx(WIDTH, rel=0.07)


def test_the_exponential_sampler_is_exact_for_a_gaussian_in_three_steps():
    mixing = torch.tensor([[1.0, 0.9, 0.0], [0.0, 0.4, -1.0], [0.0, 0.0, 0.3]]).double()
    u, _, _ = standardise(normal((5000, 3), stream(1, 0, "test")) @ mixing)
    z = sample("exponential", Target(Gaussian.fit(u), lambda z, tau: 0 * z), 40_000, 3, 3)
    assert torch.allclose(z.T.cov(), u.T.cov(), atol=0.025)


def test_the_gaussian_score_in_blocks_matches_a_dense_solve():
    generator = stream(2, 0, "test")
    x = normal((3000, 71), generator)
    u, _, _ = standardise(x + x.roll(1, 1))
    correlation, z, tau = u.T.cov(), normal((4, 71), generator), 0.3
    blocks = torch.block_diag(correlation[:36, :36], correlation[36:, 36:])
    expected = -torch.linalg.solve(0.7**2 * blocks + tau**2 * torch.eye(71), z.T).T
    assert torch.allclose(Gaussian.fit(u).score(z, tau), expected, atol=1e-6)


def test_few_samples_shrink_spurious_correlations_away():
    u, _, _ = standardise(normal((30, 40), stream(3, 0, "test")))
    assert Gaussian.fit(u).values.min() > 0.7


@pytest.mark.parametrize("sharpness", [0, 1e4, 1e16])
def test_the_grid_resolves_the_likelihood(sharpness):
    taus = schedule.times(20, sharpness)
    assert (taus[0], taus[-1]) == (1, 0)
    assert taus == sorted(set(taus), reverse=True)
    assert taus[-2] ** 2 * sharpness <= 0.1
    assert len(taus) == 21 or sharpness
