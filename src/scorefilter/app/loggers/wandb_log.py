"""One wandb run for each job, kept by a process of its own.

The job only appends to `metrics.csv`, which `wandb_worker` follows. So wandb's slow start, its
messages, its signal handlers and a stalled network never reach the job.
"""

import json
import netrc
import os
import subprocess
import sys
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import xarray as xr
from omegaconf import DictConfig

from scorefilter.app.loggers.csv_log import CsvLog
from scorefilter.app.loggers.identity import flat_config, name_and_group
from scorefilter.numerics import checks

WORKER = Path(__file__).with_name("wandb_worker.py")


class WandbLog(CsvLog):
    """Writes `metrics.csv`, and has a worker copy it to wandb."""

    def __init__(self, cfg: DictConfig, run_dir: Path, resumed_steps: int) -> None:
        options, config = cfg.logger, flat_config(cfg, run_dir)
        mode = choose_mode(
            checks.choice("logger.mode", options.mode, ("auto", "online", "offline"))
        )
        self.patience = checks.number("logger.timeout", options.timeout, 0, strict=True)
        name, group = name_and_group(config)
        self.folder = run_dir.resolve() / "wandb"
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "problem.txt").unlink(missing_ok=True)
        super().__init__(cfg, run_dir, resumed_steps)
        init = {
            "id": _run_id(self.folder, config, resumed_steps),
            "project": str(options.project or os.environ.get("WANDB_PROJECT") or "scorefilter"),
            "entity": options.entity,
            "name": str(options.run_name or name),
            "group": str(options.group or os.environ.get("WANDB_RUN_GROUP") or group or "") or None,
            "tags": [str(tag) for tag in options.tags] or None,
            "mode": mode,
            "config": config,
        }
        job = {"init": init, "repeats": cfg.repeats, "timeout": self.patience}
        (self.folder / "job.json").write_text(json.dumps(job, default=str), encoding="utf-8")
        self.outcome: dict[str, Any] = {}
        # A service inherited from the caller's own wandb would outlive and outrank these settings.
        env = {key: value for key, value in os.environ.items() if key != "WANDB_SERVICE"}
        with open(self.folder / "worker.log", "ab") as messages:
            self.worker = subprocess.Popen(
                [sys.executable, "-P", str(WORKER), str(self.folder)],
                stdin=subprocess.PIPE,
                stdout=messages,
                stderr=messages,
                env=env | {"WANDB_ERROR_REPORTING": "false", "OMP_NUM_THREADS": "1"},
                # With no terminal, wandb cannot prompt, and Ctrl-C reaches the job alone.
                start_new_session=True,
            )

    def finish(
        self, results: xr.Dataset, summary: Mapping[str, Any], figures: Sequence[Path]
    ) -> None:
        super().finish(results, summary, figures)
        paths = [str(Path(path).resolve()) for path in figures]
        self.outcome = {"summary": dict(summary), "figures": paths}

    def close(self, failed: bool) -> None:
        super().close(failed)
        message = json.dumps(self.outcome | {"failed": failed}, default=str)
        try:
            self.worker.communicate(message.encode(), 2 * self.patience)
        except subprocess.TimeoutExpired:
            self.worker.kill()
            self.worker.wait()
            raise RuntimeError(f"wandb did not finish; use `wandb sync` in {self.folder}") from None
        problem = self.folder / "problem.txt"
        if problem.exists():
            raise RuntimeError(problem.read_text(encoding="utf-8"))
        if self.worker.returncode:
            raise RuntimeError(f"wandb stopped; see {self.folder / 'worker.log'}")


def choose_mode(asked: str) -> str | None:
    """Return wandb's mode, or None to leave it to the settings of a user who is logged in."""
    if asked != "auto":
        return asked
    return os.environ.get("WANDB_MODE") or (None if _logged_in() else "offline")


def _logged_in() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlsplit(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for path in [os.environ["NETRC"]] if "NETRC" in os.environ else ["~/.netrc", "~/_netrc"]:
        with suppress(OSError, ValueError, netrc.NetrcParseError):
            return host in netrc.netrc(os.path.expanduser(path)).hosts
    return False


def _run_id(folder: Path, config: dict[str, Any], resumed_steps: int) -> str:
    """Return the id of the run that this job began, with or without a checkpoint, or a new one."""
    with suppress(OSError, ValueError, KeyError):
        earlier = json.loads((folder / "job.json").read_text(encoding="utf-8"))["init"]
        if resumed_steps or earlier["config"] == json.loads(json.dumps(config, default=str)):
            return str(earlier["id"])
    return uuid.uuid4().hex[:12]
