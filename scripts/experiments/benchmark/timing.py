"""Measurements that need a fresh process: peak memory, and where a step's time goes.

Times are CPU seconds, which other work on the machine disturbs less than it does the clock.
"""

import functools
import json
import resource
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import psutil
import torch

from experiments.benchmark.process import output_of
from scorefilter.app.config import compose_config
from scorefilter.app.job.job import run_job
from scorefilter.filters.base import Filter
from scorefilter.filters.score.filter import ScoreFilter
from scorefilter.networks.dense import Dense
from scorefilter.run.assimilation import Assimilation
from scorefilter.run.tracker import Tracker


def in_new_process(overrides: Sequence[str], rates: bool) -> dict[str, Any]:
    """Return `measure` from a process that has done nothing else."""
    with tempfile.TemporaryDirectory() as folder:
        return output_of(__name__, folder, json.dumps(rates), *overrides)


def peak_bytes() -> int:
    """Return the most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux, getrusage would also count the peak of the process that started this one.
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Stopwatch:
    """CPU time inside chosen methods, from the end of a job's first step to the end of its last."""

    def __init__(self) -> None:
        self.totals: Counter[str] = Counter()
        self.marks: list[tuple[float, Counter[str]]] = []
        self.before, self.paused = 0, 0.0

    def watch(self, owner: type, method: str, part: str, work: Callable | None = None) -> None:
        """Add the time in `owner.method` to `part`, and what `work` counts to "operations"."""
        original = getattr(owner, method)

        @functools.wraps(original)
        def timed(*args: Any, **kwargs: Any) -> Any:
            began = time.process_time()
            result = original(*args, **kwargs)
            if work is None or (operations := work(*args)):
                self.totals[part] += time.process_time() - began  # type: ignore[assignment]
                self.totals["operations"] += 0 if work is None else operations
            return result

        setattr(owner, method, timed)

    def mark_steps(self, pause: Callable[[], None] | None) -> None:
        """Note the memory before the first step, and the totals after each. `pause` is untimed."""
        step, begin = Tracker.step, Assimilation.begin

        def marked(*args: Any) -> Any:
            record = step(*args)
            now = time.process_time()
            self.marks.append((now - self.paused, self.totals.copy()))
            if pause is not None:
                pause()
                self.paused += time.process_time() - now
            return record

        def begun(run: Assimilation, *args: Any) -> None:
            run.filter.prepare()
            self.before = self.before or psutil.Process().memory_info().rss
            begin(run, *args)

        Tracker.step, Assimilation.begin = marked, begun  # type: ignore[method-assign,assignment]

    def a_step(self) -> dict[str, float]:
        """Return each part's mean over the steps after the first, and the whole as "step"."""
        (start, first), (end, last), steps = self.marks[0], self.marks[-1], len(self.marks) - 1
        parts = {part: (total - first[part]) / steps for part, total in last.items()}
        return parts | {"step": (end - start) / steps}


def _sampling_operations(network: Dense, features: torch.Tensor, *_: Any) -> int:
    weights = sum(p.numel() for p in network.parameters() if p.ndim > 1)
    return 0 if network.training else 2 * weights * len(features)


class Yardstick:
    """The float32 rate of `torch.mm` and of oneDNN on square matrices.

    It is sampled between a job's steps, since a shared machine's speed changes within seconds.
    """

    SIZE = 1024

    def __init__(self) -> None:
        a = torch.ones(self.SIZE, self.SIZE)
        self.ways = {"mm": lambda: a @ a}
        if torch.backends.mkldnn.is_available():
            packed = a.to_mkldnn()
            self.ways["onednn"] = lambda: torch.nn.functional.linear(packed, packed)
        self.seconds: dict[str, list[float]] = {name: [] for name in self.ways}

    def sample(self) -> None:
        """Time one product in each way."""
        for name, multiply in self.ways.items():
            began = time.process_time()
            multiply()
            self.seconds[name].append(time.process_time() - began)

    def rates(self) -> dict[str, float]:
        """Return each way's median, in operations a second."""
        return {name: 2 * self.SIZE**3 / median(times) for name, times in self.seconds.items()}


def measure(folder: Path, overrides: Sequence[str], rates: bool) -> dict[str, Any]:
    """Run a whole job, with its logger, checkpoints and files, and return what it cost.

    With `rates`, the `Yardstick` is measured too, which adds to the memory.
    """
    cfg, watch = compose_config(overrides), Stopwatch()
    watch.watch(Filter, "predict", "forecast")
    watch.watch(Filter, "update", "update")
    watch.watch(ScoreFilter, "_draw", "sampling")
    watch.watch(Dense, "forward", "network", _sampling_operations)
    if cfg.filter.get("train_steps"):
        from scorefilter.training.learner import Learner
        from scorefilter.training.module import ScoreModule

        watch.watch(Learner, "fit", "fit")
        watch.watch(ScoreModule, "training_step", "training")
    yardstick = Yardstick() if rates else None
    watch.mark_steps(yardstick.sample if yardstick else None)
    summary = run_job(cfg, folder)
    peak = peak_bytes()

    import xarray as xr

    with xr.open_dataset(folder / "results.nc") as results:
        curve = results["rmse"].values[0].tolist()
    memory = {"peak": peak, "added": peak - watch.before}
    return {
        "mean_rmse": summary["rmse"],
        "rmse": curve,
        **memory,
        **watch.a_step(),
        **(yardstick.rates() if yardstick else {}),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(json.dumps(measure(Path(sys.argv[1]), sys.argv[3:], json.loads(sys.argv[2]))))
