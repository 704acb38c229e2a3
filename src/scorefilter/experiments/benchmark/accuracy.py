"""The table of every filter on every benchmark, and the long runs."""

from collections.abc import Iterable, Sequence

import numpy as np

from scorefilter.experiments.benchmark.rows import Row
from scorefilter.experiments.benchmark.trial import Result, Trials, second_half
from scorefilter.io.text import markdown_table as markdown

STRETCH = 300


def _cell(values: Sequence[float], digits: int) -> str:
    """Return the mean and its standard error over seeds."""
    error = (
        f" ± {np.std(values, ddof=1) / len(values) ** 0.5:.{digits}f}" if len(values) > 1 else ""
    )
    return f"{np.mean(values):.{digits}f}{error}"


def _cells(results: list[Result]) -> list[str]:
    failed = sum("failed" in result for result in results)
    if failed:
        return [f"diverged on {failed} of {len(results)} seeds", "", "", "", ""]
    rmse = [second_half(result, "rmse") for result in results]
    # Calibration equates mean squares. With few variables, the ratio of time means is then above 1.
    ratios = [
        _cell([second_half(r, "spread", power) / second_half(r, "rmse", power) for r in results], 2)
        for power in (1, 2)
    ]
    crps = _cell([second_half(r, "crps") for r in results], 3) if "crps" in results[0] else ""
    seconds = np.mean([result["seconds"] for result in results])
    return [_cell(rmse, 3), crps, *ratios, f"{seconds:.2g}"]


def accuracy(trials: Trials, rows: Iterable[Row], seeds: int, extra: list[str]) -> str:
    """Return the table. Every row of a benchmark has the same observations on each seed."""
    lines = []
    for row in rows:
        if row.peer and trials.dapper is None:
            continue
        run = trials.peer if row.peer else trials.ours
        results = [run([*row.overrides, *extra, f"seed={seed}"]) for seed in range(seeds)]
        lines.append([row.benchmark, row.label, str(results[0]["samples"]), *_cells(results)])
        print("  ".join(lines[-1]), flush=True)
    scores = ["RMSE", "CRPS", "Spread / RMSE", "In mean squares"]
    return markdown(["Benchmark", "Filter", "Samples", *scores, "Seconds a step"], lines)


def long_runs(trials: Trials, benchmarks: Iterable[str], extra: list[str]) -> str:
    """Return RMSE in each tenth of one long run, and the worst stretch against the EnKF."""
    lines = []
    for benchmark in benchmarks:
        base = [f"experiment=bench/{benchmark}", f"steps={10 * STRETCH}", *extra]
        results = {name: trials.ours([*base, f"filter={name}"]) for name in ("conditional", "enkf")}
        if any("failed" in result for result in results.values()):
            lines.append([benchmark, "diverged", *[""] * 11])
            continue
        ours, rival = (np.array(result["rmse"]) for result in results.values())
        window = np.ones(min(STRETCH, len(ours)))
        worst = (np.convolve(ours, window, "valid") / np.convolve(rival, window, "valid")).max()
        for name, curve, last in (("conditional", ours, f"{worst:.2f}"), ("enkf", rival, "")):
            tenths = [f"{part.mean():.2f}" for part in np.array_split(curve, 10)]
            lines.append([benchmark, name, *tenths, last])
    return markdown(["Benchmark", "Filter", *map(str, range(1, 11)), "Worst ratio"], lines)
