"""Each smoother against an answer that was found in another way."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import scorefilter as sf

TRACK = {
    "transition_matrix": np.array([[0.9, 0.4], [-0.2, 0.8]]),
    "process_cov": np.array([[0.3, 0.1], [0.1, 0.2]]),
    "observation_matrix": np.array([[1.0, 0.0], [0.5, 1.0]]),
    "obs_cov": np.array([[0.5, 0.1], [0.1, 1.0]]),
    "prior_mean": np.array([1.0, -1.0]),
    "prior_cov": np.eye(2),
}


def simulate(case, steps=14, seed=0):
    rng = np.random.default_rng(seed)
    draw = lambda cov: rng.multivariate_normal(np.zeros(len(cov)), cov)  # noqa: E731
    x, rows = case["prior_mean"] + draw(case["prior_cov"]), []
    for _ in range(steps):
        x = case["transition_matrix"] @ x + draw(case["process_cov"])
        rows.append(case["observation_matrix"] @ x + draw(case["obs_cov"]))
    y = np.array(rows)
    y[4:7], y[9, 0] = np.nan, np.nan
    return y


def exact(y, case, pushes=None):
    """Return the smoothed means and standard deviations, according to statsmodels."""
    a, q, dim = case["transition_matrix"], case["process_cov"], len(case["prior_mean"])
    pushes = np.zeros((len(y), dim)) if pushes is None else pushes
    reference = KalmanSmoother(y.shape[1], dim, tolerance=0)
    reference.bind(np.array(y, order="C"))
    reference.initialize_known(a @ case["prior_mean"] + pushes[0], a @ case["prior_cov"] @ a.T + q)
    reference["selection"], reference["transition"], reference["state_cov"] = np.eye(dim), a, q
    reference["design"], reference["obs_cov"] = case["observation_matrix"], case["obs_cov"]
    reference["state_intercept"] = np.roll(pushes, -1, 0).T
    found = reference.smooth()
    return found.smoothed_state.T, np.einsum("iit->ti", found.smoothed_state_cov).clip(0) ** 0.5


def distance(results, mean, std):
    """Return the largest error of a smoothed mean or sd, in exact standard deviations."""
    errors = (results["smoothed_mean"].values[0] - mean, results["smoothed_std"].values[0] - std)
    return (np.abs(errors) / (std + 1e-7 * np.abs(mean))).max()


@dataclass(kw_only=True)
class Weighting(sf.Filter):
    """A user's particle filter."""

    def analyse(self, model, state, likelihood, generator):
        x = state.samples
        if state.log_weights is not None:
            x = x[torch.multinomial(state.log_weights.exp(), len(x), True, generator=generator)]
        return replace(state, samples=x, log_weights=likelihood.log_prob(x)), {}


class Counting(sf.KalmanFilter):
    """A user's filter that holds a Gaussian and no ensemble."""

    def analyse(self, model, state, likelihood, generator):
        return super().analyse(model, state, likelihood, generator)[0], {"seen": likelihood.size}


FILTERS = {
    "kalman": (sf.KalmanFilter(), 1e-9),
    "enkf": (sf.EnKF(), 1e-6),
    # Across several steps or a turn, its noise no longer has exact moments.
    "large enkf": (sf.EnKF(samples=2000), 0.1),
    "ienkf": (sf.IterativeEnKF(samples=2000, inflation=1), 0.1),
    "square root": (sf.EnKF(square_root=True), 1e-6),
    "bootstrap": (sf.BootstrapFilter(samples=8000), 0.15),
    "bootstrap, resampling rarely": (sf.BootstrapFilter(samples=8000, threshold=0.3), 0.15),
    "apf": (sf.AuxiliaryParticleFilter(samples=8000), 0.15),
    "a user's weights": (Weighting(samples=8000), 0.15),
    "a user's Gaussian": (Counting(), 0.15),
}


@pytest.mark.parametrize("name", FILTERS)
def test_a_linear_model_with_gaps_is_smoothed_as_statsmodels_does(name):
    (filter, tolerance), y = FILTERS[name], simulate(TRACK)
    results = sf.assimilate(sf.linear(**TRACK), y, filter=filter, smooth=True)
    mean, std = exact(y, TRACK)
    assert distance(results, mean, std) < tolerance
    readings = mean @ TRACK["observation_matrix"].T
    np.testing.assert_allclose(results["smoothed_predicted"][0], readings, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "filter", [sf.ConditionalFilter(), sf.ScoreFilter(samples=1000, guidance=sf.MomentGuidance())]
)
def test_the_learned_filters_are_smoothed_as_statsmodels_does(filter):
    y = simulate(TRACK)
    results = sf.assimilate(sf.linear(**TRACK), y, filter=filter, smooth=True)
    assert distance(results, *exact(y, TRACK)) < 0.15


