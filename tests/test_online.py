import logging
import random
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import scorefilter as sf

FILTERS = {
    "kalman": lambda: sf.KalmanFilter(guard=True),
    "enkf": lambda: sf.EnKF(samples=30),
    "letkf": lambda: sf.LETKF(),
    "bootstrap": lambda: sf.BootstrapFilter(samples=200, jitter=0.5),
    "apf": lambda: sf.AuxiliaryParticleFilter(samples=200),
    "ensf": lambda: sf.EnSF(sampler_steps=20),
    "score": lambda: sf.ScoreFilter(samples=40, train_steps=2, sampler_steps=5),
    "conditional": lambda: sf.ConditionalFilter(samples=40, train_steps=2),
}
every_filter = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)
Y = np.random.default_rng(0).normal(size=(5, 4))
Y[1], Y[3, 2] = np.nan, np.nan


def ring(**settings):
    return sf.linear(4, 0.5, 0.9, ring=True, angles=[0], obs_cov=np.eye(4) + 0.3, **settings)


def means(online, rows):
    return np.array([online.step(y)["mean"] for y in rows])


def flattened(tree):
    if isinstance(tree, dict | list | tuple):
        parts = tree.values() if isinstance(tree, dict) else tree
        return [leaf for part in parts for leaf in flattened(part)]
    return tree.flatten().tolist() if torch.is_tensor(tree) else [tree]


@every_filter
def test_stepping_by_hand_equals_assimilate_however_often_one_looks(make):
    results = sf.assimilate(ring(), Y, filter=make(), seed=3)
    online = sf.OnlineFilter(ring(), make(), seed=3)
    for k, y in enumerate(Y):
        online.forecast(1), online.sample(3)
        record = online.step(y)
        for name in ("mean", "std", "quantiles", "innovation"):
            np.testing.assert_array_equal(record[name], results[name][0, k])
        record["mean"] += 1
    assert online.log_likelihood == pytest.approx(sf.summarise(results)["log_likelihood"])


def test_regular_times_are_those_of_assimilate_to_the_last_bit():
    model = sf.Model(dt=0.1, drift=lambda x, t: torch.full_like(x, t), obs_std=9, start_time=0.2)
    results = sf.assimilate(model, np.zeros(30), filter=sf.EnKF())
    online = sf.OnlineFilter(model, sf.EnKF())
    np.testing.assert_array_equal(means(online, np.zeros(30)), results["mean"][0])
    assert online.state.time == 3.2


@every_filter
def test_a_saved_filter_goes_on_bit_for_bit(make, tmp_path):
    online = sf.OnlineFilter(ring(), make(), seed=1)
    means(online, Y[:3]), online.sample(2)
    online.save(tmp_path / "filter.pt")
    loaded = sf.OnlineFilter.load(tmp_path / "filter.pt", ring(), make())
    np.testing.assert_array_equal(loaded.sample(5), online.sample(5))
    np.testing.assert_array_equal(means(loaded, Y[3:]), means(online, Y[3:]))
    assert flattened(vars(loaded.state)) == flattened(vars(online.state))
    assert loaded.log_likelihood == online.log_likelihood


def test_dates_survive_saving_and_come_back_in_forecasts(tmp_path):
    model, dates = sf.linear(time_unit="month"), ["2023-11-30", "2023-12-31", "2024-02-29"]
    online = sf.OnlineFilter(model, sf.KalmanFilter())
    for date in dates:
        record = online.step(1.0, date)
        online.save(tmp_path / "filter.pt")
        online = sf.OnlineFilter.load(tmp_path / "filter.pt", model, sf.KalmanFilter())
    exact = sf.assimilate(model, [1, 1, np.nan, 1], filter=sf.KalmanFilter())
    assert record["std"] == exact["std"].values[0, -1]
    ahead = online.forecast(2)["time"].values
    assert (ahead == pd.to_datetime(["2024-03-31", "2024-04-30"])).all()


def test_a_file_of_another_filter_or_a_damaged_one_is_refused(tmp_path):
    path = tmp_path / "filter.pt"
    sf.OnlineFilter(ring(), sf.EnKF()).save(path)
    with pytest.raises(sf.InputError, match=r"filter\.samples was 100"):
        sf.OnlineFilter.load(path, ring(), sf.EnKF(samples=50))
    with pytest.raises(sf.InputError, match="dim was 4"):
        sf.OnlineFilter.load(path, sf.linear(), sf.EnKF())
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(sf.InputError, match="truncated"):
        sf.OnlineFilter.load(path, ring(), sf.EnKF())
    with pytest.raises(sf.InputError, match="directory that exists"):
        sf.OnlineFilter(ring(), sf.EnKF()).save(tmp_path / "absent" / "filter.pt")


