"""The aquifer's solver, against closed forms."""

import numpy as np
import torch

import scorefilter as sf
from scorefilter.models.builtin import aquifer

SHAPE, LENGTH = (aquifer.CELLS,) * 2, aquifer.CELLS * aquifer.SPACING


def test_layers_in_series_share_the_fall_in_head_by_their_resistance():
    log_k = np.random.default_rng(0).normal(size=aquifer.CELLS)
    resistance = np.exp(-log_k)
    share = (resistance.cumsum() - resistance / 2) / resistance.sum()
    found = aquifer.heads(np.broadcast_to(log_k, SHAPE), np.zeros(SHAPE))
    np.testing.assert_allclose(found, np.broadcast_to(20 - 10 * share, SHAPE), atol=1e-9)


def test_recharge_raises_a_parabola():
    x, recharge = aquifer.CENTRES, 1e-3
    found = aquifer.heads(np.zeros(SHAPE), np.full(SHAPE, recharge * aquifer.SPACING**2))
    mound = recharge * x * (LENGTH - x) / (2 * aquifer.THICKNESS)
    np.testing.assert_allclose(found[5], 20 - 10 * x / LENGTH + mound, atol=0.002 * mound.max())


def test_a_well_draws_as_much_at_another_cell_as_that_one_would_at_it():
    log_k, falls = np.random.default_rng(1).normal(size=SHAPE), []
    rest = aquifer.heads(log_k, np.zeros(SHAPE))
    for well, other in (((3, 8), (19, 14)), ((19, 14), (3, 8))):
        inflow = np.zeros(SHAPE)
        inflow[well] = -100
        falls.append((rest - aquifer.heads(log_k, inflow))[other])
    assert falls[0] > 0.01
    np.testing.assert_allclose(*falls)


def test_only_the_head_changes_and_only_it_is_read():
    model = sf.aquifer()
    x = model.probe()
    moved = model.dynamics.advance(x, 0.0, 10.0, None)
    assert moved[:, 576:].equal(x[:, 576:]) and (moved[:, :576] < x[:, :576]).any()
    other = torch.cat([x[:, :576], -x[:, 576:]], 1)
    assert model.sensors.read(x, 10.0).equal(model.sensors.read(other, 10.0))
