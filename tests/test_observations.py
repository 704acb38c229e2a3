"""Gaps, irregular times, dates, changing sensors and angles, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import scorefilter as sf

A = np.array([[0.9, 0.2], [-0.2, 0.8]])
Q = np.array([[0.3, 0.1], [0.1, 0.2]])
H = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, -2.0]])
R = np.array([[0.5, 0.4, -0.2], [0.4, 0.8, 0.1], [-0.2, 0.1, 1.0]])
PRIOR = {"prior_mean": np.array([1.0, -1.0]), "prior_cov": np.array([[1.0, 0.5], [0.5, 2.0]])}
LINEAR = {"transition_matrix": A, "process_cov": Q, "observation_matrix": H, "obs_cov": R, **PRIOR}
STEPS = 10

# Each filter, and how far from the exact answer it may be, in posterior standard deviations.
EXACT = {
    "kalman": (sf.KalmanFilter(), 1e-7),
    "enkf": (sf.EnKF(), 1e-6),
    "enkf_square_root": (sf.EnKF(square_root=True), 1e-6),
    "conditional": (sf.ConditionalFilter(samples=200, train_steps=2), 0.05),
    "bootstrap": (sf.BootstrapFilter(samples=20_000), 0.12),
    "apf": (sf.AuxiliaryParticleFilter(samples=20_000), 0.12),
    "score_moment": (sf.ScoreFilter(guidance=sf.MomentGuidance(), train_steps=0), 0.12),
}
every_exact_filter = pytest.mark.parametrize(("filter", "tolerance"), EXACT.values(), ids=EXACT)
RING_FILTERS = {
    "score": sf.ScoreFilter(samples=100, train_steps=2),
    "ensf": sf.EnSF(sampler_steps=100),
    "letkf": sf.LETKF(),
    "enkf_local": sf.EnKF(radius=2),
    "conditional_local": sf.ConditionalFilter(samples=60, train_steps=2),
}


def readings(seed=0, rows=STEPS):
    return np.random.default_rng(seed).normal(size=(rows, 3)) * 0.8


def with_gaps(y):
    y = y.copy()
    y[[0, 1, 5, -1]] = np.nan
    y[2, 0] = y[3, 1:] = y[6, 1] = y[7, :2] = np.nan
    return y


@every_exact_filter
def test_missing_and_partly_missing_rows_under_correlated_noise_give_kalmans_answer(
    filter, tolerance, kalman
):
    y = with_gaps(readings())
    results = sf.assimilate(sf.linear(**LINEAR), y, filter=filter)
    kalman(y, **LINEAR).check(results, tolerance)
    assert np.array_equal(np.isnan(results["innovation"][0]), np.isnan(y))


@every_exact_filter
def test_skipped_rows_equal_blank_rows(filter, tolerance, kalman):
    y, kept = np.full((12, 3), np.nan), np.array([0, 1, 4, 5, 11])
    y[kept] = readings(1, 5)
    table = pd.DataFrame(y[kept], pd.Index(1990 + kept, name="year"), list("abc"))
    results = sf.assimilate(sf.linear(**LINEAR), table, filter=filter)
    kalman(y, **LINEAR).rows(kept).check(results, tolerance)
    assert results["time"].values.tolist() == table.index.tolist()


@every_exact_filter
def test_irregular_times_follow_the_continuous_model(filter, tolerance, kalman):
    def moved(h):
        return expm(np.array([[0, 1.0], [0, 0]]) * h)

    def noise(h):
        return 0.2 * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])

    times = np.array([0.3, 0.35, 1.35, 3.9, 4.9005, 5.5, 6.4996])
    gaps, y = np.diff(times, prepend=0), readings(2, len(times))
    model = sf.linear(
        **LINEAR | {"transition_matrix": moved(1), "process_cov": noise(1)}, start_time=0
    )
    results = sf.assimilate(model, np.column_stack([times, y]), filter=filter)
    steps = {"transition_matrix": [*map(moved, gaps)], "process_cov": [*map(noise, gaps)]}
    kalman(y, **LINEAR | steps).check(results, tolerance)


@every_exact_filter
def test_matrices_and_covariances_may_change_with_time(filter, tolerance, kalman):
    functions = {
        "transition_matrix": lambda t: A * np.cos(t / 3),
        "process_cov": lambda t: Q * (1 + t / 4),
        "observation_matrix": lambda t: np.roll(H, int(t), 0),
        "obs_cov": lambda t: R * (1 + t % 2),
    }
    y, t = with_gaps(readings(3)), np.arange(STEPS)
    results = sf.assimilate(sf.linear(**functions, **PRIOR), y, filter=filter)
    # The dynamics get the time at which a step starts, and the sensors that at which it ends.
    at = {name: [f(k + name.startswith("obs")) for k in t] for name, f in functions.items()}
    kalman(y, **at, **PRIOR).check(results, tolerance)


@every_exact_filter
def test_dates_are_crossed_in_the_models_unit(filter, tolerance, kalman):
    y, kept = np.full((8, 3), np.nan), np.array([0, 1, 3, 7])
    y[kept] = readings(4, 4)
    dates = pd.date_range("2024-02-28 22:00", periods=8, freq="h")[kept]
    model = sf.linear(**LINEAR, time_unit="hour")
    results = sf.assimilate(model, pd.DataFrame(y[kept], dates), filter=filter)
    kalman(y, **LINEAR).rows(kept).check(results, tolerance)
    assert (results["time"].values == dates).all()


@every_exact_filter
def test_angles_that_wrap_give_the_answer_for_unwrapped_ones(filter, tolerance, kalman):
    settings = {
        "transition_matrix": np.array([[1.0, 1], [0, 1]]),
        "process_cov": np.diag([0.01, 0.001]),
        "observation_matrix": np.eye(2),
        "obs_cov": np.diag([0.04, 25]),
        "prior_mean": np.array([np.pi - 2 * np.pi / 3, 2 * np.pi / 3]),
        "prior_cov": np.diag([0.04, 0.01]),
    }
    # Every third angle is at the cut, and the other sensor is off by more than π.
    angle = np.pi + 2 * np.pi / 3 * np.arange(STEPS) + 0.1 * readings(5)[:, 0]
    y = np.column_stack([angle, np.full(STEPS, 7.0)])
    y[4, 0] = y[6, 1] = np.nan
    wrapped = np.column_stack([np.angle(np.exp(1j * y[:, 0])), y[:, 1]])
    results = sf.assimilate(sf.linear(**settings, angles=[0]), wrapped, filter=filter)
    kalman(y, **settings).check(results, tolerance)


@pytest.mark.parametrize("filter", RING_FILTERS.values(), ids=RING_FILTERS)
def test_approximate_filters_treat_a_silent_sensor_as_absent_and_wrap_angles(filter):
    def run(y, **sensors):
        model = sf.linear(6, 0.3, 0.9, prior_std=0.3, ring=True, **sensors)
        return sf.assimilate(model, y, filter=filter)["mean"].values[0]

    y = np.random.default_rng(0).normal(0.5, 0.2, (4, 6))
    y[0] = y[:, 2] = np.nan
    cov = 0.05 * 0.5 ** np.abs(np.arange(6) - np.arange(6)[:, None])
    other = cov.copy()
    other[2], other[:, 2], other[2, 2] = 0, 0, 100
    plain = run(y, obs_cov=cov, angles=[0, 3])
    turned = y + 2 * np.pi * np.array([1, 0, 0, -2, 0, 0])
    np.testing.assert_allclose(run(turned, obs_cov=other, angles=[0, 3]), plain, atol=2e-3)
    assert np.abs(plain[0]).max() < 1e-9
    assert plain[-1, [0, 1, 3, 4, 5]].mean() > 0.2


def test_a_table_with_no_reading_gives_the_forecast(kalman):
    y = np.full((3, 3), np.nan)
    results = sf.assimilate(sf.linear(**LINEAR), y, filter=sf.KalmanFilter())
    np.testing.assert_allclose(results["mean"][0, -1], A @ A @ A @ PRIOR["prior_mean"])
    assert sf.summarise(results)["nis"] is None


def test_without_a_truth_the_innovations_are_reported(kalman):
    y = with_gaps(readings())
    results = sf.assimilate(sf.linear(**LINEAR), y, filter=sf.KalmanFilter())
    exact, summary = kalman(y, **LINEAR), sf.summarise(results)
    np.testing.assert_allclose(results["innovation"][0], exact.innovation, atol=1e-9)
    seen = ~np.isnan(y).all(1)
    assert summary["nis"] == pytest.approx(np.nanmean(exact.innovation[seen] ** 2, 1).mean())
    assert summary["rmse"] is None and "truth" not in results


def test_a_filter_that_keeps_missing_warns_once_at_the_callers_line():
    model = sf.linear(beta=0.01, obs_std=1.0, prior_std=0.01)
    with pytest.warns(sf.FilterWarning, match="lost track by time 10") as caught:
        results = sf.assimilate(model, np.full(15, 4.0), filter=sf.KalmanFilter())
    assert [warning.filename for warning in caught] == [__file__]
    assert results["lost"][0].values.tolist() == [0] * 9 + [1] * 6


@pytest.mark.filterwarnings("error")
def test_a_filter_on_track_does_not_warn():
    summary = sf.summarise(sf.assimilate(sf.linear(), filter=sf.KalmanFilter(), steps=500))
    assert summary["nis"] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("name", ["enkf", "conditional", "bootstrap", "apf", "score_moment"])
def test_dynamics_may_wrap_a_periodic_variable(name, kalman):
    def wrap(angle):
        return (angle + np.pi) % (2 * np.pi) - np.pi

    model = sf.Model(
        transition=wrap, process_std=0.2, periodic=[0], obs_std=0.3, prior_mean=3.1, prior_std=0.2
    )
    y = np.pi + 0.3 * readings(6)[:, :1]
    results = sf.assimilate(model, wrap(y), filter=EXACT[name][0], truth=np.full(STEPS, -np.pi))
    assert results["rmse"].max() < 0.5
    results["mean"] %= 2 * np.pi
    one = np.eye(1)
    kalman(y, one, 0.04 * one, one, 0.09 * one, np.array([3.1]), 0.04 * one).check(results, 0.12)


def test_a_spread_that_grows_without_end_is_reported():
    def run(decay):
        model = sf.Model(
            names=["seen", "hidden"],
            transition=lambda x: decay * x,
            process_std=1,
            observed=[0],
            obs_std=0.01,
        )
        return sf.assimilate(model, filter=sf.EnKF(), steps=64)["lost"].values[0]

    with pytest.warns(sf.FilterWarning, match="lost track of hidden by time 63"):
        assert run(1.0)[-1] == 1
    assert not run(0.9).any()
