"""The burn-in, the network's diagnostics and idle settings, from the command to the report."""

import json
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import scorefilter as sf
from scorefilter.app import report_cli
from scorefilter.app.config import compose_job
from scorefilter.app.config.idle import unread_keys
from scorefilter.report.figures import save_figures
from scorefilter.verification.summary import LEARNING

MINE = """
from dataclasses import dataclass, replace
import scorefilter as sf

@dataclass(kw_only=True)
class Mine(sf.ScoreFilter):
    def analyse(self, model, state, likelihood, generator):
        info = {"loss": 1.0, "held_out": 2.0, "gain": state.time, "learned": 0.0, "train_steps": 7}
        return state, info

    def start(self, model, time, generator):
        return sf.Filter.start(self, model, time, generator)

def network(inputs, outputs, shape, size=4): ...
"""


def test_a_burn_in_that_leaves_no_step_is_refused_before_any_work(command):
    done = command("model=walk filter=enkf steps=4 burn_in=4 hydra.run.dir=run")
    assert done.status == 1 and "leaves none" in done.err and not Path("run").exists()


@pytest.mark.slow
def test_the_burn_in_reaches_the_summary_the_table_and_a_report_that_may_choose_another(command):
    done = command("-m model=walk filter=enkf,free steps=12 burn_in=0.25 hydra.sweep.dir=s")
    summary, runs = json.loads(Path("s/0/summary.json").read_text()), ("s/0", "s/1")
    results = xr.load_dataset("s/0/results.nc")
    assert summary["burn_in"] == 3 and results.sizes["time"] == 12
    assert summary["rmse"] == pytest.approx(results["rmse"][0, 3:].mean())
    assert f"{summary['rmse']:.4g}" in done.out and "burn-in of 3 steps" in done.out
    assert pd.read_csv("s/0/stations.csv")["used"].tolist() == [9, 9]

    for option, first in (([], 3), (["--burn-in", "6"], 6), (["--burn-in=0"], 0)):
        assert report_cli.main(["s", *option]) == 0
        table, ranking, observed = (
            pd.read_csv(f"s/report/{name}.csv") for name in ("table", "ranking", "observations")
        )
        expected, gap = sf.summarise(results, burn_in=first), sf.compare(*runs[::-1], burn_in=first)
        assert table["fair_crps"][0] == pytest.approx(expected["fair_crps"])
        assert observed["forecast_rms"][0] == pytest.approx(expected["forecast_rms"])
        assert ranking.loc[1, ["low", "high"]].tolist() == pytest.approx([gap.low, gap.high])
        page = Path("s/report/index.html").read_text("utf-8")
        assert (f"burn-in of {first} steps" in page) == bool(first)
    assert report_cli.main(["s", "--burn-in", "12"]) == 1


@pytest.mark.slow
def test_rows_with_different_truths_are_not_called_significantly_different(command):
    for name, value in (("y", 0), ("near", 0.1), ("far", 9)):
        pd.DataFrame({"a": [value] * 9, "b": value}).to_csv(f"{name}.csv", index=False)
    line = "-m model=walk filter=enkf observations=y.csv truth=near.csv,far.csv hydra.sweep.dir=s"
    assert command(line).status == report_cli.main(["s"]) == 0
    assert "cannot be paired" in Path("s/report/index.html").read_text("utf-8")


@pytest.mark.slow
def test_what_a_network_learned_reaches_every_output(command):
    Path("mine.py").write_text(MINE)
    line = "model=walk steps=3 filter._target_=mine.Mine width=8 logger=csv hydra.run.dir=s"
    assert "Note: The network had a weight of 0 at every step, so width" in command(line).out
    assert "Note: The network had" in command(line).out
    assert report_cli.main(["s"]) == 0

    summary = json.loads(Path("s/summary.json").read_text())
    log, table = (pd.read_csv(f"s/{name}.csv") for name in ("metrics", "report/table"))
    for found in (summary, log.mean(), table.iloc[0]):
        assert [found[name] for name in LEARNING] == [1, 2, 2, 0, 7]
    assert "weight of 0" in table["notes"][0]
    assert Path("s/report/learning.pdf").exists()
    assert Path("s/figures/learning.png") in save_figures(
        xr.load_dataset("s/results.nc"), "s/figures"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "note"),
    [
        ("filter=enkf width=8 warm_start=false", "width and warm_start had no effect, as the"),
        ("filter=enkf network=dense", "network had no effect, as the filter enkf has no network"),
        ("width=8 network.width=4", "width had no effect"),
        ("width=8 network=dense warm_start=false", None),
        ("filter=enkf experiment=paper/bearing", None),
    ],
)
def test_a_networks_key_that_the_user_gave_in_vain_is_noted(line, note):
    found = unread_keys(*compose_job(line.split()))
    assert note in found[0] if note else not found


@pytest.mark.slow
@pytest.mark.parametrize(("more", "idle"), [("", True), ("size: ${width}\n", False)])
def test_width_is_idle_with_a_users_network_unless_its_file_refers_to_it(command, more, idle):
    Path("mine.py").write_text(MINE + "\nMine.check = lambda self, model: None\n")
    Path("network").mkdir()
    Path("network/own.yaml").write_text(f"_target_: mine.network\n_partial_: true\n{more}")
    done = command("model=walk steps=1 filter._target_=mine.Mine network=own width=8")
    assert done.status == 0 and ("Note: width had no effect" in done.out) == idle
