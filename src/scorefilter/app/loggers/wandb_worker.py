"""The process that copies a job's `metrics.csv` to wandb.

It is given the job's `wandb` folder, which holds `job.json`. The job's outcome arrives on standard
input; if that closes empty, the job was killed. It imports nothing of the package, to start fast.
"""

import json
import math
import os
import signal
import sys
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

POLL_SECONDS = 1.0
EACH_REPEAT = ("rmse", "spread", "loss", "seconds")
ROOT_MEAN_SQUARE = ("rmse", "spread")
# Beyond this step, ever fewer are sent: wandb draws no more points than this anyway.
DENSE_STEPS = 1000


class Curves:
    """Turns rows into wandb's keys. The curves over all repeats appear during the last one."""

    def __init__(self, repeats: int) -> None:
        self.last = repeats - 1
        self.seen: dict[int, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))

    def add(self, row: dict[str, float]) -> dict[str, float] | None:
        """Return what to log for this row, if anything."""
        repeat, step = int(row.pop("repeat")), int(row.pop("step"))
        if step % max(1, step // DENSE_STEPS):
            return None
        entry = {f"{name}/repeat_{repeat}": row[name] for name in EACH_REPEAT if name in row}
        for name, value in row.items():
            self.seen[step][name].append(value)
        if repeat == self.last:
            for name, values in self.seen.pop(step).items():
                entry[f"curve/{name}"] = (
                    math.hypot(*values) / math.sqrt(len(values))
                    if name in ROOT_MEAN_SQUARE
                    else sum(values) / len(values)
                )
        return entry | {"step": step}


def follow(path: Path, ended: Future[str]) -> Iterator[dict[str, float]]:
    """Yield each whole row of a growing table, until the job has ended."""
    with open(path, encoding="utf-8") as file:
        names, line, last_pass = file.readline().strip().split(","), "", False
        while True:
            line += file.readline()
            if line.endswith("\n"):
                cells = zip(names, line.strip().split(","), strict=True)
                yield {name: float(cell) for name, cell in cells if cell}
                line = ""
            elif last_pass:
                return
            else:
                last_pass = bool(wait([ended], POLL_SECONDS).done)


def start(folder: Path, job: dict[str, Any]) -> Any:
    """Return the run: offline, if the server cannot be used."""
    import wandb

    def init(mode: Any) -> Any:
        # wandb would describe this process and its use of the machine, not the job's.
        settings = wandb.Settings(
            silent=True,
            console="off",
            disable_git=True,
            save_code=False,
            init_timeout=job["timeout"],
            x_disable_meta=True,
            x_disable_stats=True,
            x_disable_machine_info=True,
            x_save_requirements=False,
        )
        resume: Any = None if mode == "offline" else "allow"
        arguments = job["init"] | {"mode": mode}
        return wandb.init(dir=folder.parent, resume=resume, settings=settings, **arguments)

    try:
        return init(job["init"]["mode"])
    except Exception as error:
        if job["init"]["mode"] == "offline":
            raise
        wandb.teardown()
        run = init("offline")
        _report(folder, f"wandb could not go online, so the run is kept in {folder} ({error})")
        return run


def copy(folder: Path, ended: Future[str]) -> None:
    """Log the rows that no earlier start of the job has logged, and then its outcome."""
    import wandb

    job = json.loads((folder / "job.json").read_text(encoding="utf-8"))
    mark, sent = folder / f"sent-{job['init']['id']}.txt", 0
    with suppress(OSError, ValueError):
        sent = int(mark.read_text())
    run, curves = start(folder, job), Curves(job["repeats"])
    run.define_metric("step", hidden=True)
    for section in ("curve", *EACH_REPEAT):
        run.define_metric(f"{section}/*", step_metric="step", summary="none")

    count = 0
    for count, row in enumerate(follow(folder.parent / "metrics.csv", ended), 1):
        entry = curves.add(row)
        if entry and count > sent:
            run.log(entry, step=count, commit=True)

    outcome = json.loads(ended.result() or '{"failed": true}')
    if "summary" in outcome:
        images = {f"figures/{Path(path).stem}": wandb.Image(path) for path in outcome["figures"]}
        run.log(images, step=max(count, sent) + 1, commit=True)
        run.summary.update({k: v for k, v in outcome["summary"].items() if v is not None})
    run.finish(exit_code=int(outcome["failed"]))
    wandb.teardown()
    mark.write_text(str(max(count, sent)))


def _report(folder: Path, problem: str) -> None:
    (folder / "problem.txt").write_text(problem, encoding="utf-8")


def main(folder: Path) -> None:
    """Copy the run, and leave the cause of any failure for the job to show."""
    # A scheduler signals every process of a job. This one must outlast it, to close the run.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, lambda *_: None)
    # The job waits for the last steps, in which wandb would import pandas only to test a type.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    try:
        copy(folder, ThreadPoolExecutor(1).submit(sys.stdin.read))
    except Exception as error:
        _report(folder, f"wandb failed ({error})")
        raise


if __name__ == "__main__":
    main(Path(sys.argv[1]))
    # The run is closed, and the interpreter's own clean-up would keep the job waiting.
    os._exit(0)
