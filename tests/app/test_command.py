import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import yaml
from omegaconf import OmegaConf
from threadpoolctl import threadpool_info

import scorefilter
from scorefilter.app.config import CONF, compose_config
from scorefilter.app.job.job import run_job

WALK = "model=walk filter=enkf steps=6 hydra.run.dir=run"


def test_a_run_stores_what_the_library_computes(command):
    done = command("filter=enkf steps=4 repeats=2 seed=3 hydra.run.dir=run")
    expected = scorefilter.assimilate(
        scorefilter.double_well(),
        filter=scorefilter.EnKF(samples=100, guard=True),
        steps=4,
        repeats=2,
        seed=3,
    )
    results = xr.load_dataset("run/results.nc")
    estimates = pd.read_csv("run/estimates.csv", dtype=str)
    summary = json.loads(Path("run/summary.json").read_text())

    assert (done.status, done.lines) == (0, [])
    xr.testing.assert_equal(results["quantiles"], expected["quantiles"])
    assert list(estimates) == ["repeat", "time", "x1_mean", "x1_std"]
    assert list(map(float, estimates["x1_mean"])) == expected["mean"].values.ravel().tolist()
    assert summary["rmse"] == pytest.approx(float(expected["rmse"].mean()))
    assert summary["format_version"] == results.attrs["format_version"] == 1
    assert f"{summary['rmse']:.4g}" in done.out
    assert done.out.endswith(f"Output: {Path.cwd() / 'run'}\n")
    assert re.search(r"step 8/8, rmse [\d.]+, \S+ left", done.err)
    assert not Path("run/checkpoints").exists()


def test_the_stored_config_has_the_sizes_really_used(command):
    command("model=lorenz96 dim=5 filter=enkf +estimate.forcing=[6,1] steps=2 hydra.run.dir=run")
    results, config = xr.load_dataset("run/results.nc"), OmegaConf.load("run/config.yaml")

    assert OmegaConf.create(results.attrs["config"]) == config
    assert (config.dim, config.samples, config.steps, config.filter.name) == (5, 100, 2, "enkf")
    assert results.sizes["variable"] == 6
    assert scorefilter.load_density("run").sample(3).shape == (3, 6)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("model=lorenz96 dim=3", "dim=3"),
        ("model=bearing dim=10", "dim=10"),
        ("model=lorenz96 filter=kalman", "linear"),
        ("width=0", "width"),
        ("widht=3", "Did you mean width?"),
        ("+widht=3", "Did you mean width?"),
        ("modle=bearing", "Did you mean model?"),
        ("model=lorenz96 model.forcng=3", "Did you mean model.forcing?"),
        ("model=lorenz69", "lorenz96"),
        ("model._target_=absent.make", "No module named 'absent'"),
        ("+model.foo=1", "foo"),
        ("+filter.foo=1", "foo"),
        ("+read.sheets=1", "Did you mean read.sheet?"),
        ("logger=wandb logger.mode=ofline", "logger.mode"),
        ("beta=${nothing}", "nothing"),
        ("beta=(", "beta=("),
        ("~seed", "seed"),
        ("trainer.threads=0", "trainer.threads"),
        ("observations=absent.csv", "absent.csv"),
        ("dim=1,2", "-m"),
        ("hydra/launcher=slurm", "-m"),
        ("-m model=lorenz96 filter=enkf dim=10,3", "With dim=3:"),
        ("-m filter=enkf seed=0,1 hydra.sweep.subdir=same", "same folder"),
        ("-m filter=enkf seed=0,1 hydra.sweep.subdir=${hydra.job.id}", "${hydra.job.num}"),
        ("filter=enkf trainer.callbacks=[Timer]", "_target_"),
        ("filter=enkf filter._target_=builtins.dict", "subclass of scorefilter.Filter"),
    ],
)
def test_a_wrong_setting_is_one_line_before_any_work(command, line, cause):
    done = command(line)

    assert done.status == 1
    assert len(done.err.splitlines()) == 1
    assert cause in done.err
    assert not Path("outputs").exists() and not Path("multirun").exists()


def test_a_failed_run_keeps_its_steps_and_has_no_summary(command):
    Path("at-4").write_text("1 / 0")
    done = command(WALK)

    assert done.status == 1
    assert len(done.lines) == 1 and "ZeroDivisionError" in done.lines[0]
    assert Path("run/error.txt").read_text().strip() in done.lines[0]
    assert "Traceback" in Path("run/assimilate.log").read_text()
    assert xr.load_dataset("run/results.nc").sizes["time"] == 3
    assert len(pd.read_csv("run/estimates.csv")) == 3
    assert not Path("run/summary.json").exists()


