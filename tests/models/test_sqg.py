"""The SQG model against another solver's output, closed forms and its own symmetries."""

import numpy as np
import pytest
import torch

import scorefilter as sf

SMALL = 2 * 16**2


def advanced(x, hours, **settings):
    model = sf.sqg(x.size, dt=hours, prior_mean=x.ravel(), prior_std=0, **settings)
    return sf.OnlineFilter(model, sf.EnKF(samples=2)).step(None)["mean"].reshape(x.shape)


def eddies(n=16):
    y, x = np.indices((n, n)) * 2 * np.pi / n
    return np.stack([5 * np.sin(x + 2 * y) + np.cos(3 * x), 4 * np.cos(2 * x - y) + np.sin(y)])


def test_twelve_hours_match_an_independent_solver(data):
    start, end = np.load(data / "sqg" / "start_and_12h.npy")
    assert np.abs(advanced(start, 12) - end).max() < 0.001
    assert np.abs(advanced(start, 12, advection=1) - end).max() > 5


def test_a_zonal_field_relaxes_to_the_jet_in_ten_days():
    y = np.arange(16)[:, None] * 2 * np.pi / 16 + np.zeros((2, 16, 16))
    jet = -50 * 30 / np.tanh(50 * 2 * np.pi / 2e7 * 1e4) * np.cos(y) * 0.03 / 9.8
    expected = jet + (3 * np.sin(y) - jet) * np.exp(-0.1)
    np.testing.assert_allclose(advanced(3 * np.sin(y), 24), expected, atol=1e-3)


def test_each_member_is_advected_by_its_own_factor():
    model = sf.estimate_parameters(sf.sqg(SMALL), {"advection": (2, 0.1)})
    x = torch.from_numpy(np.stack([np.append(eddies(), c) for c in (1.0, 2.0)]))
    moved = model.dynamics.advance(x, 0, 3, None).numpy()
    for member, c in zip(moved, (1, 2), strict=True):
        np.testing.assert_allclose(
            member[:-1], advanced(eddies(), 3, advection=c).ravel(), atol=1e-4
        )
    assert np.abs(moved[0] - moved[1])[:-1].max() > 0.1


def test_the_same_cells_are_read_on_both_levels():
    ground, lid = sf.sqg(coverage=0.25).sensors.sites.reshape(2, -1)
    assert len(ground.unique()) == 1024
    assert torch.equal(lid, ground + 4096)


@pytest.mark.slow
def test_members_and_truth_are_independent_draws_of_one_climate():
    model, generator = sf.sqg(2048), torch.Generator().manual_seed(0)
    x, truth = model.draw_prior(40, generator), model.scenario.start(generator)
    assert 6 < x.std() < 10
    assert 0.8 < (truth - x.mean(0)).std() / x.var(0).mean().sqrt() < 1.25
    assert (x - truth).std(1).min() > 0.6 * torch.pdist(x).median() / 2048**0.5
    # The jet is where the forcing puts it in every member: cold at y = 0.
    jets = x.view(40, 2, 32, 32).mean((1, 3)) @ torch.cos(torch.arange(32.0) * np.pi / 16).double()
    assert (jets < 0).all()


@pytest.mark.parametrize("settings", [{"dim": 1000}, {"advection": 0}, {"coverage": 2}])
def test_an_unusable_setting_is_named(settings):
    with pytest.raises(sf.InputError, match=next(iter(settings))):
        sf.sqg(**settings)
