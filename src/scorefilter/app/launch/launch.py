"""Start a plan's jobs through Hydra, and show how they ended."""

import shlex
from contextlib import ExitStack
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from joblib import cpu_count

from scorefilter.app import folder, signals
from scorefilter.app.config.internals import Hydra
from scorefilter.app.job import progress
from scorefilter.app.launch import slurm
from scorefilter.app.launch.sweep import Job, Plan
from scorefilter.app.launch.task import Origin, Task
from scorefilter.app.messages import by_field, one_line, table
from scorefilter.errors import InputError


def launch(hydra: Hydra, name: str, overrides: list[str], plan: Plan, origin: Origin) -> int:
    """Run what is left of the plan, print its table, and return the exit status."""
    key = "hydra.run.dir" if plan.launcher is None else "hydra.sweep.dir"
    resume = f"run the same command with {key}={shlex.quote(str(plan.root))}"
    for warning in plan.warnings:
        progress.say(f"Warning: {warning}")
    causes: list[str | None] = [None] * len(plan.jobs)
    if all(job.finished for job in plan.jobs):
        progress.say("Already finished: nothing was run again.")
    else:
        # The folder's name holds the time, so Hydra must not work it out again.
        pinned = f"{key}={QuotedString(str(plan.root), Quote.single).with_quotes()}"
        try:
            causes = _run(hydra, name, [*overrides, pinned, *_resources(plan)], plan, origin)
        except signals.Interrupted as stop:
            if plan.launcher == "slurm":
                progress.say(f"Stopped waiting. The jobs go on in SLURM, and write to {plan.root}")
            else:
                progress.say(f"Interrupted by {stop.name}. To go on, {resume}")
            raise SystemExit(stop.code) from None
        except Exception as error:
            if not plan.root.is_dir() or isinstance(error, InputError | OSError):
                raise
            cause = one_line(error)
            progress.say(f"Error: The launcher stopped ({cause:.300}). To go on, {resume}")
            causes = [folder.read_error(job.run_dir) for job in plan.jobs]
    status = _report(plan, causes)
    if status and plan.launcher == "slurm":
        progress.say(f"To go on with the jobs that are left, {resume}")
    return status


def _resources(plan: Plan) -> list[str]:
    """Return the launcher's settings that follow from the jobs, where the user left them unset."""
    trainers = [job.config["trainer"] for job in plan.jobs]
    threads, settings = max(trainer["threads"] for trainer in trainers), plan.settings
    wanted = {}
    if plan.launcher == "joblib":
        wanted["batch_size"] = 1
        if settings.n_jobs == -1:
            wanted["n_jobs"] = max(1, min(cpu_count() // threads, len(plan.jobs)))
    if plan.launcher == "slurm":
        gpu = any(trainer["accelerator"] == "gpu" for trainer in trainers)
        wanted = slurm.resources(settings, threads, gpu)
    return [f"hydra.launcher.{key}={value}" for key, value in wanted.items()]


def _run(
    hydra: Hydra, name: str, overrides: list[str], plan: Plan, origin: Origin
) -> list[str | None]:
    """Return each job's cause of failure, or None."""
    labels = tuple(job.label for job in plan.jobs)
    finished = frozenset(number for number, job in enumerate(plan.jobs) if job.finished)
    # Given one worker, joblib runs the jobs in this process.
    alone = plan.launcher == "joblib" and (
        plan.settings.n_jobs == 1 or "hydra.launcher.n_jobs=1" in overrides
    )
    task = Task(origin, labels, finished, plan.launcher not in (None, "basic") and not alone)
    if plan.launcher is None:
        return [hydra.run(name, task, [*overrides, "hydra.mode=RUN"]).return_value]
    with ExitStack() as stack:
        if task.parallel:
            left = [job for job in plan.jobs if not job.finished]
            totals = {job.run_dir: job.config["steps"] * job.config["repeats"] for job in left}
            stack.enter_context(progress.gathered(totals))
        if task.parallel and plan.launcher == "joblib":
            stack.enter_context(signals.forwarded())
        overrides = [*overrides, "hydra.mode=MULTIRUN"]
        if plan.launcher == "slurm":
            return slurm.run(hydra, name, overrides, plan, task)
        batches = hydra.multirun(name, task, overrides)
    return [returned.return_value for batch in batches for returned in batch]


def _report(plan: Plan, causes: list[str | None]) -> int:
    summaries = [folder.read_summary(job.run_dir) for job in plan.jobs]
    rows: list[tuple[str, dict[str, Any] | str]] = []
    for job, summary in zip(plan.jobs, summaries, strict=True):
        if summary:
            rows += by_field(_title(plan, job), summary, _units(job, summary))
        else:
            state = "failed" if folder.read_error(job.run_dir) else "unfinished"
            rows.append((_title(plan, job), state))
    if plan.launcher is not None or summaries[0]:
        print(table(rows))
    print(f"Output: {plan.root}", flush=True)
    for job, summary, cause in zip(plan.jobs, summaries, causes, strict=True):
        if cause and not summary:
            progress.say(f"Error: {job.label and f'With {job.label}: '}{cause}")
    return 0 if all(summaries) else 1


def _units(job: Job, summary: dict[str, Any]) -> dict[str, str]:
    if not any(key.startswith("spread_") for key in summary):
        return {}
    # xarray is slow to import, which only a job with scores by field need pay.
    from scorefilter.report.jobs import units_by_field

    return units_by_field(job.run_dir)


def _title(plan: Plan, job: Job) -> str:
    label = job.label or job.config["filter"]["name"]
    return label if plan.launcher is None else f"{job.run_dir.name}  {label}"
