import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
PLACES = np.random.default_rng(0).uniform(0, 11, (40, 2))
FILTER = sf.LETKF(radius=2)


def model(**settings):
    return sf.Model(geometry=sf.Grid((12, 12)), transition=lambda x: x, **settings)


def records(values, places=PLACES):
    """Values (times, stations) with an error of 1."""
    return pd.DataFrame(
        {"time": t + 1, "station": f"S{k}", "y": y, "x": x, "value": row[k], "error": 1.0}
        for t, row in enumerate(values)
        for k, (y, x) in enumerate(places)
    )


def noise(times=1):
    return np.random.default_rng(1).normal(size=(times, len(PLACES)))


def statuses(table, model=model(), **settings):  # noqa: B008
    return sf.feedback(sf.assimilate(model, table, filter=FILTER, **settings))["status"].to_numpy()


def test_a_rejected_record_is_as_if_it_were_not_there():
    table = records(noise(3))
    table.loc[[5, 50, 51], "value"] = 40, -999, 12
    results = sf.assimilate(model(), table, filter=FILTER)
    assert np.flatnonzero(sf.feedback(results)["status"] == "rejected").tolist() == [5, 50, 51]
    without = sf.assimilate(model(), table.drop([5, 50, 51]), filter=FILTER)
    assert_allclose(results["mean"], without["mean"], atol=1e-10)
    assert_allclose(results["nis"], without["nis"])
    assert (statuses(table, reject=None) == "used").all()


@pytest.mark.parametrize("reach", [2.2, 4, 20])
@pytest.mark.parametrize("centre", [(3, 3), (9, 2), (6, 8)])
def test_a_jump_that_all_stations_of_a_region_see_is_assimilated_at_once(centre, reach):
    region = np.hypot(*(PLACES - centre).T) < reach
    assert region.sum() >= 3
    assert (statuses(records(noise() + 10 * 1.4 * region)) == "used").all()


def test_a_gross_error_within_a_jump_and_its_copy_are_still_rejected():
    values = noise() + 14 * (PLACES[:, 0] < 4)
    values[0, k := PLACES[:, 0].argmin()] = 999
    table = records(values)
    found = statuses(pd.concat([table, table.iloc[[k, k]]]))
    assert np.flatnonzero(found == "rejected").tolist() == [k, 40, 41]


def test_a_lost_filter_with_one_station_is_let_back_in():
    found = statuses(records(np.full((8, 1), 30), PLACES[:1]))
    assert found[0] == "rejected" and found[-1] == "used"


def test_fixed_sensors_are_checked_only_on_request():
    fixed, values = model(stations=PLACES, obs_std=1), noise()
    values[0, :2] = 40, np.nan
    assert statuses(values, fixed)[:3].tolist() == ["used", "missing", "used"]
    found = statuses(values, fixed, reject=5, withhold=["y3"])
    assert found[:4].tolist() == ["rejected", "missing", "withheld", "used"]


def test_withheld_stations_are_predicted_and_never_assimilated():
    table = records(noise(2))
    results = sf.assimilate(model(), table, filter=FILTER, withhold=0.25)
    found = sf.feedback(results)
    withheld = found["status"] == "withheld"
    assert found["station"][withheld].nunique() == 10 and withheld.sum() == 20
    assert found["analysis"].notna().all()
    without = sf.assimilate(model(), table[~withheld], filter=FILTER)
    assert_allclose(results["mean"], without["mean"], atol=1e-10)
    # The share depends on the seed, and not on the order of the records.
    assert_array_equal(statuses(table[::-1], withhold=0.25)[::-1], found["status"])
    assert (statuses(table, withhold=0.25, seed=1) != found["status"]).any()
    assert (statuses(table.drop(columns="station"), withhold=0.25) == "withheld").sum() == 20


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"withhold": ["S99"]}, "'S99', which is no station"),
        ({"withhold": 1.5}, "as a share"),
        ({"reject": -1}, "positive number"),
    ],
)
def test_wrong_settings_are_refused(settings, words):
    with pytest.raises(sf.InputError, match=words):
        statuses(records(noise()), **settings)


def test_the_guard_sets_a_station_aside_once_and_the_feedback_says_so():
    values, filter = noise(2), sf.LETKF(radius=2, guard=True)
    values[:, 7] = 40
    runs = (
        sf.assimilate(model(stations=PLACES, obs_std=1), values, filter=filter),
        sf.assimilate(model(), records(values).drop(40), filter=filter, reject=None),
    )
    for results in runs:
        assert np.flatnonzero(sf.feedback(results)["status"] == "rejected").tolist() == [7]


