"""Each folder here holds what one format version stored. None is ever rewritten.

`command.txt` is the command that made a job. `expected.json` holds what that version read back,
or for an interrupted run, what it gave undisturbed.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import scorefilter as sf
from scorefilter.report.jobs import read_job

HERE = Path(__file__).parent


@pytest.fixture(params=sorted(path.name for path in HERE.glob("format_*")))
def stored(request, tmp_path):
    return Path(shutil.copytree(HERE / request.param, tmp_path / "stored"))


def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def test_a_finished_run_opens(stored):
    run = stored / "finished"
    results, summary = xr.load_dataset(run / "results.nc"), (run / "summary.json").read_text()
    means = pd.read_csv(run / "estimates.csv")["x1_mean"]

    assert results["mean"].values.ravel() == pytest.approx(means)
    assert sf.summarise(results)["rmse"] == pytest.approx(json.loads(summary)["rmse"])
    assert read_job(run).status == "finished"
    assert all(path.exists() for path in sf.save_figures(results, str(stored / "figures")))


def test_a_stored_score_model_gives_the_same_density(stored):
    draws = sf.load_density(stored / "finished").sample(20_000)
    quantiles = np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95])
    assert quantiles == pytest.approx(expected(stored)["quantiles"], abs=0.03)


@pytest.mark.slow
def test_an_interrupted_run_goes_on(stored):
    run = stored / "interrupted"
    arguments = [*(run / "command.txt").read_text().split()[1:], "hydra.run.dir=interrupted"]
    done = subprocess.run(
        [sys.executable, "-m", "scorefilter", *arguments], cwd=stored, capture_output=True
    )

    assert done.returncode == 0, done.stderr
    assert b"after step 3 of 5" in done.stderr
    means = xr.load_dataset(run / "results.nc")["mean"].values.ravel()
    assert means[:3] == pytest.approx(expected(stored)["undisturbed"][:3], rel=1e-12)
    assert means == pytest.approx(expected(stored)["undisturbed"], abs=0.05)


def test_a_saved_online_filter_goes_on(stored):
    filter = sf.ConditionalFilter(samples=40, network=sf.Network(width=4))
    online = sf.OnlineFilter.load(stored / "online.pt", sf.linear(), filter)
    # The Kalman filter, after the stored readings 1 and 2 and this one, has mean 17/7.
    assert online.step([3.0])["mean"] == pytest.approx([17 / 7], abs=0.05)
