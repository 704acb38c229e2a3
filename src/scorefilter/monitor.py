"""Warnings about a run that need no truth."""

import statistics
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scorefilter.errors import warn

OUTLIER = 8.0
WINDOW = 10
# A filter on track has a mean squared innovation near 1.
LOST = 5.0


@dataclass
class Monitor:
    """Flags each step, and warns once a run of each kind of trouble."""

    recent: list[float] = field(default_factory=list)
    warned: list[str] = field(default_factory=list)

    def look(self, time: float, innovation: np.ndarray, info: dict[str, Any]) -> dict[str, float]:
        """Return the step's `nis`, `outlier` and `lost`, from its innovations (sensors,)."""
        if info["blown_up"]:
            self._warn(
                "blown_up",
                f"{info['blown_up']} forecast samples blew up before time {time:g} and were "
                "replaced. Use a narrower prior or shorter steps",
            )
        squares = np.square(innovation[~np.isnan(innovation)])
        if not len(squares):
            return {"nis": np.nan, "outlier": 0, "lost": 0}
        nis, worst = float(squares.sum()) / len(squares), float(squares.max()) ** 0.5
        outlier = worst > OUTLIER and not info["guard"]
        if outlier:
            self._warn(
                "outlier",
                f"The reading of sensor {np.nanargmax(np.abs(innovation)) + 1} at time {time:g} is "
                f"an outlier, {worst:.0f} sd from its forecast. Blank it if it is wrong, or use "
                "the guard if the state can jump",
            )
        self.recent = [*self.recent[1 - WINDOW :], nis]
        lost = len(self.recent) == WINDOW and statistics.median_low(self.recent) > LOST
        if lost:
            self._warn(
                "lost",
                f"The filter has lost track by time {time:g}: its forecasts keep missing by more "
                "than their spread allows. Try more samples, more process noise, inflation or the "
                "guard",
            )
        return {"nis": nis, "outlier": int(outlier), "lost": int(lost)}

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self.warned:
            self.warned.append(kind)
            warn(f"{message}; {kind!r} in the results marks every such step.")
