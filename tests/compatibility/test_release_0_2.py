"""What version 0.2 added to format 1: smoothers, fields, requests and reusable networks.

Nothing in `release_0_2` is ever rewritten. `expected.json` holds the first variable of the
interrupted run, as it came out undisturbed. That run wrote a file for each of its links.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import scorefilter as sf
from scorefilter.report.jobs import read_job

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(Path(__file__).with_name("release_0_2"), tmp_path / "stored"))


def test_smoothed_results_open_as_fields(stored):
    results = xr.load_dataset(stored / "finished" / "results.nc")
    summary = json.loads((stored / "finished" / "summary.json").read_text())

    assert sf.summarise(results)["smoothed_rmse"] == pytest.approx(summary["smoothed_rmse"])
    fields = sf.as_fields(results)["smoothed_mean"]
    assert "variable" not in fields.dims
    assert (fields.values.ravel() == results["smoothed_mean"].values.ravel()).all()
    assert read_job(stored / "finished").status == "finished"


def test_a_stored_network_serves_a_longer_ring(stored):
    filter = sf.ConditionalFilter(samples=8, pretrained=stored / "finished", train_steps=0)
    results = sf.assimilate(sf.lorenz96(12), filter=filter, steps=2)
    # Without a network, there is no gain to report.
    assert results["gain"].notnull().all() and not results["train_steps"].any()


@pytest.mark.slow
def test_an_interrupted_smoother_goes_on(stored):
    run = stored / "interrupted"
    arguments = [*(run / "command.txt").read_text().split()[1:], "hydra.run.dir=interrupted"]
    done = subprocess.run(
        [sys.executable, "-m", "scorefilter", *arguments], cwd=stored, capture_output=True
    )

    assert done.returncode == 0, done.stderr
    assert b"after step 3 of 5" in done.stderr
    results = xr.load_dataset(run / "results.nc").isel(repeat=0, variable=0)
    expected = json.loads((stored / "expected.json").read_text())
    assert results["mean"].values[:3] == pytest.approx(expected["mean"][:3], rel=1e-12)
    for name, values in expected.items():
        assert results[name].values == pytest.approx(values, abs=0.05)
    # Its first steps have no fair CRPS, and a mean of the others would pass for the run's.
    summary = json.loads((run / "summary.json").read_text())
    assert summary["crps"] > 0 and summary["fair_crps"] is None and summary["burn_in"] == 0


def test_a_saved_iterative_filter_goes_on_smoothing(stored):
    model, filter = sf.linear(), sf.IterativeEnKF(samples=40, lag=2)
    record = sf.OnlineFilter.load(stored / "online.pt", model, filter).step([3.0])
    exact = sf.assimilate(model, [1.0, 2.0, 3.0], filter=sf.KalmanFilter(), smooth=True)
    assert record["mean"] == pytest.approx(exact["mean"].values[0, -1], abs=0.05)
    assert record["smoothed_mean"] == pytest.approx(exact["smoothed_mean"].values[0, 0], abs=0.05)
