"""Warnings about a run that need no truth."""

import statistics
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorefilter.errors import warn
from scorefilter.models.builtin.linear import LinearDynamics
from scorefilter.models.model import Model

OUTLIER = 8.0
WINDOW = 10
# A filter on track has a mean squared innovation near 1.
LOST = 5.0
# Over three doublings of the number of steps, the variance of a random walk grows eightfold.
GROWTH = 5.0
# Forecasts that miss by this many sensor standard deviations get little from the model.
BLIND = 3.0


@dataclass
class Monitor:
    """Flags each step, and warns once a run of each kind of trouble.

    A filter can lose track in two ways. Sure of a wrong state, it gives large innovations. Sure of
    nothing, it gives innovations that look right, while its spread grows without end.

    Attributes:
        count: The observation times so far, which fall into octaves: 1, 2 to 3, 4 to 7, ...
        octaves: (dim,) the mean variance over each of the last four.
        blind: How many forecasts in the latest octave missed by much more than the sensors' noise.
        adrift: The variable whose spread was growing when the last octave ended, or None.
    """

    recent: list[float] = field(default_factory=list)
    warned: list[str] = field(default_factory=list)
    count: int = 0
    octaves: list[Tensor] = field(default_factory=list)
    blind: int = 0
    adrift: int | None = None

    def look(
        self, model: Model, time: float, y: np.ndarray, record: dict[str, Any]
    ) -> dict[str, float]:
        """Return the step's `nis`, `outlier` and `lost`, given its readings y (sensors,)."""
        if record["blown_up"]:
            self._warn(
                "blown_up",
                f"{record['blown_up']} forecast samples blew up before time {time:g} and were "
                "replaced. Use a narrower prior or shorter steps",
            )
        innovation = record["innovation"]
        squares = np.square(innovation[~np.isnan(innovation)])
        if not len(squares):
            return {"nis": np.nan, "outlier": 0, "lost": 0}
        nis, worst = float(squares.sum()) / len(squares), float(squares.max()) ** 0.5
        outlier = worst > OUTLIER and not record["guard"]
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
        # A linear model's spread does not depend on the readings, so it says nothing of them.
        if not isinstance(model.dynamics, LinearDynamics):
            self._follow_spread(model, time, y, record)
        return {"nis": nis, "outlier": int(outlier), "lost": int(lost or self.adrift is not None)}

    def _follow_spread(
        self, model: Model, time: float, y: np.ndarray, record: dict[str, Any]
    ) -> None:
        self.count += 1
        length = 2 ** (self.count.bit_length() - 1)
        variance = torch.from_numpy(np.square(record["std"]) / length)
        if self.count == length:
            self.octaves, self.blind = [*self.octaves[-3:], variance], 0
        else:
            self.octaves[-1] = self.octaves[-1].cpu() + variance
        noise = model.sensors.noise.at(time, variance.device).std.numpy()
        misses = np.abs(y - record["predicted"]) / noise
        self.blind += bool(misses[~np.isnan(misses)].mean() > BLIND)
        if self.count < 63 or self.count != 2 * length - 1:
            return
        earlier, later = self.octaves[0].cpu(), self.octaves[-1]
        growing = (later > GROWTH * earlier) & (later > (2 * model.prior.std).square())
        found = bool(growing.any()) and self.blind > length / 2
        self.adrift = int(growing.nonzero()[0]) if found else None
        if self.adrift is not None:
            self._warn(
                "lost",
                f"The filter has lost track of {model.names[self.adrift]} by time "
                f"{time:g}, or cannot observe it: its spread keeps growing. Try a narrower prior, "
                "or list it in the model's periodic if it is an angle",
            )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self.warned:
            self.warned.append(kind)
            warn(f"{message}; {kind!r} in the results marks every such step.")
