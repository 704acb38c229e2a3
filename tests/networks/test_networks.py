import pytest
import torch

from scorefilter.filters.score.loss import denoising, sliced
from scorefilter.networks.convolutional import Conv
from scorefilter.networks.dense import Dense
from scorefilter.numerics.random import normal, stream


def randomised(network):
    generator = stream(0, 0, "test")
    network.reset(generator)
    network.layers[-1].weight.data.normal_(0, 0.1, generator=generator)
    return network, generator


def test_every_way_of_multiplying_gives_the_same_dense_output():
    network, generator = randomised(Dense(100, 1, 3, 1, 200, 2))
    inputs = normal((200, 100, 1), generator), normal((200, 3), generator)
    with torch.no_grad():
        fused = network(*inputs)
    with_gradient = network(*inputs)
    exact = network.double()(*inputs)
    assert exact.abs().mean() > 0.01
    assert torch.allclose(fused.double(), exact, atol=1e-5)
    assert torch.allclose(with_gradient.double(), exact, atol=1e-5)


def test_the_convolution_is_periodic_and_a_patch_gives_the_same_values():
    network, generator = randomised(Conv(2, 1, 1, 8, 2, 5))
    x, extra = normal((3, 20, 2), generator), normal((3, 1), generator)
    whole = network(x, extra)
    assert whole.std(1).min() > 1e-3
    assert torch.allclose(network(x.roll(7, 1), extra), whole.roll(7, 1), atol=1e-6)
    assert torch.allclose(network(x[:, 2:15], extra)[:, 4:-4], whole[:, 6:11], atol=1e-6)


@pytest.mark.parametrize("loss", [denoising, sliced])
@pytest.mark.parametrize("slope", [-2.0, -1.0, 2.0])
def test_both_losses_match_their_closed_form(loss, slope):
    # For Z₀ ~ N(0, 1), τ = ½ and S = slope·z, the loss is 1 + slope/2 + slope²/8: least at the
    # true score, whose slope is −2.
    generator = stream(0, 0, "test")
    z0, noise = normal((2, 50_000, 2), generator)
    tau = torch.full((50_000, 1), 0.5)
    found = loss(lambda z, _: slope * z, (z0 + noise) / 2, tau, noise, generator).mean().item()
    assert found == pytest.approx(1 + slope / 2 + slope**2 / 8, rel=0.02)
