"""The process that copies a job's `metrics.csv` to wandb.

It is given the job's `wandb` folder, which holds `job.json`. The job's outcome arrives on standard
input; if that closes empty, the job was killed. It imports nothing of the package, to start fast.

Every copy reads the table from its first row, and replaces the offline folders that have not been
uploaded. So a job has at most one folder to sync, and a copy that is cut short can be made again.
"""

import csv
import fcntl
import json
import math
import os
import shutil
import signal
import sys
import threading
import traceback
import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

POLL_SECONDS = 1.0
EACH_REPEAT = ("rmse", "spread", "loss", "held_out", "gain", "learned", "train_steps", "seconds")
ROOT_MEAN_SQUARE = ("rmse", "spread")
# Beyond this step, ever fewer are sent: wandb draws no more points than this anyway.
DENSE_STEPS = 1000
DEFAULT_PROJECT = "scorefilter"
# A scheduler signals every process of a job. This one must outlast the job, to close the run.
SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)
# wandb's own process, wandb-core, cannot be kept from ending on SIGTERM, so it is started again.
ATTEMPTS = 4
# From this version `wandb sync` appends to what the server has. Older ones may overwrite it.
SYNC_APPENDS = (0, 31)
# In the folder of a run that was closed properly: how many rows of the table it reached.
ROWS_FILE = "rows.txt"


