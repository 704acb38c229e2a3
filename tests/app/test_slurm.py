"""The SLURM launcher against stand-ins for SLURM's commands. test_launchers.py uses a real one."""

import os
import pickle
import re
from pathlib import Path

import pytest
from hydra.core.utils import JobReturn, JobStatus
from submitit.slurm.slurm import SlurmJob

from scorefilter.models.simulators import queue

SWEEP = "-m model=walk filter=enkf steps=1 hydra.sweep.dir=sweep"
SLURM = f"{SWEEP} hydra/launcher=slurm"
# Each command answers from a file. sbatch keeps its scripts, and numbers them from 100.
COMMANDS = {
    "sbatch": 'n=$((100 + $(ls scripts | wc -l))); [ -e "refuse-$n" ] && cat "refuse-$n" >&2 '
    '&& exit 1; cp "$1" scripts/$n; echo "Submitted batch job $n"',
    "squeue": "echo >> polls; cat queued",
    "sacct": "echo 'JobID|State|NodeList'; cat accounts",
    "scontrol": "cat settings",
    "srun": "true",
}


@pytest.fixture(autouse=True)
def slurm(home, monkeypatch):
    for folder in ("bin", "scripts"):
        Path(folder).mkdir()
    for name, text in COMMANDS.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{text}\n")
        Path("bin", name).chmod(0o755)
    for name in ("queued", "accounts", "settings", "polls"):
        Path(name).touch()
    monkeypatch.setenv("PATH", f"{home / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setattr(queue, "POLL_SECONDS", 0)
    SlurmJob.watcher.clear()


def flags(number):
    text = Path("scripts", str(number)).read_text()
    return dict(re.findall(r"^#SBATCH --([\w-]+)=(.*)$", text, re.MULTILINE))


def submitted():
    """The overrides and job number that each SLURM job was given."""
    paths = sorted(Path("sweep/.submitit").glob("*/*_submitted.pkl"))
    calls = {path.parent.name: pickle.loads(path.read_bytes()).args for path in paths}
    return {name: (args[0][-1], args[2]) for name, args in calls.items()}


@pytest.mark.slow
def test_the_command_waits_for_every_job_after_one_has_died(command, monkeypatch):
    def sleep(_):
        if Path("polls").read_text().count("\n") == 3 * queue.PATIENCE:
            result = JobReturn(status=JobStatus.COMPLETED, _return_value="the last one's cause")
            path = Path("sweep/.submitit/100_1/100_1_0_result.pkl")
            path.write_bytes(pickle.dumps(("success", result)))
            Path("queued").write_text("")

    monkeypatch.setattr(queue.time, "sleep", sleep)
    Path("queued").write_text("100\n")
    Path("accounts").write_text("100_0|OUT_OF_MEMORY|a\n100_1|SUSPENDED|a\n")
    done = command(f"{SLURM} seed=0,1")

    assert done.status == 1
    assert re.search(r"seed=0: .*OUT_OF_MEMORY.*Raise hydra.launcher.mem_gb", done.err)
    assert "With seed=1: the last one's cause" in done.err


def test_the_accounts_are_used_where_the_queue_does_not_answer(command):
    Path("queued").unlink()
    Path("accounts").write_text("100_0|CANCELLED|a\n100_1|NODE_FAIL|a\n")
    assert "(NODE_FAIL)" in command(f"{SLURM} seed=0,1").err


def test_the_queue_is_not_asked_while_sbatch_is_still_trying(command):
    script = Path("bin/sbatch")
    stray = "touch sweep/.submitit/0123abc.pkl; sleep 0.3; cp polls polls-at-submission\n"
    script.write_text(script.read_text().replace("\n", f"\n{stray}", 1))
    command(f"{SLURM} seed=0,1")

    assert Path("polls-at-submission").read_text() == ""
    assert list(submitted()) == ["100_0", "100_1"]


@pytest.mark.parametrize(
    "limit",
    [
        "MaxArraySize            = 2",
        pytest.param("MaxArraySize = 9\nSched = x,max_array_tasks=2", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_only_unfinished_jobs_are_submitted_in_arrays_that_the_cluster_allows(command, limit):
    command(f"{SWEEP} seed=0")
    Path("settings").write_text(limit)
    done = command(f"{SLURM} hydra.launcher.array_parallelism=2 seed=0,1,2,3")

    assert "Submitting 3 jobs" in done.err
    assert submitted() == {"100_0": ("seed=1", 1), "100_1": ("seed=2", 2), "101": ("seed=3", 3)}
    assert flags(100)["array"] == "0-1%1"


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("trainer.threads=2", {"cpus-per-task": "2"}),
        ("trainer=gpu hydra.launcher.gres=tmp:9", {"cpus-per-task": "1", "gpus-per-node": "1"}),
        (
            "trainer=gpu hydra.launcher.cpus_per_gpu=4 hydra.launcher.gpus_per_task=1",
            {"cpus-per-gpu": "4", "gpus-per-task": "1"},
        ),
        (
            "trainer=gpu +hydra.launcher.additional_parameters={cpus-per-gpu:4,gpus:1}",
            {"cpus-per-gpu": "4", "gpus": "1"},
        ),
    ],
)
def test_no_request_is_added_that_excludes_the_users(command, keys, expected):
    command(f"{SLURM} {keys}")
    assert {key: value for key, value in flags(100).items() if "pus" in key} == expected


def test_a_refusal_by_sbatch_is_shown_without_advice_to_try_again(command):
    Path("refuse-100").write_text("sbatch: error: invalid partition specified: gpu")
    done = command(f"{SLURM} seed=0,1")

    assert done.status == 1
    assert "invalid partition" in done.lines[-1] and "same command" not in done.err


def test_the_arrays_that_were_accepted_are_waited_for_if_a_later_one_is_refused(command):
    Path("settings").write_text("MaxArraySize = 2")
    Path("refuse-101").write_text("sbatch: error: QOSMaxSubmitJobPerUserLimit")
    done = command(f"{SLURM} seed=0,1,2")

    assert "refused the last 1 jobs (sbatch: error: QOSMaxSubmit" in done.err
    assert "With seed=1: SLURM's job 100_1" in done.err and "same command" in done.lines[-1]


@pytest.mark.slow
def test_a_job_in_a_process_of_its_own_gets_its_tuning_and_its_folder(command, assert_same_results):
    Path("bin/srun").write_text(
        '#!/bin/sh\nwhile [ "$2" != -u ]; do shift; done\n"$@" > worker.log 2>&1\n'
    )
    Path("bin/sbatch").write_text(
        "#!/bin/sh\necho 100 > queued; echo Submitted batch job 100\n"
        '(SLURM_JOB_ID=100 sh "$1"; echo > queued) > /dev/null 2>&1 &\n'
    )
    line = "-m model=lorenz96 filter=enkf steps=2 +tuning.enkf.inflation=1.3"
    line += " hydra.sweep.subdir=dim${dim}"
    command(f"{line} hydra.sweep.dir=local")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(queue, "POLL_SECONDS", 0.5)
        done = command(f"{line} hydra/launcher=slurm hydra.sweep.dir=sweep")

    assert done.status == 0, done.err + Path("worker.log").read_text()
    assert "inflation: 1.3" in Path("sweep/dim10/config.yaml").read_text()
    assert_same_results("local/dim10", "sweep/dim10")


def test_the_users_filters_on_squeue_hide_no_pending_job(command, monkeypatch):
    def sleep(_):
        if Path("polls").read_text().count("\n") == 3 * queue.PATIENCE:
            Path("queued").write_text("")

    Path("bin/squeue").write_text('#!/bin/sh\necho >> polls; [ -n "$SQUEUE_STATES" ] || cat queued')
    Path("queued").write_text("100\n")
    monkeypatch.setenv("SQUEUE_STATES", "R")
    monkeypatch.setattr(queue.time, "sleep", sleep)
    command(f"{SLURM} seed=0,1")

    assert Path("polls").read_text().count("\n") > 3 * queue.PATIENCE


@pytest.mark.slow
def test_only_the_first_task_of_a_job_runs_it(command):
    Path("bin/srun").write_text(
        '#!/bin/sh\nwhile [ "$2" != -u ]; do shift; done\n'
        'SLURM_PROCID=1 "$@"; ls sweep/0 > after-second; SLURM_PROCID=0 "$@"\n'
    )
    Path("bin/sbatch").write_text(
        "#!/bin/sh\necho 100 > queued; echo Submitted batch job 100\n"
        '(SLURM_JOB_ID=100 SLURM_NTASKS=2 sh "$1"; echo > queued) > worker.log 2>&1 &\n'
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(queue, "POLL_SECONDS", 0.5)
        done = command(f"{SLURM} hydra.launcher.tasks_per_node=2")

    assert done.status == 0, done.err + Path("worker.log").read_text()
    assert "config.yaml" not in Path("after-second").read_text()
    assert Path("sweep/0/summary.json").exists()
