"""The examples on real data, run as a user runs them."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.io import savemat

import scorefilter as sf

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PLAZA = "plaza/Plaza2_.mat"
PENDULUM = "pendulum/DoublePendulumDataForParameterEstimation.mat"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def errors(name, arguments, folder, capsys):
    """Run an example, and return the error that it prints for each method."""
    example(name)["main"]([*map(str, arguments), "--figure", str(folder / "figure.png")])
    assert (folder / "figure.png").read_bytes().startswith(b"\x89PNG")
    printed = re.findall(r"^([a-z ]+): ([\d.]+) ", capsys.readouterr().out, re.MULTILINE)
    return {method: float(error) for method, error in printed}


@pytest.mark.slow
def test_the_nile_record_gives_the_known_values_from_a_yaml_file(tmp_path):
    from statsmodels.datasets import nile

    nile.load().data.to_csv(tmp_path / "nile.csv", index=False)
    command = [sys.executable, ROOT / "scripts/assimilate.py", "--config-dir", EXAMPLES]
    settings = ["model=nile", "filter=kalman", "observations=nile.csv", "logger=none"]
    subprocess.run([*command, *settings, "hydra.run.dir=run"], cwd=tmp_path, check=True)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    last = pd.read_csv(tmp_path / "run/estimates.csv").iloc[-1]
    assert summary["log_likelihood"] == pytest.approx(-641.586, abs=5e-4)
    found = last[["time", "level_mean", "level_std"]].tolist()
    assert found == pytest.approx([1970, 798.370, 63.499], abs=5e-4)


@pytest.mark.slow
def test_the_conditional_filter_finds_the_plaza_robot(data, tmp_path, capsys):
    found = errors("plaza", [data / PLAZA, "--filters", "conditional"], tmp_path, capsys)
    assert found["conditional"] <= 0.6
    assert found["dead reckoning"] == pytest.approx(31.6, abs=0.1)


@pytest.mark.filterwarnings("error::scorefilter.FilterWarning")
@pytest.mark.slow
def test_the_conditional_filter_finds_the_pendulums_hidden_arm(data, tmp_path, capsys):
    arguments = [data / PENDULUM, "--filters", "conditional"]
    assert errors("pendulum", arguments, tmp_path, capsys)["conditional"] <= 0.01


@pytest.mark.slow
def test_from_a_vague_prior_the_conditional_filter_finds_the_pendulum(data):
    script = example("pendulum")
    truth = script["read"](data / PENDULUM)
    std = script["PRIOR_STD"]["vague"]
    model = script["pendulum"](np.random.default_rng(0).normal(truth.iloc[0], std), std)
    readings = truth["theta1"].iloc[10:1001:10]
    results = sf.assimilate(model, readings, filter=sf.ConditionalFilter(), truth=truth)
    late = results.sel(variable="theta2", time=slice(7, None))
    assert abs(late["mean"] - late["truth"]).max() < 0.05


@pytest.mark.slow
def test_a_filter_that_loses_the_pendulum_says_so(data, tmp_path, capsys):
    options = ["--filters", "enkf", "--prior", "vague", "--no-periodic", "--seed", 101]
    with pytest.warns(sf.FilterWarning, match="lost track of theta2"):
        found = errors("pendulum", [data / PENDULUM, *options], tmp_path, capsys)
    assert found["enkf"] > 1


def test_the_robots_log_reads_alike_from_a_mat_file_and_from_csv_files(tmp_path):
    log = {
        "TL": [[6, 0.0, 1.0], [1, 2.0, 3.0]],
        "TD": [[100.25, 2, 1, 7.0], [100.75, 2, 6, 8.0]],
        "DR": [[100.5, 1.0, 0.25], [101.0, 2.0, 0.5]],
        "GT": [[100.0, 0, 0, 9], [101.0, 4, 8, 9]],
    }
    savemat(tmp_path / "log.mat", log)
    (tmp_path / "beacons.csv").write_text("beacon,x,y\n6,0,1\n1,2,3\n")
    (tmp_path / "ranges.csv").write_text("time,beacon,range\n0.25,1,7\n0.75,6,8\n")
    (tmp_path / "odometry.csv").write_text("time,distance,turn\n0.5,1,0.25\n1,2,0.5\n")
    (tmp_path / "truth.csv").write_text("time,x,y\n0,0,0\n1,4,8\n")
    for source in (tmp_path / "log.mat", tmp_path):
        beacons, ranges, controls, truth = example("plaza")["read"](source)
        np.testing.assert_array_equal(beacons, [[0, 1], [2, 3]])
        np.testing.assert_array_equal(ranges.reset_index(), [[0.25, np.nan, 7], [0.75, 8, np.nan]])
        np.testing.assert_array_equal(controls.reset_index(), [[0.5, 2, 0.5], [1, 4, 1]])
        np.testing.assert_array_equal(truth, [[1, 2], [3, 6]])


def test_the_pendulums_record_is_40_seconds_that_its_equations_forecast(data, tmp_path):
    script = example("pendulum")
    record = script["read"](data / PENDULUM)
    np.testing.assert_allclose(record.index, np.arange(4001) / 100)
    accelerations = script["swing"](torch.tensor(record.to_numpy()))[:, 2:].numpy()
    measured = np.gradient(record[["omega1", "omega2"]], 0.01, axis=0)
    assert np.std(accelerations - measured) < 0.1 * np.std(measured)
    record.to_csv(tmp_path / "swing.csv")
    pd.testing.assert_frame_equal(script["read"](tmp_path / "swing.csv"), record)


@pytest.mark.parametrize("content", [None, "", "Not Found", "404: " * 9, "<!DOCTYPE html>" * 20])
@pytest.mark.parametrize("name", ["plaza", "pendulum"])
def test_a_missing_or_wrong_file_is_refused_with_where_to_get_it(name, content, tmp_path):
    if content is not None:
        (tmp_path / "data.mat").write_text(content)
    with pytest.raises(SystemExit, match=r"Cannot read .*data\.mat.*\.mat from https://github"):
        example(name)["main"]([str(tmp_path / "data.mat")])
