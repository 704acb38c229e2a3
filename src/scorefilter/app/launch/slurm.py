"""A sweep on SLURM. Hydra's submitit launcher runs each job, but is not left to submit them.

It would submit finished jobs too, in one array of any size, and raise at the first that dies.
"""

import math
import shutil
from dataclasses import fields, replace
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.types import HydraContext, RunMode
from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf
from omegaconf import DictConfig, OmegaConf

from scorefilter.app.config.internals import Callbacks, Hydra
from scorefilter.app.job import progress
from scorefilter.app.launch.sweep import Plan
from scorefilter.app.launch.task import Task
from scorefilter.errors import InputError
from scorefilter.models.simulators import queue

ADVICE = {
    "OUT_OF_MEMORY": " Raise hydra.launcher.mem_gb.",
    "TIMEOUT": " Raise hydra.launcher.timeout_min or hydra.launcher.max_num_timeout.",
}


def resources(settings: DictConfig, threads: int, gpu: bool) -> dict[str, int]:
    """Return the requests that follow from the jobs, where the user has made none of the kind."""
    for command in ("sbatch", "srun"):
        if shutil.which(command) is None:
            raise InputError(
                f"SLURM's {command} is not on the PATH. Use hydra/launcher=joblib here."
            )
    pairs = [*settings.items(), *settings.additional_parameters.items()]
    asked = {str(key).replace("-", "_"): value for key, value in pairs if value is not None}
    wanted = {}
    # sbatch refuses --cpus-per-task beside --cpus-per-gpu.
    if not any(key.startswith("cpus_per_") for key in asked):
        wanted["cpus_per_task"] = threads
    has_gpu = any(key.startswith("gpus") for key in asked) or any(
        kind in str(asked.get("gres")) for kind in ("gpu", "mps", "shard")
    )
    if gpu and not has_gpu:
        wanted["gpus_per_node"] = 1
    return wanted


def run(hydra: Hydra, name: str, overrides: list[str], plan: Plan, task: Task) -> list[str | None]:
    """Submit the unfinished jobs, wait for them all, and return each job's cause of failure."""
    master = hydra.compose_config(name, overrides, RunMode.MULTIRUN, with_log_configuration=True)
    task = replace(task, in_a_job=True)
    callbacks = Callbacks(master)
    callbacks.on_multirun_start(config=master, config_name=name)
    context = HydraContext(config_loader=hydra.config_loader, callbacks=callbacks)
    launcher: Any = Plugins.instance().instantiate_launcher(context, task, master)
    plan.root.mkdir(parents=True, exist_ok=True)
    if "mode" in master.hydra.sweep:
        plan.root.chmod(int(str(master.hydra.sweep.mode), 8))
    OmegaConf.save(master, plan.root / "multirun.yaml")

    left = [number for number, job in enumerate(plan.jobs) if not job.finished]
    progress.say(f"Submitting {len(left)} jobs to SLURM. They write to {plan.root}")
    batch, causes = master.hydra.sweeper.max_batch_size or len(left), dict[int, str | None]()
    for first in range(0, len(left), batch):
        submitted = _submit(launcher, plan, left[first : first + batch])
        queue.wait(list(submitted.values()))
        causes |= {number: _cause(job) for number, job in submitted.items()}
    callbacks.on_multirun_end(config=master, config_name=name)
    return [causes.get(number) for number in range(len(plan.jobs))]


def _submit(launcher: Any, plan: Plan, left: list[int]) -> dict[int, Any]:
    """Return submitit's job for each job number that SLURM has accepted."""
    from submitit.core.utils import FailedJobError

    size, submitted = queue.largest_array(), dict[int, Any]()
    executor = _executor(launcher.params, math.ceil(len(left) / size))
    for first in range(0, len(left), size):
        numbers = left[first : first + size]
        arguments = [
            (plan.jobs[n].overrides, "hydra.sweep.dir", n, str(n), Singleton.get_state())
            for n in numbers
        ]
        try:
            jobs = executor.map_array(launcher, *zip(*arguments, strict=True))
        except FailedJobError as error:
            said = " ".join(str(error).split())[:300]
            if not submitted:
                raise InputError(
                    f"SLURM refused the jobs ({said}). Check the keys of hydra.launcher."
                ) from None
            progress.say(f"Error: SLURM refused the last {len(left) - first} jobs ({said}).")
            break
        submitted |= dict(zip(numbers, (job.task(0) for job in jobs), strict=True))
    return submitted


def _executor(settings: dict[str, Any], arrays: int) -> Any:
    import submitit

    settings = dict(settings)
    executor = submitit.AutoExecutor(
        settings.pop("submitit_folder"),
        cluster="slurm",
        slurm_max_num_timeout=settings.pop("max_num_timeout"),
    )
    # SLURM limits each array by itself, and the setting is meant for the sweep.
    settings["array_parallelism"] = max(1, settings["array_parallelism"] // arrays)
    general = {field.name for field in fields(BaseQueueConf)}
    executor.update_parameters(
        **{key if key in general else f"slurm_{key}": value for key, value in settings.items()}
    )
    return executor


def _cause(job: Any) -> str | None:
    logs = job.paths.folder
    if not queue.has_result(job):
        state = queue.state(job)
        how = f" ({state})" if state else ""
        advice = ADVICE.get(state or "", "")
        return f"SLURM's job {job.job_id} was cancelled or killed{how}: see {logs}.{advice}"
    try:
        return job.results()[0].return_value
    except Exception as error:
        # submitit stops requeueing a job that has timed out too often.
        advice = ADVICE["TIMEOUT"] * ("timed-out" in str(error))
        return f"SLURM's job {job.job_id} ended before its run did: see {logs}.{advice}"
