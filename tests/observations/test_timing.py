"""Records at their own time, and means over spans."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.linalg import expm

import scorefilter as sf
from scorefilter.io.posing import pose
from scorefilter.run.assimilation import Assimilation

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")

CELLS = 6
# Waves that travel round a ring and decay.
A = 1.2 * (np.roll(np.eye(CELLS), 1, 0) - np.roll(np.eye(CELLS), -1, 0)) - 0.1 * np.eye(CELLS)
MEMBERS = np.random.default_rng(0).normal(size=(16, CELLS))

FILTERS = {
    "enkf": lambda: sf.EnKF(samples=16),
    "letkf": lambda: sf.LETKF(samples=16, radius=3, inflation=1.0),
    "ienkf": lambda: sf.IterativeEnKF(samples=16),
    "hybrid": lambda: sf.HybridEnKF(samples=16),
    "conditional": lambda: sf.ConditionalFilter(samples=16, train_steps=1),
    "score": lambda: sf.ScoreFilter(samples=16, train_steps=1, guidance=sf.MomentGuidance()),
}


def waves(**settings):
    settings = {"transition": lambda x, dt: x @ torch.tensor(expm(A * dt)).T} | settings
    return sf.Model(dim=CELLS, ring=True, prior_samples=MEMBERS, start_time=0, **settings)


def table(times, durations=0.0, error=0.2):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"time": times, "x": rng.integers(CELLS, size=len(times))})
    frame = frame.assign(duration=durations, error=error)
    return frame.assign(value=rows_of(frame) @ np.linspace(-1, 1, CELLS))


def rows_of(records):
    """Return each record as a linear function of the first state, in closed form."""

    def mean(time, duration):
        if not duration:
            return expm(A * time)
        return np.linalg.solve(A, expm(A * time) - expm(A * (time - duration))) / duration

    return np.array([mean(r.time, r.duration)[r.x] for r in records.itertuples()])


def kalman(records, time):
    h, mean, prior = rows_of(records), MEMBERS.mean(0), np.cov(MEMBERS.T)
    gain = prior @ h.T @ np.linalg.inv(h @ prior @ h.T + np.diag(records["error"] ** 2))
    mean, ahead = mean + gain @ (records["value"] - h @ mean), expm(A * time)
    return ahead @ mean, np.sqrt(np.diag(ahead @ (prior - gain @ h @ prior) @ ahead.T))


def exact(model, records, filter, **settings):
    return sf.assimilate(model, records, filter=filter, timing="exact", **settings)


RECORDS = {
    "instants": table([0.3, 0.85, 1.0, 1.2, 1.2, 2.6]),
    "many instants": table(np.linspace(0.01, 2.99, 200)),
    "spans": table([0.5, 0.9, 2.0, 2.0, 2.7], [0.5, 0.2, 1.0, 0.0, 0.45]),
    "spans across analyses": table([0.4, 1.0, 1.5, 1.7, 2.5, 3.0], [0, 0, 1.0, 0.2, 2.3, 2.5]),
}


@pytest.mark.parametrize("name", RECORDS)
@pytest.mark.parametrize(
    "filter",
    [
        sf.LETKF(samples=16, radius=1e6, inflation=1.0),
        sf.IterativeEnKF(samples=16, lag=2),
        sf.HybridEnKF(samples=16, radius=np.inf, archive=0, inflation=1.0),
    ],
    ids=["letkf", "ienkf", "hybrid"],
)
def test_a_linear_model_gets_kalmans_answer_from_the_same_members(name, filter):
    records = RECORDS[name]
    results = exact(waves(), records, filter, reject=None)
    last, (mean, std) = results.isel(repeat=0, time=-1), kalman(records, 3.0)
    hindsight = rows_of(records) @ np.linalg.solve(expm(3 * A), mean)
    latest = records["time"] > 2
    np.testing.assert_allclose(
        sf.feedback(results)["analysis"][latest], hindsight[latest], atol=2e-3
    )
    assert np.abs((last["mean"] - mean) / std).max() < 0.02
    np.testing.assert_allclose(last["std"], std, rtol=0.02)


@pytest.mark.parametrize("name", FILTERS)
def test_records_on_analysis_times_give_what_nearest_gives(name):
    records, model = table([1.0, 1.0, 1.0001, 2.0, 2.9999]), waves(process_std=0.1)
    nearest = sf.assimilate(model, records, filter=FILTERS[name]())
    np.testing.assert_array_equal(exact(model, records, FILTERS[name]())["mean"], nearest["mean"])


def rise(**settings):
    """Return a river whose level rises by 10 a day, from about 5."""
    settings = {"transition": lambda x, dt: x + 10 * dt, "start_time": 0} | settings
    level = 5.5 + 0.5 * np.random.default_rng(2).normal(size=(16, 1))
    return sf.Model(geometry=sf.Grid((3,)), prior_samples=level.repeat(3, 1), **settings)


READINGS = pd.DataFrame({"time": [0.3, 0.7, 1.2, 1.6], "x": 1, "error": 0.1})
READINGS["value"] = 5 + 10 * READINGS["time"]


class OwnFilter(sf.Filter):
    def analyse(self, model, state, likelihood, generator):
        return sf.EnKF(samples=16).analyse(model, state, likelihood, generator)


@pytest.mark.parametrize("filter", [*FILTERS.values(), lambda: OwnFilter(samples=16)])
def test_a_steady_rise_is_followed_and_no_true_reading_is_rejected(filter):
    results = exact(rise(), READINGS, filter())
    assert results["mean"][0, -1, 1] == pytest.approx(25, abs=0.15)
    found = sf.feedback(results)
    assert found["status"].tolist() == ["used"] * 4
    assert found["analysis_time"].tolist() == [1, 1, 2, 2]
    np.testing.assert_allclose(found["analysis"], READINGS["value"], atol=0.15)
    np.testing.assert_allclose(found["forecast"][2:], READINGS["value"][2:], atol=0.15)


def test_the_background_check_judges_a_record_at_its_own_time():
    # It is right for the analysis time, and wrong for its own.
    wrong = pd.concat([READINGS, READINGS[-1:].assign(time=1.1, value=25.0)], ignore_index=True)
    found = sf.feedback(exact(rise(), wrong, FILTERS["letkf"]()))
    assert found["status"].tolist() == ["used"] * 4 + ["rejected"]


def test_a_model_of_whole_steps_is_interpolated_linearly_between_them():
    model = rise(transition=lambda x: 2 * x, substeps=2)
    records = pd.DataFrame({"time": [0.25, 0.5, 1], "duration": [0, 0, 1], "x": 1, "error": 1})
    found = sf.feedback(exact(model, records.assign(value=9), FILTERS["enkf"](), reject=None))
    start = float(model.prior_samples.members[:, 1].mean())
    np.testing.assert_allclose(found["forecast"], start * np.array([1.5, 2, 2.25]))


def test_an_operator_is_applied_before_the_mean_is_taken():
    model = rise(operators={"square": lambda level: level**2})
    record = {"time": 1, "duration": 1, "x": 1, "field": "square", "value": 100, "error": 9}
    found = sf.feedback(exact(model, [record], FILTERS["hybrid"]()))
    first = model.prior_samples.members[:, 1]
    assert found["forecast"][0] == pytest.approx((((first + 10) ** 3 - first**3) / 30).mean())


def test_a_thousand_times_take_a_dozen_stops():
    lengths = []
    model = rise(transition=lambda x, dt: lengths.append(dt) or x + 10 * dt)
    times = np.linspace(0.001, 1, 1000)
    records = pd.DataFrame({"time": times, "x": 1, "value": 5 + 10 * times, "error": 1.0})
    results = exact(model, records, FILTERS["letkf"]())
    np.testing.assert_allclose(lengths[-13:], [1] + [1 / 12] * 12)
    assert results["forecasts"].item() == 16
    assert results["mean"][0, 0, 1] == pytest.approx(15, abs=0.01)


def test_members_that_blow_up_leave_their_predictions_to_their_replacements():
    def fragile(x, dt):
        return (x + 10 * dt).index_fill(0, torch.arange(len(x) // 8), torch.nan)

    results = exact(rise(transition=fragile), READINGS, FILTERS["letkf"]())
    assert results["blown_up"].sum() == 4
    assert results["mean"][0, -1, 1] == pytest.approx(25, abs=0.15)


def test_a_twin_experiment_simulates_each_record_at_its_own_time():
    schedule = RECORDS["spans across analyses"].drop(columns="value").assign(error=1e-6)
    results = exact(waves(schedule=schedule), None, sf.FreeRun(samples=16))
    first = np.linalg.solve(expm(A), results["truth"][0, 0].values)
    np.testing.assert_allclose(sf.feedback(results)["value"], rows_of(schedule) @ first, atol=1e-3)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("twin", [False, True])
def test_a_run_resumes_in_the_middle_of_a_span(name, twin, tmp_path):
    records = RECORDS["spans across analyses"]
    model = waves(process_std=0.1, schedule=records if twin else None)

    def run():
        return Assimilation(pose(model, None if twin else records, timing="exact"), FILTERS[name]())

    whole, first, second = run(), run(), run()
    expected = [step.record["mean"] for step in whole]
    next(iter(first))
    torch.save(first.snapshot(), tmp_path / "checkpoint.pt")
    second.restore(torch.load(tmp_path / "checkpoint.pt", weights_only=True))
    np.testing.assert_array_equal([step.record["mean"] for step in second], expected[1:])


@pytest.mark.parametrize("name", ["letkf", "conditional", "score"])
def test_the_online_filter_agrees_and_is_saved_with_its_timing(name, tmp_path):
    records, model = RECORDS["spans"], waves(process_std=0.1)
    expected = exact(model, records, FILTERS[name]())
    online = sf.OnlineFilter(model, FILTERS[name](), timing="exact")
    for step, (_, own) in enumerate(records.groupby(np.ceil(records["time"]))):
        found = online.step(own)
        np.testing.assert_array_equal(found["mean"], expected["mean"][0, step])
        np.testing.assert_allclose(
            found["feedback"]["forecast"], sf.feedback(expected)["forecast"][own.index]
        )
        online.save(tmp_path / "saved.pt")
        online = sf.OnlineFilter.load(tmp_path / "saved.pt", model, FILTERS[name]())


@pytest.mark.parametrize("record", [{"time": 2.5}, {"time": 0.5}, {"time": 1.5, "duration": 1}])
def test_online_a_record_must_lie_within_its_step(record):
    online = sf.OnlineFilter(rise(), FILTERS["enkf"](), timing="exact")
    online.step(READINGS[:2])
    with pytest.raises(sf.InputError, match=r"within this step, from 1.0 to 2.0"):
        online.step([{"x": 1, "value": 20, "error": 1} | record], time=2)
    assert online.state.time == 1


def test_what_begins_before_the_prior_is_outside():
    records = table([-0.2, 0.5, 0.5], [0, 0.7, 0.5])
    found = sf.feedback(exact(waves(), records, FILTERS["enkf"]()))
    assert found["status"].tolist() == ["outside", "outside", "used"]


def test_the_order_of_the_records_does_not_matter():
    records = RECORDS["spans across analyses"]
    means = [exact(waves(), r, FILTERS["enkf"]())["mean"] for r in (records, records[::-1])]
    np.testing.assert_array_equal(*means)


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("duration", "0.25"),
        ("Duration (h)", "6"),
        ("duration [min]", "360"),
        ("duration （h）", "6"),
        ("duration", "6h"),
        ("duration", "PT6H"),
        ("duration", "06:00:00"),
    ],
)
def test_a_duration_may_be_written_in_many_ways(header, cell, tmp_path):
    lines = [f"time,x,value,error,{header}", f"2024-05-01T12:00,1,9,1,{cell}"]
    (tmp_path / "records.csv").write_text("\n".join([*lines, "2024-05-01T12:00,2,9,1,"]), "utf-8")
    model = rise(start_time="2024-05-01", time_unit="day")
    for source in (tmp_path / "records.csv", sf.read_records(tmp_path / "records.csv")):
        found = sf.feedback(exact(model, source, FILTERS["enkf"]()))
        assert found["forecast"][1] - found["forecast"][0] == pytest.approx(1.25)


def test_a_duration_may_be_typed_or_go_by_another_name(tmp_path):
    model = rise(time_unit="day")
    records = READINGS[1:3].assign(span=pd.to_timedelta(["6h", None]))
    results = exact(model, records, FILTERS["enkf"](), columns={"duration": "span"}, reject=None)
    start = float(model.prior_samples.members[:, 1].mean())
    assert sf.feedback(results)["forecast"][0] == pytest.approx(start + 7 - 1.25)
    results.to_netcdf(tmp_path / "results.nc")
    assert sf.feedback(tmp_path / "results.nc")["duration"][0] == pd.Timedelta("6h")


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"duration": -0.1}, "Record 1 has -0.1 .* not negative"),
        ({"duration": [0.1, "1h", 0.1, 0.1]}, "Record 2 has 1h .* all as numbers"),
        ({"duration": "long"}, "Record 1 has long"),
        ({"duration": "1h"}, "time_unit"),
        ({"duration (km)": 0.1}, "no unit of time"),
    ],
)
def test_a_duration_that_cannot_be_read_is_refused_only_if_it_is_used(column, message):
    with pytest.raises(sf.InputError, match=message):
        exact(rise(), READINGS.assign(**column), FILTERS["enkf"]())
    sf.assimilate(rise(), READINGS.assign(**column), filter=FILTERS["enkf"]())


def said(run):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run()
    return [str(warning.message) for warning in caught if "timing=exact" in str(warning.message)]


def test_nearest_warns_once_of_a_move_that_matters_and_of_a_duration():
    def nearest(records):
        return said(lambda: sf.assimilate(rise(), records, filter=FILTERS["enkf"]()))

    (moved,) = nearest(READINGS)
    assert "moved by 0.3" in moved and "30.0 times its error" in moved
    assert not nearest(READINGS.assign(error=6.0, duration=0))
    (ignored,) = nearest(READINGS.assign(error=6.0, duration=0.2))
    assert "duration, which is ignored" in ignored
    assert not said(lambda: exact(rise(), READINGS.assign(duration=0.2), FILTERS["enkf"]()))
    assert said(lambda: sf.OnlineFilter(rise(), FILTERS["enkf"]()).step(READINGS[1:3]))


def test_fixed_sensors_are_told_that_it_changes_nothing():
    model = sf.lorenz63()
    assert "no effect" in said(lambda: exact(model, None, sf.EnKF(), steps=1))[0]
    assert "no effect" in said(lambda: sf.OnlineFilter(model, sf.EnKF(), timing="exact"))[0]


@pytest.mark.parametrize(
    "filter", [sf.BootstrapFilter(), sf.AuxiliaryParticleFilter(), sf.KalmanFilter()]
)
def test_a_filter_without_equal_members_refuses(filter):
    with pytest.raises(sf.InputError, match="equally weighted members"):
        exact(rise(), READINGS, filter)
    with pytest.raises(sf.InputError, match="equally weighted members"):
        sf.OnlineFilter(rise(), filter, timing="exact")


def test_other_requests_that_cannot_be_met_are_refused():
    with pytest.raises(sf.InputError, match="timing must be"):
        sf.assimilate(rise(), READINGS, timing="true")
    with pytest.raises(sf.InputError, match="lie on analysis times, and there are none"):
        exact(rise(), READINGS, FILTERS["enkf"](), leads=1)


def test_a_law_may_be_read_on_analysis_times_beside_earlier_records():
    model = rise(operators={"count": lambda level: torch.distributions.Poisson(level.abs())})
    levels, count = READINGS.assign(field="0"), {"x": [1], "field": "count", "value": 14}
    records = pd.concat([levels, pd.DataFrame(count | {"time": 1.0})])
    results = exact(model, records, FILTERS["hybrid"]())
    assert results["mean"][0, -1, 1] == pytest.approx(25, abs=0.15)
    assert sf.feedback(results)["status"].eq("used").all()
    with pytest.raises(sf.InputError, match=r"Record 5 .* returns a law"):
        exact(model, pd.concat([levels, pd.DataFrame(count | {"time": 0.5})]), FILTERS["hybrid"]())


def test_leads_are_scored_on_the_records_that_lie_on_analysis_times():
    punctual = pd.DataFrame({"time": [2.0], "x": 1, "value": 25.0, "error": 0.1})
    results = exact(rise(), pd.concat([READINGS, punctual]), FILTERS["letkf"](), leads=1)
    assert results["lead_rmse"][0, 1, 0] < 0.1


def forecasts(model, records, **settings):
    results = exact(model, pd.DataFrame(records), sf.FreeRun(samples=16), reject=None, **settings)
    return sf.feedback(results)["forecast"] - float(model.prior_samples.members[:, 1].mean())


READING = {"x": 1, "value": 9.0, "error": 1.0}


@pytest.mark.parametrize("transition", [lambda x: x, lambda x, dt: x])
def test_an_operator_that_takes_the_time_gets_the_records_own(transition):
    operators = {"lit": lambda level, t: level * np.sin(np.pi * t) ** 2}
    model = rise(transition=transition, dt=30, operators=operators)
    found = forecasts(model, READING | {"time": np.arange(30) + 0.5, "field": "lit"})
    np.testing.assert_allclose(found, 0, atol=1e-12)


def test_a_pulse_of_control_spoils_neither_instants_nor_means():
    model = rise(transition=lambda x, dt, control: x + dt * control)
    controls = pd.DataFrame({"time": [0.5, 0.52, 1], "inflow": [0, 500, 0]})
    records = READING | {"time": [0.49, 0.55, 1], "duration": [0, 0, 1]}
    np.testing.assert_allclose(
        forecasts(model, records, controls=controls), [0, 10, 4.9], atol=1e-9
    )


@pytest.mark.parametrize(
    "column", [{"duration_min": [360, 0]}, {"duration": ["6h", "0"]}, {"duration": ["6h", "NA"]}]
)
def test_a_unit_may_end_the_name_and_an_instant_may_stand_beside_text(column):
    found = forecasts(rise(time_unit="day"), READING | {"time": [0.5, 0.5]} | column)
    np.testing.assert_allclose(found, [3.75, 5])


@pytest.mark.parametrize("text", ["P1M", "P0.5D", "PT0.5H"])
def test_what_pandas_would_misread_is_refused(text):
    with pytest.raises(sf.InputError, match=f"has {text}"):
        forecasts(rise(time_unit="day"), READING | {"time": [0.5], "duration": text})


def test_point_data_give_a_duration_with_its_units():
    own = {"time": ("obs", [0.5]), "x": ("obs", [1.0]), "value": ("obs", [9.0])}
    data = xr.Dataset(own | {"error": ("obs", [1.0]), "duration": ("obs", [6], {"units": "hours"})})
    model, columns = rise(time_unit="day"), {"duration": "duration"}
    found = sf.feedback(exact(model, data, sf.FreeRun(samples=16), columns=columns))["forecast"]
    assert found[0] == pytest.approx(float(model.prior_samples.members[:, 1].mean()) + 3.75)


def test_a_span_that_begins_too_early_and_a_fit_that_moves_records_are_warned_of():
    with pytest.warns(sf.FilterWarning, match="earlier start_time"):
        forecasts(rise(), READING | {"time": [1, 2], "duration": 2})

    def make(rate):
        return rise(transition=lambda x, dt: x + rate * dt)

    means = pd.DataFrame(READING | {"time": [1, 2], "duration": 1, "value": [10, 20]})
    with pytest.warns(sf.FilterWarning, match="fit takes each record for an instant"):
        sf.fit(make, means, start={"rate": 9.0}, filter=sf.EnKF(samples=16))


def test_a_forecast_that_has_forgotten_the_records_time_still_predicts_it():
    model = rise(transition=lambda x, dt: 10 + (x - 10) * np.exp(-33 * dt))
    record = pd.DataFrame(READING | {"time": [0.01]})
    first = float(model.prior_samples.members[:, 1].mean())
    found = sf.feedback(exact(model, record, FILTERS["letkf"]()))["forecast"][0]
    assert found == pytest.approx(10 + (first - 10) * np.exp(-0.33))
