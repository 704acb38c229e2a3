"""The statistics of the feedback, and the comparison of two runs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.stats import norm

import scorefilter as sf
from scorefilter.io.results import write_results

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::scorefilter.FilterWarning"
)


@pytest.fixture(scope="module")
def runs():
    """Two runs on records of two fields, of which only the first rejects the gross error."""
    rng = np.random.default_rng(0)
    records = pd.DataFrame({"time": np.arange(1, 21).repeat(6), "field": [0, 1] * 60})
    records["station"], records["x"] = (
        ["S10", "S10", "S2", "S2", "C", "C"] * 20,
        [0, 0, 2, 2, 3, 3] * 20,
    )
    records["value"], records["error"] = rng.normal(size=120), rng.uniform(0.5, 1, 120)
    records.loc[60, "value"], records.loc[61, "value"], records.loc[62, "x"] = 50, np.nan, 99
    model = sf.Model(geometry=sf.Grid((4,), fields=2), transition=lambda x: x / 2, process_std=0.5)
    both = {"withhold": ["C"], "repeats": 2}
    return (
        sf.assimilate(model, records, filter=sf.EnKF(), **both),
        sf.assimilate(model, records, filter=sf.FreeRun(), reject=None, **both),
    )


def test_the_statistics_are_those_of_the_feedbacks_rows(runs):
    table = sf.feedback(runs[0]).astype({"field": str})
    table = table.assign(f=table["value"] - table["forecast"], a=table["value"] - table["analysis"])
    for by, keys in (("field", "field"), ("station", ["field", "station"])):
        found = sf.feedback_statistics(runs[0], by)
        assert len(found) == table.groupby(keys).ngroups
        for key, own in table.groupby(keys):
            used, kept = (own[own["status"] == status] for status in ("used", "withheld"))
            both, expected = pd.concat([used, kept]), own["status"].value_counts().to_dict()
            for name, x in {
                "forecast": both["f"],
                "analysis": used["a"],
                "withheld": kept["a"],
            }.items():
                expected |= {f"{name}_bias": x.mean(), f"{name}_rms": (x**2).mean() ** 0.5}
            expected["desroziers_error"] = (used["a"] * used["f"]).mean() ** 0.5
            level = norm.cdf(both["f"] / np.hypot(both["forecast_std"], both["error"]))
            expected["rank_3"] = np.mean((level > 0.2) & (level < 0.3))
            assert found.loc[key][[*expected]].to_dict() == pytest.approx(expected, nan_ok=True)
    assert found.loc["0"].index.tolist() == ["C", "S2", "S10"]
    summary = sf.summarise(runs[0])
    assert (summary["rejected_0"], summary["missing_1"], summary["rejected"]) == (2, 2, 2)
    assert summary["withheld_rms_1_at_C"] == found.loc[("1", "C"), "withheld_rms"]
    assert sf.feedback_statistics(runs[0].isel(time=slice(15, None)))["used"].tolist() == [20, 20]


def test_fixed_sensors_go_by_field_in_pieces_and_angles_wrap(monkeypatch):
    grid = sf.Grid((2,), fields=2)
    model = sf.Model(geometry=grid, transition=lambda x: x, observed=[0, 2, 3], obs_std=1)
    results = sf.assimilate(model, filter=sf.EnKF(), steps=7)
    monkeypatch.setattr("scorefilter.verification.departures.PIECE", 8)
    gaps = (results["observations"] - results["mean"][..., [0, 2, 3]].values).values
    expected = [gaps[..., 0].mean(), gaps[..., 1:].mean()]
    assert sf.feedback_statistics(results)["analysis_bias"].tolist() == pytest.approx(expected)

    start = {"prior_mean": np.pi, "prior_std": 0.01}
    dial = sf.Model(transition=lambda x: x, angles=[0], obs_std=0.1, **start)
    results = sf.assimilate(dial, filter=sf.EnKF(), steps=20, leads=2)
    summary = sf.summarise(results)
    assert max(summary[name] for name in ("forecast_rms", "analysis_rms", "lead_rmse_2")) < 0.2


def lorenz96(x):
    return (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + 8


RING = {"dim": 40, "ring": True, "drift": lorenz96, "dt": 0.05, "prior_mean": 2.0}
CASES = {
    "small gain": (sf.linear, {"dim": 20, "transition_matrix": 0.95, "process_std": 0.2}),
    "large gain": (sf.linear, {"dim": 20, "transition_matrix": 0.9, "process_std": 1.0}),
    "lorenz96": (sf.Model, RING),
    "lorenz96, auto": (sf.Model, RING),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_supported_error_is_the_true_one_though_it_was_stated_at_half(case):
    make, settings = CASES[case]
    inflation = "auto" if "auto" in case else 1.04
    filter = sf.KalmanFilter() if "gain" in case else sf.LETKF(inflation=inflation)
    twin = sf.assimilate(make(**settings, obs_std=1), filter=sf.FreeRun(samples=2), steps=200)
    error, y = 0.5, twin["observations"].values[0]
    # An estimated inflation takes up part of the misfit, so that it takes a second run.
    for _ in range(1 + (inflation == "auto")):
        results = sf.assimilate(make(**settings, obs_std=error), y, filter=filter)
        found = sf.feedback_statistics(results).filter(like="_error").iloc[0]
        print(case, found.round(2).to_dict())
        error = found["supported_error"]
    assert found["supported_error"] == pytest.approx(1, rel=0.15)


def test_a_calibrated_filter_has_flat_ranks_and_supports_its_stated_error():
    model = sf.linear(dim=40, transition_matrix=0.9, process_std=0.2, obs_std=0.3)
    found = sf.feedback_statistics(sf.assimilate(model, filter=sf.KalmanFilter(), steps=50)).iloc[0]
    assert found.filter(like="rank_").tolist() == pytest.approx([0.1] * 10, abs=0.02)
    assert found["supported_error"] == pytest.approx(0.3, rel=0.08)


def scored(errors, seen=0):
    """Return results with these errors (repeats, steps), and the observations `seen`."""
    axes = ("repeat", "time")
    readings = np.broadcast_to(seen, errors.shape)[..., None].astype(float)
    data = {"rmse": (axes, errors), "observations": ((*axes, "sensor"), readings)}
    return xr.Dataset(data, {"variable": ["x"], "time": np.arange(errors.shape[1])})


@pytest.mark.slow
@pytest.mark.parametrize("repeats", [1, 4])
def test_the_interval_holds_a_known_difference_of_strongly_correlated_errors(repeats):
    noise = np.random.default_rng(0).normal(size=(400, repeats, 400))
    errors, seen = lfilter([1], [1, -0.9], noise)[..., 100:], np.arange(repeats)[:, None]
    found = [sf.compare(scored(x + 0.7, seen), scored(0 * x, seen)) for x in errors]
    assert 0.91 <= np.mean([x.low < 0.7 < x.high for x in found]) <= 0.98
    # An interval that knew the correlation would reach 1.96 × 10/√n to each side.
    assert np.mean([x.high - x.difference for x in found]) < 1.4 * 19.6 / (300 * repeats) ** 0.5


def test_repeats_on_the_same_observations_do_not_narrow_the_interval():
    errors = np.random.default_rng(0).normal(size=(1, 100))
    once = sf.compare(scored(errors), scored(0 * errors))
    again = sf.compare(scored(errors.repeat(9, 0)), scored(0 * errors))
    assert (again.low, again.high) == pytest.approx((once.low, once.high))
    plain = sf.compare(np.append(errors, np.nan), np.zeros(101))
    assert (plain.low, plain.high) == pytest.approx((once.low, once.high))


@pytest.mark.slow
def test_equally_good_filters_differ_significantly_in_2_to_9_percent_of_200_experiments():
    def errors(drift, **given):
        # Each variable is filtered alone, and so is an experiment of its own.
        model = sf.Model(
            dim=200, ring=True, transition=lambda x: 0.95 * x + drift, process_std=0.2, obs_std=1
        )
        results = sf.assimilate(model, filter=sf.LETKF(radius=0.4, inflation=1.0), **given)
        return results, abs(results["mean"] - results["truth"]).values.transpose(2, 0, 1)

    twin = errors(0, steps=200)[0]
    given = {"observations": twin["observations"].values[0], "truth": twin["truth"].values[0]}
    # By symmetry, a model that drifts up is as wrong as one that drifts down.
    a, b = errors(0.05, **given)[1], errors(-0.05, **given)[1]
    found = [sf.compare(scored(x), scored(y)) for x, y in zip(a, b, strict=True)]
    share = np.mean([x.low > 0 or x.high < 0 for x in found])
    naive = np.mean(abs((a - b).mean(2)) > 1.96 * (a - b).std(2) / 200**0.5)
    print(f"significant: {share:.1%}; without allowing for correlation: {naive:.1%}")
    assert 0.02 <= share <= 0.09 and naive > 0.3


def test_without_a_truth_runs_are_compared_on_the_observations_that_both_kept(runs, tmp_path):
    tables = [sf.feedback(results) for results in runs]
    own = tables[0]["status"].isin(["used", "withheld"]) & (tables[0]["field"].astype(int) == 0)
    a, b = (((t["value"] - t["forecast"])[own] ** 2).mean() ** 0.5 for t in tables)
    write_results(runs[0], tmp_path / "results.nc")
    found = sf.compare(tmp_path, runs[1], "forecast_rms_0")
    assert found.low < found.difference == pytest.approx(a - b) and found.difference < found.high
    assert sf.compare(*runs).score == "forecast_rms"
    same = sf.compare(runs[0], tmp_path, "withheld_rms")
    assert (same.low, same.difference, same.high) == (0, 0, 0)


def test_a_filter_beats_the_free_run_and_what_cannot_be_compared_is_refused():
    model, settings = (
        sf.linear(dim=5, transition_matrix=0.8, process_std=0.5, obs_std=0.2),
        {"steps": 40, "leads": [1, 2]},
    )
    a, b = (sf.assimilate(model, filter=f, **settings) for f in (sf.KalmanFilter(), sf.FreeRun()))
    for score in ("rmse", "crps", "lead_rmse_2", "forecast_rms"):
        found = sf.compare(a, b, score)
        assert found.difference == pytest.approx(sf.summarise(a)[score] - sf.summarise(b)[score])
        assert found.high < 0
    other = sf.assimilate(model, filter=sf.FreeRun(), steps=40, seed=1)
    for given, score, message in (
        (other, "rmse", "different observations"),
        (b, "lead_rmse", "lead_rmse_1, lead_rmse_2"),
        (b, "withheld_rms", "no time at which both"),
        (b["rmse"], "rmse", "compare takes what assimilate returned"),
    ):
        with pytest.raises(sf.InputError, match=message):
            sf.compare(a, given, score)
