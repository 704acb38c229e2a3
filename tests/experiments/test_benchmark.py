import functools
import json
import math
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from experiments.benchmark import accuracy, cli, published, rows, speed, timing, tune
from experiments.benchmark.trial import Trials, settings
from scorefilter.api import results_of
from scorefilter.app.config import compose_config
from scorefilter.app.config.build import build_filter, build_model, build_run
from scorefilter.filters.base import Filter
from scorefilter.filters.score.filter import ScoreFilter
from scorefilter.networks.dense import Dense
from scorefilter.run.assimilation import Assimilation, Tracker
from scorefilter.run.recording import Recorder
from scorefilter.training.learner import Learner
from scorefilter.training.module import ScoreModule


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ensf never corrects")
@pytest.mark.parametrize("benchmark", rows.BENCHMARKS)
def test_every_row_of_the_table_is_a_filter_that_accepts_its_benchmark(benchmark):
    for row in rows.rows(benchmark):
        if row.search:
            cfg = compose_config(row.overrides)
            build_filter(cfg).check(build_model(cfg))
            assert cfg.filter.name in cfg.tuning
            assert set(row.search) <= set(cfg.filter)


@pytest.mark.slow
def test_with_few_members_the_rivals_are_tuned_and_conditional_is_not():
    found = {row.label: settings(row.overrides) for row in rows.rows("lorenz96_n10")}
    plain = settings(["model=kuramoto", "filter=conditional", "samples=10"])["filter"]
    assert found["conditional"]["filter"] | {"name": "conditional"} == plain
    tuned = compose_config(["experiment=bench/lorenz96"]).tuning.letkf_n10
    assert found["letkf"]["filter"].items() >= tuned.items()
    assert found.pop(rows.MARK)["filter"]["samples"] == 200
    assert {run["filter"]["samples"] for run in found.values()} == {10}


def test_a_trial_is_kept_when_a_key_is_added_and_redone_when_a_value_changes(tmp_path):
    key, calls = settings(["experiment=bench/lorenz96", "filter=letkf"]), []

    def runs(**changes):
        Trials(tmp_path).stored(key | changes, lambda: calls.append(1) or {})
        return len(calls)

    assert runs(filter={k: v for k, v in key["filter"].items() if k != "relaxation"}) == 1
    assert runs() == runs(model=key["model"] | {"forcing": 8}) == 1
    assert runs(filter=key["filter"] | {"radius": None}) == 2
    assert runs(filter=key["filter"] | {"radius": 7.0}) == 3
    # A trial that was made when the default was another number is not this one.
    for path in (tmp_path / "trials").iterdir():
        record = json.loads(path.read_text())
        record["settings"]["filter"]["relaxation"] = 0.5
        path.write_text(json.dumps(record))
    assert runs() == 4


def test_a_loss_is_for_good_only_if_it_lasts_to_the_end():
    on_track, lost = [0.4] * 100, [4.0] * 60
    curves = ([*on_track, 5.0, *on_track], on_track + lost + on_track, on_track + lost)
    found = [accuracy.losses({"rmse": curve}, 2.0) for curve in curves]
    assert found == [(False, False), (True, False), (True, True)]