@pytest.mark.parametrize(
    "bad",
    [
        {"z": np.linspace(0, 3, 60), "y": 5.0, "x": 5.0, "station": "profile"},
        {"z": 0.0, "y": [5, 5.001, 5.002], "x": 5.0, "station": "drifter"},
        {"z": 0.0, "y": [1, 9], "x": 5.0, "station": ["one", "other"]},
    ],
    ids=["profile", "drifter", "pair"],
)
@pytest.mark.parametrize("others", [0, 12])
def test_a_bad_instrument_cannot_vouch_for_itself(bad, others):
    good = records(noise())[:others].assign(z=0.0)
    table = pd.concat([good, pd.DataFrame(bad).assign(time=1, value=-999, error=1)])
    found = statuses(table, sf.Model(geometry=sf.Grid((4, 12, 12)), transition=lambda x: x))
    assert (found[:others] == "used").all() and (found[others:] == "rejected").all()


def test_a_record_outside_the_domain_does_not_move_the_start():
    table = records(noise())
    stray = pd.concat([table, table[:1].assign(time=-50, x=99)])
    assert sf.assimilate(model(), stray, filter=FILTER)["time"].values.tolist() == [1]


@pytest.mark.parametrize("cells", [3, 11])
@pytest.mark.parametrize("others", [0, 2, 12])
def test_a_glider_cannot_vouch_for_itself_however_far_or_long_it_goes(cells, others):
    good = records(noise(3)[:, :others], PLACES[:others])
    track = pd.DataFrame(
        {"station": "glider", "y": 5.0, "x": range(cells), "value": 40, "error": 1}
    )
    table = pd.concat([good, *(track.assign(time=time) for time in (1, 2, 3))])
    found = statuses(table)
    assert (found[: len(good)] == "used").all() and (found[len(good) :] == "rejected").all()


def test_three_gliders_confirm_each_other():
    table = pd.DataFrame({"station": [*"abc"], "y": 5.0, "x": [4, 5, 6], "value": 40, "error": 1})
    assert (statuses(table) == "used").all()


def gauge(levels):
    """A river at 0.57 ± 0.05, and a gauge on it with an error of 0.02."""
    river = sf.Model(
        geometry=sf.Grid(3),
        transition=lambda x: 0 * x + 0.57,
        process_std=0.05,
        prior_mean=0.57,
        prior_std=0.05,
    )
    table = pd.DataFrame({"time": range(len(levels)), "station": "weir", "x": 1, "value": levels})
    return river, table.assign(error=0.02)


@pytest.mark.parametrize(
    ("levels", "rejected"),
    [
        ([0.57, 0.97, 1.05, 1.6, 0.6], [1]),
        ([0.57, 0.97, 0.57, 0.97], [1, 3]),
        ([0.57, 0.97, 0.17, 9.0], [1, 2, 3]),
    ],
    ids=["flood", "spikes", "erratic"],
)
def test_a_surprise_is_named_and_then_taken_if_its_station_agrees_next_time(levels, rejected):
    with pytest.warns(sf.FilterWarning, match=rf"rejected {levels[1]} from station weir at time 1"):
        results = sf.assimilate(*gauge(levels), filter=sf.EnKF(samples=200))
    assert np.flatnonzero(sf.feedback(results)["status"] == "rejected").tolist() == rejected


@pytest.mark.filterwarnings("error")
def test_a_sensor_that_is_stuck_far_off_stays_out_and_casts_no_doubt_on_the_run():
    results = sf.assimilate(*gauge([0.57, 99, 99, 99]), filter=sf.EnKF(samples=200))
    assert sf.feedback(results)["status"].tolist() == ["used"] + ["rejected"] * 3


def test_a_surprise_is_remembered_from_one_cycle_to_the_next(tmp_path):
    table, found = gauge([0.97])[1], []
    shifts = np.linspace(-0.07, 0.07, 5)[:, None] + np.zeros(3)
    # A cycle that is run again does not confirm itself.
    for level in (0.57, 0.57, 0.58):
        members = xr.Dataset({"h": (("member", "x"), level + shifts)}, {"x": [0.0, 1, 2]})
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = sf.analyse(members, table, sf.EnKF(), tmp_path / "memory")
        named = any("from station weir" in str(warning.message) for warning in caught)
        found.append((result.feedback["status"][0], named))
    assert found == [("rejected", True), ("rejected", True), ("used", False)]


def test_an_outlier_that_passed_the_check_is_not_met_with_advice_to_switch_it_on():
    with pytest.warns(sf.FilterWarning, match="is an outlier.*withhold the station"):
        sf.assimilate(*gauge([0.57, 5.0]), filter=sf.EnKF(), reject=500)
