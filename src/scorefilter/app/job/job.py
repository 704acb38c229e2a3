"""One job: from a config to the files in its folder, going on from a checkpoint if it has one."""

import logging
import shutil
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
import xarray as xr
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from threadpoolctl import threadpool_limits

from scorefilter.api import results_of
from scorefilter.app import folder, resume, signals
from scorefilter.app.config.build import build_run
from scorefilter.app.config.digests import NamedFiles
from scorefilter.app.config.idle import unread_keys
from scorefilter.app.config.request import Request
from scorefilter.app.config.resolve import check_keys, resolve
from scorefilter.app.job import progress
from scorefilter.app.loggers import open_logger
from scorefilter.app.messages import disk_is_full, one_line
from scorefilter.errors import FilterWarning
from scorefilter.io.checkpoints import Checkpoints, save_state
from scorefilter.io.fields.templates import units_of
from scorefilter.io.results import (
    write_estimates,
    write_feedback,
    write_results,
    write_stations,
    write_summary,
)
from scorefilter.models.simulators import workers
from scorefilter.run.assimilation import Assimilation, Step
from scorefilter.storage.locks import locked
from scorefilter.verification.burn_in import after_burn_in, steps_left_out
from scorefilter.verification.feedback import tally
from scorefilter.verification.summary import summarise

# The time between checkpoints is this many times the cost of the last, within the two bounds.
WORK_PER_SAVE, MIN_INTERVAL, MAX_INTERVAL = 100, 3.0, 10.0

log = logging.getLogger(__name__)


def run_job(
    cfg: DictConfig,
    run_dir: Path,
    *,
    request: Request | None = None,
    label: str = "",
    parallel: bool = False,
) -> dict[str, Any]:
    """Run or resume the job in `run_dir`, and return its summary. A finished job is only read.

    Args:
        request: What in the config is the user's; unset, all of it.
        label: What sets the job apart in its sweep.
        parallel: Leave the progress bar to the process that launched the job.

    Raises:
        InputError: Before any work, if the config is wrong or the folder is another run's.
        Interrupted: After a checkpoint, on a signal.
    """
    run_dir = Path(run_dir).absolute()
    check_keys(cfg)
    files = NamedFiles(cfg)
    with progress.warning_lines(label and f"{label}: "), ExitStack() as stack:
        stack.enter_context(workers.shielded(signals.SIGNALS, signals.waiting))
        stack.enter_context(_threads(cfg.trainer.threads))
        run = build_run(cfg, run_dir / "checkpoints")
        config = resolve(cfg, run.problem, run.filter, files)
        notes = [*(request.notes if request else ()), *unread_keys(cfg, request)]
        run_dir.mkdir(parents=True, exist_ok=True)
        with locked(run_dir):
            config, warning = resume.settle(run_dir, config, request)
            summary = folder.read_summary(run_dir)
            if warning:
                # The command has shown it already, if one planned this job.
                log.log(logging.INFO if HydraConfig.initialized() else logging.WARNING, warning)
                cfg = OmegaConf.create(config)
                stack.enter_context(_threads(cfg.trainer.threads))
                run = build_run(cfg, run_dir / "checkpoints")
            if summary is None:
                try:
                    run.check_disk(run_dir / "checkpoints")
                    if request is not None:
                        request.write(run_dir)
                    summary = _Job(run, config, run_dir, notes).complete(cfg, label, parallel)
                except Exception as error:
                    folder.write_error(run_dir, one_line(error))
                    raise
            shutil.rmtree(run_dir / "checkpoints", ignore_errors=True)
    return summary


@contextmanager
def _threads(count: int) -> Iterator[None]:
    """Fix the number of threads, which otherwise follows the launcher and changes rounding."""
    before = torch.get_num_threads()
    try:
        with threadpool_limits(count):
            torch.set_num_threads(count)
            yield
    finally:
        torch.set_num_threads(before)


