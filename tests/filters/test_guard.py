import numpy as np
import pytest

import scorefilter as sf

FILTERS = [
    sf.ScoreFilter(guard=True, train_steps=0),
    sf.EnKF(guard=True),
    sf.AuxiliaryParticleFilter(guard=True),
    sf.BootstrapFilter(guard=True),
]


def firings(results):
    return (np.nonzero(results["guard"].values[0])[0] + 1).tolist()


@pytest.mark.parametrize("filter", FILTERS, ids=lambda f: type(f).__name__)
def test_the_guard_fires_at_the_switches_alone_and_follows_them(filter):
    results = sf.assimilate(sf.double_well(), filter=filter)
    assert firings(results) == [21, 41, 61, 81]
    assert results["rmse"].max() < 0.35


@pytest.mark.slow
def test_the_guard_is_silent_without_shocks():
    results = sf.assimilate(sf.lorenz96(shocks=False), filter=FILTERS[0])
    assert firings(results) == []


@pytest.mark.parametrize("filter", [sf.KalmanFilter(guard=True), sf.EnKF(guard=True)])
def test_variables_in_different_units_are_widened_in_their_own(filter):
    units = np.array([1e-6, 1.0, 1e6])
    model = sf.linear(process_cov=np.diag(units**2), prior_std=units, obs_std=units)
    y = np.zeros((8, 3))
    y[5:] = 40 * units
    results = sf.assimilate(model, y, filter=filter)
    assert firings(results) == [6]
    assert results["mean"].values[0, 5] / units == pytest.approx(40, abs=1)


def test_one_bad_reading_is_left_out_but_a_lasting_change_is_followed():
    model, filter = sf.linear(4, beta=0.1, obs_std=0.1), sf.KalmanFilter(guard=True)
    y = np.zeros((12, 4))
    y[3, 1] = y[8:, 2] = 10
    with pytest.warns(sf.FilterWarning, match="outlier"):
        results = sf.assimilate(model, y, filter=filter)
    assert abs(results["mean"][0, :9]).max() < 1e-9
    assert firings(results) == [10]
    assert results["mean"][0, 9, 2] == pytest.approx(10, abs=0.1)


def test_each_field_is_widened_by_one_width_in_its_own_units():
    units = np.repeat([1e-3, 1e3], 6)
    # In one cell of each field the members nearly agree, and the truth jumps there too.
    spread = units * np.tile([1e-6, 1, 1, 1, 1, 1], 2)
    model = sf.Model(
        geometry=sf.Grid(6, fields=2), transition=lambda x: x, prior_std=spread, obs_std=units
    )
    results = sf.assimilate(model, 40 * units[None], filter=sf.EnKF(samples=200, guard=True))
    assert firings(results) == [1]
    assert results["mean"].values[0, 0] / units == pytest.approx(40, abs=1)
