"""Measurements that need a fresh process: peak memory, and where a step's time goes.

Times are CPU seconds, which other work on the machine disturbs less than it does the clock.
"""

import functools
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import psutil
import torch

from scorefilter.app.config import compose_config
from scorefilter.app.job import run_job
from scorefilter.assimilation import Assimilation, Tracker
from scorefilter.diffusion.networks import Dense
from scorefilter.filters.base import Filter
from scorefilter.filters.score import ScoreFilter


def in_new_process(overrides: Sequence[str]) -> dict[str, Any]:
    """Return `measure(overrides)` from a process that has done nothing else."""
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, "-m", __name__, folder, *overrides], capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{' '.join(overrides)} failed: {done.stderr[-400:]}")
        return json.loads(done.stdout.splitlines()[-1])


def _peak_bytes() -> int:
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
        self.before = 0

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

    def mark_steps(self) -> None:
        """Note the totals after each step, and the memory in use before the first."""
        step, begin = Tracker.step, Assimilation._begin

        def marked(*args: Any) -> Any:
            record = step(*args)
            self.marks.append((time.process_time(), self.totals.copy()))
            return record

        def begun(run: Assimilation, *args: Any) -> None:
            run.filter._prepare()
            self.before = self.before or psutil.Process().memory_info().rss
            begin(run, *args)

        Tracker.step, Assimilation._begin = marked, begun  # type: ignore[method-assign,assignment]

    def a_step(self) -> dict[str, float]:
        """Return each part's mean over the steps after the first, and the whole as "step"."""
        (start, first), (end, last), steps = self.marks[0], self.marks[-1], len(self.marks) - 1
        parts = {part: (total - first[part]) / steps for part, total in last.items()}
        return parts | {"step": (end - start) / steps}


def _sampling_operations(network: Dense, features: torch.Tensor, *_: Any) -> int:
    weights = sum(p.numel() for p in network.parameters() if p.ndim > 1)
    return 0 if network.training else 2 * weights * len(features)


def matmul_rate() -> dict[str, float]:
    """Return the best float32 rate, in operations a second, of `torch.mm` and of oneDNN."""
    a = torch.ones(1024, 1024)
    ways = {"mm": lambda: a @ a}
    if torch.backends.mkldnn.is_available():
        packed = a.to_mkldnn()
        ways["onednn"] = lambda: torch.nn.functional.linear(packed, packed)
    rates = {}
    for name, multiply in ways.items():
        multiply()
        began = time.process_time()
        for _ in range(20):
            multiply()
        rates[name] = 20 * 2 * len(a) ** 3 / (time.process_time() - began)
    return rates


def measure(folder: Path, overrides: Sequence[str]) -> dict[str, Any]:
    """Run a whole job, with its logger, checkpoints and files, and return what it cost."""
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
    watch.mark_steps()
    summary = run_job(cfg, folder)
    peak = _peak_bytes()

    import xarray as xr

    with xr.open_dataset(folder / "results.nc") as results:
        curve = results["rmse"].values[0].tolist()
    memory = {"peak": peak, "added": peak - watch.before}
    return {
        "mean_rmse": summary["rmse"],
        "rmse": curve,
        **memory,
        **watch.a_step(),
        **matmul_rate(),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(json.dumps(measure(Path(sys.argv[1]), sys.argv[2:])))
