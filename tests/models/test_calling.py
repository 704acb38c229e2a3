"""A user's function is called in the way that it was meant, or the user is told."""

import functools
import math
import pickle
import warnings

import numpy as np
import pytest
import torch

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("error::scorefilter.FilterWarning")


def unobserved(model, rows=3, **settings):
    """Return the forecasts' means and standard deviations of the first variable."""
    y = np.full((rows, model.sensors.size), np.nan)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no reading")
        results = sf.assimilate(model, y, filter=sf.EnKF(samples=200), **settings)
    return results["mean"].values[0, :, 0], results["std"].values[0, :, 0]


def exact(transition=None, start=1, **settings):
    return sf.Model(transition=transition, prior_mean=start, prior_std=0, obs_std=1, **settings)


@pytest.mark.parametrize(
    "step",
    [
        sf.from_numpy(lambda x, a, b, control: x + np.sum(np.array([a, b]) * control)),
        sf.from_numpy(lambda x, a, b, control: x + np.dot([a, b], control), batched=False),
        lambda x, a, b, control: x + (a * control[0] + b * control[1]).sum(),
        lambda x, a, b, control: x + (a + b).max() * control[0],
    ],
)
def test_parameters_that_act_late_are_not_mixed_between_samples(step):
    model = exact(step, 0, parameters={"a": 0.3, "b": 0.1})
    model = sf.estimate_parameters(model, {"a": (0.3, 0.1), "b": (0.1, 0.1)}, walk=0)
    mean, std = unobserved(model, controls=np.array([[0, 0], [1, 1], [1, 1]]))
    assert (mean[-1], std[-1]) == pytest.approx((0.8, 0.08**0.5))


@pytest.mark.parametrize(
    "step",
    [
        lambda x, t, late: x[:, 0] * (0.5 if t < 2 else late),
        lambda x, t, late: x * (0.5 if t < 2 else math.exp(math.log(late))),
    ],
)
def test_a_parameter_may_first_be_used_in_mid_run(step):
    model = sf.estimate_parameters(exact(step, parameters={"late": 2}), {"late": (2, 0.1)}, walk=0)
    mean, std = unobserved(model)
    assert (mean[-1], std[-1]) == pytest.approx((0.5, 0.025))


class Clocked(torch.nn.Module):
    def forward(self, x, t=0.0):
        return x + t


def decorated(function):
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


@pytest.mark.parametrize(
    "step",
    [
        Clocked(),
        functools.partial(Clocked()),
        decorated(lambda x, t=0.0: x + t),
        lambda x, **given: x + given.get("t", 0),
        sf.from_numpy(np.vectorize(lambda x, t=0.0: x + t)),
    ],
)
def test_the_time_reaches_a_function_however_it_is_wrapped(step):
    assert unobserved(exact(step))[0] == pytest.approx([1, 2, 4])


@pytest.mark.parametrize("wrap", [lambda f: f, sf.from_numpy])
def test_keywords_receive_the_parameters(wrap):
    model = exact(wrap(lambda x, **p: p.get("rate", 0.5) * x), parameters={"rate": 0.9})
    assert unobserved(model)[0] == pytest.approx([0.9, 0.81, 0.729])


def test_keywords_may_be_passed_on_to_a_function_that_takes_only_some():
    def decay(x, rate=0.5):
        return rate * x

    parameters = {"rate": 0.9, "gain": 2}
    model = exact(
        lambda x, **p: decay(x, **p), observe=lambda x, gain: gain * x, parameters=parameters
    )
    assert unobserved(model)[0][0] == pytest.approx(0.9)


def test_a_parameter_that_nothing_takes_is_named():
    with pytest.warns(sf.FilterWarning, match="'Rate'"):
        exact(lambda x, rate=0.5: rate * x, parameters={"Rate": 0.9})


@pytest.mark.parametrize("wrap", [lambda f: f, sf.from_numpy])
def test_a_bound_argument_holds(wrap):
    model = exact(wrap(functools.partial(lambda x, dt: x + dt, dt=0.01)))
    assert unobserved(model)[0] == pytest.approx([1.01, 1.02, 1.03])


@pytest.mark.parametrize("key", ["process_std", "obs_std", "process_cov", "transition_matrix"])
def test_a_function_of_the_state_is_not_called_with_the_time(key):
    with pytest.raises(sf.InputError, match="called with the time"):
        sf.linear(**{key: lambda x: 0.1 * x})
    with pytest.warns(sf.FilterWarning, match="called with the time"):
        sf.linear(**{key: lambda level: 0.1 * level})
    sf.linear(**{key: lambda t: 0.1 * t})


def test_noise_that_grows_with_the_state_works_as_the_refusal_shows():
    model = exact(lambda x, noise: x + 0.1 * x * noise, 100)
    assert unobserved(model)[1] == pytest.approx([10, 14.2, 17.4], rel=0.01)


def test_a_noise_function_gets_the_parameters():
    model = exact(lambda x: x, process_std=lambda t, q=1.0: q, parameters={"q": 3})
    assert unobserved(model)[1][0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("rate", "integrator"), [(3, "rk4"), (2, "rk4"), (50, "rk4"), (3, "euler"), (1, "euler")]
)
def test_too_long_a_step_is_reported_and_the_remedy_works(rate, integrator):
    settings = {"drift": lambda x: -rate * x, "start": 10, "integrator": integrator}
    with pytest.warns(sf.FilterWarning, match="substeps"):
        unobserved(exact(**settings))
    mean = unobserved(exact(**settings, substeps=200))[0]
    assert mean == pytest.approx(10 * np.exp(-rate * np.arange(1, 4)), abs=0.02)


@pytest.mark.parametrize("key", ["obs_std", "obs_cov"])
def test_noise_need_not_be_known_for_a_missing_reading(key):
    y = np.array([[np.nan, 1], [np.nan, np.nan], [2, 0.5]])

    def noise(t):
        known = np.where(np.isnan(y[int(t) - 1]), np.nan, 1.0)
        return known if key == "obs_std" else np.diag(known)

    found, expected = (
        sf.assimilate(sf.linear(2, **settings), y, filter=sf.KalmanFilter())["mean"]
        for settings in ({key: noise}, {})
    )
    np.testing.assert_allclose(found, expected)
    with pytest.raises(sf.InputError, match="At t = 2"):
        sf.assimilate(sf.linear(2, **{key: noise}), [y[0], y[2]], observers=[pytest.fail])


@pytest.mark.parametrize(
    "make",
    [
        *(sf.bearing, sf.double_well, sf.kuramoto, sf.linear, sf.lorenz63, sf.lorenz96),
        lambda: exact(sf.from_numpy(lambda x: 0.9 * x), process_std=lambda t: 0.1 * t),
        lambda: sf.estimate_parameters(sf.lorenz96(), {"forcing": (7, 1)}),
    ],
)
def test_a_model_survives_pickling(make):
    model = make()
    first = sf.assimilate(model, filter=sf.EnKF(samples=300), steps=2)
    again = sf.assimilate(pickle.loads(pickle.dumps(model)), filter=sf.EnKF(samples=300), steps=2)
    assert np.array_equal(first["mean"], again["mean"])
