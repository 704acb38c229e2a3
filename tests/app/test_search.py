"""A search with Hydra's Optuna sweeper."""

import json
from pathlib import Path

import pandas as pd
import pytest
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins

from scorefilter.app import report_cli

pytestmark = pytest.mark.slow
SEARCH = "-m hydra/sweeper=optuna model=walk filter=enkf steps=4 hydra.sweep.dir=s"
RANGE = "filter.inflation=interval(1.0,3.0)"


@pytest.fixture
def optuna():
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper", reason="needs the extra `search`")


def summaries():
    return {p.parent.name: json.loads(p.read_text()) for p in Path("s").glob("*/summary.json")}


def test_a_search_names_its_best_trial_goes_on_where_it_ended_and_is_reported(command, optuna):
    line = f"{SEARCH} {RANGE} objective=fair_crps burn_in=1 hydra.sweeper.n_trials="
    assert command(f"{line}3").status == 0
    before = summaries()
    done = command(f"{line}5")
    scores = {name: summary["fair_crps"] for name, summary in summaries().items()}
    best = yaml.safe_load(Path("s/optimization_results.yaml").read_text())

    assert done.status == 0 and len(scores) == 5 and summaries().items() >= before.items()
    assert best["best_value"] == min(scores.values())
    assert f"5 trials: filter.inflation={best['best_params']['filter.inflation']} " in done.out
    assert "another sweep or search" in command(f"{line}5 samples=9").err
    assert report_cli.main(["s"]) == 0
    assert sorted(pd.read_csv("s/report/table.csv")["fair_crps"]) == pytest.approx(
        sorted(scores.values())
    )


def test_a_trial_that_diverges_counts_as_the_worst_and_the_search_goes_on(command, optuna):
    Path("at-3").write_text("raise scorefilter.FilterError('It diverged.')")
    done = command(f"{SEARCH} {RANGE} hydra.sweeper.n_trials=3")
    assert done.status == 0 and set(summaries()) == {"1", "2"}
    assert "Trial 0 failed" in done.err and "Best of 3 trials, of which 1 failed" in done.out


def test_a_search_whose_trials_all_fail_has_no_best(command, optuna):
    Path("at-3").write_text("raise scorefilter.FilterError('It diverged.')")
    done = command(f"{SEARCH} {RANGE} hydra.sweeper.n_trials=1")
    assert done.status == 1 and "Every trial failed" in done.err
    assert not Path("s/optimization_results.yaml").exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "Nothing is searched"),
        ("filter.inflation=interval(0.5,2.0)", "inflation must be"),
        ("filter.inflaton=interval(1.0,2.0)", "Did you mean filter.inflation?"),
        (f"{RANGE} seed=0,1", "repeats=N"),
        (f"{RANGE} objective=rsme", "is no score"),
        (f"{RANGE} objective=lead_rmse_2", "needs leads="),
        (f"{RANGE} objective=log_likelihood", "direction=maximize"),
    ],
)
def test_a_search_that_cannot_work_is_refused_before_any_trial(command, optuna, line, cause):
    done = command(f"{SEARCH} {line}")
    assert done.status == 1 and cause in done.err and not Path("s").exists()


@pytest.mark.parametrize("preset", ["letkf", "score"])
def test_each_preset_searches_on_a_seed_of_its_own(command, optuna, preset):
    small = "model=lorenz96 samples=20 steps=2 hydra.sweeper.n_trials=1 hydra.sweep.dir=s"
    assert command(f"search={preset} {small}").status == 0
    assert yaml.safe_load(Path("s/0/config.yaml").read_text())["seed"] == 100


@pytest.mark.parametrize("line", ["search=letkf", f"{SEARCH} {RANGE}"])
def test_without_the_extra_a_search_says_how_to_install_it(command, monkeypatch, line):
    Plugins.instance()
    sweepers = ConfigStore.instance().repo["hydra"]["sweeper"]
    monkeypatch.delitem(sweepers, "optuna.yaml", raising=False)
    done = command(line)
    assert done.status == 1 and "pip install -e '.[search]'" in done.err
