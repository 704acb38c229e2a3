"""A burn-in leaves the first steps out of summaries and comparisons."""

import numpy as np
import pandas as pd
import pytest

import scorefilter as sf


@pytest.fixture(scope="module")
def runs():
    model = sf.linear(3, transition_matrix=0.9)
    filters = sf.KalmanFilter(), sf.FreeRun(samples=20)
    return [sf.assimilate(model, filter=f, steps=12, repeats=2, leads=2) for f in filters]


@pytest.mark.parametrize(("burn_in", "first"), [(0, 0), (1, 1), (5.0, 5), (0.25, 3), (0.99, 11)])
def test_a_burn_in_is_steps_or_a_share_of_each_repeat(runs, burn_in, first):
    found, later = sf.summarise(runs[0], burn_in=burn_in), runs[0].isel(time=slice(first, None))
    assert found["rmse"] == pytest.approx(later["rmse"].mean())
    assert found["lead_crps_2"] == pytest.approx(later["lead_crps"].mean())
    assert found["log_likelihood"] == pytest.approx(later["log_likelihood"].sum() / 2)
    misses = later["observations"] - later["predicted"]
    assert found["forecast_rms"] == pytest.approx((misses**2).mean() ** 0.5)


@pytest.mark.parametrize("score", ["rmse", "fair_crps", "forecast_rms"])
def test_a_comparison_leaves_out_the_same_steps_as_a_summary(runs, score):
    a, b = (sf.summarise(run, burn_in=4)[score] for run in runs)
    assert sf.compare(*runs, score, burn_in=4).difference == pytest.approx(a - b)


def test_a_share_is_not_rounded_down_by_floating_point():
    assert sf.compare(np.arange(100.0), np.zeros(100), burn_in=0.29).difference == (29 + 99) / 2


def test_the_records_of_a_burn_in_are_not_counted():
    records = pd.DataFrame({"time": [1, 2, 2, 3, 4], "x": 0, "value": [99, 0, 0, 0, 0], "error": 1})
    model = sf.Model(geometry=sf.Grid((2,)), transition=lambda x: x / 2, process_std=0.5)
    results = sf.assimilate(model, records, filter=sf.EnKF())
    whole, later = sf.summarise(results), sf.summarise(results, burn_in=2)
    assert (whole["used"], whole["rejected"], later["used"], later["rejected"]) == (4, 1, 2, 0)


@pytest.mark.parametrize("burn_in", [-1, 1.5, 12, "half", True, None, np.nan])
def test_a_burn_in_that_is_no_number_of_steps_or_leaves_none_is_refused(runs, burn_in):
    with pytest.raises(sf.InputError, match="burn_in"):
        sf.summarise(runs[0], burn_in=burn_in)
    with pytest.raises(sf.InputError, match="burn_in"):
        sf.compare(*runs, burn_in=burn_in)
