"""Models written from plain functions."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import scorefilter as sf

A, Q = np.array([[0.9, 0.3], [-0.3, 0.8]]), np.diag([0.2, 0.1])
H, R = np.array([[1.0, 2.0]]), np.array([[0.5]])
Y = np.random.default_rng(0).normal(size=(4, 1))
SMALL = {"samples": 200, "train_steps": 2}
MOMENT = sf.ScoreFilter(guidance=sf.MomentGuidance(), **SMALL)


def in_place(x):
    x[:] = x @ A.T
    return x


TRANSITIONS = {
    "torch": {"transition": lambda x: x @ torch.tensor(A).T, "process_cov": Q},
    "numpy": {"transition": sf.from_numpy(lambda x: x @ A.T), "process_cov": Q},
    "in_place": {"transition": sf.from_numpy(in_place), "process_cov": Q},
    "one_state": {"transition": sf.from_numpy(lambda x: A @ x, batched=False), "process_cov": Q},
    "own_noise": {
        "transition": sf.from_numpy(lambda x, a, noise: a @ x + Q**0.5 @ noise, batched=False),
        "parameters": {"a": torch.tensor(A)},
    },
}


@pytest.mark.parametrize("dynamics", TRANSITIONS.values(), ids=TRANSITIONS)
def test_each_way_to_write_the_dynamics_gives_kalmans_answer(dynamics, kalman):
    model = sf.Model(dim=2, observe=lambda x: x[:, 0] + 2 * x[:, 1], obs_cov=R, **dynamics)
    exact = kalman(Y, A, Q, H, R, np.zeros(2), np.eye(2))
    exact.check(sf.assimilate(model, Y, filter=sf.EnKF()), 1e-6)


@pytest.mark.parametrize(
    "filter",
    [sf.ConditionalFilter(**SMALL), sf.BootstrapFilter(samples=20_000), MOMENT],
    ids=["conditional", "bootstrap", "score"],
)
def test_black_boxes_work_wherever_no_gradient_is_needed(filter, kalman):
    observe = (
        (lambda x: x @ torch.tensor(H).T) if filter is MOMENT else sf.from_numpy(lambda x: x @ H.T)
    )
    model = sf.Model(dim=2, observe=observe, obs_cov=R, **TRANSITIONS["numpy"])
    exact = kalman(Y, A, Q, H, R, np.zeros(2), np.eye(2))
    exact.check(sf.assimilate(model, Y, filter=filter), 0.15)


@pytest.mark.parametrize("filter", [sf.ScoreFilter(), sf.EnSF()], ids=["score", "ensf"])
def test_a_filter_that_needs_a_gradient_names_those_that_do_not(filter):
    model = sf.Model(transition=lambda x: x, observe=sf.from_numpy(np.sinh), obs_std=1)
    with pytest.raises(sf.InputError, match=r"black box.*conditional, enkf or a particle filter"):
        sf.assimilate(model, Y, filter=filter)


def forecast(model, times, samples=2):
    return sf.OnlineFilter(model, sf.EnKF(samples=samples)).forecast(times)


def heun(f, x, t, dt):
    slope = f(x, t)
    x += dt / 2 * (slope + f(x + dt * slope, t + dt))
    return x


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), (heun, 2), ("rk4", 4)])
def test_integrators_converge_at_their_order_on_a_drift_that_changes_with_time(integrator, order):
    def error(substeps):
        model = sf.Model(
            drift=lambda x, t: x * np.cos(t),
            integrator=integrator,
            substeps=substeps,
            obs_std=1,
            prior_mean=1,
            prior_std=0,
        )
        return abs(forecast(model, 2)["mean"].values[-1, 0] - np.exp(np.sin(2)))

    assert np.log2(error(16) / error(32)) == pytest.approx(order, abs=0.2)


@pytest.mark.filterwarnings("error")
def test_a_scipy_solver_can_be_the_transition():
    def solve(x, t, dt):
        return solve_ivp(lambda t, z: -z, (t, t + dt), x.ravel()).y[:, -1].reshape(x.shape)

    model = sf.Model(transition=sf.from_numpy(solve), obs_std=1, prior_mean=[1, 2], start_time=0)
    record = sf.OnlineFilter(model, sf.EnKF()).step(None, time=2.5)
    np.testing.assert_allclose(record["mean"], np.exp(-2.5) * np.array([1, 2]), rtol=1e-3)


def test_noise_need_not_be_additive():
    model = sf.Model(
        transition=lambda x, dt, noise: x * (0.3 * dt**0.5 * noise).exp(),
        noise_dim=1,
        obs_std=1,
        prior_mean=[1, 2],
        prior_std=0,
        start_time=0,
    )
    ahead = forecast(model, [2.5], 20_000).isel(time=0)
    np.testing.assert_allclose(ahead["mean"], np.exp(0.09 * 2.5 / 2) * np.array([1, 2]), 0.01)
    high = np.exp(1.645 * 0.3 * 2.5**0.5)
    np.testing.assert_allclose(ahead["quantiles"].sel(quantile=0.95), [high, 2 * high], 0.02)


def test_additive_noise_is_stated_over_one_interval_whatever_the_steps():
    model = sf.Model(
        dt=0.5,
        substeps=3,
        drift=torch.zeros_like,
        process_std=2,
        obs_std=1,
        prior_std=0,
        start_time=0,
    )
    np.testing.assert_allclose(forecast(model, [0.1, 0.5, 2], 50)["std"][:, 0] ** 2, [0.8, 4, 16])


def test_sensors_need_be_defined_only_at_the_observation_times():
    gains, noise = {10.0: 1.0, 10.7: 3.0}, {10.0: 1.0, 10.7: 0.5}
    settings = {
        "drift": torch.zeros_like,
        "observe": lambda x, t: gains[t] * x,
        "obs_std": lambda t: noise[t],
        "start_time": 10,
    }
    with pytest.raises(sf.InputError, match="give obs_dim"):
        sf.Model(**settings)
    results = sf.assimilate(sf.Model(**settings, obs_dim=1), [[10, 1], [10.7, 6]], filter=sf.EnKF())
    np.testing.assert_allclose(results["mean"][0, :, 0], [1 / 2, (1 + 72) / 38])


def test_a_roll_over_samples_is_noticed_and_a_random_simulator_is_not_mistaken_for_one(recwarn):
    def run(transition):
        model = sf.Model(dim=5, transition=sf.from_numpy(transition), obs_std=1)
        sf.assimilate(model, np.zeros((1, 5)), filter=sf.EnKF())

    rng = np.random.default_rng(0)
    run(lambda x: rng.normal(x))
    run(lambda x: x + 0.01 * np.roll(x, 1, axis=1))
    assert not recwarn
    with pytest.warns(sf.FilterWarning, match="transition mixes samples"):
        run(lambda x: x + 0.01 * np.roll(x, 1))


def test_a_multiple_of_the_identity_is_never_made_into_a_matrix():
    model = sf.Model(dim=10**6, transition=lambda x: x, prior_cov=4, obs_cov=1)
    assert model.prior.std[-1] == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"transition": lambda x: x[:, :1]}, r"shape \(7, 2\) .* but returned \(7, 1\)"),
        ({"transition": lambda x: x.T}, r"shape \(7, 2\) .* but returned \(2, 7\)"),
        ({"transition": lambda x: [x[:, 1], x[:, 0]]}, "returned list.*torch.stack"),
        ({"transition": lambda x: x.astype(float)}, "transition failed .*from_numpy"),
        ({"transition": sf.from_numpy(lambda x: None)}, "returned None"),
        ({"transition": lambda t, x: x}, "argument 'x'.*After the first argument"),
        ({"transition": np.eye(2)}, "must be a function"),
        ({"transition": None}, "either transition or drift"),
        ({"drift": lambda x: x}, "either transition or drift"),
        (
            {"transition": None, "drift": lambda x: x, "integrator": lambda f, x, t, dt: x[0]},
            r"integrator must return a tensor of shape \(7, 2\), but returned Tensor \(2,\)",
        ),
        ({"observe": lambda x: x[0]}, r"observe must return shape \(7, sensors\)"),
        ({"observe": lambda x: x, "obs_dim": 3}, r"shape \(7, 3\) .* but returned \(7, 2\)"),
        ({"observe": lambda x: x.flip(1), "observed": "all"}, "mixes variables"),
        ({"observed": [2]}, "indices from 0 to 1"),
        ({"angles": [0.5]}, "indices from 0 to 1"),
        ({"obs_std": None}, "Give the observation noise"),
        ({"obs_std": [1, 1, 1]}, r"shape \(2,\), but has \(3,\)"),
        ({"obs_std": lambda t: 1 - t}, "At t = 1, obs_std must be positive"),
        ({"process_std": lambda x, t: 1}, "process_std is called with the time"),
        ({"process_cov": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        ({"prior_cov": [[1, 0], [0.5, 1]]}, "symmetric"),
        ({"prior_mean": [0, np.nan]}, "must be finite"),
        ({"prior_std": -1}, "must not be negative"),
        ({"names": ["a", "a"]}, "2 different names"),
        ({"parameters": {"dt": 1}}, "Rename that parameter"),
    ],
)
def test_a_faulty_model_is_refused_up_front_in_one_line(settings, message):
    with pytest.raises(sf.InputError, match=message) as caught:
        model = sf.Model(**{"dim": 2, "transition": lambda x: x, "obs_std": 1} | settings)
        sf.assimilate(model, filter=sf.EnKF(), observers=[lambda step: pytest.fail("it ran")])
    assert "\n" not in str(caught.value)
