"""The search for a filter's best settings, on seeds that the tables do not use."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from experiments.benchmark.rows import Row
from experiments.benchmark.trial import Trials, second_half, settings
from scorefilter.io.text import markdown_table as markdown

FIRST_SEED = 100
# A move must gain this share of the RMSE, or the search would only follow noise.
MIN_GAIN = 0.01


def descend(
    search: dict[str, list[Any]],
    start: dict[str, Any],
    cost: Callable[[dict[str, Any]], float],
    lost: float,
) -> tuple[dict[str, Any], float]:
    """Walk along one key's candidates at a time, while the cost falls. Return where that ends."""
    best, lowest, moved = start, cost(start), True
    while moved:
        moved = False
        for key, candidates in search.items():
            for direction in (1, -1):
                here = candidates.index(best[key])
                for value in candidates[here::direction][1:]:
                    found = cost(best | {key: value})
                    if found < lowest * (1 - MIN_GAIN):
                        best, lowest, moved = best | {key: value}, found, True
                    # Among runs that have lost track the cost is flat, so the walk goes on.
                    elif not (lowest > lost and found < 1.3 * lowest):
                        break
    return best, lowest


def tune(trials: Trials, rows: Iterable[Row], seeds: int, extra: list[str]) -> str:
    """Return the table of each row's best settings, searching from the preset's."""
    lines = []
    for row in rows:
        if not row.search:
            continue
        # Training would multiply the search's cost, and leaving it out handicaps no baseline.
        untrained = ["filter.train_steps=0"] * ("train_steps" in settings(row.overrides)["filter"])
        base = [*row.overrides, *untrained, *extra]

        def cost(choice: dict[str, Any], base: list[str] = base, lost: float = row.lost) -> float:
            errors = []
            for seed in range(FIRST_SEED, FIRST_SEED + seeds):
                result = trials.ours([*base, *_overrides(choice), f"seed={seed}"])
                errors.append(second_half(result, "rmse"))
                if errors[-1] > lost:
                    break
            return sum(errors) / len(errors)

        preset = settings(base)["filter"]
        start = {key: _nearest(preset[key], values) for key, values in row.search.items()}
        best, rmse = descend(row.search, start, cost, row.lost)
        # An estimated inflation has no place on the walk, so it is tried where the walk ends.
        if "relaxation" in best:
            estimated = best | {"inflation": "auto", "relaxation": 0.0}
            if cost(estimated) < rmse * (1 - MIN_GAIN):
                best, rmse = estimated, cost(estimated)
        lines.append([row.benchmark, row.label, " ".join(_overrides(best)), f"{rmse:.3f}"])
        print("  ".join(lines[-1]), flush=True)
    return markdown(["Benchmark", "Filter", "Settings", "RMSE"], lines)


def _overrides(choice: dict[str, Any]) -> list[str]:
    return [f"filter.{key}={'null' if value is None else value}" for key, value in choice.items()]


def _nearest(value: float | str | None, candidates: list[Any]) -> Any:
    """Return the candidate closest to a setting, where None stands for an unlimited radius."""
    if value is None:
        return candidates[-1]
    if isinstance(value, str):
        return candidates[len(candidates) // 2]
    return min(candidates, key=lambda other: math.inf if other is None else abs(other - value))
