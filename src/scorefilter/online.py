"""Filtering as observations arrive."""

import dataclasses
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Generator

from scorefilter.assimilation import Tracker, check, to_device
from scorefilter.errors import InputError
from scorefilter.filters.base import Filter, State
from scorefilter.io import archive
from scorefilter.metrics.scores import LEVELS, marginals
from scorefilter.models.model import Model
from scorefilter.numerics import checks
from scorefilter.numerics.random import stream
from scorefilter.problem import Clock


class OnlineFilter:
    """A filter that is stepped by hand, in constant memory.

    With the same seed, it gives the estimates that `assimilate` gives. The prior holds at the
    model's `start_time`, or else one interval before the first time given.

    Attributes:
        log_likelihood: Of all observations so far, or None if the filter has none.
    """

    def __init__(
        self, model: Model, filter: Filter, seed: int = 0, device: torch.device | str = "cpu"
    ) -> None:
        self.model, self.filter, self.seed = model, filter, checks.whole("seed", seed, 0)
        self.log_likelihood: float | None = None
        self._device = torch.device(device)
        # Looking at the density has a stream of its own, so that it never changes an estimate.
        self._looking = stream(seed, 0, "looking", device)
        self._tracker: Tracker | None = None
        self._clock: Clock | None = None
        self._checked = False

    @property
    def state(self) -> State:
        """The current density."""
        return self._started(None)[0].state

    def step(self, y: Any, time: Any = None, control: Any = None) -> dict[str, Any]:
        """Assimilate one observation, and return `mean`, `std`, `quantiles` and diagnostics.

        Args:
            y: (sensors,) with NaN where a reading is missing, or None if all are.
            time: A number or a date; unset, one interval after the last.
            control: (inputs,) the control input since the last time.
        """
        size = self.model.sensors.size
        row = np.full(size, np.nan) if y is None else _vector("y", y)
        if row.shape != (size,) or np.isinf(row).any():
            raise InputError(f"y must hold {size} finite or NaN readings, but is {row!r:.60}.")
        tracker, clock = self._started(time)
        self._tracker, self._clock = tracker, clock
        now = self._later(clock, tracker.state.time, time)
        tracker.model = self._controlled(tracker.state.time, now, control)
        record = tracker.step(torch.from_numpy(row), now)
        if "log_likelihood" in record:
            self.log_likelihood = (self.log_likelihood or 0.0) + record["log_likelihood"]
        return record

    def sample(self, count: int) -> np.ndarray:
        """Return (count, dim) draws of the current density."""
        with torch.no_grad():
            return self.filter.sample(self.model, self.state, count, self._looking).cpu().numpy()

    def forecast(
        self, times: int | Iterable[Any], controls: Any = None, state: State | None = None
    ) -> xr.Dataset:
        """Return `mean`, `std` and `quantiles` ahead, without moving the filter.

        Args:
            times: Later times, or a number of observation intervals.
            controls: (times, inputs) the control input up to each time.
            state: Where to start; unset, the current density.
        """
        ahead = [None] * checks.whole("times", times) if isinstance(times, int) else list(times)
        if not ahead or (controls is not None and len(controls) != len(ahead)):
            raise InputError("Give at least one time, and one row of controls for each if any.")
        tracker, clock = self._started(ahead[0])
        state, rows, reached = state or tracker.state, [], []
        for k, time in enumerate(ahead):
            now = self._later(clock, state.time, time)
            model = self._controlled(state.time, now, None if controls is None else controls[k])
            with torch.no_grad():
                state = self.filter.predict(model, state, now, self._looking)
            density = marginals(state)
            rows.append((density.mean, density.std, density.quantiles()))
            reached.append(now if time is None else _stamp(time)[0])
        mean, std, quantiles = (np.stack(column) for column in zip(*rows, strict=True))
        axes = ("time", "variable")
        return xr.Dataset(
            {
                "mean": (axes, mean),
                "std": (axes, std),
                "quantiles": ((*axes, "quantile"), quantiles),
            },
            {"time": reached, "variable": list(self.model.names), "quantile": LEVELS},
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that is needed to go on, atomically."""
        clock = self._clock and vars(self._clock) | {"origin": str(self._clock.origin or "")}
        contents = {
            "describes": _description(self.model, self.filter),
            "seed": self.seed,
            "log_likelihood": self.log_likelihood,
            "looking": self._looking.get_state(),
            "clock": clock,
            "tracker": self._tracker and self._tracker.snapshot(),
        }
        archive.save(Path(path), "online filter", contents)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        model: Model,
        filter: Filter,
        device: torch.device | str = "cpu",
    ) -> "OnlineFilter":
        """Go on from `save`. The file holds no code, so give the same model and filter again."""
        saved = archive.load(Path(path), "online filter")
        given = _description(model, filter)
        changed = [f"{k} was {v}" for k, v in saved["describes"].items() if given.get(k) != v]
        if changed:
            raise InputError(f"{path} is of another model or filter: {', '.join(changed[:4])}.")
        online = cls(model, filter, saved["seed"], device)
        online.log_likelihood = saved["log_likelihood"]
        online._looking.set_state(saved["looking"])
        if saved["tracker"] is not None:
            origin = np.datetime64(saved["clock"]["origin"]) if saved["clock"]["origin"] else None
            online._clock = Clock(**(saved["clock"] | {"origin": origin}))
            snapshot = to_device(saved["tracker"], online._device)
            online._tracker = Tracker(model, filter, Generator(device), snapshot)
        return online

    def _started(self, time: Any) -> tuple[Tracker, Clock]:
        """Return the tracker; before any step, a new one for a first observation at `time`."""
        if self._tracker is not None and self._clock is not None:
            return self._tracker, self._clock
        if time is None and isinstance(self.model.start_time, str):
            time = self.model.start_time
        clock = Clock.of(self.model, None if time is None else _stamp(time))
        if "control" not in self.model.dynamics.function.wants:
            self._controlled(clock.start, clock.start + self.model.dt, None)
        generator = stream(self.seed, 0, "filter", self._device)
        return Tracker(self.model, self.filter, generator, clock.start), clock

    def _later(self, clock: Clock, last: float, time: Any) -> float:
        if time is None:
            return last + self.model.dt
        now = float(clock.numbers(_stamp(time), "Each time")[0])
        if not (math.isfinite(now) and now >= last):
            raise InputError(f"The time {time} is before the filter's own. Give times in order.")
        return now

    def _controlled(self, start: float, end: float, control: Any) -> Model:
        model = self.model
        if control is not None:
            model = model._with_controls(np.array([math.inf]), _vector("control", control)[None])
        if not self._checked:
            check(model, self.filter, start, end)
            self._checked = True
        return model


def _vector(name: str, values: Any) -> np.ndarray:
    try:
        values = values.detach().cpu().numpy() if torch.is_tensor(values) else values
        return np.array(np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan), ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, not {values!r:.60}.") from None


def _stamp(time: Any) -> np.ndarray:
    """Return a number, a date or an ISO date string as an array of one time."""
    if isinstance(time, int | float | np.number | torch.Tensor):
        return np.array([float(time)])
    try:
        return pd.to_datetime([time], format="ISO8601", utc=True).tz_localize(None).to_numpy()
    except (TypeError, ValueError):
        raise InputError(f"A time is a number or a date like 2024-01-31, not {time!r}.") from None


def _description(model: Model, filter: Filter) -> dict[str, Any]:
    """Return the plain settings that must agree for a saved state to mean the same."""

    def plain(prefix: str, settings: Any) -> dict[str, Any]:
        found = {prefix: type(settings).__name__}
        for field in dataclasses.fields(settings):
            name, value = f"{prefix}.{field.name}", getattr(settings, field.name)
            if dataclasses.is_dataclass(value):
                found |= plain(name, value)
            elif not callable(value):
                found[name] = str(value)
        return found

    return {"dim": model.dim, "sensors": model.sensors.size, **plain("filter", filter)}
