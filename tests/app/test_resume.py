import errno
import os
import resource
import signal
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from scorefilter.app import folder
from scorefilter.app.config.digests import NamedFiles
from scorefilter.app.job import job
from scorefilter.run.recording import Recorder
from scorefilter.storage import archive
from scorefilter.storage.locks import locked

WALK = "model=walk filter=enkf steps=8 repeats=2"
TINY = "width=8 samples=40 filter.train_steps=3"


def send(name, time):
    Path(f"at-{time}").write_text(f"os.kill(os.getpid(), signal.{name})")


@pytest.fixture
def save_every_step(monkeypatch):
    monkeypatch.setattr(job, "MIN_INTERVAL", 0)
    monkeypatch.setattr(job, "MAX_INTERVAL", 0)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("SIGTERM", f"filter=score {TINY}"),
        ("SIGTERM", f"filter=conditional {TINY}"),
        ("SIGINT", "filter=apf guard=true"),
        ("SIGUSR2", "filter=enkf"),
    ],
)
@pytest.mark.slow
def test_a_signal_saves_the_step_and_the_run_goes_on_exactly(
    command, assert_same_results, name, settings
):
    line = f"model=walk steps=6 repeats=2 {settings}"
    command(f"{line} hydra.run.dir=calm")
    send(name, 4)
    stopped = command(f"{line} hydra.run.dir=run")
    assert stopped.status == 128 + getattr(signal, name)
    assert len(stopped.lines) == 1 and "hydra.run.dir=" in stopped.lines[0]
    assert not Path("run/summary.json").exists()

    send(name, 2)
    assert "after step 4 of 12" in command(f"{line} hydra.run.dir=run").err
    assert "after step 8 of 12" in command(f"{line} hydra.run.dir=run").err
    assert_same_results("calm", "run")


def test_a_signal_ends_the_whole_sweep(command):
    send("SIGTERM", 3)
    assert command(f"-m {WALK} seed=0,1 hydra.sweep.dir=sweep").status == 143
    assert not Path("sweep/1").exists()


def test_a_finished_job_is_not_run_again(command):
    first = command(f"{WALK} hydra.run.dir=run")
    Path("at-2").write_text("1 / 0")
    second = command(f"{WALK} hydra.run.dir=run")

    assert (second.status, second.out) == (0, first.out)
    assert Path("at-2").exists()


@pytest.mark.slow
def test_another_config_is_refused_with_its_keys_and_changes_nothing(command):
    send("SIGTERM", 3)
    command(f"{WALK} hydra.run.dir=run")
    before = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    refused = command(f"{WALK} seed=1 filter.inflation=1.1 hydra.run.dir=run")

    assert refused.status == 1
    assert "seed was 0 and is now 1; filter.inflation was 1.0 and is now 1.1" in refused.err
    assert all(path.read_bytes() == contents for path, contents in before.items())
    assert "Resuming" in command(f"{WALK} logger=csv samples=100 hydra.run.dir=run").err


def test_an_input_file_counts_by_its_contents_and_not_its_name(command):
    line = "model=walk filter=enkf hydra.run.dir=run observations="
    Path("a.csv").write_text("t,a,b\n1,0,0\n2,0,1\n")
    Path("b.csv").write_text("t,a,b\n1,0,0\n2,0,1\n")
    command(f"{line}a.csv")
    Path("a.csv").write_text("t,a,b\n1,0,0\n2,0,2\n")

    assert "the contents of observations differ" in command(f"{line}a.csv").err
    assert command(f"{line}b.csv").status == 0


@pytest.mark.slow
def test_any_file_that_the_config_names_counts_by_its_contents(command):
    line = f"{WALK} samples=4 +model.prior_samples=members.npy hydra.run.dir=run"
    np.save("members.npy", np.arange(8.0).reshape(4, 2))
    command(line)
    np.save("members.npy", np.arange(8.0).reshape(4, 2))
    assert "Already finished" in command(line).err
    np.save("members.npy", -np.arange(8.0).reshape(4, 2))
    refused = command(line)
    assert refused.status == 1 and "the contents of model.prior_samples differ" in refused.err

    # Earlier releases stored no digest of it.
    folder.write_config(Path("run"), folder.read_config(Path("run")) | {"sha256": {}})
    assert command(line).lines == ["Already finished: nothing was run again."]


def test_a_pretrained_run_counts_by_its_network_and_a_file_that_the_model_writes_does_not(home):
    def digests():
        cfg = {"observations": None, "truth": None, "controls": None, "network": {}}
        cfg |= {"model": {"files": ["walk.py", "log"]}, "filter": {"pretrained": "first"}}
        files = NamedFiles(OmegaConf.create(cfg))
        os.utime("log", ns=(0, Path("log").stat().st_mtime_ns + 10**9))
        return files.digests()

    Path("first/densities").mkdir(parents=True)
    for name in (
        "log",
        "first/densities/repeat0_step2.ckpt",
        "first/densities/repeat0_step10.ckpt",
    ):
        Path(name).write_text(name)
    assert digests() == {
        "model.files.0": sha256(Path("walk.py").read_bytes()).hexdigest(),
        "filter.pretrained": sha256(b"first/densities/repeat0_step10.ckpt").hexdigest(),
    }


