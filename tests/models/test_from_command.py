"""Outside programs as dynamics. Most are shell scripts, which start a hundred times faster."""

import multiprocessing
import os
import pickle
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import submitit
import torch
import xarray as xr

import scorefilter as sf

pytestmark = pytest.mark.filterwarnings("ignore:.*blew up before")

STATE = xr.Dataset(
    {"h": (("y", "x"), [[1.0, np.nan, 3], [4, 5, 6]], {"units": "m"}), "u": ("x", [7.0, 8, 9])},
    {"y": [10, 20], "x": [0.5, 1.5, 2.5]},
)
FIELDS = sf.Fields(STATE)
COPY = "cp input.nc output.nc"
# It starts a child, and another that leaves its process group, and notes all three in PIDS.
HANG = "sleep 300 & a=$!; timeout 300 sleep 300 & echo $$ $a $! >> {pids}; wait"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    for process in hanging():
        with suppress(psutil.Error):
            for each in [*process.children(), process]:
                each.kill()


def hang(script=HANG):
    return script.format(pids=Path("pids").absolute())


def hanging():
    """The processes noted in the file pids that still run."""
    found = []
    for pid in Path("pids").read_text().split() if Path("pids").exists() else ():
        with suppress(psutil.Error):
            process = psutil.Process(int(pid))
            ours = Path(process.cwd()).is_relative_to(Path.cwd())
            found += [process] * (ours and process.status() != psutil.STATUS_ZOMBIE)
    return found


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.02)


def shell(script, *more, **settings):
    """A transition whose script has the member as $0."""
    return sf.from_command(["sh", "-c", script, "{member}", *more], FIELDS, "work", **settings)


def run(transition, samples=4, y=(2.0, 1.0), dt=1.0, **settings):
    model = sf.Model(
        geometry=FIELDS, transition=transition, process_std=0.1, observed=[0], obs_std=1, dt=dt
    )
    y = None if y is None else np.array(y)[:, None]
    return sf.assimilate(model, y, filter=sf.EnKF(samples=samples), **settings)


def test_a_program_gives_the_results_of_the_same_function_and_is_never_tried():
    found = run(shell(f"echo $0 $1 $2 >> {Path.cwd()}/calls; {COPY}", "{start}", "{end}"), dt=0.5)
    assert np.array_equal(found["mean"], run(lambda x: x, dt=0.5)["mean"])
    calls = [f"{j} {times}" for times in ("0 0.5", "0.5 1") for j in range(4)]
    assert Path("calls").read_text().splitlines() == calls
    # The last step's folders stay.
    (step,) = Path("work").iterdir()
    assert sorted(path.name for path in step.iterdir()) == [f"member_00{j}" for j in range(4)]
    given = xr.load_dataset(step / "member_003/input.nc", engine="scipy")
    xr.testing.assert_identical(given.isnull(), STATE.isnull().assign(h=given["h"].isnull()))
    assert given["h"].attrs["units"] == "m" and given["h"].isnull().sum() == 1


def test_the_output_is_matched_by_names_and_coordinates():
    turned = STATE.isel(y=[1, 0]).transpose("x", "y").expand_dims(time=[3.0]).assign(other=1)
    turned.to_netcdf("turned.nc", engine="h5netcdf")
    moved = shell(f"cp {Path.cwd()}/turned.nc output.nc")(torch.zeros(1, 8).double(), t=0, dt=1)
    assert moved.tolist() == [[1, 3, 4, 5, 6, 7, 8, 9]]


def test_a_coordinate_that_classic_netcdf_cannot_hold_is_written_all_the_same():
    fields = sf.Fields(xr.Dataset({"a": ("cell", [1.0, 2])}, {"cell": [2**40, 2**41]}))
    step = sf.from_command(["cp", "input.nc", "output.nc"], fields, "work")
    assert step(torch.tensor([[3.0, 4]]), t=0, dt=1).tolist() == [[3, 4]]


def test_arguments_reach_the_program_as_they_are():
    texts = ["a b; touch made", "$(touch made)", "*", "{other} {} {{member}}", "", 2.5]
    run(shell(f"printf '%s\\n' \"$@\"; {COPY}", *texts), 2, [1.0])
    (log,) = Path("work").glob("*/member_001/log.txt")
    assert log.read_text().splitlines() == [*texts[:3], "{other} {} {1}", "", "2.5"]
    assert not list(Path().rglob("made"))


def test_seeds_differ_between_members_steps_and_truth_and_follow_the_runs_seed():
    def seeds(seed):
        Path("seeds").write_text("")
        run(shell(f"echo $1 >> {Path.cwd()}/seeds; {COPY}", "{seed}"), 2, None, steps=2, seed=seed)
        return [*map(int, Path("seeds").read_text().split())]

    first, other = seeds(0), seeds(1)
    assert first == seeds(0) and len({*first, *other}) == 12
    assert all(0 < seed < 2**31 for seed in first)