@pytest.mark.slow
def test_a_sweep_goes_on_past_a_failed_job_and_can_be_resubmitted(command):
    line = "-m model=walk filter=enkf steps=6 model.gain=0.9,0.5 hydra.sweep.dir=sweep"
    Path("at-4").write_text("1 / 0")
    first = command(line)
    written = Path("sweep/1/results.nc").stat().st_mtime_ns
    assert first.status == 1
    assert re.search(r"model.gain=0.9 +failed\n.*model.gain=0.5 +0\.\d+", first.out)

    assert command(line).status == 0
    assert not Path("sweep/0/error.txt").exists()
    assert Path("sweep/1/results.nc").stat().st_mtime_ns == written


def test_a_warning_is_one_line_however_many_repeats_raise_it(command):
    Path("obs.csv").write_text("t,y\n1,0\n2,0\n3,500\n")
    done = command("model=linear filter=kalman observations=obs.csv repeats=3 hydra.run.dir=run")

    assert done.status == 0
    assert len(done.lines) == 1 and re.match("Warning: .* outlier", done.lines[0])
    assert json.loads(Path("run/summary.json").read_text())["rmse"] is None


def test_read_keys_settle_an_ambiguous_file(command):
    Path("obs.csv").write_text("date,a,b\n01/02/2024,1,5\n02/02/2024,2,6\n")
    line = "model=linear filter=kalman observations=obs.csv columns=b hydra.run.dir=run"

    assert "read.date_order" in command(line).err
    assert command(f"{line} read.date_order=dmy").status == 0
    assert pd.read_csv("run/estimates.csv")["time"].tolist() == ["2024-02-01", "2024-02-02"]


@pytest.mark.parametrize(("folder", "flags"), [("conf", ""), ("mine", "--config-dir mine")])
def test_a_users_yaml_is_found_and_may_bring_keys_of_its_own(command, folder, flags):
    Path(folder, "model").mkdir(parents=True)
    Path("walk.py").rename(Path(folder, "walk.py"))
    text = "# @package _global_\nnoise: 1\nmodel:\n  _target_: walk.make\n  obs_std: ${noise}\n"
    Path(folder, "model", "own.yaml").write_text(text)

    assert command(f"model=own {flags} noise=3 filter=enkf steps=2 hydra.run.dir=run").status == 0
    assert OmegaConf.load("run/config.yaml").model.obs_std == 3
    assert "own" in command(f"{flags} --help").out


def test_a_yaml_can_hand_the_users_functions_to_model(command):
    Path("walk.py").write_text("def decay(x, rate):\n    return rate * x\n")
    Path("model/walk.yaml").write_text(
        "_target_: scorefilter.Model\nobs_std: 1000\nprior_mean: 8\n"
        "transition: {_target_: walk.decay, _partial_: true, rate: 0.5}\n"
    )
    command(f"{WALK} steps=2")

    assert pd.read_csv("run/estimates.csv")["x1_mean"].tolist() == pytest.approx([4, 2], abs=0.01)


def test_a_users_yaml_with_a_built_in_name_is_refused(command):
    Path("model/walk.yaml").rename("model/linear.yaml")
    assert "Rename it" in command("model=linear").err


@pytest.mark.parametrize(
    ("path", "flags", "status"),
    [
        ("own/config.yaml", "--config-dir own", 1),
        ("conf/config.yaml", "", 0),
        ("trainer/cpu.yaml", "", 0),
    ],
)
def test_a_users_file_that_a_built_in_one_hides_is_never_passed_over_in_silence(
    command, path, flags, status
):
    Path(path).parent.mkdir()
    Path(path).write_text("seed: 5\n")
    done = command(f"{WALK} steps=1 {flags}")

    assert done.status == status
    assert f"{path} is not read" in done.lines[0]


def test_a_primary_config_of_ones_own_works_as_the_message_says(command):
    Path("own").mkdir()
    Path("own/mine.yaml").write_text("defaults: [config, _self_]\nseed: 5\n")

    assert command(f"{WALK} --config-dir own --config-name mine").status == 0
    assert OmegaConf.load("run/config.yaml").seed == 5


