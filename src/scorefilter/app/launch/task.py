"""The function that launchers call, in this process or in one on another machine."""

import contextlib
import logging
import multiprocessing
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from scorefilter.app import folder, signals
from scorefilter.app.config.request import Request
from scorefilter.app.messages import one_line
from scorefilter.models.simulators import queue

# The groups whose folders may hold the modules that their YAML files name.
CODE_GROUPS = ("model", "filter", "network", "trainer")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Origin:
    """Where the command was typed, and the folders that may hold the user's YAML and modules."""

    cwd: Path
    folders: tuple[Path, ...]
    pid: int = field(default_factory=os.getpid)

    def make_importable(self) -> None:
        """Put the user's folders last on the path, so that a `random.py` there breaks nothing."""
        beside_yaml = (path / group for path in self.folders for group in CODE_GROUPS)
        places = [self.cwd, *self.folders, *beside_yaml]
        sys.path += [str(p) for p in dict.fromkeys(places) if p.is_dir() and str(p) not in sys.path]


@dataclass(frozen=True)
class Task:
    """Runs each job of a checked sweep. Launchers pickle it, so it holds plain values only.

    Attributes:
        labels: What sets each job apart, by job number.
        finished: The numbers of the jobs that have nothing left to do.
        in_a_job: Whether submitit calls it, which it does in every task of a job.
    """

    origin: Origin
    labels: tuple[str, ...]
    finished: frozenset[int]
    parallel: bool
    in_a_job: bool = False

    def __call__(self, cfg: DictConfig) -> str | None:
        """Return the cause if the job fails. Raising would hide the other jobs' outcomes."""
        number = getattr(HydraConfig.get().job, "num", 0) if len(self.labels) > 1 else 0
        return self.run(cfg, self.labels[number], number in self.finished)

    def run(self, cfg: DictConfig, label: str, finished: bool = False) -> str | None:
        """Run the job that Hydra has set up, and return the cause if it fails."""
        hydra = HydraConfig.get()
        worker = os.getppid() == self.origin.pid and multiprocessing.parent_process() is not None
        if worker:
            signals.serve(self.origin.pid)
        if finished or signals.waiting() or (self.in_a_job and not queue.leads()):
            return None
        # On a full disk, every record would otherwise print a traceback.
        logging.raiseExceptions = False
        self.origin.make_importable()
        # Imported here, so that a finished job in a resubmitted sweep does not wait for torch.
        from scorefilter.app.job.job import run_job

        run_dir = Path(hydra.runtime.output_dir)
        try:
            with contextlib.chdir(self.origin.cwd):
                request = Request.of(cast(DictConfig, hydra))
                run_job(cfg, run_dir, request=request, label=label, parallel=self.parallel)
        except signals.Interrupted:
            # Were it to raise, joblib would kill the other workers before they have saved.
            if not worker:
                raise
        except Exception as error:
            log.exception("The job failed.")
            # A check that passed where the sweep was launched can fail on the job's own machine.
            if not (run_dir / "config.yaml").exists():
                folder.write_error(run_dir, one_line(error))
            return one_line(error)
        return None
