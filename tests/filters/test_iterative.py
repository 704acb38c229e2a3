from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import scorefilter as sf
from scorefilter.models.dynamics import counting_runs
from scorefilter.numerics.random import stream

A = np.array([[0.9, 0.3, 0.0], [-0.2, 0.8, 0.3], [0.0, 0.0, 0.9]])
Q = np.array([[0.3, 0.1, 0.0], [0.1, 0.2, 0.0], [0.0, 0.0, 0.2]])
H, R = np.array([[1.0, 0, 0], [0, 1, 0]]), np.array([[0.5, 0.3], [0.3, 0.8]])
ROOT = np.linalg.cholesky(Q)
SENSORS = {"dim": 3, "observed": [0, 1], "obs_cov": R}


def readings():
    y = np.random.default_rng(0).normal(size=(12, 2))
    y[2, 0] = y[4:7] = y[9, 1] = np.nan
    # On a linear model a surprise is no sign of a failed search.
    y[10] += 7
    return y


@pytest.fixture(scope="module")
def exact(kalman):
    return kalman(readings(), A, Q, H, R, np.zeros(3), np.eye(3))


def sparse(dim=40, **changes):
    """Lorenz-96 with half the variables read, after long and so nonlinear forecasts."""
    standard = {"beta": 0, "integrator": "rk4", "shocks": False, "spin_up": True}
    sensors = {"observation": "identity", "stride": 2, "obs_std": 0.5**0.5}
    return sf.lorenz96(dim, **standard | sensors | {"dt": 0.4, "substeps": 8} | changes)