def test_each_run_gets_a_fresh_copy_of_the_template_and_never_its_output():
    Path("template/in").mkdir(parents=True)
    Path("template/in/namelist").write_text("a\n")
    Path("big").write_text("b\n")
    Path("template/outer").symlink_to("../big")
    Path("template/inner").symlink_to("in/namelist")
    STATE.to_netcdf("template/output.nc")
    script = f"#!/bin/sh\necho c >> inner; cat in/namelist outer; [ $1 = 1 ] && {COPY}; exit 0"
    Path("template/model").write_text(script)
    Path("template/model").chmod(0o755)
    with pytest.raises(sf.FilterError, match=r"left no output.nc.* ends:\n  a\n  c\n  b$"):
        run(sf.from_command(["./model", "{end}"], FIELDS, "work", template="template"), 2)
    assert Path("template/in/namelist").read_text() == "a\n"


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (f"{COPY}; exit 3", "ended with exit status 3"),
        ("kill -s SEGV $$", r"was killed by SIGSEGV \(exit status -11\)"),
        ("head -c 200 input.nc > output.nc", "output.nc cannot be used"),
        ("cp {}/nan.nc output.nc", "u is missing or infinite in 2 cells"),
        ("cp {}/history.nc output.nc", r"states along \{'time': 2\}"),
        ("cp {}/half.nc output.nc", "have no u"),
    ],
)
def test_a_failure_gives_the_member_its_status_and_the_end_of_its_log(script, cause):
    STATE.assign(u=STATE["u"].where(STATE["u"] > 8)).to_netcdf("nan.nc")
    STATE.expand_dims(time=[1, 2]).to_netcdf("history.nc")
    STATE[["h"]].to_netcdf("half.nc")
    failing = f"seq 1000; printf 'CFL\\033[2J\\377' >&2; {script.format(Path.cwd())}"
    with pytest.raises(sf.FilterError, match=cause) as caught:
        run(shell(f"if [ $0$1 = 12 ]; then {failing}; else {COPY}; fi", "{end}"), 2)
    message = str(caught.value)
    assert message.startswith("Member 1 of 2") and message.endswith("1000\n  CFL [2J\ufffd")
    assert Path(re.search(r"The log (.*) ends", message)[1]).is_file() and len(message) < 800
    assert caught.value.results.sizes["time"] == 1


def test_crashed_and_hung_members_are_replaced_named_counted_and_kept():
    script = f"case $0$1 in 11) echo oops; exit 9;; 31) {hang()};; esac; {COPY}"
    with ThreadPoolExecutor(5) as pool, pytest.warns(sf.FilterWarning) as caught:
        found = run(shell(script, "{end}", executor=pool, timeout=2, tolerate=0.4), 5)
    assert found["blown_up"].values.tolist() == [[2, 0]] and np.isfinite(found["mean"]).all()
    expected = r"Member 1 of 5.*status 9.*oops.*Member 3 of 5.*timed out after 2 s"
    assert re.search(expected, str(caught[0].message), re.DOTALL)
    assert sorted(path.name for path in Path("work").glob("t0_*/*")) == ["member_001", "member_003"]
    until(lambda: not hanging(), 10)


def test_one_failure_too_many_ends_the_members_that_still_run():
    wait = f"until [ -s {Path.cwd()}/pids ]; do sleep 0.02; done"
    script = f"if [ $0 = 0 ]; then {hang()}; else {wait}; exit 1; fi"
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(sf.FilterError, match="at most 1 may fail"):
            run(shell(script, executor=pool, tolerate=0.3))
        until(lambda: not hanging(), 10)


def test_what_a_program_leaves_running_is_ended():
    run(shell(hang("sleep 300 & echo $! >> {pids}; " + COPY)), 2, [1.0])
    until(lambda: not hanging(), 10)


def test_a_member_that_failed_is_not_run_for_the_rest_of_a_gap():
    script = f"echo $0 >> {Path.cwd()}/calls; [ $0 != 1 ] && {COPY}"
    model = sf.Model(
        geometry=FIELDS, transition=shell(script, tolerate=0.4), substeps=2, obs_std=1, observed=[0]
    )
    with pytest.warns(sf.FilterWarning, match="Member 1 of 3"):
        found = sf.assimilate(model, [[1.0]], filter=sf.EnKF(samples=3))
    assert Path("calls").read_text().split() == [*"01202"] and found["blown_up"].sum() == 1


def test_a_truth_that_fails_is_run_again_with_another_seed():
    first = Path("first").absolute()
    script = f"[ -e {first} ] || echo $1 > {first}; [ $1 != $(cat {first}) ] && {COPY}"
    with pytest.warns(sf.FilterWarning, match="tried again"):
        found = run(shell(script, "{seed}", tolerate=0.1), 2, None, steps=1)
    assert np.array_equal(found["truth"].isnull(), np.zeros((1, 1, 8)))


