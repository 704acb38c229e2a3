"""`scorefilter-analyse`, cycled as a script would, and killed."""

import errno
import itertools
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import scorefilter as sf
from scorefilter.app.analyse_cli import main

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
FILES = ["members=forecast/m*/restart.nc", "observations=obs.csv", "output=analysis"]
CHANGES = ("os.rename", "os.remove", "os.mkdir", "os.rmdir", "shutil.copyfile")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(*keys):
    with pytest.raises(SystemExit) as stop:
        main([*FILES, *keys])
    return stop.value.code


def in_a_process(*keys, killed_at=None):
    """Run the command in a fork, which may die just before its n-th change to the disk."""

    def child():
        count = itertools.count()

        def watch(event, arguments):
            opens = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
            if (opens or event in CHANGES) and next(count) == killed_at:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(watch)
        main([*FILES, *keys])

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    return process.exitcode


def written():
    return [xr.load_dataset(path) for path in sorted(Path("analysis").glob("m*/restart.nc"))]


def test_the_command_gives_what_python_gives(ocean, files, capsys):
    data, records = ocean(5)
    files(data)
    records.rename(columns={"value": "WTMP"}).assign(note="=1+1").to_csv("obs.csv", index=False)
    keys = ["variables=[temp,ssh]", "scale={depth:2}", "bounds={ssh:[0,null]}", "withhold=[s2]"]
    keys += ["columns={value:WTMP}", "read.fields={u:null}", "filter=letkf", "filter.radius=300"]

    assert command(*keys, "memory=new/memory.pt", "seed=4") == 0

    options = {"variables": ["temp", "ssh"], "scale": {"depth": 2}, "bounds": {"ssh": (0, None)}}
    options |= {"withhold": ["s2"], "fields": {"u": None}, "seed": 4}
    expected = sf.analyse(data, records, sf.LETKF(radius=300), **options)
    xr.testing.assert_allclose(xr.concat(written(), "member"), expected.members)
    found = pd.read_csv("analysis/feedback.csv")
    np.testing.assert_allclose(found["analysis"], expected.feedback["analysis"])
    assert found["note"][0] == "'=1+1"
    assert f"Cycle 1. Of {len(found)} observations" in capsys.readouterr().out
    assert sorted(os.listdir()) == ["analysis", "forecast", "new", "obs.csv"]


@pytest.mark.slow
def test_workers_give_the_same_files_and_report_faulty_records(ocean, files):
    data, records = ocean(5)
    files(data)
    line = [sys.executable, "-m", "scorefilter.app.analyse_cli", *FILES, "workers=2"]
    line += ["filter=letkf", "filter.radius=300"]

    records.drop(columns="error").to_csv("obs.csv", index=False)
    refused = subprocess.run(line, capture_output=True, text=True, timeout=120, check=False)
    assert refused.returncode == 1 and "obs.csv has no column error" in refused.stderr
    assert os.listdir("analysis") == []

    records.to_csv("obs.csv", index=False)
    subprocess.run(line, timeout=120, check=True)
    expected = sf.analyse(data, records, sf.LETKF(radius=300))
    xr.testing.assert_allclose(xr.concat(written(), "member"), expected.members)
    found = pd.read_csv("analysis/feedback.csv")
    np.testing.assert_allclose(found["analysis"], expected.feedback["analysis"])


