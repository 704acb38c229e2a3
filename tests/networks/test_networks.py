import pytest
import torch

from scorefilter.geometry.grid import Grid
from scorefilter.networks.convolutional import Conv
from scorefilter.networks.dense import Dense
from scorefilter.networks.local import Local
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


@pytest.mark.parametrize("shape", [(20,), (6, 7), (4, 5, 6)])
@pytest.mark.parametrize("periodic", [True, False])
def test_the_convolution_commutes_with_a_shift_on_a_periodic_grid_alone(shape, periodic):
    network, generator = randomised(Conv(Grid(shape, 2, periodic).canvas, 1, 8, 2, 3))
    x, extra = normal((3, 2, *shape), generator), normal((3, 1), generator)
    whole, shifted = (
        network(z.reshape(3, -1, 1), extra).reshape(x.shape) for z in (x, x.roll(3, -1))
    )
    assert whole.flatten(1).std(1).min() > 1e-3
    assert torch.allclose(shifted, whole.roll(3, -1), atol=1e-5) == periodic


@pytest.mark.parametrize("shape", [(9,), (4, 5)])
def test_a_cells_own_weights_change_that_cell_alone(shape):
    grid = Grid(shape, 2)
    network, generator = randomised(Local(grid.canvas, 3, 4, 2, 3))
    inputs = normal((3, grid.dim, 1), generator), normal((3, 3), generator)
    before = network(*inputs)
    network.own.data[7] = 1
    changed = (network(*inputs) != before).all(0)[:, 0].nonzero()[:, 0]
    assert changed.tolist() == [7, 7 + grid.dim // 2]