def test_runs_that_share_a_folder_do_not_meet():
    one = shell(f"sleep 0.05; {COPY}")
    x = torch.arange(32.0).reshape(2, 2, 8).double()
    with ThreadPoolExecutor(2) as pool:
        steps = [one, pickle.loads(pickle.dumps(one))]
        found = pool.map(lambda step, own: step(own, t=0, dt=1), steps, x)
    assert torch.equal(torch.stack(list(found)), x)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"command": "cp input.nc output.nc"}, "must be a list"),
        ({"command": ["cp input.nc output.nc"]}, "does not exist"),
        ({"command": ["cp", {"member": None}]}, "Quote it"),
        ({"fields": sf.Grid((8,))}, "must be a scorefilter.Fields"),
        ({"fields": sf.Fields(STATE, ["u", "h"])}, "same Fields"),
        ({"folder": f"{__file__}/work"}, "cannot be written"),
        ({"template": "absent"}, "is not a folder"),
        ({"template": "."}, "Put it outside"),
        ({"timeout": 0}, "timeout must be"),
        ({"tolerate": 5}, "tolerate must be"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_a_wrong_setting_is_refused_before_any_run(wrong, message):
    with pytest.raises(sf.InputError, match=message):
        run(sf.from_command(**{"command": ["true"], "fields": FIELDS, "folder": "work"} | wrong))
    assert not Path("work").exists()


@contextmanager
def dask():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with distributed.LocalCluster(1, **options) as cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


@pytest.mark.slow
@pytest.mark.parametrize(
    "pool",
    [
        lambda: ProcessPoolExecutor(2, multiprocessing.get_context("fork")),
        dask,
        lambda: nullcontext(submitit.AutoExecutor("jobs", cluster="local")),
    ],
    ids=["processes", "dask", "submitit"],
)
def test_every_executor_gives_the_same_results_and_ends_its_programs(pool):
    wait = f"until [ -s {Path.cwd()}/pids ]; do sleep 0.1; done"
    script = f"case $0$1 in 02) {hang()};; 12) {wait}; exit 4;; esac; {COPY}"
    with pool() as executor:
        with pytest.raises(sf.FilterError, match=r"Member 1 of 2.*status 4") as caught:
            run(shell(script, "{end}", executor=executor), 2)
        until(lambda: not hanging(), 30)
    assert np.array_equal(caught.value.results["mean"], run(lambda x: x, 2, [2.0])["mean"])


@pytest.mark.slow
def test_a_job_of_two_tasks_runs_its_member_once():
    executor = submitit.AutoExecutor("jobs", cluster="local")
    executor.update_parameters(tasks_per_node=2)
    script = f"echo $0 >> {Path.cwd()}/runs; {COPY}"
    step = sf.from_command(["sh", "-c", script, "{member}"], FIELDS, "work", executor)
    x = torch.arange(16.0, dtype=torch.float64).view(2, 8)

    assert torch.equal(step(x, t=0, dt=1), x)
    assert sorted(Path("runs").read_text().split()) == ["0", "1"]


def test_the_templates_checksum_is_not_given_to_other_values():
    fields = sf.Fields(STATE.assign(u=STATE["u"].assign_attrs(checksum="A1B2", units="m")))
    sf.from_command(["sh", "-c", COPY], fields, "work")(torch.zeros(1, 8), t=0, dt=1)
    assert xr.load_dataset(next(Path("work").rglob("input.nc")))["u"].attrs == {"units": "m"}


DRIVER = """
import signal
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
import torch
import scorefilter as sf

# A shell starts its background jobs with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
pool = {"threads": ThreadPoolExecutor, "processes": ProcessPoolExecutor}[sys.argv[1]](2)
step = sf.from_command(["sh", "-c", sys.argv[2]], sf.Fields("state.nc"), "work", pool)
step(torch.zeros(5, 8), t=0, dt=1)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pool", "name"), [("threads", "SIGINT"), ("threads", "SIGKILL"), ("processes", "SIGTERM")]
)
def test_no_program_outlives_a_signal_to_python_even_if_it_ignores_sigterm(pool, name):
    STATE.to_netcdf("state.nc")
    script = hang("trap '' TERM; sleep 300 & echo $$ $! >> {pids}; wait")
    with subprocess.Popen([sys.executable, "-c", DRIVER, pool, script]) as driver:
        try:
            until(lambda: len(hanging()) == 4 or driver.poll() is not None)
            family = psutil.Process(driver.pid).children(recursive=True)
            os.kill(driver.pid, getattr(signal, name))
            assert driver.wait(60) == -getattr(signal, name)
        finally:
            driver.kill()

    def gone(process):
        with suppress(psutil.NoSuchProcess):
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        return True

    until(lambda: all(map(gone, family)) and not hanging(), 30)
    # The members that were waiting never started.
    assert len(Path("pids").read_text().split()) == 4
