"""Two runs are compared only on what both were scored against."""

import numpy as np
import pandas as pd
import pytest

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
MODEL = {"transition": lambda x: x / 2, "process_std": 0.5}


def test_a_masked_score_is_unknown_and_an_infinite_one_is_refused():
    a = np.ma.masked_greater([1.0, 999, 2, 3, 5], 100)
    b = np.ma.array([0, 0, 0, 0, -999], mask=[0, 0, 0, 0, 1])
    assert sf.compare(a, b) == sf.compare(np.array([1.0, 2, 3]), np.zeros(3))
    with pytest.raises(sf.InputError, match="infinite"):
        sf.compare(np.array([1, np.inf]), np.zeros(2))


@pytest.mark.parametrize("score", ["rmse", "fair_crps", "coverage", "lead_rmse_1"])
def test_runs_with_different_truths_are_refused_but_for_scores_that_need_none(score):
    model, y = sf.Model(dim=1, obs_std=1, **MODEL), np.zeros(6)
    a, b, c = (
        sf.assimilate(model, y, truth=x, filter=sf.EnKF(), leads=1) for x in (y, y + 1, None)
    )
    with pytest.raises(sf.InputError, match="same truth"):
        sf.compare(a, b, score)
    with pytest.raises(sf.InputError, match=r"same truth|no score"):
        sf.compare(a, c, score)
    assert sf.compare(a, b, "forecast_rms").difference == sf.compare(a, a, score).difference == 0


def test_an_angles_truth_is_the_same_a_turn_later():
    def run(start):
        dial = {"periodic": [0], "angles": [0], "prior_mean": start, "prior_std": 0.1}
        model = sf.Model(transition=lambda x: x, obs_std=0.1, **dial)
        return sf.assimilate(model, np.zeros(4), truth=np.zeros(4), filter=sf.EnKF())

    a, b = run(0.0), run(2 * np.pi)
    assert abs(a["truth"] - b["truth"]).min() > 6
    assert sf.compare(a, b).difference == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("records", [True, False])
@pytest.mark.parametrize("score", ["lead_rmse_1", "lead_crps_1", "nis"])
def test_equal_forecasts_score_alike_though_one_run_rejects_an_outlier(records, score):
    y = np.random.default_rng(0).normal(size=8)
    y[4] = 300
    table = pd.DataFrame({"time": np.arange(1, 9), "x": 0, "value": y, "error": 1})
    placed = {"geometry": sf.Grid((2,))} if records else {"dim": 1, "obs_std": 1}
    model, given = sf.Model(**MODEL, **placed), table if records else y
    if records:
        given = pd.concat([table, table.assign(x=1, value=0.0)])
    a, b = (sf.assimilate(model, given, filter=sf.FreeRun(), leads=1, reject=x) for x in (5, None))
    assert sf.summarise(a)[score] < sf.summarise(b)[score] / 3
    assert sf.compare(a, b, score).difference == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
def test_sensors_of_different_errors_are_pooled_in_the_units_of_their_field():
    def model(errors):
        return sf.linear(60, transition_matrix=0.9, process_std=0.3, obs_std=errors * 30)

    twin = sf.assimilate(model([0.6, 2]), filter=sf.FreeRun(samples=2), steps=120)
    results = sf.assimilate(model([0.2, 2]), twin["observations"][0], filter=sf.KalmanFilter())
    table, summary = sf.feedback(results), sf.summarise(results)
    product = (table["value"] - table["forecast"]) * (table["value"] - table["analysis"])
    assert summary["desroziers_error"] == pytest.approx(product.mean() ** 0.5)
    assert summary["supported_error"] == pytest.approx(np.hypot(0.6, 2) / 2**0.5, rel=0.05)
