"""The tables of every filter on every benchmark, of lost runs, and of long runs."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from experiments.benchmark.cost import save_cost
from experiments.benchmark.published import HEADER, publish
from experiments.benchmark.rows import SCORED_WHOLE, YARDSTICKS, Row, rows
from experiments.benchmark.trial import Result, Trials, second_half
from scorefilter.io.text import markdown_table as markdown

STRETCH = 300
LOSS, FOR_GOOD = 10, 50


def mean_and_error(values: Sequence[float], digits: int) -> str:
    """Return the mean and its standard error over seeds."""
    error = (
        f" ± {np.std(values, ddof=1) / len(values) ** 0.5:.{digits}f}" if len(values) > 1 else ""
    )
    return f"{np.mean(values):.{digits}f}{error}"


def _cells(row: Row, results: list[Result]) -> list[str]:
    failed = sum("failed" in result for result in results)
    if failed:
        return [f"diverged on {failed} of {len(results)} seeds", *[""] * 4]

    def score(name: str, power: int = 1) -> np.ndarray:
        if row.benchmark not in SCORED_WHOLE:
            return np.array([second_half(result, name, power) for result in results])
        return np.array([np.mean(np.power(r[name], power)) ** (1 / power) for r in results])

    # Calibration equates mean squares. With few variables, the ratio of time means is then above 1.
    ratios = [mean_and_error([*score("spread", k) / score("rmse", k)], 2) for k in (1, 2)]
    crps = mean_and_error([*score("crps")], 3) if "crps" in results[0] else ""
    return [mean_and_error([*score("rmse")], 3), crps, *ratios, f"{score('forecasts').mean():.0f}"]


def _relative_time(trials: Trials, row: Row, results: list[Result], extra: list[str]) -> str:
    """Return the CPU time of a step over that of the benchmark's usual filter, on seed 0."""
    others = {other.label: other for other in rows(row.benchmark)}
    usual = next(others[label] for label in YARDSTICKS if label in others)
    if row.peer is not None or "seconds" not in results[0]:
        return ""
    yardstick = _run(trials, usual, 1, extra)[0].get("seconds")
    return f"{results[0]['seconds'] / yardstick:.1f}" if yardstick else ""


def _run(trials: Trials, row: Row, seeds: int, extra: list[str]) -> list[Result]:
    runs = ([*row.overrides, *extra, f"seed={seed}"] for seed in range(seeds))
    return [trials.ours(run) if row.peer is None else trials.peer(run, row.peer) for run in runs]


def _warnings(row: Row, results: list[Result]) -> list[list[str]]:
    """Return a line for each kind of warning: the seeds that gave it, and the first message."""
    kinds: dict[str, dict[int, str]] = {}
    for seed, result in enumerate(results):
        for message in result.get("warnings", ()):
            # Messages of one kind differ in their numbers alone.
            kinds.setdefault(re.sub(r"-?[\d.]+", "", message), {}).setdefault(seed, message)
    lines = []
    for seeds in kinds.values():
        errors = ", ".join(f"{second_half(results[seed], 'rmse'):.3f}" for seed in seeds)
        first = next(iter(seeds.values())).partition(". ")[0]
        lines.append([row.benchmark, row.label, ", ".join(map(str, seeds)), errors, first])
    return lines


def _warned(lines: list[list[str]]) -> str:
    header = ["Benchmark", "Filter", "Seeds that warned", "Their RMSE", "First warning"]
    return markdown(header, lines) if lines else "No run gave a warning.\n"


def accuracy(
    trials: Trials, chosen: Iterable[Row], seeds: int, extra: list[str], docs: Path | None = None
) -> str:
    """Return the table and its runs' warnings, and draw cost_BENCHMARK.png for each benchmark.

    Every row of a benchmark has the same observations on each seed. The rows are also published
    in the folder `docs`, if it is given.
    """
    lines, smoothed, warned = [], [], []
    drawn: dict[str, list[list[str]]] = {}
    for row in chosen:
        results = _run(trials, row, seeds, extra)
        cells = [*_cells(row, results), _relative_time(trials, row, results, extra)]
        lines.append([row.benchmark, row.label, str(results[0]["samples"]), str(seeds), *cells])
        warned += _warnings(row, results)
        if all("smoothed_rmse" in result for result in results):
            errors = [second_half(result, "smoothed_rmse") for result in results]
            smoothed.append([*lines[-1][:3], lines[-1][4], mean_and_error(errors, 3)])
        if not any("failed" in result for result in results):
            drawn.setdefault(row.benchmark, []).append(lines[-1])
        print("  ".join(lines[-1]), flush=True)
    for benchmark, points in drawn.items():
        save_cost(benchmark, points, trials.folder / f"cost_{benchmark}.png")
    if docs is not None:
        publish(lines, docs)
    table = markdown(HEADER, lines)
    if smoothed:
        table += "\n" + markdown(["Benchmark", "Filter", "Samples", "RMSE", "Smoothed"], smoothed)
    return f"{table}\n{_warned(warned)}"


def losses(result: Result, lost: float) -> tuple[bool, bool]:
    """Return whether a run ever lost track, and whether it had not found it again by the end.

    A loss is a mean RMSE above `lost` over `LOSS` steps in a row. One that lasts has the same over
    the last `FOR_GOOD` steps.
    """
    if "failed" in result:
        return True, True
    rmse = np.array(result["rmse"])
    window = min(LOSS, len(rmse))
    worst = np.convolve(rmse, np.ones(window) / window, "valid").max()
    return not worst <= lost, not rmse[-FOR_GOOD:].mean() <= lost


def dependability(trials: Trials, chosen: Iterable[Row], seeds: int, extra: list[str]) -> str:
    """Return how many of each row's runs lose track, for a while and for good."""
    lines, warned = [], []
    for row in chosen:
        results = _run(trials, row, seeds, extra)
        counts = np.sum([losses(result, row.lost) for result in results], 0)
        rmse = [second_half(result, "rmse") for result in results]
        cells = [results[0]["samples"], seeds, *counts, f"{np.mean(rmse):.3f}", f"{max(rmse):.3f}"]
        lines.append([row.benchmark, row.label, *map(str, cells)])
        warned += _warnings(row, results)
        print("  ".join(lines[-1]), flush=True)
    header = ["Samples", "Seeds", "Lost track", "Lost for good", "Mean RMSE", "Worst RMSE"]
    return f"{markdown(['Benchmark', 'Filter', *header], lines)}\n{_warned(warned)}"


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