class _Job:
    """A run and the folder that it has claimed."""

    def __init__(
        self, run: Assimilation, config: dict[str, Any], run_dir: Path, notes: list[str]
    ) -> None:
        self.run, self.config, self.run_dir = run, config, run_dir
        self.notes = notes
        self.burn_in = steps_left_out(config["burn_in"], len(run.problem.times))
        self.checkpoints = Checkpoints(run_dir / "checkpoints")

    def complete(self, cfg: DictConfig, label: str, parallel: bool) -> dict[str, Any]:
        """Take the remaining steps and write every file."""
        run, run_dir = self.run, self.run_dir
        (run_dir / "error.txt").unlink(missing_ok=True)
        folder.write_config(run_dir, self.config)
        if (snapshot := self.checkpoints.load()) is not None:
            run.restore(snapshot)
            del snapshot
        done, total = run.recorder.count, run.recorder.rows
        log.info("Starting with %d of %d steps done.", done, total)
        if done and not parallel:
            progress.say(f"Resuming {run_dir} after step {done} of {total}.")
        name = label or self.config["filter"]["name"]
        units = units_of(run.problem.model.geometry)
        logger, failed = open_logger(cfg, run_dir, done, units), True
        try:
            # Slow imports would otherwise count as the first step, and distort the time left.
            run.filter.prepare()
            bar = (
                progress.posted(run_dir, units)
                if parallel
                else progress.shown(name, total, done, units)
            )
            try:
                with bar as advance, signals.deferred() as act_on_signals:
                    self._filter(logger.step, advance, act_on_signals)
            except Exception as error:
                # The first error is the one to report, should these fail too.
                with suppress(Exception):
                    if run.recorder.count and not disk_is_full(error):
                        self._write_tables()
                raise
            results = self._write_tables()
            if "observation_status" in results:
                progress.say(f"{label and f'{label}: '}{tally(results)[0]}")
            figures = self._draw(results)
            folder.write_notes(run_dir, results.attrs.get("notes", ""))
            numbers = summarise(results, self.burn_in) | {"burn_in": self.burn_in}
            summary = write_summary(numbers, run_dir / "summary.json")
            log.info("Finished.")
            logger.finish(results, summary, figures)
            failed = False
        finally:
            logger.close(failed)
        return summary

    def _filter(
        self, report: Callable[[Step], None], advance: progress.Advance, act: Callable[[], None]
    ) -> None:
        run, last = self.run, len(self.run.problem.times) - 1
        saved = began = time.monotonic()
        interval, oldest_needed = MIN_INTERVAL, 0
        for step in self._work():
            if step is None:
                assert run.smoothing is not None
                advance(run.recorder.count, {"left_to_smooth": run.smoothing.pending})
            else:
                # Before the checkpoint, which promises that nothing up to this step is left to do.
                if step.index == last or self.config["keep_models"]:
                    save_state(self.run_dir, step.repeat, step.index, step.state)
                report(step)
                advance(run.recorder.count, step.record)
            now, stop = time.monotonic(), signals.waiting()
            # Looking one step ahead keeps the work at risk within the interval.
            due = (now - saved) + (now - began) >= interval
            if due or stop or run.finished:
                self.checkpoints.save(run.snapshot())
                if run.smoothing is not None:
                    # The checkpoint before this one is kept too, and with it its repeat's links.
                    run.smoothing.spool.discard(before=oldest_needed)
                    oldest_needed = (run.recorder.count - 1) // (last + 1)
                saved = time.monotonic()
                interval = min(max(WORK_PER_SAVE * (saved - now), MIN_INTERVAL), MAX_INTERVAL)
            if stop:
                log.info("Saved after step %d, on a signal.", run.recorder.count)
                act()
            began = time.monotonic()

    def _work(self) -> Iterator[Step | None]:
        """Yield what the run does, and save the last whole step if a signal cuts the next short.

        A signal to every process kills a simulator's own programs, and a second Ctrl-C leaves a
        member that hangs. Other models have neither, and are spared a snapshot at every step.
        """
        whole = None
        try:
            for step in self.run.work():
                yield step
                if self.run.problem.model.dynamics.function.black_box:
                    whole = self.run.snapshot()
        except (Exception, signals.Interrupted):
            if whole is not None and signals.waiting():
                self.checkpoints.save(whole)
            raise

    def _write_tables(self) -> xr.Dataset:
        results = results_of(self.run, self.notes)
        results.attrs["config"] = OmegaConf.to_yaml(self.config)
        write_results(results, self.run_dir / "results.nc")
        write_estimates(results, self.run_dir / "estimates.csv")
        write_feedback(results, self.run_dir / "feedback.csv")
        # A job that failed within its burn-in has only those steps to show.
        scored = after_burn_in(results, self.burn_in if self.burn_in < len(results["time"]) else 0)
        write_stations(scored, self.run_dir / "stations.csv")
        return results

    def _draw(self, results: xr.Dataset) -> list[Path]:
        try:
            # Matplotlib takes a second to import, which a finished or refused job need not pay.
            from scorefilter.report.figures import save_figures

            return save_figures(results, self.run_dir / "figures", self.burn_in)
        except OSError:
            raise
        except Exception as error:
            log.info("The figures failed.", exc_info=True)
            message = f"The figures could not be drawn: {one_line(error)}"
            warnings.warn(message, FilterWarning, stacklevel=1)
            return []