@pytest.mark.parametrize("name", ["kalman", "enkf", "ienkf", "bootstrap"])
@pytest.mark.parametrize("lag", [0, 2])
def test_a_lag_uses_the_readings_that_many_rows_later_and_no_more(name, lag):
    (filter, tolerance), y = FILTERS[name], simulate(TRACK)
    results = sf.assimilate(sf.linear(**TRACK), y, filter=filter, smooth=lag)
    rows = [np.array(exact(y[: k + lag + 1], TRACK))[:, k] for k in range(len(y))]
    assert distance(results, *np.swapaxes(rows, 0, 1)) < tolerance


def test_the_smoothed_nile_is_that_of_statsmodels(data):
    y = np.loadtxt(data / "nile" / "nile.csv", delimiter=",", skiprows=1)[:, 1:]
    y[20:40] = np.nan
    values = (1.0, 1469.1, 1.0, 15099.0, 0.0, 1e7)
    case = {key: np.full((1, 1), value) for key, value in zip(TRACK, values, strict=True)}
    case["prior_mean"] = np.zeros(1)
    results = sf.assimilate(sf.linear(**case), y, filter=sf.KalmanFilter(), smooth=True)
    assert distance(results, *exact(y, case)) < 1e-9


HARD = {
    "no noise": {"process_cov": np.zeros((2, 2))},
    "noise in one direction": {"process_cov": np.outer([1, 2], [1, 2]) / 10},
    "a variable that is known": {
        "transition_matrix": np.array([[0.9, 1], [0, 1]]),
        "process_cov": np.diag([0.3, 0]),
        "prior_cov": np.diag([1.0, 0]),
    },
    "a mode that dies away": {
        "transition_matrix": np.array([[0.55, 0.45], [0.45, 0.55]]),
        "process_cov": np.zeros((2, 2)),
    },
    "a singular transition": {
        "transition_matrix": np.full((2, 2), 0.45),
        "process_cov": np.full((2, 2), 0.2),
    },
}


@pytest.mark.parametrize(("name", "tolerance"), [("kalman", 1e-6), ("square root", 1e-3)])
@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e9)])
@pytest.mark.parametrize("hard", HARD)
def test_singular_covariances_are_smoothed_in_any_units(hard, units, name, tolerance):
    case, units = TRACK | HARD[hard], np.array(units)
    y, square = simulate(case, 30), np.outer(units, units)
    scaled = case | {key: case[key] * square for key in ("process_cov", "prior_cov")}
    scaled["transition_matrix"] = case["transition_matrix"] * units[:, None] / units
    scaled["observation_matrix"] = case["observation_matrix"] / units
    scaled["prior_mean"] = case["prior_mean"] * units
    results = sf.assimilate(sf.linear(**scaled), y, filter=FILTERS[name][0], smooth=True)
    mean, std = exact(y, case)
    assert distance(results, mean * units, std * units) < tolerance


@pytest.mark.parametrize(("name", "tolerance"), [("kalman", 1e-6), ("square root", 1e-3)])
def test_a_trend_with_a_vast_prior_is_the_least_squares_line(name, tolerance):
    model = sf.linear(
        transition_matrix=[[1, 1], [0, 1]], beta=0, observed=[0], prior_std=1e8, obs_std=1
    )
    times, y = np.arange(12.0), np.random.default_rng(0).normal(size=12)
    results = sf.assimilate(model, y[:, None], filter=FILTERS[name][0], smooth=True)
    design = np.stack([times**0, times], 1)
    line, cov = np.linalg.lstsq(design, y)[0], np.linalg.inv(design.T @ design)
    mean = np.stack([design @ line, np.full(12, line[1])], 1)
    variance = np.stack([np.einsum("ti,ij,tj->t", design, cov, design), np.full(12, cov[1, 1])], 1)
    assert distance(results, mean, variance**0.5) < tolerance


