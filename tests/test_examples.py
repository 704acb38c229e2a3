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

import scorefilter as sf

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PAGES = ["models.md", "observations.md", "online.md"]

pytestmark = pytest.mark.slow


def errors(name, arguments, folder, capsys):
    """Run an example, and return the error that it prints for each method."""
    main = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]
    main([*map(str, arguments), "--figure", str(folder / "figure.png")])
    assert (folder / "figure.png").read_bytes().startswith(b"\x89PNG")
    printed = re.findall(r"^([a-z ]+): ([\d.]+) ", capsys.readouterr().out, re.MULTILINE)
    return {method: float(error) for method, error in printed}


def test_the_nile_record_gives_the_known_values_from_a_yaml_file(data, tmp_path):
    command = [sys.executable, ROOT / "scripts/assimilate.py", "--config-dir", EXAMPLES]
    settings = ["model=nile", "filter=kalman", f"observations={data}/nile/nile.csv", "logger=none"]
    subprocess.run([*command, *settings, "hydra.run.dir=run"], cwd=tmp_path, check=True)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    last = pd.read_csv(tmp_path / "run/estimates.csv").iloc[-1]
    assert summary["log_likelihood"] == pytest.approx(-641.586, abs=5e-4)
    found = last[["time", "level_mean", "level_std"]].tolist()
    assert found == pytest.approx([1970, 798.370, 63.499], abs=5e-4)


def test_the_conditional_filter_finds_the_plaza_robot(data, tmp_path, capsys):
    found = errors("plaza", [data / "plaza", "--filters", "conditional"], tmp_path, capsys)
    assert found["conditional"] <= 0.6
    assert found["dead reckoning"] == pytest.approx(31.6, abs=0.1)


@pytest.mark.filterwarnings("error::scorefilter.FilterWarning")
def test_the_conditional_filter_finds_the_pendulums_hidden_arm(data, tmp_path, capsys):
    arguments = [data / "pendulum/swing.csv", "--filters", "conditional"]
    assert errors("pendulum", arguments, tmp_path, capsys)["conditional"] <= 0.01


def test_from_a_vague_prior_the_conditional_filter_finds_the_pendulum(data):
    example = runpy.run_path(str(EXAMPLES / "pendulum.py"))
    truth = pd.read_csv(data / "pendulum/swing.csv", index_col="time")
    std = example["PRIOR_STD"]["vague"]
    model = example["pendulum"](np.random.default_rng(0).normal(truth.iloc[0], std), std)
    readings = truth["theta1"].iloc[10:1001:10]
    results = sf.assimilate(model, readings, filter=sf.ConditionalFilter(), truth=truth)
    late = results.sel(variable="theta2", time=slice(7, None))
    assert abs(late["mean"] - late["truth"]).max() < 0.05


def test_a_filter_that_loses_the_pendulum_says_so(data, tmp_path, capsys):
    options = ["--filters", "enkf", "--prior", "vague", "--no-periodic", "--seed", 101]
    with pytest.warns(sf.FilterWarning, match="lost track of theta2"):
        found = errors("pendulum", [data / "pendulum/swing.csv", *options], tmp_path, capsys)
    assert found["enkf"] > 1


@pytest.mark.filterwarnings("error::scorefilter.FilterWarning")
@pytest.mark.parametrize("page", PAGES)
def test_the_code_in_a_manual_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})
