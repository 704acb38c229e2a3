import math
import sys

import pytest

from scorefilter.api import results_of
from scorefilter.app.config import compose_config
from scorefilter.app.config.build import build_filter, build_model, build_run
from scorefilter.experiments.benchmark import cli, rows, tune
from scorefilter.experiments.benchmark.trial import Trials


@pytest.mark.filterwarnings("ignore:ensf never corrects")
@pytest.mark.parametrize("benchmark", rows.BENCHMARKS)
def test_every_row_of_the_table_is_a_filter_that_accepts_its_benchmark(benchmark):
    for row in rows.rows(benchmark):
        if row.search:
            cfg = compose_config(row.overrides)
            build_filter(cfg).check(build_model(cfg))
            assert cfg.filter.name in cfg.tuning


def test_a_trial_gives_the_numbers_of_the_ordinary_command(tmp_path):
    overrides = ["experiment=bench/lorenz96", "filter=letkf", "steps=5", "seed=2"]
    run = build_run(compose_config(overrides))
    list(run)
    assert Trials(tmp_path).ours(overrides)["rmse"] == results_of(run)["rmse"].values[0].tolist()


def test_the_search_finds_the_bottom_of_a_tilted_bowl():
    def cost(choice):
        return 0.1 + math.hypot(choice["a"] - 2, choice["b"] - 7) / 10

    grid = {"a": list(range(10)), "b": list(range(10))}
    assert tune.descend(grid, {"a": 9, "b": 0}, cost) == ({"a": 2, "b": 7}, 0.1)


def test_the_command_writes_a_table_with_standard_errors(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert cli.main(["--out", str(tmp_path), "--only", "lorenz96/*kf", "--set", "steps=6"]) == 0
    lines = (tmp_path / "accuracy.md").read_text().splitlines()
    assert [line.split(" | ")[1] for line in lines[2:]] == ["enkf", "letkf"]
    assert all(line.count("±") == 4 for line in lines[2:])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--dapper", sys.executable], "with DAPPER installed"),
        (["--dapper", "nowhere"], "with DAPPER installed"),
        (["large", "--set", "steps=1"], "at least 2"),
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
def test_the_speed_benchmark_splits_a_step_into_its_parts(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    small = ["steps=3", "dim=8", "samples=20"]
    assert cli.main(["speed", "--out", str(tmp_path), "--only", "step", "--set", *small]) == 0
    cells = (tmp_path / "speed.md").read_text().splitlines()[2].strip("| ").split(" | ")
    *parts, step = map(float, cells[1:7])
    assert min(parts) >= 0
    assert sum(parts) == pytest.approx(step, abs=0.5)