@pytest.mark.parametrize("name", ["kalman", "large enkf", "ienkf", "bootstrap"])
def test_skipped_and_repeated_times_give_what_one_row_a_step_gives(name):
    case = TRACK | {"obs_cov": np.diag([0.5, 1.0])}
    (filter, tolerance), y = FILTERS[name], simulate(case)
    online = sf.OnlineFilter(sf.linear(**case, start_time=0), filter, smooth=100)
    for time, row in enumerate(y, 1):
        for sensor in np.flatnonzero(~np.isnan(row)):
            online.step(np.where(np.arange(2) == sensor, row, np.nan), time)
    found = online.smoothed().expand_dims("repeat")
    rows = found["time"].values.astype(int) - 1
    assert distance(found, *(values[rows] for values in exact(y, case))) < tolerance


@pytest.mark.parametrize("name", ["enkf", "bootstrap", "a user's weights"])
def test_controls_are_followed_on_the_way_back(name):
    (filter, tolerance), y = FILTERS[name], simulate(TRACK)
    a, h = (torch.tensor(TRACK[f"{key}_matrix"]) for key in ("transition", "observation"))
    pushes = np.random.default_rng(1).normal(size=(len(y), 2)) * 3
    moved = [pushes[0]]
    for push in pushes[1:]:
        moved.append(a.numpy() @ moved[-1] + push)
    y = y + np.array(moved) @ h.numpy().T
    model = sf.Model(
        transition=lambda x, control: x @ a.T + control,
        observe=lambda x: x @ h.T,
        **{key: value for key, value in TRACK.items() if "matrix" not in key},
    )
    results = sf.assimilate(model, y, controls=pushes, filter=filter, smooth=True)
    assert distance(results, *exact(y, TRACK, pushes)) < tolerance


@pytest.mark.parametrize("name", ["large enkf", "ienkf", "bootstrap"])
def test_an_angle_is_smoothed_across_the_turn(name):
    values = (1.0, 0.04, 1.0, 0.09, math.pi, 0.1)
    case = {key: np.full((1, 1), value) for key, value in zip(TRACK, values, strict=True)}
    case["prior_mean"] = case["prior_mean"][0]
    (filter, tolerance), y = FILTERS[name], math.pi + np.linspace(-1, 1, 9)[:, None]
    wrap = lambda x: (x + math.pi) % (2 * math.pi) - math.pi  # noqa: E731
    model = sf.Model(
        transition=wrap, periodic=[0], process_std=0.2, obs_std=0.3, prior_mean=math.pi,
        prior_std=0.1**0.5,
    )  # fmt: skip
    mean, std = exact(y, case)
    results = sf.assimilate(model, wrap(y), truth=wrap(mean), filter=filter, smooth=True)
    assert np.ptp(np.sign(wrap(mean))) == 2 and results["smoothed_rmse"].max() < 0.1
    results["smoothed_mean"] = results["smoothed_mean"] % (2 * math.pi)
    assert distance(results, mean, std) < tolerance


def on_a_grid(y, grid, prior, transition, likelihood):
    """Return the forward-backward smoother's weights (steps, points) on a grid."""
    kernel = transition(grid[:, None], grid)
    kernel, filtered = kernel / kernel.sum(1, keepdims=True), [prior]
    for reading in y:
        weights = filtered[-1] @ kernel * likelihood(reading, grid)
        filtered.append(weights / weights.sum())
    rows = [filtered.pop()]
    for weights in filtered[:0:-1]:
        rows.insert(0, weights * (kernel @ (rows[0] / (weights @ kernel + 1e-300))))
    return np.array(rows)


def bell(x, std):
    return np.exp(-np.square(x / std) / 2)


@pytest.mark.parametrize("filter", [sf.BootstrapFilter, sf.AuxiliaryParticleFilter])
@pytest.mark.parametrize("density", [True, False])
def test_particles_keep_two_peaks_until_a_later_reading_chooses(filter, density):
    # The first sensor cannot tell the sign. The second can, and is read once.
    y = np.stack([1 + 0.3 * np.random.default_rng(0).normal(size=16), np.full(16, np.nan)], 1)
    y[11, 1] = -0.9
    step = lambda x: x + 0.3 * (x - x**3)  # noqa: E731
    noisy = {"transition": lambda x, noise: step(x) + 0.25 * noise}
    model = sf.Model(
        **({"transition": step, "process_std": 0.25} if density else noisy),
        observe=lambda x: torch.cat([x**2, x], 1),
        obs_std=[0.3, 0.8],
        prior_mean=0.3,
        prior_std=0.6,
    )
    grid = np.linspace(-2.5, 2.5, 401)
    weights = on_a_grid(
        y,
        grid,
        bell(grid - 0.3, 0.6),
        lambda a, b: bell(b - step(a), 0.25),
        lambda y, x: bell(y[0] - x**2, 0.3) * (1 if np.isnan(y[1]) else bell(y[1] - x, 0.8)),
    )
    mean = weights @ grid
    std = (weights @ grid**2 - mean**2) ** 0.5
    results = sf.assimilate(model, y, filter=filter(samples=8000), smooth=True)
    assert results["mean"][0, 2] > 0 > mean[2]
    assert distance(results, mean[:, None], std[:, None]) < 0.15
    quantiles = grid[(weights.cumsum(1)[..., None] < [0.05, 0.5]).sum(1)]
    found = results["smoothed_quantiles"].sel(quantile=[0.05, 0.5])[0, :, 0]
    np.testing.assert_allclose(found, quantiles, atol=0.05)