@every_filter
def test_a_step_that_fails_at_its_very_end_loses_nothing(make):
    steady, upset = (sf.OnlineFilter(ring(), make()) for _ in range(2))
    for y in Y[:3]:
        with warnings.catch_warnings(action="error"), pytest.raises(sf.FilterWarning):
            upset.step([0, 1000, 1000, 1000] if not upset.filter.guard else [0, 1000, 0, 0])
        np.testing.assert_array_equal(upset.step(y)["mean"], steady.step(y)["mean"])
    assert upset.log_likelihood == steady.log_likelihood


def test_a_refused_first_step_does_not_fix_the_start():
    online = sf.OnlineFilter(sf.linear(), sf.KalmanFilter())
    with pytest.raises(sf.InputError):
        online.step(1.0, time=5, control=[1.0])
    assert online.step(None, time=100)["std"] == pytest.approx(2**0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.step([1, 2]), r"shape \(1,\), but has \(2,\)"),
        (lambda f: f.step(np.inf), "infinity"),
        (lambda f: f.step("high"), "must hold numbers"),
        (lambda f: f.step(1, time=0.5), "before the filter's, 1.0"),
        (lambda f: f.step(1, time=np.nan), "finite number"),
        (lambda f: f.step(1, time="2024-01-31"), "both have dates, or both numbers"),
        (lambda f: f.step(1, time="01/02/2024"), "a date like 2024-01-31"),
        (lambda f: f.step(1, control=[np.nan]), "finite numbers"),
        (lambda f: f.forecast(2.5), "list of times or a whole number"),
        (lambda f: f.forecast(0), "at least 1"),
        (lambda f: f.forecast(2, controls=[[1]]), "1 rows, but needs 2"),
        (lambda f: f.forecast(10**13), "GB"),
        (lambda f: f.sample(10**13), "GB"),
        (lambda f: sf.OnlineFilter(f.model, sf.EnKF), "a filter such as"),
        (lambda f: sf.OnlineFilter(f.model, f.filter).step(1, "2024-01-31"), "time_unit"),
    ],
)
def test_a_wrong_call_is_refused_in_one_line(call, message):
    online = sf.OnlineFilter(sf.linear(), sf.EnKF())
    online.step(0.0)
    with pytest.raises(sf.InputError, match=message) as caught:
        call(online)
    assert "\n" not in str(caught.value)


def test_readings_that_arrive_one_by_one_at_one_time_equal_the_whole_row():
    whole, parts = (
        sf.OnlineFilter(sf.linear(2, prior_cov=[[1, 1], [1, 2]]), sf.EnKF()) for _ in "ab"
    )
    parts.step([0.5, np.nan], time=1)
    np.testing.assert_allclose(
        parts.step([np.nan, 2], time=1)["mean"], whole.step([0.5, 2])["mean"]
    )
    assert parts.log_likelihood == pytest.approx(whole.log_likelihood)


@pytest.mark.parametrize("filter", [sf.KalmanFilter(), sf.EnKF()], ids=["kalman", "enkf"])
def test_a_forecast_from_any_state_follows_the_closed_form(filter):
    online = sf.OnlineFilter(sf.linear(transition_matrix=0.8, beta=0.5), filter)
    record, earlier = online.step(2.0), online.state
    online.step(-5.0)
    ahead = online.forecast([2, 2.5, 7], state=earlier).sel(variable="x1")
    decay = 0.8 ** np.array([1, 1.5, 6])
    variance = decay**2 * record["std"] ** 2 + 0.25 * (1 - decay**2) / (1 - 0.8**2)
    np.testing.assert_allclose(ahead["mean"], decay * record["mean"])
    np.testing.assert_allclose(ahead["std"] ** 2, variance)
    assert ahead["time"].values.tolist() == [2, 2.5, 7] and online.state.time == 2


def test_controls_steer_steps_and_forecasts():
    model = sf.Model(drift=lambda x, control: control.expand_as(x), obs_std=1, prior_std=0)
    online = sf.OnlineFilter(model, sf.EnKF())
    assert online.step(None, control=2)["mean"] == pytest.approx(2)
    ahead = online.forecast([1.5, 4], controls=[[4], [-1]])
    np.testing.assert_allclose(ahead["mean"][:, 0], [4, 1.5])
    with pytest.raises(sf.InputError, match="controls must be given"):
        online.step(None)


def test_a_forecast_reports_samples_that_blow_up():
    online = sf.OnlineFilter(sf.double_well(prior_mean=0, prior_std=1.2), sf.EnKF())
    with pytest.warns(sf.FilterWarning, match="blew up"):
        assert online.forecast(10)["std"][-1] < 1.5


