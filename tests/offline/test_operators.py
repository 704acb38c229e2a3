"""Operators and transforms in `analyse`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import scorefilter as sf
from scorefilter.app.analyse_cli import main

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")

COUNT = 12
COORDS = {"y": np.arange(5.0), "x": np.arange(7.0)}
RECORDS = pd.DataFrame({"y": [1, 2.5, 3, 4], "x": [1, 2.0, 4.5, 6], "error": 0.2})
RECORDS = RECORDS.assign(field=["speed", "u", "speed", "k"], value=[1.5, 0.3, 2.0, 1.2])
OPERATORS = {"speed": lambda u, v: torch.hypot(u, v)}


def ensemble():
    rng, dims = np.random.default_rng(0), ("member", "y", "x")
    u, v, z = rng.normal(size=(3, COUNT, 1, 1)) + 0.5 * rng.normal(size=(3, COUNT, 5, 7))
    fields = {"u": (dims, 1 + u), "v": (dims, v), "k": (dims, np.exp(z + u))}
    data = xr.Dataset(fields, COORDS).where(lambda d: (d["y"] > 0) | (d["x"] < 5))
    return data.assign(gain=("member", np.exp(u.mean((1, 2)))))


def at_records(members):
    there = members.interp(y=RECORDS["y"].to_xarray(), x=RECORDS["x"].to_xarray())
    there["speed"] = np.hypot(there["u"], there["v"])
    return np.array([there[name][:, k] for k, name in enumerate(RECORDS["field"])]).T


def letkf():
    return sf.LETKF(radius=2, inflation=1.0, relaxation=0.3)


@pytest.mark.parametrize("workers", [False, True])
def test_an_operator_gives_what_its_predicted_values_give(workers):
    members = ensemble()
    expected = sf.analyse(members, RECORDS, letkf(), predicted=at_records(members))
    with ThreadPoolExecutor(2) as pool:
        executor = pool if workers else None
        found = sf.analyse(members, RECORDS, letkf(), operators=OPERATORS, executor=executor)
    xr.testing.assert_allclose(found.members, expected.members, atol=1e-9)
    np.testing.assert_allclose(found.feedback["forecast"], at_records(members).mean(0))
    np.testing.assert_allclose(found.feedback["analysis"], RECORDS["value"], atol=0.5)


@pytest.mark.parametrize(
    "filter",
    [
        None,
        sf.EnKF(),
        sf.ConditionalFilter(train_steps=1),
        sf.ScoreFilter(train_steps=1),
        sf.BootstrapFilter(),
        sf.EnSF(),
    ],
    ids=lambda filter: type(filter).__name__,
)
def test_every_filter_takes_an_operator(filter):
    records = RECORDS.assign(field="twice", value=5.0)
    found = sf.analyse(ensemble(), records, filter, operators={"twice": lambda u: 2 * u}).feedback
    assert (found["analysis"] - 5).abs().mean() < 0.5 * (found["forecast"] - 5).abs().mean()


def test_an_operator_may_return_a_law_but_not_to_workers():
    counts = RECORDS.assign(field="count", value=6).drop(columns="error")
    operators = {"count": lambda k: torch.distributions.Poisson(k.abs())}
    found = sf.analyse(ensemble(), counts, letkf(), operators=operators).feedback
    assert (found["analysis"] - 6).abs().mean() < (found["forecast"] - 6).abs().mean()
    with ThreadPoolExecutor(1) as pool, pytest.raises(sf.InputError, match="returns a law"):
        sf.analyse(ensemble(), counts, letkf(), operators=operators, executor=pool)


@pytest.mark.parametrize("filter", [letkf(), None], ids=["letkf", "hybrid"])
def test_log_gives_the_analysis_of_the_logarithm(filter):
    members, records = ensemble(), RECORDS.assign(field="u")
    by_hand = sf.analyse(members.assign(k=np.log(members["k"])), records, filter).members
    found = sf.analyse(members, records, filter, transforms={"k": "log"}).members
    xr.testing.assert_allclose(found.assign(k=np.log(found["k"])), by_hand, atol=1e-6)


@pytest.mark.parametrize("kind", ["log", "logit", "rank"])
def test_tiles_agree_with_one_piece(kind):
    members = ensemble()
    settings = {"transforms": {"k": kind, "gain": kind}, "operators": OPERATORS}
    settings |= {"variables": ["u", "v", "k", "gain"]}
    settings |= {"bounds": {"k": (0, 1e3), "gain": (0, 1e3)}} if kind == "logit" else {}
    filter = sf.LETKF(radius=2, inflation="auto")
    whole = sf.analyse(members, RECORDS, filter, **settings)
    with ThreadPoolExecutor(2) as pool:
        tiled = sf.analyse(members, RECORDS, filter, executor=pool, **settings)
    xr.testing.assert_allclose(tiled.members, whole.members, atol=1e-8)
    for found in (whole, tiled):
        np.testing.assert_allclose(found.feedback["analysis"], at_records(found.members).mean(0))
    assert whole.members["k"].min() >= 0 and not whole.members["gain"].equals(members["gain"])


@pytest.mark.parametrize("workers", [False, True])
def test_a_gap_is_left_alone_and_single_precision_stays_inside_the_bounds(workers):
    members = (ensemble()[["k"]] / 1e3).astype("f4")
    members["k"][3, 2, 3] = np.nan
    far = RECORDS[:1].assign(field="k", value=0.9, error=1e-4)
    settings = {"transforms": {"k": "logit"}, "bounds": {"k": (0, 1)}, "reject": None}
    with ThreadPoolExecutor(1) as pool:
        executor = pool if workers else None
        found = sf.analyse(members, far, letkf(), executor=executor, **settings).members["k"]
    assert 0.999 < found.astype("f4").max() < 1
    np.testing.assert_array_equal(found[:, 2, 3], members["k"][:, 2, 3])


@pytest.mark.parametrize("predicted", [False, True])
def test_a_value_outside_the_domain_is_refused(predicted):
    members = ensemble()
    own = {"predicted": at_records(members)} if predicted else {"operators": OPERATORS}
    with pytest.raises(sf.InputError, match=r"v has the value -.* log"):
        sf.analyse(members, RECORDS, letkf(), transforms={"v": "log"}, **own)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"operators": {"speed": lambda u, w: u}}, r"fields that it needs \(u, v, k\)"),
        ({"operators": {"speed": lambda u, t: u}}, "no clock"),
        ({"operators": [torch.hypot]}, "dictionary"),
        ({"operators": OPERATORS, "predicted": np.ones((COUNT, 4))}, "Leave operators out"),
        ({}, "operators"),
    ],
)
def test_bad_operators_are_refused_with_a_remedy(settings, message):
    with pytest.raises(sf.InputError, match=message):
        sf.analyse(ensemble(), RECORDS, letkf(), **settings)


def test_a_duration_is_said_to_be_ignored():
    with pytest.warns(sf.FilterWarning, match="duration .* is ignored"):
        sf.analyse(ensemble(), RECORDS.assign(duration=1), operators=OPERATORS)


def test_the_command_takes_both(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    members = ensemble()
    for k in range(COUNT):
        members.isel(member=k).to_netcdf(f"member{k}.nc")
    RECORDS.to_csv("records.csv", index=False)
    (tmp_path / "gauges.py").write_text("def speed(u, v):\n    return (u**2 + v**2).sqrt()\n")
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                *("members=member*.nc", "observations=records.csv", "output=out"),
                "transforms={k:log}",
                "operators={speed:{_target_:gauges.speed,_partial_:true}}",
            ]
        )
    expected = sf.analyse(members, RECORDS, operators=OPERATORS, transforms={"k": "log"}).members
    np.testing.assert_allclose(xr.load_dataset("out/member3.nc")["k"], expected["k"][3], atol=1e-6)