def walk(**settings):
    return sf.Model(**{"dim": 1, "obs_std": 0.5, "transition": lambda x: 0.9 * x} | settings)


@pytest.mark.slow
@pytest.mark.parametrize("density", [True, False])
def test_particles_do_not_collapse_over_a_long_record(density):
    noisy = {"transition": lambda x, noise: 0.9 * x + 0.5 * noise}
    model = walk(process_std=0.5) if density else walk(**noisy)
    results = sf.assimilate(model, steps=150, filter=sf.BootstrapFilter(), smooth=True)
    same = sf.linear(beta=0.5, transition_matrix=0.9, obs_std=0.5)
    y = results["observations"].values[0]
    best = sf.assimilate(same, y, filter=sf.KalmanFilter(), smooth=True)
    for name in ("smoothed_mean", "smoothed_std"):
        assert (((results[name] - best[name]) / best["smoothed_std"]) ** 2).mean() ** 0.5 < 0.15
    # Backward sampling reaches the end of the record, and ancestry alone stops short of it.
    assert (results["smoothed_lag"][0, 0] == 149) == density


def test_collapsed_particles_give_way_to_the_filter_with_a_warning():
    model = walk(transition=lambda x, noise: x + 1e-3 * noise, obs_std=1e-4)
    with pytest.warns(sf.FilterWarning) as caught:
        results = sf.assimilate(
            model, [[np.nan], [0.3]], filter=sf.BootstrapFilter(samples=100), smooth=True
        )
    assert any("smoother's particles have collapsed" in str(w.message) for w in caught)
    assert results["smoothed_lag"][0, 0] == 0 and results["smoothed_std"][0, 0, 0] > 0.5


@pytest.mark.parametrize("name", ["kalman", "enkf", "ienkf", "bootstrap"])
def test_a_jump_that_the_guard_follows_is_not_carried_back(name):
    y = np.repeat([0.0, 30.0], 6)[:, None] + 0.3 * np.random.default_rng(0).normal(size=(12, 1))
    model, filter = sf.linear(beta=0.2, obs_std=0.3), replace(FILTERS[name][0], guard=True)
    results = sf.assimilate(model, y, filter=filter, smooth=True)
    width = results["guard"].values[0]
    assert np.flatnonzero(width).tolist() == [6]
    told = sf.linear(process_cov=lambda t: 0.04 + width[int(t)] ** 2, obs_std=0.3)
    best = sf.assimilate(told, y, filter=sf.KalmanFilter(), smooth=True)
    found = distance(results, best["smoothed_mean"].values[0], best["smoothed_std"].values[0])
    assert found < {"kalman": 1e-9, "bootstrap": 0.3}.get(name, 0.1)


def test_a_reading_that_the_guard_leaves_out_is_left_out_of_the_smoother():
    y = simulate(TRACK)
    y[11, 1], blank = 500, np.where(np.arange(28).reshape(14, 2) == 23, np.nan, y)
    with pytest.warns(sf.FilterWarning, match="outlier"):
        results = sf.assimilate(
            sf.linear(**TRACK), y, filter=sf.KalmanFilter(guard=True), smooth=True
        )
    assert distance(results, *exact(blank, TRACK)) < 1e-9


@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
@pytest.mark.parametrize("filter", [sf.EnKF(samples=1000), sf.BootstrapFilter(samples=4000)])
def test_members_that_blow_up_are_no_part_of_the_smoothed_past(filter):
    # Beyond 1 the model is undefined, and otherwise nothing moves.
    model = walk(transition=lambda x, t: torch.where((x > 1) & (t == 1), torch.inf, x))
    results = sf.assimilate(model, [[np.nan], [np.nan], [0.2]], filter=filter, smooth=True)
    assert results["blown_up"][0, 1] > 100
    for name in ("smoothed_mean", "smoothed_std"):
        assert abs(results[name][0, 0, 0] - results[name][0, 2, 0]) < 1e-6


