"""The loggers, judged by the files that they leave."""

import json
import os
import struct
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from scorefilter import summarise
from scorefilter.api import results_of
from scorefilter.app import dashboard
from scorefilter.app.config import compose_config
from scorefilter.app.config.build import build_run
from scorefilter.app.loggers import open_logger, wandb_log
from scorefilter.app.loggers.identity import flat_config
from scorefilter.app.loggers.wandb_worker import Curves

SMALL = ["filter=enkf", "steps=4", "repeats=2"]
BLOCK, HEADER = 32768, 7


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Log the user out, and point wandb at a server that refuses all. Yields what it was asked."""
    asked = []

    class Refuse(BaseHTTPRequestHandler):
        def do_POST(self):
            asked.append(self.path)
            self.send_error(401)

        do_GET = do_POST

        def log_message(self, *arguments):
            pass

    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    for name in ("NETRC", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    with ThreadingHTTPServer(("127.0.0.1", 0), Refuse) as http:
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{http.server_port}")
        threading.Thread(target=http.serve_forever, args=(0.01,)).start()
        yield asked
        http.shutdown()


@pytest.fixture(scope="module")
def run():
    assimilation = build_run(compose_config(SMALL))
    return list(assimilation), results_of(assimilation)


def play(run, folder, *overrides, start=0, stop=8):
    steps, results = run
    logger = open_logger(compose_config([*SMALL, *overrides]), folder, start)
    for step in steps[start:stop]:
        logger.step(step)
    if stop == len(steps):
        logger.finish(results, summarise(results), [])
    logger.close(failed=stop < len(steps))


def records(folder):
    """Return the records of a job's offline runs, by kind. A file is a LevelDB log of protobufs."""
    from wandb.proto.wandb_internal_pb2 import Record

    found = {}
    for path in sorted(folder.glob("wandb/offline-run-*/*.wandb"), key=os.path.getmtime):
        data, at, payload = path.read_bytes(), HEADER, b""
        while at + HEADER <= len(data):
            if BLOCK - at % BLOCK < HEADER:
                at += BLOCK - at % BLOCK
                continue
            _, length, part = struct.unpack_from("<IHB", data, at)
            payload += data[at + HEADER : at + HEADER + length]
            at += HEADER + length
            if part in (1, 4):
                record, payload = Record.FromString(payload), b""
                kind = record.WhichOneof("record_type")
                found.setdefault(kind, []).append(getattr(record, kind))
    return found


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def curve(found, key):
    rows = [values(record.item) for record in found["history"]]
    return [(row["step"], row[key]) for row in rows if key in row]


def numbered(array):
    return [(step, pytest.approx(value)) for step, value in enumerate(array.values, 1)]


@pytest.mark.parametrize("damage", ["none", "torn row", "lost rows", "lost file"])
def test_a_resumed_csv_log_has_every_row_once(run, tmp_path, damage):
    play(run, tmp_path / "whole", "logger=csv")
    play(run, tmp_path, "logger=csv", stop=6)
    path = tmp_path / "metrics.csv"
    text = path.read_bytes()
    kept = {"none": len(text), "torn row": len(text) - 5, "lost rows": 150, "lost file": 0}
    path.write_bytes(text[: kept[damage]])
    play(run, tmp_path, "logger=csv", start=5)
    assert path.read_bytes() == (tmp_path / "whole/metrics.csv").read_bytes()
    table = pd.read_csv(path)
    np.testing.assert_allclose(table["rmse"], run[1]["rmse"].values.ravel())


def test_logger_none_writes_nothing(run, tmp_path):
    play(run, tmp_path, "logger=none")
    assert not list(tmp_path.iterdir())


def test_a_resumed_job_continues_its_offline_run_in_silence(run, tmp_path, server, capfd, caplog):
    play(run, tmp_path, stop=6)
    play(run, tmp_path, start=3)
    found, results = records(tmp_path), run[1]
    assert len(found["run"]) == 2 and len({record.run_id for record in found["run"]}) == 1
    assert [record.exit_code for record in found["exit"]] == [1, 0]
    for repeat in (0, 1):
        assert curve(found, f"rmse/repeat_{repeat}") == numbered(results["rmse"][repeat])
    assert curve(found, "curve/rmse") == numbered(results["rmse_curve"])
    assert {m.step_metric for m in found["metric"] if m.glob_name == "curve/*"} == {"step"}
    summary = values(item for record in found["summary"] for item in record.update)
    assert summary["rmse"] == summarise(results)["rmse"]
    assert (server, tuple(capfd.readouterr()), caplog.messages) == ([], ("", ""), [])


def test_the_config_is_flat_and_holds_the_values_really_used(tmp_path):
    config = flat_config(compose_config(["model=lorenz96", "dim=12", "samples=50"]), tmp_path)
    wanted = {"model": "lorenz96", "filter": "score", "dim": 12, "beta": 0.1, "samples": 50}
    assert config.items() >= (wanted | {"width": 400, "model/forcing": 8.0}).items()
    assert not any(isinstance(value, dict) for value in config.values())
    assert "width" not in flat_config(compose_config(["filter=enkf", "width=9"]), tmp_path)