def late_rmse(results):
    rmse = results["rmse"].values[0]
    return rmse[len(rmse) // 2 :].mean()


LINEAR = {
    "additive": {"transition": lambda x: x @ torch.tensor(A).T, "process_cov": Q},
    "argument": {"transition": sf.from_numpy(lambda x, noise: x @ A.T + noise @ ROOT.T)},
}


@pytest.mark.filterwarnings("ignore:The reading")
@pytest.mark.parametrize("noise", LINEAR)
@pytest.mark.parametrize(("lag", "radius"), [(0, None), (1, None), (3, None), (2, 1e6)])
def test_a_linear_model_with_noise_and_gaps_gives_kalmans_answer(noise, lag, radius, exact):
    model = sf.Model(**LINEAR[noise], **SENSORS, ring=True)
    filter = sf.IterativeEnKF(samples=30, lag=lag, radius=radius)
    results = sf.assimilate(model, readings(), filter=filter)
    exact.check(results, 1e-7)
    assert results["iterations"].max() == min(lag, 1) + 1


@pytest.mark.filterwarnings("ignore:The reading")
def test_a_model_with_its_own_randomness_is_not_run_again(exact):
    rng = np.random.default_rng(1)
    step = sf.from_numpy(lambda x: x @ A.T + rng.normal(size=x.shape) @ ROOT.T)
    with pytest.warns(sf.FilterWarning, match="random numbers of its own"):
        results = sf.assimilate(
            sf.Model(transition=step, **SENSORS),
            readings(),
            filter=sf.IterativeEnKF(samples=20_000),
        )
    exact.check(results.drop_vars("log_likelihood"), 0.15)
    assert results["forecasts"].values[0, 1:].tolist() == [20_000] * 11


def test_controls_at_irregular_and_repeated_times_give_kalmans_answer_online(kalman, tmp_path):
    times, rng = [0.5, 0.8, 0.8, 2.0, 2.1, 3.5, 3.5, 4.0], np.random.default_rng(2)
    gaps, u, y = np.diff(times, prepend=0), rng.normal(size=8), rng.normal(size=(8, 1))
    y[3] = np.nan
    # Without its controls, this is a random walk.
    pushed = np.cumsum(u * gaps)[:, None]
    exact = kalman(y - pushed, [[1]], gaps[:, None, None], [[1]], [[0.25]], np.zeros(1), np.eye(1))
    model = sf.Model(
        drift=lambda x, control: 0 * x + control, process_std=1, obs_std=0.5, start_time=0
    )
    filter = sf.IterativeEnKF(samples=12, lag=3)
    online = sf.OnlineFilter(model, filter)
    for k, time in enumerate(times):
        record = online.step(y[k], time, [u[k]])
        assert record["mean"] == pytest.approx(exact.mean[k] + pushed[k])
        assert record["std"] == pytest.approx(exact.std[k])
        assert record.get("iterations", 2) == 2
        online.save(tmp_path / "online.pt")
        online = sf.OnlineFilter.load(tmp_path / "online.pt", model, filter)


def test_the_trajectory_is_the_smoothed_path():
    # Without noise, the state at any time is a known multiple of the first.
    model = sf.Model(transition=lambda x: 0.9 * x, obs_std=1)
    filter, y = sf.IterativeEnKF(samples=8, lag=3), np.array([1.0, -0.5, 2.0, np.nan, 0.3, 1.2])
    online, powers = sf.OnlineFilter(model, filter), 0.9 ** np.arange(1, 7)
    for k, length in enumerate([1, 2, 3, 4, 5, 5]):
        online.step(y[k : k + 1])
        variance = 1 / (1 + np.sum(powers[: k + 1] ** 2, where=~np.isnan(y[: k + 1])))
        first = variance * np.nansum((powers * y)[: k + 1])
        path, own = filter.trajectory(online.state), powers[k + 1 - length : k + 1]
        assert [x.mean().item() for x in path] == pytest.approx(first * own)
        assert [x.var().item() for x in path] == pytest.approx(variance * own**2)
        assert path[-1] is online.state.samples
        assert torch.allclose(path[0] * 0.9 ** (length - 1), path[-1])


@pytest.mark.parametrize("lag", [0, 1])
def test_iterations_find_the_state_behind_a_precise_nonlinear_reading(lag):
    model = sf.Model(
        transition=lambda x: x + 0, observe=lambda x: x**3, obs_std=0.1, prior_mean=1, prior_std=0.5
    )
    filter = sf.IterativeEnKF(lag=lag)
    found = sf.assimilate(model, np.array([[8.0]]), filter=filter)
    # The slope of x³ at 2 is 12.
    assert found["mean"].item() == pytest.approx(2, abs=0.005)
    assert found["std"].item() == pytest.approx(0.1 / 12, rel=0.1)
    single = sf.assimilate(model, np.array([[8.0]]), filter=replace(filter, iterations=1))
    assert abs(single["mean"].item() - 2) > 0.1


def test_a_search_that_is_cut_short_is_not_taken_for_a_loss():
    model = sf.Model(transition=lambda x: x**3, obs_std=0.1, prior_mean=1, prior_std=0.3)
    found = sf.assimilate(model, np.array([[5.0]]), filter=sf.IterativeEnKF(iterations=2))
    assert found["recovered"].item() == 0
    assert found["mean"].item() == pytest.approx(5, abs=0.1)


def test_a_step_that_overshoots_is_shortened():
    # From this far out, Newton's method on arctan moves further from the root at every step.
    model = sf.Model(
        transition=lambda x: x + 0,
        observe=lambda x: x.atan(),
        obs_std=0.01,
        prior_mean=3,
        prior_std=1,
    )
    with pytest.warns(sf.FilterWarning, match="outlier"):
        found = sf.assimilate(model, np.array([[0.0]]), filter=sf.IterativeEnKF())
    assert found["mean"].item() == pytest.approx(0, abs=0.005)
    assert found["recovered"].item() == 0


@pytest.mark.parametrize(
    "settings",
    [
        {"samples": 40, "lag": 2, "inflation": "auto"},
        {"samples": 20, "radius": 10, "inflation": 1.1},
    ],
    ids=["global", "local"],
)
@pytest.mark.slow
def test_on_a_sparse_chaotic_ring_it_beats_a_large_enkf_with_fewer_forecasts(settings):
    results = sf.assimilate(sparse(), steps=40, filter=sf.IterativeEnKF(**settings))
    large = sf.assimilate(sparse(), steps=40, filter=sf.EnKF(samples=400, inflation=1.01))
    assert results["rmse"].mean() < 0.8 * large["rmse"].mean()
    assert results["forecasts"].mean() < 6 * settings["samples"]


@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
def test_a_filter_that_is_sure_of_a_wrong_state_finds_the_truth_again():
    twin = sf.assimilate(sparse(), steps=60, filter=sf.EnKF(samples=2))
    truth, y = twin["truth"].values[0], twin["observations"].values[0]
    model = sparse(prior_mean=truth[-1], prior_std=0.1)
    filter = sf.IterativeEnKF(lag=2, inflation=1.06)
    results = sf.assimilate(model, y[:30], truth=truth[:30], filter=filter)
    assert results["recovered"][0, 0] == 1
    assert results["rmse"][0, -10:].mean() < 0.6


@pytest.mark.filterwarnings("ignore:The reading")
def test_blank_rows_between_readings_do_not_use_up_the_lag():
    model, filter = sf.lorenz63(), sf.IterativeEnKF(samples=10, lag=2)
    y = sf.assimilate(model, steps=5, filter=filter)["observations"].values[0]
    padded = np.full((25, 3), np.nan)
    padded[4::5] = y
    plain = sf.assimilate(model, y, filter=filter)
    spaced = sf.assimilate(sf.lorenz63(dt=0.05, substeps=5), padded, filter=filter)
    # The rotations differ, since they act on more columns.
    np.testing.assert_allclose(spaced["mean"][0, 4::5], plain["mean"][0], atol=0.25)
    online = sf.OnlineFilter(sf.lorenz63(dt=0.05, substeps=5), filter)
    for row in padded:
        online.step(row)
    assert len(filter.trajectory(online.state)) == 11
    for _ in range(80):
        online.step(None)
    assert len(filter.trajectory(online.state)) == 65


def test_an_angle_is_followed_through_many_turns():
    model = sf.Model(
        drift=lambda x: 2 + x.sin(), substeps=5, process_std=0.1, periodic=[0], obs_std=0.2
    )
    results = sf.assimilate(model, steps=30, filter=sf.IterativeEnKF(lag=2))
    assert late_rmse(results) < 0.2
    assert results["recovered"].sum() == 0


@pytest.mark.parametrize("radius", [None, 5])
def test_a_parameter_is_estimated_beside_a_noisy_state(radius):
    model = sf.estimate_parameters(sparse(12, dt=0.2, substeps=4, beta=0.2), {"forcing": (6, 2)})
    filter = sf.IterativeEnKF(samples=30, radius=radius, inflation=1.03)
    results = sf.assimilate(model, steps=30, filter=filter)
    assert results["mean"][0, -1, -1].item() == pytest.approx(8, abs=0.4)


def test_two_fields_on_a_grid_with_shared_noise_give_the_global_answer_at_a_wide_radius():
    model = sf.Model(
        geometry=sf.Grid((3, 4), fields=2),
        transition=lambda x, noise: x.roll(1, 1).sin() + 0.3 * noise[:, :1] + 0.1 * noise[:, 1:],
        noise_dim=2,
        process_std=0.1,
        stations=[[0.5, 0.5], [1.5, 2.2], [0.2, 2.9]],
        station_fields=[0, 1, 1],
        obs_std=0.3,
    )
    # Each rotation is drawn alike, so the two runs can be compared member by member.
    wide, whole = (
        sf.assimilate(model, steps=5, filter=sf.IterativeEnKF(samples=15, lag=2, radius=radius))
        for radius in (1e6, None)
    )
    np.testing.assert_allclose(wide["mean"], whole["mean"], atol=1e-6)


GAPS = np.minimum(np.arange(40), np.arange(40, 0, -1))
SMOOTH = 0.25 * np.exp(-((GAPS[np.arange(40) - np.arange(40)[:, None]] / 3) ** 2) / 2)
SMOOTH += 1e-6 * np.eye(40)
WAVES = torch.tensor(np.linalg.svd(SMOOTH)[0] * np.linalg.svd(SMOOTH)[1] ** 0.5).T
RINGS = {
    "linear": {"transition": lambda x: 0.95 * x, "process_cov": SMOOTH},
    "moving": {"transition": lambda x, noise: 0.95 * x.roll(2, 1) + noise @ WAVES},
    "curved": {"transition": lambda x: 0.9 * x + 0.1 * x.sin(), "process_cov": SMOOTH},
}


@pytest.mark.parametrize("ring", RINGS)
def test_with_a_radius_and_correlated_noise_it_is_no_worse_than_the_letkf(ring):
    model = sf.Model(**RINGS[ring], dim=40, ring=True, observed=range(0, 40, 2), obs_std=0.7)
    found, rival = (
        sf.assimilate(model, steps=20, filter=kind(samples=30, radius=4, inflation=1), smooth=True)
        for kind in (partial(sf.IterativeEnKF, lag=3), sf.LETKF)
    )
    assert not found["recovered"].any() and found["iterations"].mean() < 2.2
    for score in ("rmse", "smoothed_rmse"):
        assert found[score].mean() < 1.05 * rival[score].mean()


def test_the_guard_follows_a_shock_that_no_run_from_before_it_could_reach():
    results = sf.assimilate(sf.lorenz96(), steps=28, filter=sf.IterativeEnKF(lag=2, guard=True))
    assert results["guard"][0, 20] > 0
    assert results["rmse"][0, 20] > 1 > 20 * results["rmse"][0, 25:].mean()


def test_members_that_blow_up_are_replaced():
    model = sf.Model(transition=lambda x: torch.where(x > 1.5, torch.inf, x), obs_std=0.1)
    with pytest.warns(sf.FilterWarning, match="blew up"):
        results = sf.assimilate(model, np.array([[0.5], [0.5]]), filter=sf.IterativeEnKF(lag=2))
    assert results["mean"][0, -1].item() == pytest.approx(0.5, abs=0.02)


def test_a_trial_that_blows_up_does_not_stop_the_run():
    # The first step aims at 2, beyond which the model fails, while the answer is 1.
    model = sf.Model(
        transition=lambda x: torch.where(x > 1.4, torch.nan, x**3),
        obs_std=0.02,
        prior_mean=0.4,
        prior_std=0.25,
    )
    results = sf.assimilate(model, np.array([[1.0]]), filter=sf.IterativeEnKF())
    assert results["mean"].item() == pytest.approx(1, abs=0.02)
    assert results["recovered"].item() == 0


@pytest.mark.parametrize("radius", [None, 4])
def test_a_saved_filter_goes_on_bit_for_bit(radius, tmp_path):
    model = sparse(8, dt=0.2, substeps=2, beta=0.3, prior_mean=2.0, prior_std=1.0)
    filter = sf.IterativeEnKF(samples=12, lag=2, radius=radius, inflation="auto")
    whole = sf.assimilate(model, steps=5, filter=filter)
    online = sf.OnlineFilter(model, filter)
    for y, mean in zip(whole["observations"].values[0], whole["mean"].values[0], strict=True):
        assert np.array_equal(online.step(y)["mean"], mean)
        online.save(tmp_path / "online.pt")
        online = sf.OnlineFilter.load(tmp_path / "online.pt", model, filter)


@pytest.mark.parametrize("radius", [None, 4])
def test_no_tensor_is_made_off_the_generators_device_and_every_run_is_counted(radius):
    members = []

    def transition(x):
        members.append(len(x))
        return x.sin()

    model = sf.Model(dim=6, transition=transition, process_std=0.1, obs_std=0.1, ring=True)
    filter, generator = sf.IterativeEnKF(samples=10, lag=2, radius=radius), stream(0, 0, "test")
    y, state = torch.full((6,), 3.0), filter.start(model, 0.0, generator)
    with torch.device("meta"), counting_runs() as runs:
        for time in (1.0, 2.0):
            state, info = filter.update(
                model, filter.predict(model, state, time, generator), y, generator
            )
    assert state.samples.is_cpu
    assert info["recovered"]
    assert runs["forecasts"] == sum(members)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"lag": -1}, "lag"), ({"lag": 1.5}, "lag"), ({"iterations": 0}, "iter")],
)
def test_a_bad_setting_is_refused(settings, cause):
    with pytest.raises(sf.InputError, match=cause):
        sf.IterativeEnKF(**settings)
