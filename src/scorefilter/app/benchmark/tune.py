"""The one search that tunes every filter, on seeds that the tables do not use."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from scorefilter.app.benchmark.rows import Row
from scorefilter.app.benchmark.trial import Trials, second_half, settings

SEED = 100
# A move must gain this share of the RMSE, or the search would only follow noise.
MIN_GAIN = 0.01


def descend(
    grid: dict[str, list[Any]], start: dict[str, Any], cost: Callable[[dict[str, Any]], float]
) -> tuple[dict[str, Any], float]:
    """Walk along one key's candidates at a time, while the cost falls. Return where that ends."""
    best, lowest, moved = start, cost(start), True
    while moved:
        moved = False
        for key, candidates in grid.items():
            for direction in (1, -1):
                here = candidates.index(best[key])
                for value in candidates[here::direction][1:]:
                    found = cost(best | {key: value})
                    if found < lowest * (1 - MIN_GAIN):
                        best, lowest, moved = best | {key: value}, found, True
                    # Among runs that have lost track the cost is flat, so the walk goes on.
                    elif not (lowest > 2 and found < 1.3 * lowest):
                        break
    return best, lowest


def tune(trials: Trials, rows: Iterable[Row], extra: list[str]) -> None:
    """Print the best settings of each row, searching from the preset's."""
    for row in rows:
        if not row.grid:
            continue
        base = [*row.overrides, *extra, f"seed={SEED}"]

        def cost(choice: dict[str, Any], base: list[str] = base) -> float:
            keys = [f"filter.{k}={'null' if v is None else v}" for k, v in choice.items()]
            return second_half(trials.ours([*base, *keys]), "rmse")

        preset = settings(base)["filter"]
        start = {key: _nearest(preset[key], values) for key, values in row.grid.items()}
        best, rmse = descend(row.grid, start, cost)
        print(f"{row.overrides[0]} {row.label}: {best}, RMSE {rmse:.3f}", flush=True)


def _nearest(value: float | None, candidates: list[Any]) -> Any:
    """Return the candidate closest to a setting, where None stands for an unlimited radius."""
    if value is None:
        return candidates[-1]
    return min(candidates, key=lambda other: math.inf if other is None else abs(other - value))