def test_wandb_is_offline_unless_the_user_is_logged_in_or_asks(monkeypatch):
    assert wandb_log.choose_mode("auto") == "offline"
    assert wandb_log.choose_mode("online") == "online"
    host = os.environ["WANDB_BASE_URL"].removeprefix("http://")
    Path(os.environ["NETRC"]).write_text("machine elsewhere login user password x\n")
    assert wandb_log.choose_mode("auto") == "offline"
    Path(os.environ["NETRC"]).write_text(f"machine {host} login user password x\n")
    assert wandb_log.choose_mode("auto") is None
    monkeypatch.setenv("WANDB_MODE", "offline")
    assert wandb_log.choose_mode("auto") == "offline"


def test_a_crash_of_wandb_is_one_warning_and_keeps_the_csv(run, tmp_path, monkeypatch, caplog):
    (tmp_path / "crash.py").write_text("raise SystemExit(3)")
    monkeypatch.setattr(wandb_log, "WORKER", tmp_path / "crash.py")
    play(run, tmp_path)
    (message,) = caplog.messages
    assert "wandb stopped" in message
    assert len(pd.read_csv(tmp_path / "metrics.csv")) == 8


def test_a_hung_wandb_is_given_up_on(run, tmp_path, monkeypatch, caplog):
    (tmp_path / "hang.py").write_text("import time; time.sleep(600)")
    monkeypatch.setattr(wandb_log, "WORKER", tmp_path / "hang.py")
    play(run, tmp_path, "logger.timeout=0.05")
    (message,) = caplog.messages
    assert "did not finish" in message


def test_a_log_that_cannot_be_written_is_one_warning(run, tmp_path, caplog):
    (tmp_path / "metrics.csv").mkdir()
    play(run, tmp_path, "logger=csv")
    assert len(caplog.messages) == 1


def test_a_long_run_is_thinned():
    curves = Curves(repeats=1)
    rows = [curves.add({"repeat": 0, "step": step, "rmse": 1}) for step in range(1, 50_001)]
    assert all(rows[:1000]) and sum(map(bool, rows)) < 6000


@pytest.mark.slow
@pytest.mark.parametrize("key", [None, "0" * 40])
def test_a_run_that_cannot_go_online_is_kept_offline(run, tmp_path, monkeypatch, caplog, key):
    if key:
        monkeypatch.setenv("WANDB_API_KEY", key)
    play(run, tmp_path, "logger.mode=online", "logger.timeout=15")
    (message,) = caplog.messages
    assert "could not go online" in message
    assert curve(records(tmp_path), "curve/rmse") == numbered(run[1]["rmse_curve"])


@pytest.mark.slow
def test_a_killed_job_still_leaves_its_steps_in_a_failed_run(tmp_path):
    code = f"""
import os, pathlib
from scorefilter.app.config.build import build_run
from scorefilter.app.config import compose_config
from scorefilter.app.loggers import open_logger
cfg = compose_config({SMALL})
logger = open_logger(cfg, pathlib.Path(), 0)
for step in build_run(cfg):
    logger.step(step)
os.kill(os.getpid(), 9)
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert done.returncode == -9
    for _ in range(600):
        if list(tmp_path.glob("wandb/sent-*")):
            break
        time.sleep(0.1)
    found = records(tmp_path)
    assert len(found["history"]) == 8 and found["exit"][0].exit_code == 1


@pytest.mark.slow
def test_a_sweeps_runs_are_grouped_and_named_by_what_varies(tmp_path, server):
    script = Path(__file__).parents[2] / "scripts/assimilate.py"
    sweep = ["-m", "model=lorenz96", "dim=6,12", "steps=3", "repeats=2", "hydra.sweep.dir=day/one"]
    done = subprocess.run([sys.executable, script, *sweep], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and b"wandb" not in done.stdout + done.stderr
    ids = set()
    for number, (dim, width) in enumerate([(6, 200), (12, 400)]):
        folder = tmp_path / f"day/one/{number}"
        found, results = records(folder), xr.load_dataset(folder / "results.nc")
        (run,) = found["run"]
        ids.add(run.run_id)
        assert (run.display_name, run.run_group) == (f"dim={dim}", "day/one")
        assert values(run.config.update).items() >= {"dim": dim, "width": width, "steps": 3}.items()
        assert curve(found, "loss/repeat_1") == numbered(results["loss"][1])
        assert curve(found, "curve/seconds") == numbered(results["seconds"].mean("repeat"))
        assert len(list(folder.glob("wandb/offline-run-*/files/media/**/*.png"))) == 2
    assert len(ids) == 2 and not server


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_dashboard_plots_only_curves_that_are_logged(server):
    row = {"repeat": 0, "step": 1, "rmse": 1, "spread": 1, "loss": 1, "seconds": 1}
    logged = Curves(repeats=1).add(row)
    panels = dashboard.workspace("team", "project").sections[0].panels
    plotted = {getattr(key, "name", key) for panel in panels for key in (panel.x, *panel.y)}
    assert {"step", "curve/rmse"} <= plotted <= set(logged)
    assert not server
