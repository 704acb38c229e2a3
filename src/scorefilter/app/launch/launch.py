"""Start a plan's jobs through Hydra, and show how they ended."""

import shlex
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from joblib import cpu_count

from scorefilter.app import folder, signals
from scorefilter.app.config.internals import Hydra
from scorefilter.app.job import progress
from scorefilter.app.launch import slurm
from scorefilter.app.launch.search import Search, Trial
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
            if plan.launcher == "slurm" and plan.search is None:
                progress.say(f"Stopped waiting. The jobs go on in SLURM, and write to {plan.root}")
            else:
                progress.say(f"Interrupted by {stop.name}. To go on, {resume}")
            raise SystemExit(stop.code) from None
        except Exception as error:
            if not plan.root.is_dir() or isinstance(error, InputError | OSError):
                raise
            cause = one_line(error)
            progress.say(f"Error: The launcher stopped ({cause:.300}). To go on, {resume}")
            if plan.search is not None:
                return 1
            causes = [folder.read_error(job.run_dir) for job in plan.jobs]
    if plan.search is not None:
        return _report_search(plan, plan.search)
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
            at_once = len(plan.jobs) if plan.search is None else plan.search.at_once
            wanted["n_jobs"] = max(1, min(cpu_count() // threads, at_once))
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
        if task.parallel and plan.search is None:
            left = [job for job in plan.jobs if not job.finished]
            totals = {job.run_dir: job.config["steps"] * job.config["repeats"] for job in left}
            stack.enter_context(progress.gathered(totals))
        if task.parallel and plan.launcher == "joblib":
            stack.enter_context(signals.forwarded())
        overrides = [*overrides, "hydra.mode=MULTIRUN"]
        if plan.search is not None:
            plan.search.run(hydra, name, overrides, Trial(task, plan.search))
            return []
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
    for note in _notes(plan, summaries):
        print(note)
    print(f"Output: {plan.root}", flush=True)
    for job, summary, cause in zip(plan.jobs, summaries, causes, strict=True):
        if cause and not summary:
            progress.say(f"Error: {job.label and f'With {job.label}: '}{cause}")
    return 0 if all(summaries) else 1


def _report_search(plan: Plan, search: Search) -> int:
    """Print the table of the trials and the best of them. One that failed is no fault."""
    trials = search.trials()
    jobs = [replace(plan.jobs[0], label=label, run_dir=path) for path, label in trials.items()]
    # Each trial gave its cause of failure as it ended.
    _report(replace(plan, jobs=jobs), [None] * len(jobs))
    print(search.conclusion(plan.jobs[0].config["seed"]))
    return 0


def _notes(plan: Plan, summaries: list[dict[str, Any] | None]) -> list[str]:
    """Return what the finished jobs say of their settings, each note once."""
    jobs: dict[str, list[str]] = {}
    for job, summary in zip(plan.jobs, summaries, strict=True):
        notes = folder.read_notes(job.run_dir) if summary else []
        if summary and summary.get("burn_in"):
            notes.insert(0, f"The numbers leave out a burn-in of {summary['burn_in']} steps.")
        for note in notes:
            jobs.setdefault(note, []).append(job.run_dir.name)
    some = {note: names for note, names in jobs.items() if len(names) < len(plan.jobs)}
    where = {note: f" on job{'s' * (len(x) > 1)} {', '.join(x)}" for note, x in some.items()}
    return [f"Note{where.get(note, '')}: {note}" for note in jobs]


def _units(job: Job, summary: dict[str, Any]) -> dict[str, str]:
    if not any(key.startswith("spread_") for key in summary):
        return {}
    # xarray is slow to import, which only a job with scores by field need pay.
    from scorefilter.report.jobs import units_by_field

    return units_by_field(job.run_dir)


def _title(plan: Plan, job: Job) -> str:
    label = job.label or job.config["filter"]["name"]
    return label if plan.launcher is None else f"{job.run_dir.name}  {label}"
