"""Kolmogorov flow, against solutions in closed form."""

import numpy as np
import pytest
import torch

import scorefilter as sf

N = 32
Y, X = np.meshgrid(*[2 * np.pi * np.arange(N) / N] * 2, indexing="ij")


def later(u, v, time, **settings):
    x = torch.tensor(np.stack([u, v])).reshape(1, -1)
    return sf.kolmogorov(**settings).dynamics.advance(x, 0, time, None).reshape(2, N, N).numpy()


def test_the_laminar_flow_is_reached_from_rest_at_the_rate_of_its_damping():
    rate = 0.1 + 16 / 50
    u, v = later(0 * X, 0 * X, 1.0, reynolds=50)
    np.testing.assert_allclose(u, np.sin(4 * Y) * (1 - np.exp(-rate)) / rate, atol=1e-5)
    np.testing.assert_allclose(v, 0, atol=1e-12)


def test_taylor_and_greens_vortex_only_decays():
    u, v = np.sin(X) * np.cos(Y), -np.cos(X) * np.sin(Y)
    found = later(u, v, 2.0, reynolds=10, forcing=0)
    np.testing.assert_allclose(found, np.exp(-2 * (0.1 + 2 / 10)) * np.stack([u, v]), atol=1e-8)


def test_two_crossed_shears_advect_each_other():
    # Their vorticity changes at the rate 3 sin y sin 2x, whose streamfunction is a fifth of that.
    u, v, dt = np.sin(Y), np.sin(2 * X), 1e-5
    found = (later(u, v, dt, reynolds=1e12, forcing=0, dt=dt) - np.stack([u, v])) / dt
    stream_y, stream_x = 0.6 * np.cos(Y) * np.sin(2 * X), 1.2 * np.sin(Y) * np.cos(2 * X)
    np.testing.assert_allclose(found, [stream_y - 0.1 * u, -stream_x - 0.1 * v], atol=1e-4)


def test_a_stride_reads_both_velocities_on_a_coarser_grid():
    sites = sf.kolmogorov(stride=3).sensors.sites.numpy()
    assert len(sites) == 2 * 11**2 and not (np.array(np.divmod(sites % N**2, N)) % 3).any()
    with pytest.raises(sf.InputError, match="Try 2048"):
        sf.kolmogorov(dim=1000)
