"""The random rotation mixes members only where that does no harm."""

import numpy as np
import pytest
import torch
import xarray as xr

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")

FILTERS = {
    "letkf": lambda **given: sf.LETKF(inflation=1, **given),
    "enkf": lambda **given: sf.EnKF(square_root=True, **given),
    "hybrid": sf.HybridEnKF,
    "ienkf": sf.IterativeEnKF,
    "conditional": lambda **given: sf.ConditionalFilter(train_steps=0, **given),
}
RAIN = np.maximum(np.random.default_rng(0).normal(size=(12, 30)) - 0.5, 0)


def after_a_useless_observation(filter, **settings):
    settings = {"transition": lambda x: x, "geometry": sf.Grid(30)} | settings
    model = sf.Model(observed=[3], obs_std=1e6, prior_samples=RAIN, **settings)
    state = sf.State(1.0, torch.tensor(RAIN))
    return filter.update(model, state, torch.tensor([0.3]), torch.Generator())[0].samples.numpy()


@pytest.mark.parametrize("name", FILTERS)
def test_with_bounds_a_useless_observation_makes_no_water(name):
    found = after_a_useless_observation(FILTERS[name](samples=12), bounds=(0, None))
    np.testing.assert_allclose(found, RAIN, atol=1e-5)


@pytest.mark.parametrize("name", FILTERS)
def test_without_bounds_members_are_mixed_unless_told_otherwise(name):
    mixed = after_a_useless_observation(FILTERS[name](samples=12))
    assert np.abs(mixed - RAIN).max() > 0.5
    np.testing.assert_allclose(np.cov(mixed.T), np.cov(RAIN.T), atol=1e-5)
    kept = after_a_useless_observation(FILTERS[name](samples=12, rotate=False))
    np.testing.assert_allclose(kept, RAIN, atol=1e-5)


def test_members_that_a_simulator_can_tell_apart_are_not_mixed(tmp_path):
    fields = sf.Fields(xr.Dataset({"h": ("x", RAIN[0])}))
    for transition in (
        sf.from_command(["true"], fields, tmp_path),
        sf.from_numpy(lambda x, member: x),
        sf.from_xarray(lambda state, member: state),
    ):
        filter = sf.HybridEnKF(samples=12)
        found = after_a_useless_observation(filter, transition=transition, geometry=fields)
        np.testing.assert_allclose(found, RAIN, atol=1e-5)


@pytest.mark.parametrize("filter", [sf.EnKF(rotate=True), sf.LETKF(rotate=True, inflation=1)])
def test_a_rotation_that_is_asked_for_is_made_in_analyse_too(filter):
    members = xr.Dataset({"h": (("member", "x"), RAIN)})
    records = {"x": [3.0], "value": [0.3], "error": [1e6]}
    for predicted in (None, RAIN[:, 3:4]):
        found = sf.analyse(members, records, filter, predicted=predicted).members["h"].values
        assert np.abs(found - RAIN).max() > 0.5
        np.testing.assert_allclose(np.cov(found.T), np.cov(RAIN.T), atol=1e-5)


@pytest.mark.parametrize("name", FILTERS)
def test_another_value_of_rotate_is_refused(name):
    with pytest.raises(sf.InputError, match="rotate must be true, false or auto"):
        FILTERS[name](rotate="never")