@pytest.mark.parametrize(
    ("subdir", "second"),
    [
        ("seed${seed}", "seed1"),
        ("${hydra.job.override_dirname}", "*seed=1*"),
        ("${now:%H%M%S%f}_${hydra.job.num}", "*_1"),
    ],
)
@pytest.mark.slow
def test_a_jobs_folder_can_be_named_by_interpolation(command, subdir, second):
    line = "-m model=walk filter=enkf steps=1 seed=0,1 repeats=${steps} hydra.sweep.dir=sweep"

    assert command(f"{line} hydra.sweep.subdir={subdir}").status == 0
    (folder,) = Path("sweep").glob(second)
    assert OmegaConf.load(folder / "config.yaml").seed == 1


def test_cfg_shows_each_job_of_a_sweep_with_its_real_values(command):
    done = command("-m filter=enkf,letkf --cfg job --resolve")
    samples = [job["filter"]["samples"] for job in yaml.safe_load_all(done.out)]

    assert samples == [scorefilter.EnKF().samples, scorefilter.LETKF().samples]
    assert not Path("multirun").exists()


@pytest.mark.parametrize(
    "line",
    [
        "assimilate.py --help",
        "report.py --help",
        "paper.py out --list",
        pytest.param("benchmark.py --help", marks=pytest.mark.slow),
    ],
)
def test_a_closed_pipe_ends_a_command_in_silence(line):
    script, *arguments = line.split()
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, CONF.parent / "scripts" / script, *arguments],
        stdout=writer,
        stderr=subprocess.PIPE,
    )
    os.close(writer)

    assert done.stderr == b""
    assert done.returncode in (0, 128 + signal.SIGPIPE)


def test_relative_paths_hold_when_hydra_changes_directory(command):
    Path("obs.csv").write_text("t,a,b\n1,0,0\n")
    assert command(f"{WALK} steps=1 observations=obs.csv hydra.job.chdir=true").status == 0


def test_the_job_sets_the_threads_and_puts_them_back(command):
    before = torch.get_num_threads(), threadpool_info()
    Path("at-2").write_text(
        "import threadpoolctl, torch\n"
        "pools = {pool['num_threads'] for pool in threadpoolctl.threadpool_info()}\n"
        "Path('threads').write_text(str({torch.get_num_threads(), *pools}))"
    )
    command(f"{WALK} trainer.threads=2")

    assert Path("threads").read_text() == "{2}"
    assert (torch.get_num_threads(), threadpool_info()) == before


def test_run_job_needs_no_command_line(tmp_path):
    cfg = compose_config(["filter=enkf", "steps=2", "logger=csv"])
    summary = run_job(cfg, tmp_path / "new")

    assert summary == json.loads((tmp_path / "new/summary.json").read_text())
    assert np.isfinite(summary["rmse"])
    assert list((tmp_path / "new/figures").glob("*.png"))


@pytest.mark.parametrize(
    ("line", "status", "unwanted"),
    [
        ("--help", 0, "torch"),
        ("widht=1", 1, "torch"),
        pytest.param("-m width=8,0", 1, "lightning", marks=pytest.mark.slow),
        pytest.param("-m filter=enkf,apf steps=2", 0, "lightning", marks=pytest.mark.slow),
    ],
)
def test_slow_imports_wait_until_they_are_needed(spawn, line, status, unwanted):
    done = spawn(line, flags=["-X", "importtime"]).outcome()
    imported = set(re.findall(r"^import time:.*\| +(\w+)", done.err, re.MULTILINE))

    assert done.status == status
    assert "hydra" in imported
    assert unwanted not in imported


def test_every_key_has_a_comment_or_points_to_one_that_has():
    bare = [
        f"{path.relative_to(CONF)}: {line}"
        for path in CONF.rglob("*.yaml")
        if not {"experiment", "job_logging"} & set(path.relative_to(CONF).parts)
        for line in path.read_text().splitlines()
        if re.fullmatch(r" *[a-z]\w*: [^#]+", line) and not re.search(r": \$\{[\w.]+\}$", line)
    ]
    assert not bare


def test_a_folder_that_looks_like_a_number_is_named_as_typed(command):
    assert command("model=walk filter=enkf steps=1 hydra.run.dir=2024_01_31").status == 0
    assert Path("2024_01_31/summary.json").exists()


def test_a_folder_with_the_name_of_a_key_is_not_taken_for_a_group(command, home):
    for name in ("observations", "seed"):
        (home / name).mkdir()
    (home / "observations" / "y.csv").write_text("y\n0.9\n1.1\n")
    done = command("filter=enkf observations=observations/y.csv seed=3")
    assert done.status == 0, done.err