def test_a_users_own_config_file_is_never_overwritten(command):
    Path("run").mkdir()
    Path("run/config.yaml").write_text("mine: 1\n")

    assert command(f"{WALK} hydra.run.dir=run").status == 1
    assert Path("run/config.yaml").read_text() == "mine: 1\n"


@pytest.mark.parametrize(("damaged", "source"), [("latest", "before it"), ("*", "the start")])
@pytest.mark.slow
def test_a_truncated_checkpoint_is_reported_and_passed_over(
    command, assert_same_results, save_every_step, damaged, source
):
    command(f"{WALK} hydra.run.dir=calm")
    send("SIGTERM", 5)
    command(f"{WALK} hydra.run.dir=run")
    for path in Path("run/checkpoints").glob(f"{damaged}.ckpt"):
        os.truncate(path, path.stat().st_size // 2)
    done = command(f"{WALK} hydra.run.dir=run")

    assert "latest.ckpt is truncated" in done.lines[0] and source in done.err
    assert ("after step 4 of" in done.err) == (source == "before it")
    assert_same_results("calm", "run")


@pytest.mark.slow
def test_a_full_disk_is_one_line_and_the_last_checkpoint_still_works(
    command, assert_same_results, save_every_step, monkeypatch
):
    def refuse(descriptor):
        if not Path("at-5").exists():
            raise OSError(errno.ENOSPC, "No space left on device")

    command(f"{WALK} hydra.run.dir=calm")
    Path("at-5").write_text("pass")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", refuse)
        done = command(f"{WALK} hydra.run.dir=run")

    assert done.status == 1
    assert len(done.lines) == 1 and "The disk is full" in done.lines[0]
    assert "after step 4 of" in command(f"{WALK} hydra.run.dir=run").err
    assert_same_results("calm", "run")


@pytest.mark.slow
def test_streamed_results_resume_and_leave_no_files_behind(
    command, assert_same_results, monkeypatch
):
    command(f"{WALK} hydra.run.dir=calm")
    monkeypatch.setattr("scorefilter.run.recording.MAX_BYTES_IN_MEMORY", 0)
    send("SIGTERM", 3)
    command(f"{WALK} hydra.run.dir=run")
    assert list(Path("run").rglob("*.f64"))
    Path("at-2").write_text("1 / 0")
    assert command(f"{WALK} hydra.run.dir=run").status == 1
    command(f"{WALK} hydra.run.dir=run")

    assert_same_results("calm", "run")
    assert not list(Path("run").rglob("*.f64"))


def test_checkpoints_are_spaced_by_the_work_between_them(command, monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    def add(recorder, record):
        clock.now += 1
        real_add(recorder, record)

    def save(path, kind, contents):
        if kind == "checkpoint":
            clock.now += 1
            saved.append(contents["recorder"]["count"])

    clock, saved, real_add = Clock(), [], Recorder.add
    monkeypatch.setattr(job, "time", clock)
    monkeypatch.setattr(Recorder, "add", add)
    monkeypatch.setattr(archive, "save", save)
    command("filter=enkf steps=40")

    assert saved[-1] == 40 and len(saved) <= 6
    assert np.diff([0, *saved]).max() <= 10


@pytest.mark.slow
def test_a_second_process_in_the_same_folder_is_refused(spawn):
    Path("run").mkdir()
    with locked(Path("run")):
        done = spawn(f"{WALK} hydra.run.dir=run").outcome()

    assert done.status == 1
    assert "Another process is running" in done.err
    assert [path.name for path in Path("run").iterdir()] == [".lock"]


@pytest.mark.slow
def test_sigkill_as_any_file_is_put_in_place_changes_nothing(command, spawn, assert_same_results):
    command(f"{WALK} hydra.run.dir=calm")
    with open("walk.py", "a") as module:
        module.write(
            "import scorefilter.app.job.job as job\n"
            "job.MIN_INTERVAL = job.MAX_INTERVAL = 0\n"
            "def replace(old, new, real=os.replace):\n"
            "    if str(new).endswith(os.environ['KILL_AT']):\n"
            "        os.kill(os.getpid(), signal.SIGKILL)\n"
            "    real(old, new)\n"
            "os.replace = replace\n"
        )
    files = "config.yaml repeat0_step7.ckpt latest.ckpt results.nc estimates.csv summary.json"
    for name in files.split():
        assert spawn(f"{WALK} hydra.run.dir=run", KILL_AT=name).outcome().status == -signal.SIGKILL
        assert not Path("run/summary.json").exists()
    done = spawn(f"{WALK} hydra.run.dir=run", KILL_AT="nothing").outcome()

    assert done.status == 0 and "after step 16 of 16" in done.err
    assert_same_results("calm", "run")
    assert not list(Path("run").rglob("*.partial"))


@pytest.mark.slow
def test_a_disk_that_fills_as_the_results_are_written_loses_nothing(
    command, spawn, assert_same_results
):
    command(f"{WALK} hydra.run.dir=calm")
    limit = Path("calm/results.nc").stat().st_size - 1000
    limits = (limit, resource.getrlimit(resource.RLIMIT_FSIZE)[1])
    Path("at-2").write_text(f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, {limits})")
    done = spawn(f"{WALK} hydra.run.dir=run").outcome()

    assert done.status == 1
    assert len(done.lines) == 1 and "The disk is full" in done.lines[0]
    assert "after step 16 of 16" in command(f"{WALK} hydra.run.dir=run").err
    assert_same_results("calm", "run")
