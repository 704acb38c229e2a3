import math

import numpy as np
import pytest
import torch

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("ignore:No function of the model takes")

Y = np.random.default_rng(0).normal(size=(3, 2))


def mixed(x, push):
    return torch.stack([x[:, 0] + push, (x + push)[:, 1]], 1)


# Each adds `push` to both variables, and was written with a plain number in mind.
STYLES = {
    "whole_state": lambda x, push: x + push,
    "columns": lambda x, push: torch.stack([x[:, 0] + push, x[:, 1] + push], 1),
    "mixed": mixed,
    "python_numbers": lambda x, push: x + math.copysign(abs(push), push),
    "numpy": sf.from_numpy(lambda x, push: np.column_stack([x[:, 0] + push, x[:, 1] + push])),
    "one_state": sf.from_numpy(lambda x, push: [x[0] + push, x[1] + push], batched=False),
}


def pushed(transition=STYLES["whole_state"], **settings):
    return sf.Model(
        dim=2, transition=transition, parameters={"push": 1.0, "idle": 0}, obs_std=1, **settings
    )


@pytest.mark.parametrize("transition", STYLES.values(), ids=STYLES)
def test_a_parameter_is_estimated_exactly_however_the_function_uses_it(transition, kalman):
    model = sf.estimate_parameters(
        pushed(transition, process_std=0.5), {"push": (0.5, 2)}, walk=0.1
    )
    results = sf.assimilate(model, Y, filter=sf.EnKF(samples=40))
    a, q = np.array([[1, 0, 1], [0, 1, 1], [0, 0, 1]]), np.diag([0.25, 0.25, 0.04])
    exact = kalman(Y, a, q, np.eye(2, 3), np.eye(2), np.array([0, 0, 0.5]), np.diag([1, 1, 4]))
    exact.check(results, 1e-6)
    assert results["variable"].values.tolist() == ["x1", "x2", "push"]


@pytest.mark.parametrize("style", ["whole_state", "columns"])
def test_a_function_that_broadcasts_is_not_called_once_a_sample(style):
    calls = []

    def counted(x, push):
        calls.append(len(x))
        return STYLES[style](x, push)

    model = sf.estimate_parameters(pushed(counted), {"push": (0, 1)})
    online = sf.OnlineFilter(model, sf.EnKF())
    online.step(Y[0])
    calls.clear()
    online.step(Y[1])
    assert calls == [1, 100, 99]


@pytest.mark.parametrize(
    ("filter", "tolerance"),
    [(sf.EnKF(), 1e-6), (sf.ScoreFilter(guidance=sf.MomentGuidance(), train_steps=0), 0.15)],
    ids=["enkf", "score"],
)
def test_a_sensors_bias_is_estimated(filter, tolerance, kalman):
    model = sf.Model(
        transition=lambda x: x / 2,
        observe=lambda x, bias: x + bias,
        observed="all",
        obs_std=1,
        parameters={"bias": 0.0},
    )
    model = sf.estimate_parameters(model, {"bias": (0, 1)}, walk=0)
    a, h, y = np.diag([0.5, 1]), np.ones((1, 2)), Y[:, :1] + 2
    exact = kalman(y, a, np.zeros((2, 2)), h, np.eye(1), np.zeros(2), np.eye(2))
    exact.check(sf.assimilate(model, y, filter=filter), tolerance)


@pytest.mark.parametrize(
    "filter",
    [
        sf.EnKF(),
        pytest.param(sf.ConditionalFilter(), marks=pytest.mark.slow),
        pytest.param(sf.ScoreFilter(guidance=sf.MomentGuidance()), marks=pytest.mark.slow),
    ],
    ids=["enkf", "conditional", "score"],
)
def test_the_forcing_of_lorenz96_is_recovered(filter):
    model = sf.lorenz96(dt=0.05, integrator="rk4", observation="identity", shocks=False)
    model = sf.estimate_parameters(model, {"forcing": (5, 2)})
    forcing = sf.assimilate(model, filter=filter).sel(repeat=0, variable="forcing")
    assert (forcing["truth"] == 8).all()
    assert abs(forcing["mean"][-1] - 8) < 3 * forcing["std"][-1] < 0.45


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"pull": (0, 1)}, "no parameter 'pull'; it has: push, idle"),
        ({"idle": (0, 1)}, "No function of the model takes idle"),
        ({"push": 1}, r"\(mean, positive sd\)"),
        ({"push": (1, 0)}, r"\(mean, positive sd\)"),
        ({}, "Name every parameter"),
    ],
)
def test_a_wrong_prior_is_refused(priors, message):
    with pytest.raises(sf.InputError, match=message):
        sf.estimate_parameters(pushed(), priors)