@pytest.mark.parametrize("name", ["kalman", "enkf", "apf"])
def test_no_smoothed_estimate_leaves_the_bounds(name):
    model = sf.linear(beta=0.5, obs_std=0.3, bounds=(0, 1), prior_mean=0.5)
    y = np.array([0.1, np.nan, -0.4, np.nan, 0.2, 0.9, np.nan, 1.4])[:, None]
    results = sf.assimilate(model, y, filter=FILTERS[name][0], smooth=True)
    for part in ("mean", "quantiles", "predicted"):
        assert 0 <= results[f"smoothed_{part}"].min() < results[f"smoothed_{part}"].max() <= 1


def ring(dim, **settings):
    fixed = {"dt": 0.05, "integrator": "rk4", "observation": "identity", "obs_std": 1.0}
    return sf.lorenz96(dim, 0.0, shocks=False, spin_up=True, **fixed | settings)


def test_twenty_members_on_a_long_ring_beat_their_filter_with_an_honest_spread():
    results = sf.assimilate(ring(160), steps=50, filter=sf.LETKF(), smooth=True)
    means = results.isel(time=slice(10, 40)).mean()
    assert means["smoothed_rmse"] < 0.7 * means["rmse"]
    assert 0.7 < means["smoothed_spread"] / means["smoothed_rmse"] < 1.4


@pytest.mark.slow
def test_twenty_members_on_a_field_beat_their_filter():
    k = torch.fft.fftfreq(64).square()
    spectrum = torch.exp(-150 * (k[:, None] + k))

    def transition(x, noise):
        gusts = torch.fft.ifft2(torch.fft.fft2(noise.view(-1, 64, 64)) * spectrum).real
        return (0.95 * x.view(-1, 64, 64).roll(1, 1) + 3 * gusts).flatten(1)

    model = sf.Model(
        transition=transition,
        geometry=sf.Grid((64, 64), periodic=True),
        observed=np.random.default_rng(0).choice(4096, 400, replace=False),
        obs_std=0.5,
        prior_std=0.05,
    )
    results = sf.assimilate(model, steps=12, filter=sf.LETKF(radius=6), smooth=True)
    means = results.isel(time=slice(2, 10)).mean()
    assert means["smoothed_rmse"] < 0.95 * means["rmse"]


def test_what_is_learned_of_a_parameter_reaches_the_first_step():
    model = sf.estimate_parameters(ring(40), {"forcing": (6.5, 1.5)}, walk=0.001)
    results = sf.assimilate(model, steps=60, filter=sf.LETKF(), smooth=True)
    forcing = results.sel(repeat=0, variable="forcing")
    assert abs(forcing["mean"][0] - 8) > 0.8 and abs(forcing["smoothed_mean"][0] - 8) < 0.4
    assert forcing["smoothed_std"][0] < forcing["std"][0] / 3


def test_inflation_does_not_build_up_on_the_way_back():
    model = sf.linear(dim=2, transition_matrix=0.9, beta=0, observed=[0])
    results = sf.assimilate(model, steps=100, filter=sf.EnKF(inflation=1.1), smooth=True)
    assert (results["smoothed_std"] <= results["std"] * (1 + 1e-9)).all()
    assert abs(results["smoothed_mean"]).max() < 4


@dataclass(kw_only=True)
class Remembering(sf.EnKF):
    """Knows where its members were a step ago, because the model only doubles them."""

    def trajectory(self, state):
        return [state.samples / 2, state.samples]

    def predict(self, model, state, time, generator):
        forecast = super().predict(model, state, time, generator)
        return replace(forecast, samples=forecast.samples.roll(1, 0))


@pytest.mark.parametrize("smooth", [True, 2])
def test_a_filters_trajectory_replaces_the_links_of_its_steps(smooth):
    model = sf.linear(transition_matrix=2.0, beta=0)
    best, found = (
        sf.assimilate(model, steps=6, filter=filter, smooth=smooth)
        for filter in (sf.KalmanFilter(), Remembering())
    )
    assert distance(found, best["smoothed_mean"].values[0], best["smoothed_std"].values[0]) < 1e-6
