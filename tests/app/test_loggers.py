"""The loggers, judged by the files that they leave."""

import gzip
import json
import os
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
import xarray as xr
from omegaconf import OmegaConf

from scorefilter import InputError, ScoreFilter, summarise
from scorefilter.api import results_of
from scorefilter.app import dashboard
from scorefilter.app.config import compose_config
from scorefilter.app.config.build import build_run
from scorefilter.app.config.resolve import check_keys
from scorefilter.app.loggers import identity, open_logger, wandb_log
from scorefilter.app.loggers.csv_log import METRICS
from scorefilter.app.loggers.identity import flat_config
from scorefilter.app.loggers.settings import wandb_arguments
from scorefilter.app.loggers.wandb_worker import Curves, follow

SMALL = ["filter=enkf", "steps=4", "repeats=2"]
ALL = [1, 2, 3, 4, 5, 6, 7, 8]
BLOCK, HEADER = 32768, 7


class Server(ThreadingHTTPServer):
    """A stand-in for wandb's, keeping history lines by offset. It refuses all unless welcoming."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.welcoming, self.asked, self.lines, self.projects = False, [], {}, set()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def history(self, run):
        return [json.loads(line) for _, line in sorted(self.lines[run].items())]

    def stream(self, run, body):
        chunk = body.get("files", {}).get("wandb-history.jsonl", {"offset": 0, "content": []})
        self.lines[run].update(enumerate(chunk["content"], chunk["offset"]))
        return {"exitcode": None, "limits": {}}

    def graphql(self, query, variables):
        run = variables.get("name")
        if "upsertBucket" in query:
            run = run or variables["id"]
            self.lines.setdefault(run, {})
            self.projects |= {variables.get("project")} - {None}
            project = {"id": "p", "name": variables.get("project"), "entity": {"name": "me"}}
            bucket = {"id": run, "name": run, "project": project}
            bucket["historyLineCount"] = len(self.lines[run])
            return {"upsertBucket": {"bucket": bucket, "inserted": True}}
        if "historyTail" in query:
            return {"model": {"id": "p", "bucket": self.status(run) if run in self.lines else None}}
        if "createRunFiles" in query:
            return {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": []}}
        viewer = {"id": "u", "entity": "me", "username": "me", "teams": {"edges": []}}
        return {"viewer": viewer, "serverInfo": {"features": []}}

    def status(self, run):
        tail = [json.dumps(row) for row in self.history(run)[-1:]]
        return {
            **{"id": run, "name": run, "config": "{}", "summaryMetrics": "{}", "tags": []},
            **{"historyLineCount": len(self.lines[run]), "historyTail": json.dumps(tail)},
            **{"logLineCount": 0, "eventsLineCount": 0, "eventsTail": "[]"},
            "wandbConfig": '{"t": 1}',
        }


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        data = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.asked.append(self.path)
        if not self.server.welcoming:
            return self.send_error(401)
        answer = {}
        if self.path.endswith(("file_stream", "graphql")):
            zipped = self.headers.get("Content-Encoding") == "gzip"
            body = json.loads(gzip.decompress(data) if zipped else data)
            if self.path.endswith("graphql"):
                answer = {"data": self.server.graphql(body["query"], body.get("variables") or {})}
            else:
                answer = self.server.stream(self.path.split("/")[-2], body)
        text = json.dumps(answer).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_GET = do_POST

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """Log the user out, and point wandb at a server that refuses all."""
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    for name in ("NETRC", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.chdir(tmp_path)
    with Server() as http:
        monkeypatch.setenv("WANDB_BASE_URL", http.url)
        yield http
        http.shutdown()


@pytest.fixture
def account(server, monkeypatch):
    """Log the user in, to a server that takes runs."""
    server.welcoming = True
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    return server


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


@pytest.mark.slow
def test_a_resumed_job_continues_its_offline_run_in_silence(run, tmp_path, server, capfd, caplog):
    play(run, tmp_path, stop=6)
    first = records(tmp_path)
    play(run, tmp_path, start=3)
    found, results = records(tmp_path), run[1]
    assert [(r.run_id, r.project) for r in found["run"]] == [
        (first["run"][0].run_id, "scorefilter")
    ]
    assert [record.exit_code for record in first["exit"] + found["exit"]] == [1, 0]
    for repeat in (0, 1):
        assert curve(found, f"rmse/repeat_{repeat}") == numbered(results["rmse"][repeat])
    assert curve(found, "curve/rmse") == numbered(results["rmse_curve"])
    assert {m.step_metric for m in found["metric"] if m.glob_name == "curve/*"} == {"step"}
    summary = values(item for record in found["summary"] for item in record.update)
    assert summary["rmse"] == summarise(results)["rmse"]
    assert (server.asked, tuple(capfd.readouterr()), caplog.messages) == ([], ("", ""), [])


def test_the_config_is_flat_and_holds_the_values_really_used(tmp_path):
    config = flat_config(compose_config(["model=lorenz96", "dim=12", "samples=50"]), tmp_path)
    wanted = {"model": "lorenz96", "filter": "score", "dim": 12, "beta": 0.1, "samples": 50}
    assert config.items() >= (wanted | {"width": 400, "model/forcing": 8.0}).items()
    assert not any(isinstance(value, dict) for value in config.values())
    assert "width" not in flat_config(compose_config(["filter=enkf", "width=9"]), tmp_path)


def filtering_steps(server):
    """Return the numbers of the table's rows in each of the server's runs, in stored order."""
    histories = (server.history(name) for name in server.lines)
    return [[row["_step"] for row in rows if "step" in row] for rows in histories]


def sync(folder):
    if parts := sorted(folder.glob("wandb/offline-run-*")):
        command = [sys.executable, "-m", "wandb", "sync", *parts]
        subprocess.run(command, check=True, capture_output=True, timeout=60)


def test_a_stored_login_host_and_project_are_used(run, tmp_path, server, monkeypatch, caplog):
    server.welcoming = True
    monkeypatch.delenv("WANDB_BASE_URL")
    # Older versions of wandb look the host up without its port.
    hosts = (server.url.removeprefix("http://"), "127.0.0.1")
    logins = (f"machine {host}\n login user\n password {'0' * 40}\n" for host in hosts)
    Path(os.environ["NETRC"]).write_text("".join(logins))
    # As `wandb login --host` and `wandb init` write them.
    files = {"WANDB_CONFIG_DIR": f"base_url = {server.url}", "wandb": "project = thesis"}
    for name, line in files.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "settings").write_text(f"[default]\n{line}\n")
    play(run, tmp_path / "job")
    assert filtering_steps(server) == [ALL]
    assert (server.projects, caplog.messages) == ({"thesis"}, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "history", ["offline online", "online online", "online offline", "offline sync offline"]
)
def test_a_resumed_run_reaches_the_server_whole_and_in_order(run, tmp_path, account, history):
    import wandb

    first, *between, second = history.split()
    play(run, tmp_path, f"logger.mode={first}", stop=5)
    if between:
        sync(tmp_path)
    play(run, tmp_path, f"logger.mode={second}", start=3)
    sync(tmp_path)
    joins = second == "online" or int(wandb.__version__.split(".")[1]) >= 31
    assert filtering_steps(account) == ([ALL] if joins else [ALL[:5], ALL])


@pytest.mark.slow
def test_a_run_whose_upload_was_cut_short_goes_on_offline_as_a_new_run(run, tmp_path, account):
    play(run, tmp_path, stop=5)
    next(tmp_path.glob("wandb/run-*/rows.txt")).unlink()
    play(run, tmp_path, "logger.mode=offline", start=3)
    sync(tmp_path)
    assert filtering_steps(account) == [ALL[:5], ALL]


@pytest.mark.parametrize("mode", ["offline", pytest.param("online", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_run_is_whole_after_sigterm_reaches_every_process(run, tmp_path, account, caplog, mode):
    steps, results = run
    logger = open_logger(compose_config([*SMALL, f"logger.mode={mode}"]), tmp_path, 0)
    worker = psutil.Process(logger.sink.worker.pid)
    worker.terminate()
    for step in steps[:5]:
        logger.step(step)
    # The worker opens the table once its run has begun.
    while not any(file.path.endswith("metrics.csv") for file in worker.open_files()):
        assert logger.sink.worker.poll() is None
        time.sleep(0.05)
    (core,) = worker.children()
    for process in (worker, core):
        process.terminate()
    for step in steps[5:]:
        logger.step(step)
    logger.finish(results, summarise(results), [])
    logger.close(failed=False)
    assert caplog.messages == []
    if mode == "online":
        assert filtering_steps(account) == [ALL]
    else:
        found = records(tmp_path)
        assert curve(found, "rmse/repeat_0") == numbered(results["rmse"][0])
        assert curve(found, "curve/rmse") == numbered(results["rmse_curve"])
        assert [record.exit_code for record in found["exit"]] == [0]


@pytest.mark.parametrize(
    ("typed", "tags"), [("baseline", ["baseline"]), ("null", None), ("[a,7]", ["a", "7"])]
)
def test_tags_may_be_one_word_several_or_none(typed, tags):
    settings = OmegaConf.to_container(compose_config([f"logger.tags={typed}"]).logger)
    assert wandb_arguments(settings)["tags"] == tags


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("logger.project=team/proj", "logger.entity=team logger.project=proj"),
        ("logger.project=a:b", "allows none of"),
        (f"logger.project={'p' * 129}", "Shorten"),
        ("logger.entity=team/proj", "team or user alone"),
        (f"logger.tags=[{'t' * 65}]", "logger.tags has 65"),
        ("logger.tags=[[a]]", "one name"),
        ("logger.group=[a,b]", "one name"),
        ("WANDB_PROJECT=team/proj", "WANDB_PROJECT"),
        ("WANDB_MODE=of", "WANDB_MODE"),
    ],
)
def test_a_setting_that_wandb_would_refuse_is_refused_before_the_run(monkeypatch, typed, message):
    if typed.startswith("WANDB"):
        monkeypatch.setenv(*typed.split("="))
    with pytest.raises(InputError, match=message):
        check_keys(compose_config([typed] * typed.startswith("logger")))


def test_a_wandb_that_cannot_be_started_does_not_cost_the_csv(run, tmp_path, caplog):
    (tmp_path / "wandb").write_text("a file in the folder's place")
    play(run, tmp_path)
    (message,) = caplog.messages
    assert "not started" in message and len(pd.read_csv(tmp_path / "metrics.csv")) == 8


def test_the_numbers_of_a_users_filter_are_logged(run, tmp_path, monkeypatch, caplog):
    (tmp_path / "my_filters.py").write_text("import scorefilter\nclass Mine(scorefilter.EnKF): ...")
    monkeypatch.syspath_prepend(tmp_path)
    steps = []
    for number, step in enumerate(run[0]):
        own = {"loss": np.ones(3), "gains": torch.ones(3), "step": 99}
        own |= {"=a,b": torch.tensor(float(number))} if number >= 2 else {}
        steps.append(replace(step, record=step.record | own))
    own_filter = "filter._target_=my_filters.Mine"
    play((steps, run[1]), tmp_path, own_filter, "logger=csv", stop=6)
    play((steps, run[1]), tmp_path, own_filter, start=3)
    table = pd.read_csv(tmp_path / "metrics.csv")
    np.testing.assert_array_equal(table["'=a,b"], [np.nan, np.nan, 2, 3, 4, 5, 6, 7])
    assert table["step"].tolist() == [1, 2, 3, 4] * 2 and table["loss"].isna().all()
    assert "gains" not in table and caplog.messages == []
    assert curve(records(tmp_path), "curve/'=a,b") == [(1, 4), (2, 5), (3, 4), (4, 5)]


def test_a_table_that_gains_a_column_is_followed_without_repeating_a_row(tmp_path):
    path, ended = tmp_path / "metrics.csv", Future()
    path.write_text("repeat,step\n0,1\n")
    rows = follow(path, ended)
    assert next(rows) == {"repeat": 0, "step": 1}
    (tmp_path / "wider").write_text("repeat,step,x\n0,1,\n0,2,5\n")
    (tmp_path / "wider").replace(path)
    ended.set_result("")
    assert list(rows) == [{"repeat": 0, "step": 2, "x": 5}]


def test_a_users_network_is_not_built_to_describe_the_run(tmp_path, monkeypatch):
    filter = ScoreFilter()
    filter.network = lambda *_: pytest.fail("The network was built.")
    monkeypatch.setattr(identity, "build_filter", lambda cfg: filter)
    config = flat_config(compose_config(["network._target_=mine.network", "width=9"]), tmp_path)
    assert (config["network/_target_"], config["width"]) == ("mine.network", 9)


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
        if list(tmp_path.glob("wandb/*/rows.txt")):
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
        for name in ("held_out", "learned", "train_steps"):
            assert curve(found, f"curve/{name}") == numbered(results[name].mean("repeat"))
        pictures = folder.glob("wandb/offline-run-*/files/media/**/*.png")
        assert sorted(p.name.split("_")[0] for p in pictures) == ["error", "estimate", "learning"]
    assert len(ids) == 2 and not server.asked


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_dashboard_plots_only_curves_that_are_logged(server):
    row = {"repeat": 0, "step": 1} | dict.fromkeys(METRICS, 1)
    logged = Curves(repeats=1).add(row)
    panels = dashboard.workspace("team", "project").sections[0].panels
    plotted = {getattr(key, "name", key) for panel in panels for key in (panel.x, *panel.y)}
    assert {"step", "curve/rmse"} <= plotted <= set(logged)
    assert not server.asked
