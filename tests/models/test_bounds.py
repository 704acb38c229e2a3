from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from scipy import stats

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
LOW, HIGH = np.array([0, -np.inf]), np.array([1, 0.5])
Y = np.array([[-0.4, 0.9], [np.nan, np.nan], [9.0, -9.0], [1.2, np.nan], [-0.2, 0.6]])


@dataclass(kw_only=True)
class Heedless(sf.Filter):
    """Leaves the bounds wherever a filter can."""

    def start(self, model, time, generator):
        return sf.State(time, 5 * self.noise(self.samples, model.dim, generator))

    def predict(self, model, state, time, generator):
        return replace(state, time=time, samples=state.samples + 3)

    def analyse(self, model, state, likelihood, generator):
        return replace(state, samples=state.samples - 3), {}

    def sample(self, model, state, count, generator):
        return 5 * self.noise(count, model.dim, generator)


FILTERS = [
    sf.KalmanFilter(guard=True),
    sf.EnKF(inflation=1.5, guard=True),
    sf.LETKF(radius=2),
    sf.BootstrapFilter(jitter=3, guard=True),
    sf.AuxiliaryParticleFilter(jitter=3),
    sf.EnSF(sampler_steps=20),
    sf.ScoreFilter(train_steps=0, inflation=1.3),
    sf.ConditionalFilter(train_steps=0),
    Heedless(),
]


def boxed(**settings):
    bounds = ([0, None], [1, 0.5])
    return sf.linear(2, 0.3, obs_std=0.3, bounds=bounds, ring=True, **settings)


def inside(values):
    return bool(((values >= LOW) & (values <= HIGH)).all())


@pytest.mark.parametrize("filter", FILTERS, ids=lambda f: type(f).__name__)
def test_no_sample_mean_or_quantile_leaves_the_bounds(filter):
    online = sf.OnlineFilter(boxed(), filter)
    assert inside(online.state.samples.numpy())
    for y in Y:
        found = online.step(y)
        assert inside(found["mean"]) and inside(found["quantiles"].T)
        assert inside(online.state.samples.numpy()) and inside(online.sample(200))
    ahead = online.forecast(2)
    assert inside(ahead["mean"].values) and inside(ahead["quantiles"].values.swapaxes(1, 2))


def test_the_dynamics_never_see_a_state_outside_the_bounds_even_within_a_step():
    least = []

    def drain(x):
        least.append(float(x.min()))
        return -3 * x.sqrt()

    model = sf.Model(drift=drain, substeps=3, process_std=0.3, obs_std=0.1, bounds=(0, None))
    results = sf.assimilate(model, filter=sf.BootstrapFilter(jitter=1), steps=6)
    assert min(least) == 0 and not results["blown_up"].any()


def test_a_simulated_truth_stays_within_the_bounds_through_its_shocks():
    model = sf.double_well(bounds=(-0.9, 0.5))
    truth = sf.assimilate(model, filter=sf.EnKF(), steps=25)["truth"]
    assert (float(truth.min()), float(truth.max())) == (-0.9, 0.5)


def test_kalman_states_the_moments_of_the_censored_normal():
    model = sf.linear(beta=0, bounds=(0, None), prior_mean=0.5)
    found = sf.OnlineFilter(model, sf.KalmanFilter()).step(None)
    x = stats.norm(0.5).rvs(10**6, random_state=0).clip(0)
    assert (found["mean"][0], found["std"][0]) == pytest.approx((x.mean(), x.std()), abs=0.005)
    assert found["quantiles"][0, [0, 2]] == pytest.approx([0, 0.5])


def test_bounds_that_are_never_met_change_nothing():
    free, wide = (sf.linear(2, bounds=bounds) for bounds in (None, (-1e3, 1e3)))
    for filter in (sf.KalmanFilter(), sf.EnKF()):
        a, b = (sf.assimilate(model, Y, filter=filter) for model in (free, wide))
        np.testing.assert_allclose(a["quantiles"], b["quantiles"], rtol=1e-14)
        np.testing.assert_allclose(a["std"], b["std"], rtol=1e-14)


def test_an_estimated_parameter_is_not_bounded_with_the_state():
    model = sf.Model(
        transition=lambda x, a: x + a, parameters={"a": -0.1}, obs_std=1, bounds=(0, 9)
    )
    unsure = sf.estimate_parameters(model, {"a": (-0.1, 0.01)})
    mean = sf.assimilate(unsure, filter=sf.EnKF(), steps=3)["mean"].values[0]
    assert (mean[:, 0] >= 0).all() and (mean[:, 1] < 0).all()


def test_confine_values_takes_the_variable_on_the_first_axis():
    assert boxed().confine_values(np.full((2, 3), 7.0)).tolist() == [[1] * 3, [0.5] * 3]


def test_a_bound_does_not_hide_an_overflow():
    assert boxed().confine(torch.tensor([[torch.inf, 2]])).tolist() == [[torch.inf, 0.5]]


@pytest.mark.parametrize("bounds", [0, (1, 0), (0, 1, 2), ([0, 0, 0], None), ("a", 1), (np.nan, 1)])
def test_bounds_that_make_no_sense_are_refused(bounds):
    with pytest.raises(sf.InputError, match=r"bounds must be \(low, high\)"):
        sf.linear(2, bounds=bounds)


def test_a_prior_outside_the_bounds_is_reported():
    with pytest.warns(sf.FilterWarning, match="x1 lies mostly outside its bounds"):
        sf.linear(bounds=(5, 6))


def test_ensf_copes_with_a_sensor_that_has_no_slope_on_the_bound():
    model = sf.linear(
        beta=0.3, prior_mean=1, prior_std=0.3, observe=torch.sqrt, obs_std=0.2, bounds=(0, None)
    )
    results = sf.assimilate(model, [1.0], filter=sf.EnSF(sampler_steps=200))
    assert results["mean"].item() == pytest.approx(1, abs=0.3)
