"""How the time and the memory of smoothing grow with the length of the record."""

import json
import sys
import time
from collections.abc import Sequence

import torch

from experiments.benchmark.process import output_of
from experiments.benchmark.timing import peak_bytes
from experiments.benchmark.trial import Result
from scorefilter.app.config import compose_config
from scorefilter.app.config.build import build_run
from scorefilter.io.text import markdown_table

CASES = {
    "kalman": ["model=linear", "dim=10", "filter=kalman"],
    "enkf": ["model=linear", "dim=10", "filter=enkf", "samples=200"],
    "bootstrap": ["model=linear", "dim=1", "filter=bootstrap", "samples=1000"],
}
ROWS, LAG = 300, 5


def _measure(overrides: Sequence[str]) -> Result:
    """Return the CPU seconds of a run from Python, and its peak memory beside the results."""
    run = build_run(compose_config(overrides))
    run.filter.prepare()
    began = time.process_time()
    for _ in run:
        pass
    seconds, results = time.process_time() - began, run.recorder.arrays.values()
    beside = peak_bytes() - sum(array.nbytes for array in results)
    return {"rows": run.recorder.rows, "seconds": seconds, "beside": beside}


def scaling(names: Sequence[str], extra: Sequence[str]) -> str:
    """Return the cost of a record and of one ten times as long, smoothed whole and with a lag."""
    lines = []
    for name in names:
        for smooth in ("true", LAG):
            base = [*CASES[name], f"smooth={smooth}", f"steps={ROWS}", *extra]
            short = output_of(__name__, *base)
            long = output_of(__name__, *base, f"steps={10 * short['rows']}")
            seconds = [f"{result['seconds']:.2f}" for result in (short, long)]
            ratio, more = long["seconds"] / short["seconds"], long["beside"] - short["beside"]
            cells = [name, smooth, short["rows"], *seconds, f"{ratio:.1f}", round(more / 1e6)]
            lines.append([*map(str, cells)])
            print("  ".join(lines[-1]), flush=True)
    header = ["Seconds", "With ten times the rows", "Ratio", "More memory beside the results (MB)"]
    return markdown_table(["Filter", "smooth", "Rows", *header], lines)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(json.dumps(_measure(sys.argv[1:])))