@pytest.mark.parametrize(
    "name", ["kalman", "apf", "score", pytest.param("conditional", marks=pytest.mark.slow)]
)
def test_what_the_filter_holds_stops_growing(name, tmp_path, monkeypatch):
    monkeypatch.setattr("scorefilter.training.replay.STEPS", 30)
    online, sizes = sf.OnlineFilter(sf.linear(), FILTERS[name]()), []
    for _ in range(2):
        means(online, np.zeros(34))
        online.save(tmp_path / "filter.pt")
        sizes.append((tmp_path / "filter.pt").stat().st_size)
    assert sizes[1] <= sizes[0] + 128


@every_filter
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_callers_autograd_mode_changes_nothing(make, mode):
    expected = sf.assimilate(ring(), Y[2:4], filter=make())["mean"][0]
    with mode():
        model, online = ring(), sf.OnlineFilter(ring(), make())
        np.testing.assert_array_equal(means(online, Y[2:4]), expected)
        results = sf.assimilate(model, Y[2:4], filter=make())
        assert np.isfinite(online.sample(2)).all() and not torch.is_grad_enabled()
    np.testing.assert_array_equal(results["mean"][0], expected)
    assert np.isfinite(online.step(Y[4])["mean"]).all()


@every_filter
def test_global_random_state_and_logging_are_left_alone(make, capfd, caplog):
    def process():
        root = logging.getLogger()
        numpy_state = np.random.get_state()
        return (
            (random.getstate(), numpy_state[1].tolist(), numpy_state[2:]),
            torch.get_rng_state().tolist(),
            torch.get_num_threads(),
            torch.get_default_dtype(),
            (root.level, list(root.handlers), root.manager.disable),
            list(warnings.filters),
        )

    # The first use imports libraries, some of which add warning filters of their own.
    sf.OnlineFilter(ring(), make()).state  # noqa: B018
    before = process()
    with caplog.at_level(logging.INFO):
        sf.assimilate(ring(), filter=make(), steps=2)
    assert process() == before
    assert not caplog.records and capfd.readouterr() == ("", "")


def saved_with(tmp_path, **changes):
    """Save a filter of one model, and load it with these settings changed."""

    def make(**own):
        settings = {"geometry": sf.Grid((6,)), "bounds": (0, None), "prior_mean": 1, "obs_std": 1}
        settings |= {"observed": [0, 1], "parameters": {"gain": 0.9}}
        return sf.Model(transition=lambda x, gain: gain * x, **settings | own)

    sf.OnlineFilter(make(), sf.EnKF()).save(tmp_path / "saved")
    return sf.OnlineFilter.load(tmp_path / "saved", make(**changes), sf.EnKF())


@pytest.mark.parametrize(
    "change",
    [
        {"bounds": (0, 5)},
        {"bounds": None},
        {"names": [*"abcdef"]},
        {"time_unit": "hour"},
        {"geometry": sf.Grid((2, 3))},
        {"geometry": sf.Grid((6,), periodic=True)},
    ],
    ids=str,
)
def test_a_model_in_which_the_saved_state_means_something_else_is_refused(tmp_path, change):
    with pytest.raises(sf.InputError, match=f"another model or filter: {next(iter(change))}"):
        saved_with(tmp_path, **change)


@pytest.mark.filterwarnings("error")
def test_other_noise_parameters_or_sensors_load_with_a_warning(tmp_path):
    saved_with(tmp_path, bounds=([0.0] * 6, np.inf))
    with pytest.warns(sf.FilterWarning, match=r"observed, obs_std, parameters\.gain changed"):
        saved_with(tmp_path, obs_std=2, observed=[1, 0], parameters={"gain": 1})


def test_a_saved_run_goes_on_as_if_it_had_not_stopped(tmp_path):
    table = pd.DataFrame({"time": pd.date_range("2024-02-27", periods=4), "y": [1.0, 2, 0, 3]})
    model, filter = sf.linear(time_unit="day"), sf.ConditionalFilter(samples=12, train_steps=1)
    whole = sf.assimilate(model, table, filter=filter)
    sf.assimilate(model, table[:3], filter=filter, smooth=True, save=tmp_path / "run.pt")
    found = sf.OnlineFilter.load(tmp_path / "run.pt", model, filter).step([3.0], "2024-03-01")
    assert found["mean"] == whole["mean"].values[0, -1]
    frozen = sf.ConditionalFilter(samples=12, train_steps=0, pretrained=tmp_path / "run.pt")
    assert sf.assimilate(model, table, filter=frozen)["gain"].notnull().all()
    with pytest.raises(sf.InputError, match="can be written to"):
        sf.assimilate(model, table, filter=filter, save=tmp_path / "none" / "run.pt")