def test_the_feedback_is_written_as_pandas_writes_it(ocean, files):
    data, records = ocean(2, 4)
    records["note, long"] = ["a,b", None, 'a "b"\nc', "é"]
    records["single"] = np.array([0.1, np.nan, 2, 1e-9], "f4")
    records["count"] = pd.array([1, None, -3, 4], "Int64")
    records["sent"] = pd.to_datetime(["2020-01-01 06:00"] * 4)
    records.loc[0, "value"] = np.nan

    found = sf.analyse(files(data), records, sf.EnKF(), output="analysis")

    text = Path("analysis/feedback.csv").read_text(encoding="utf-8")
    assert text == found.feedback.to_csv(index=False, lineterminator="\n")


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("filter=ienkf", "second forecast"),
        ("samples=20", "are 2, and not samples=20"),
        ("memroy=a", "Did you mean memory?"),
        ("+memroy=a", "Did you mean memory?"),
        ("output=null", "Give output="),
        ("forecast/m1/restart.nc", "in quotes"),
    ],
)
def test_a_mistake_is_one_line(key, message, ocean, files, capsys):
    files(ocean(2)[0])
    assert command(key) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filter", "stride"), [("filter=hybrid", 1), ("filter=letkf filter.inflation=auto", 4)]
)
def test_a_command_killed_at_any_point_gives_the_same_files_again(
    filter, stride, ocean, files, monkeypatch
):
    monkeypatch.setattr("scorefilter.offline.cycle.LARGE", 0)
    keys = [*filter.split(), "filter.radius=300", "memory=analysis/memory.pt"]

    def disk():
        return {p: p.read_bytes() for p in Path("analysis").rglob("*") if p.is_file()}

    for seed in (0, 1):
        data, records = ocean(2, 10, seed)
        files(data)
        records.to_csv("obs.csv", index=False)
        if seed:
            before = disk()
            shutil.copytree("analysis", "before")
        assert command(*keys) == 0
    after = disk()
    for point in itertools.count(0, stride):
        shutil.rmtree("analysis")
        shutil.copytree("before", "analysis")
        status, left = in_a_process(*keys, killed_at=point), disk()
        assert all(left[path] in (before[path], after[path]) for path in after)
        assert command(*keys) == 0 and disk() == after
        if status == 0:
            break
        assert status == -signal.SIGKILL
    assert point > 12


@pytest.mark.slow
def test_conditional_learns_across_fifty_processes_as_in_one_run(files):
    rng, cells, lorenz = np.random.default_rng(0), np.arange(16), sf.lorenz96(16).dynamics

    def forecast(x):
        return lorenz.advance(x.float().double(), 0, lorenz.interval, None).float().double()

    truth = torch.from_numpy(rng.normal(3, 3, (1, 16)))
    x, tables, steps = truth + torch.from_numpy(rng.normal(size=(8, 16))), [], []
    for time in range(1, 51):
        truth, at = forecast(truth), rng.choice(cells, 10, replace=False)
        value = (truth[0, at].numpy() + rng.normal(0, 0.5, 10)).round(3)
        tables.append(pd.DataFrame({"time": time, "x": at, "value": value, "error": 0.5}))
    fields = sf.Fields(xr.Dataset({"u": ("x", 0.0 * cells)}, {"x": cells}), periodic=["x"])
    model = sf.Model(geometry=fields, transition=forecast, prior_samples=x)
    # The command mixes no members unless it is told to.
    filter = sf.ConditionalFilter(samples=8, rotate=False)
    run = sf.assimilate(model, pd.concat(tables), filter=filter, observers=[steps.append])
    assert run["train_steps"].sum() > 100

    for table, step in zip(tables, steps, strict=True):
        files(fields.unpack(forecast(x)).astype("f4"))
        table.to_csv("obs.csv", index=False)
        assert in_a_process("filter=conditional", "periodic=[x]", "memory=memory.pt") == 0
        x = torch.from_numpy(fields.pack(xr.concat(written(), "member")))
        np.testing.assert_allclose(x, step.state.samples, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ["2024_01_31", "0.10", "true", "año (1), b=2"])
def test_paths_are_taken_as_typed(name, ocean, files):
    data, records = ocean(2)
    files(data, "a,b")
    records.assign(station=["1_0", "1.50", *records["station"][2:]]).to_csv("1e3", index=False)
    keys = ["members=a,b/m[01]/restart.nc", "observations=1e3", "memory=12_00", "filter=enkf"]

    assert command(*keys, f"output={name}", "withhold=[1_0,1.50]") == 0

    assert sorted(os.listdir()) == sorted(["a,b", "1e3", "12_00", name])
    assert (pd.read_csv(f"{name}/feedback.csv")["status"] == "withheld").sum() == 2


@pytest.mark.parametrize("where", ["shutil.copyfile", "torch.save"])
def test_a_full_disk_gets_advice_that_fits(where, ocean, files, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    data, records = ocean(2)
    files(data)
    records.to_csv("obs.csv", index=False)
    monkeypatch.setattr(where, full)

    assert command("memory=memory.pt", "filter=enkf") == 1

    line = capsys.readouterr().err.splitlines()[-1]
    assert "The disk is full" in line and "same command again" in line and "hydra" not in line
    assert not Path("memory.pt").exists()