@pytest.mark.slow
def test_the_output_says_which_runs_lost_track_and_warned(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    few = ["--only", "lorenz96_sparse/enkf", "--seeds", "2", "--set", "steps=20", "samples=3"]
    assert cli.main(["dependability", "--out", str(tmp_path), *few]) == 0
    counts, warned = (tmp_path / "dependability.md").read_text().split("\n\n")
    assert "| lorenz96_sparse | enkf | 3 | 2 | 2 | 2 |" in counts
    (line,) = (line for line in warned.splitlines() if "has lost track" in line)
    assert line.startswith("| lorenz96_sparse | enkf | 0, 1 |")


def test_a_trial_gives_the_numbers_of_the_ordinary_command(tmp_path):
    overrides = ["experiment=bench/lorenz96", "filter=letkf", "steps=5", "seed=2"]
    run = build_run(compose_config(overrides))
    list(run)
    assert Trials(tmp_path).ours(overrides)["rmse"] == results_of(run)["rmse"].values[0].tolist()


def test_publishing_replaces_the_rows_that_were_run_and_keeps_the_others(tmp_path):
    def line(label, rmse):
        return ["lorenz96", label, "7", "3", rmse, *[""] * 5]

    published.publish([line("letkf", "0.3"), line("enkf", "0.4")], tmp_path)
    published.publish([line("letkf", "0.2")], tmp_path)
    assert published.read(tmp_path) == [line("enkf", "0.4"), line("letkf", "0.2")]
    assert "| letkf | 7 | 3 | 0.2 |" in (tmp_path / "results.md").read_text()


def test_the_page_of_results_is_the_one_that_the_stored_results_give():
    docs = Path(__file__).parents[2] / "docs"
    assert (docs / "results.md").read_text() == published.page(published.read(docs))


def test_the_search_finds_the_bottom_of_a_tilted_bowl():
    def cost(choice):
        return 0.1 + math.hypot(choice["a"] - 2, choice["b"] - 7) / 10

    grid = {"a": list(range(10)), "b": list(range(10))}
    assert tune.descend(grid, {"a": 9, "b": 0}, cost, 2.0) == ({"a": 2, "b": 7}, 0.1)


@pytest.mark.slow
def test_the_command_writes_a_table_with_standard_errors(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    only = ["--only", "lorenz96/enkf", "lorenz96/letkf"]
    assert cli.main(["--out", str(tmp_path), *only, "--set", "steps=6"]) == 0
    table, warned = (tmp_path / "accuracy.md").read_text().split("\n\n")
    lines = table.splitlines()
    assert [line.split(" | ")[-2] for line in lines] == ["Forecasts a step", "---", "40", "7"]
    assert lines[-1].endswith(" | 1.0 |")
    assert warned == "No run gave a warning.\n"
    assert (tmp_path / "cost_lorenz96.png").read_bytes().startswith(b"\x89PNG")
    assert [line.split(" | ")[1] for line in lines[2:]] == ["enkf", "letkf"]
    assert all(line.count("±") == 4 for line in lines[2:])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--dapper", sys.executable], "with DAPPER installed"),
        (["--dapper", "nowhere"], "with DAPPER installed"),
        (["large", "--set", "steps=1"], "at least 2"),
        (["--only", "*DAPPER"], "--dapper"),
        (["--only", "lorenz69/*"], "matches nothing"),
    ],
)
def test_a_bad_request_is_refused_before_any_run(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with pytest.raises(SystemExit):
        cli.main([*arguments, "--out", str(tmp_path)])
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_large_run_reports_its_error_and_memory(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    small = ["steps=2", "dim=8", "filter.sampler_steps=50"]
    assert cli.main(["large", "--out", str(tmp_path), "--only", "ensf", "--set", *small]) == 0
    cells = (tmp_path / "large.md").read_text().splitlines()[2].strip("| ").split(" | ")
    same = Trials(tmp_path).ours(["experiment=bench/lorenz96_arctan", "filter=ensf", *small])
    assert float(cells[2]) == pytest.approx(sum(same["rmse"]) / 2, abs=1e-3)
    assert float(cells[-1]) > 0


@pytest.mark.slow
def test_each_cost_in_a_step_is_put_down_to_the_part_that_caused_it(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(timing, "time", SimpleNamespace(process_time=lambda: clock.now))

    def charge(owner, method, seconds):
        original = getattr(owner, method)

        @functools.wraps(original)
        def charged(*args, **kwargs):
            clock.now += seconds
            return original(*args, **kwargs)

        monkeypatch.setattr(owner, method, charged)

    charge(Filter, "predict", 1)
    charge(ScoreModule, "_next_loss", 10)
    charge(ScoreFilter, "_draw", 100)
    charge(Filter, "update", 1_000)
    charge(Learner, "fit", 10_000)
    charge(Recorder, "add", 100_000)
    # The stopwatch wraps these too, and so they must be put back.
    wrapped = {
        Dense: "forward",
        ScoreModule: "training_step",
        Tracker: "step",
    }
    for owner, method in (wrapped | {Assimilation: "begin"}).items():
        charge(owner, method, 0)
    small = ["model=lorenz96", "steps=3", "dim=8", "samples=20", "logger=none"]
    training = ["filter.train_steps=3", "filter.patience=null"]
    assert speed.split(timing.measure(tmp_path, [*small, *training], rates=False)) == {
        "Forecast": 1,
        "Training": 30,
        "Sampling": 100,
        "Gaussian fit, guard": 1_000,
        "Overhead": 110_000,
        "Step": 111_131,
    }
