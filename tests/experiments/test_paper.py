import json
import subprocess
import sys

import pytest

from experiments.paper import cli as paper
from experiments.paper.store import TITLES, Store
from scorefilter.app.config import compose_config
from scorefilter.app.config.build import build_filter

CHEAP = ["--quick", "--only", "bearing/enkf_guard_off"]
# Holds a folder until its input is closed.
HOLDER = """
import pathlib, sys
from scorefilter.storage.locks import locked

with locked(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


def test_the_largest_jobs_have_the_papers_sizes():
    jobs = paper.job_list()
    configs = {
        name: compose_config(jobs[f"lorenz96_100d/{name}_guard_off"])
        for name in ("score", "apf", "enkf")
    }
    assert {(cfg.dim, cfg.repeats, cfg.guard) for cfg in configs.values()} == {(100, 20, False)}
    score, apf, enkf = map(build_filter, configs.values())
    assert (score.network.width, score.sampler_steps) == (400, 1000)
    assert (apf.samples, enkf.samples) == (100_000, 10_000)


def test_the_report_knows_every_case():
    assert list(TITLES) == list(paper.CASES)


def test_jobs_are_chosen_and_changed_by_pattern(capsys):
    choice = ["--only", "bearing/apf*", "--skip", "*_on", "--set", "*/apf*", "repeats=3"]
    assert paper.main(["unused", "--list", *choice]) == 0
    (line,) = capsys.readouterr().out.splitlines()
    assert line.startswith("bearing/apf_guard_off") and "repeats=20" not in line
    assert "repeats=3" in line
    with pytest.raises(SystemExit):
        paper.main(["unused", "--only", "baering/*"])


def test_a_job_that_another_process_holds_is_left_to_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("scorefilter.storage.locks.LOCK_SECONDS", 0)
    (job := tmp_path / "case/job").mkdir(parents=True)
    command = [sys.executable, "-c", HOLDER, job]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        assert paper.run_jobs({"case/job": ["filter=enkf"]}, tmp_path) == []

    assert "running elsewhere" in capsys.readouterr().out
    assert [path.name for path in job.iterdir()] == [".lock"]


def test_a_failed_job_does_not_stop_the_next(tmp_path):
    jobs = {"a": ["filter=kalman"], "b": ["filter=enkf", "steps=2"]}
    assert paper.run_jobs(jobs, tmp_path) == ["a"]
    assert (tmp_path / "b/summary.json").exists()


@pytest.mark.slow
def test_quick_mode_makes_every_figure_and_the_table(tmp_path):
    assert paper.main([str(tmp_path), *CHEAP]) == 0
    assert "not started" in (tmp_path / "table.md").read_text(encoding="utf-8")
    summary = tmp_path / "jobs/bearing/enkf_guard_off/summary.json"
    written = summary.stat().st_mtime_ns

    assert paper.main([str(tmp_path), "--quick"]) == 0
    assert summary.stat().st_mtime_ns == written
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        *("potential", "double_well_0.3", "double_well_0.2", "bearing_tracks", "bearing_errors"),
        *("state_and_observation", "lorenz96_10d_calm_rmse"),
        *(f"lorenz96_{d}d_{kind}" for d in (10, 100) for kind in ("guard_off", "guard_on", "rmse")),
    }
    table = (tmp_path / "table.md").read_text(encoding="utf-8")
    assert "–" not in table and "Not finished" not in table
    row = next(line for line in table.splitlines() if line.startswith("| Bearing | off"))
    shown = float(row.split("|")[5].split("±")[0])
    assert shown == pytest.approx(json.loads(summary.read_text())["rmse"], rel=0.05)

    names = list(paper.job_list(quick=True))
    store = Store(tmp_path / "jobs", names)
    for name in names:
        assert store.paired(name, f"{name.split('/')[0]}/score_guard_on") is not None, name
    assert store.paired("double_well_0.2/apf_guard_on", "double_well_0.3/apf_guard_on") is None
