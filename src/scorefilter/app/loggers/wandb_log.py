"""One wandb run for each job, kept by a process of its own.

The job only appends to `metrics.csv`, which `wandb_worker` follows. So wandb's slow start, its
messages, its signal handlers and a stalled network never reach the job.
"""

import json
import os
import signal
import subprocess
import sys
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr
from omegaconf import DictConfig, OmegaConf

from scorefilter.app.loggers.csv_log import CsvLog
from scorefilter.app.loggers.identity import flat_config, name_and_group, working_directory
from scorefilter.app.loggers.settings import wandb_arguments, wandb_timeout
from scorefilter.app.loggers.wandb_worker import SIGNALS
from scorefilter.report.titles import LEAD_TITLES

WORKER = Path(__file__).with_name("wandb_worker.py")


class WandbLog(CsvLog):
    """Writes `metrics.csv`, and has a worker copy it to wandb."""

    def __init__(
        self, cfg: DictConfig, run_dir: Path, resumed_steps: int, units: Mapping[str, str]
    ) -> None:
        super().__init__(cfg, run_dir, resumed_steps, units)
        self.units = units
        self.folder = run_dir.resolve() / "wandb"
        self.outcome: dict[str, Any] = {}
        # A failure to start is raised at the end, so that it does not cost `metrics.csv` too.
        self.failure: Exception | None = None
        try:
            self._describe(cfg, run_dir, resumed_steps)
            self._start_worker()
        except Exception as error:
            self.failure = error

    def _describe(self, cfg: DictConfig, run_dir: Path, resumed_steps: int) -> None:
        """Write `job.json`, from which the worker starts the run."""
        settings: Any = OmegaConf.to_container(cfg.logger, resolve=True)
        self.patience, config = wandb_timeout(settings), flat_config(cfg, run_dir)
        name, sweep = name_and_group(config)
        init = wandb_arguments(settings) | {
            "config": config | {f"units/{field}": own for field, own in self.units.items()}
        }
        init |= {"id": _run_id(self.folder, init, resumed_steps), "name": init["name"] or name}
        job = {"init": init, "sweep": sweep, "repeats": cfg.repeats, "timeout": self.patience}
        job["by_field"] = [title for title in self.by_field if title.startswith(("rmse", "spread"))]
        self.folder.mkdir(exist_ok=True)
        (self.folder / "problem.txt").unlink(missing_ok=True)
        (self.folder / "job.json").write_text(json.dumps(job, default=str), encoding="utf-8")

    def _start_worker(self) -> None:
        # A service inherited from the caller's own wandb would outlive and outrank these settings.
        # An empty variable, which a batch script easily exports, is not a setting.
        env = {
            key: value
            for key, value in os.environ.items()
            if key != "WANDB_SERVICE" and (value or not key.startswith("WANDB_"))
        }
        # The worker inherits the mask, and so survives until it has handlers of its own.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
        try:
            with open(self.folder / "worker.log", "ab") as messages:
                self.worker = subprocess.Popen(
                    [sys.executable, "-P", str(WORKER), str(self.folder)],
                    stdin=subprocess.PIPE,
                    stdout=messages,
                    stderr=messages,
                    # wandb looks here for the settings that `wandb init` stored.
                    cwd=working_directory(),
                    env=env | {"WANDB_ERROR_REPORTING": "false", "OMP_NUM_THREADS": "1"},
                    # With no terminal, wandb cannot prompt, and Ctrl-C reaches the job alone.
                    start_new_session=True,
                )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def finish(
        self, results: xr.Dataset, summary: Mapping[str, Any], figures: Sequence[Path]
    ) -> None:
        super().finish(results, summary, figures)
        paths = [str(Path(path).resolve()) for path in figures]
        leads = results["lead"].values if self.mixed and "lead" in results.dims else ()
        mixed = {*self.mixed, *(f"lead_{name}_{k}" for name in LEAD_TITLES for k in leads)}
        kept = {key: value for key, value in summary.items() if key not in mixed}
        self.outcome = {"summary": kept, "figures": paths}

    def close(self, failed: bool) -> None:
        super().close(failed)
        if self.failure:
            raise RuntimeError(f"wandb was not started ({self.failure})")
        message = json.dumps(self.outcome | {"failed": failed}, default=str)
        try:
            self.worker.communicate(message.encode(), 2 * self.patience)
        except subprocess.TimeoutExpired:
            self.worker.kill()
            self.worker.wait()
            raise RuntimeError(f"wandb did not finish; its files are in {self.folder}") from None
        problem = self.folder / "problem.txt"
        if problem.exists():
            raise RuntimeError(problem.read_text(encoding="utf-8"))
        if self.worker.returncode:
            raise RuntimeError(f"wandb stopped; see {self.folder / 'worker.log'}")


def _run_id(folder: Path, init: dict[str, Any], resumed_steps: int) -> str:
    """Return the id of the run that this job began, with or without a checkpoint, or a new one."""
    with suppress(OSError, ValueError, KeyError):
        earlier = json.loads((folder / "job.json").read_text(encoding="utf-8"))["init"]
        same = earlier["config"] == json.loads(json.dumps(init["config"], default=str))
        elsewhere = any(init[key] not in (None, earlier[key]) for key in ("project", "entity"))
        if (resumed_steps or same) and not elsewhere:
            return str(earlier["id"])
    return uuid.uuid4().hex[:12]