class Curves:
    """Turns rows into wandb's keys. The curves over all repeats appear during the last one."""

    def __init__(self, repeats: int, by_field: Sequence[str] = ()) -> None:
        """`by_field` names the columns that hold the RMSE or the spread of one field."""
        self.last = repeats - 1
        self.each, self.squared = (*EACH_REPEAT, *by_field), (*ROOT_MEAN_SQUARE, *by_field)
        self.seen: dict[int, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))

    def add(self, row: dict[str, float]) -> dict[str, float] | None:
        """Return what to log for this row, if anything."""
        repeat, step = int(row.pop("repeat")), int(row.pop("step"))
        if step % max(1, step // DENSE_STEPS):
            return None
        entry = {f"{name}/repeat_{repeat}": row[name] for name in self.each if name in row}
        for name, value in row.items():
            self.seen[step][name].append(value)
        if repeat == self.last:
            for name, values in self.seen.pop(step).items():
                entry[f"curve/{name}"] = (
                    math.hypot(*values) / math.sqrt(len(values))
                    if name in self.squared
                    else sum(values) / len(values)
                )
        return entry | {"step": step}


def follow(path: Path, ended: Future[str]) -> Iterator[dict[str, float]]:
    """Yield each row of a growing table once, until the job has ended. It may be replaced."""
    latest, last_pass = (0.0, 0.0), False
    while True:
        with open(path, encoding="utf-8") as file:
            names, line = next(csv.reader([file.readline()])), ""
            while True:
                line += file.readline()
                if line.endswith("\n"):
                    cells = zip(names, line.strip().split(","), strict=True)
                    row, line = {name: float(cell) for name, cell in cells if cell}, ""
                    if (place := (row["repeat"], row["step"])) > latest:
                        latest = place
                        yield row
                elif not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    break
                elif last_pass:
                    return
                else:
                    last_pass = bool(wait([ended], POLL_SECONDS).done)


def uploaded_rows(folder: Path, run_id: str) -> int | None:
    """Return how many rows the server has, or None if unknown. Delete the run's other folders."""
    rows: int | None = 0
    parts = folder.glob(f"*run-*-{run_id}*")
    for part in sorted(parts, key=lambda part: part.name.removeprefix("offline-")):
        if part.name.startswith("offline-") and not any(part.glob("*.wandb.sync*")):
            shutil.rmtree(part)
            continue
        rows = None
        if part.name.startswith("run-") or any(part.glob("*.wandb.synced")):
            with suppress(OSError, ValueError):
                rows = int((part / ROWS_FILE).read_text())
    return rows


def start(folder: Path, job: dict[str, Any]) -> tuple[Any, int]:
    """Return the run, and how many rows to leave out. It is offline if it cannot be online."""
    import wandb

    (folder / "problem.txt").unlink(missing_ok=True)
    # The user's variables, and the files of `wandb login`, `wandb init` and `wandb offline`.
    own, given = wandb.setup().settings, job["init"]
    mode, moved = given["mode"] or own.mode, folder / f"moved-{given['id']}.txt"
    arguments = given | {
        "id": moved.read_text() if moved.exists() else given["id"],
        "project": given["project"] or own.project or DEFAULT_PROJECT,
        "group": given["group"] or own.run_group or job["sweep"],
    }

    def init(**changes: Any) -> Any:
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
        return wandb.init(dir=folder.parent, settings=settings, **arguments | changes)

    if mode == "disabled":
        return init(), 0
    rows = uploaded_rows(folder, arguments["id"])
    if mode not in ("offline", "dryrun"):
        before = set(folder.glob("run-*"))
        try:
            # wandb asks the server where the run ends, and passes over the steps before that.
            return init(resume="allow"), 0
        except Exception as error:
            # With no terminal to prompt on, this is how wandb says that it found no login.
            logged_out = isinstance(error, wandb.errors.UsageError) and "configured" in str(error)
            if not logged_out or given["mode"] or os.environ.get("WANDB_MODE"):
                kept = f"wandb could not go online, so the run is kept in {folder} ({error})"
                _report(folder, kept)
            if not logged_out:
                wandb.teardown()
            for unused in set(folder.glob("run-*")) - before:
                shutil.rmtree(unused)
    appends = tuple(map(int, wandb.__version__.split(".")[:2])) >= SYNC_APPENDS
    if rows is None or (rows and not appends):
        # No sync could be trusted to join the two parts, so a new run takes the whole history.
        arguments["id"], rows = uuid.uuid4().hex[:12], 0
        moved.write_text(arguments["id"])
    return init(mode="offline"), rows


def copy(folder: Path, job: dict[str, Any], ended: Future[str]) -> None:
    """Log the rows that the server lacks, and then the job's outcome."""
    import wandb

    (run, sent), curves = start(folder, job), Curves(job["repeats"], job["by_field"])
    run.define_metric("step", hidden=True)
    # wandb refuses a pattern with a star before its end.
    for section in ("curve", *(name for name in curves.each if "*" not in name)):
        run.define_metric(f"{section}/*", step_metric="step", summary="none")

    count = 0
    for count, row in enumerate(follow(folder.parent / "metrics.csv", ended), 1):
        entry = curves.add(row)
        if entry and count > sent:
            run.log(entry, step=count, commit=True)

    outcome = json.loads(ended.result() or '{"failed": true}')
    if "summary" in outcome:
        images = {
            f"figures/{Path(path).stem}": (
                wandb.Video(path, format="gif") if path.endswith(".gif") else wandb.Image(path)
            )
            for path in outcome["figures"]
        }
        run.log(images, step=max(count, sent) + 1, commit=True)
        run.summary.update({k: v for k, v in outcome["summary"].items() if v is not None})
    mark = None if run.disabled else Path(run.settings.sync_dir, ROWS_FILE)
    run.finish(exit_code=int(outcome["failed"]))
    wandb.teardown()
    if mark:
        mark.write_text(str(max(count, sent)))


def copy_patiently(folder: Path, job: dict[str, Any], ended: Future[str]) -> None:
    """Copy the run, starting again if wandb's own process is lost on the way."""
    import wandb

    for _ in range(ATTEMPTS - 1):
        try:
            return copy(folder, job, ended)
        except Exception as error:
            print(f"Starting again after {error!r}", flush=True)
            with suppress(Exception):
                wandb.teardown()
    return copy(folder, job, ended)


def _report(folder: Path, problem: str) -> None:
    (folder / "problem.txt").write_text(problem, encoding="utf-8")


def main(folder: Path) -> None:
    """Copy the run, and leave the cause of any failure for the job to show."""
    for number in SIGNALS:
        signal.signal(number, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    # The job waits for the last steps, in which wandb would import pandas only to test a type.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    job = json.loads((folder / "job.json").read_text(encoding="utf-8"))
    ended = ThreadPoolExecutor(1).submit(sys.stdin.read)
    # A killed job cannot stop a worker that hangs, which would keep the next one waiting.
    deadline = threading.Timer(2 * job["timeout"] + POLL_SECONDS, os._exit, [1])
    ended.add_done_callback(lambda _: deadline.start())
    try:
        with open(folder / ".lock", "a") as lock:
            # The worker of a killed job may still be closing its run. Some disks have no locks.
            with suppress(OSError):
                fcntl.lockf(lock, fcntl.LOCK_EX)
            copy_patiently(folder, job, ended)
    except Exception as error:
        _report(folder, f"wandb failed ({error})")
        traceback.print_exc()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
    # The run is closed, and the interpreter's own clean-up would keep the job waiting.
    os._exit(0)
