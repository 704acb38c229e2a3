"""Filtering as observations arrive."""

import math
import os
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from lightning_utilities import apply_to_collection
from torch import Generator, Tensor

from scorefilter.errors import InputError, warn
from scorefilter.filters.base import Filter, State
from scorefilter.io.posing import NO_RECORDS
from scorefilter.io.records.binding import at_times, bound, cycles, is_exact, own_times, table_for
from scorefilter.io.records.reader import RecordTable
from scorefilter.io.tables.rows import Labels, as_numbers, read_readings, read_row
from scorefilter.models.model import Model, Scenario
from scorefilter.numerics import checks
from scorefilter.numerics.random import stream
from scorefilter.observations.quality import Control
from scorefilter.observations.sensors import Sensors
from scorefilter.observations.sources import Fixed, Observations, Records, Source
from scorefilter.run.abilities import check_abilities
from scorefilter.run.assimilation import Assimilation, check
from scorefilter.run.clock import Clock, unit_advice
from scorefilter.run.description import description, tuning
from scorefilter.run.observed import in_table_order
from scorefilter.run.recording import AXES
from scorefilter.run.resources import check_draws, check_memory, usable_device
from scorefilter.run.tracker import Tracker
from scorefilter.smoothers.chain import lag_of
from scorefilter.storage import archive
from scorefilter.times.stamps import Stamps, stamp
from scorefilter.verification.scores import LEVELS, marginals


class OnlineFilter:
    """A filter that is stepped by hand, in constant memory.

    With the same seed, it gives the estimates that `assimilate` gives. The prior holds at the
    model's `start_time`, or else one interval before the first time given.

    Args:
        smooth: A lag in steps. Once there have been more steps than that, `step` also returns the
            smoothed estimate of the time `smooth` steps back.
        reject, withhold: As for `assimilate`. The stations of records are not known in advance,
            so a share of them is met only on average.
        timing: As for `assimilate`. With "exact", each step takes the records since the last one,
            and their spans must begin no earlier.

    Attributes:
        log_likelihood: Of all observations so far, or None if the filter has none.
    """

    def __init__(
        self,
        model: Model,
        filter: Filter,
        seed: int = 0,
        device: torch.device | str = "cpu",
        *,
        smooth: bool | int = False,
        reject: float | str | None = "auto",
        withhold: Sequence[str] | float | None = None,
        timing: str = "nearest",
    ) -> None:
        if not isinstance(model, Model) or not isinstance(filter, Filter):
            raise InputError(
                "OnlineFilter takes a scorefilter.Model and a filter such as scorefilter.EnKF(), "
                f"not {model!r:.40} and {filter!r:.40}."
            )
        self._lag = lag_of(smooth)
        if self._lag == math.inf:
            raise InputError(
                "Online, smooth must be a lag in steps, such as smooth=10. To smooth a whole "
                "record, use assimilate."
            )
        check_memory(model, filter, lag=self._lag)
        self._exact = is_exact(timing)
        if self._exact and model.sensors.instruments is None:
            warn(NO_RECORDS)
            self._exact = False
        check_abilities(filter, model.transforms, self._exact)
        # The times that are not yet smoothed, as numbers or ISO dates.
        self._window: list[float | str] = []
        self.model, self.filter, self.seed = model, filter, checks.whole("seed", seed, 0)
        self.log_likelihood: float | None = None
        self._control = Control.of(reject, withhold, self.seed)
        self._device = usable_device(device)
        # Looking at the density has a stream of its own, so that it never changes an estimate.
        self._looking = stream(seed, 0, "looking", device)
        self._tracker: Tracker | None = None
        self._clock: Clock | None = None
        self._checked = False
        # The labels that `y` and `control` first came with, by which later ones are ordered.
        self._labels: dict[str, Labels | None] = {"y": None, "control": None}

    @property
    def state(self) -> State:
        """The current density."""
        return self._started(None)[0].state

    # Training and gradients need autograd, whatever the caller has switched off.
    @torch.inference_mode(False)
    def step(self, y: Any, time: Any = None, control: Any = None) -> dict[str, Any]:
        """Assimilate one observation, and return `mean`, `std`, `quantiles` and diagnostics.

        If it fails or is interrupted, the filter is left exactly as it was. With a lag, it also
        returns `smoothed_time`, and that time's `smoothed_mean`, `smoothed_std` and so on.

        Args:
            y: (sensors,) with NaN where a reading is missing, or None if all are. A dictionary,
                Series or xarray object is matched by its labels. It may also be one time's
                records, and the result then has their `feedback`.
            time: A number, a duration or a date. Unset, it is the records' analysis time, or
                else one interval after the last.
            control: (inputs,) the control input since the last time.
        """
        labels, model = dict(self._labels), self.model
        table = None if y is None else table_for(model, y)
        if control is not None:
            control, labels["control"] = read_row("control", control, labels["control"])
        if table is None:
            values, labels["y"] = read_readings(y, labels["y"], model)
            source: Source = Fixed((labels["y"] or {}).get("names"))
        else:
            source = bound(model, table, np.zeros(len(table.frame), int), needed=False)
            values = source.values()
        if time is None and table is not None and table.stamps is not None and len(values):
            tracker, clock, now = self._nearest(table.stamps)
        else:
            tracker, clock = self._started(time)
            clock, now = self._later(clock, tracker.state.time, time)
        if table is not None and isinstance(source, Records):
            source = self._timed(source, table, replace(clock, start=tracker.state.time), now)
        sensors, rows = source.sensors(model.sensors, 0), source.rows(0)
        withheld = None if y is None else source.withheld(sensors, self._control, 1, whole=False)
        withheld = None if withheld is None else withheld[rows]
        given, limit = torch.from_numpy(values[rows]), self._control.limit(sensors)
        timing = source.timing(sensors, 0, now)
        observations = Observations(sensors, given, now, withheld, limit, **timing)
        model = self._controlled(tracker.state.time, now, control, sensors)
        # The step is taken on a copy, which replaces the filter's own only if it succeeds.
        tracker = self._resumed(model, tracker.snapshot())
        record, window = tracker.step(observations), self._window
        if isinstance(source, Records):
            record = in_table_order(record, source, model.sensors, clock.labels(np.array([now])))
        if tracker.chain is not None and self._lag is not None:
            label = clock.labels(np.array([now]), None if time is None else stamp("time", time))[0]
            window = [*window, str(label) if isinstance(label, np.datetime64) else label.item()]
            if (state := tracker.chain.due(self._lag)) is not None:
                record["smoothed_time"] = _label(window.pop(0))
                record |= tracker.chain.describe(
                    state, tracker.state, sensors if sensors.fixed else None
                )
        self._tracker, self._clock, self._labels, self._window = tracker, clock, labels, window
        if "log_likelihood" in record:
            self.log_likelihood = (self.log_likelihood or 0.0) + record["log_likelihood"]
        # The caller may change the arrays, and the Kalman filter's mean is a view of its state.
        return record | {"mean": record["mean"].copy()}

    def _timed(self, records: Records, table: RecordTable, clock: Clock, now: float) -> Records:
        """Return the records with their own times, for a step from the clock's start to `now`."""
        ends, stamps = np.full(len(table.frame), now), table.stamps
        # Under nearest timing, records whose times cannot be read on this clock are still taken.
        comparable = stamps is not None and stamps.dated == (clock.origin is not None)
        if stamps is not None and len(ends) and (self._exact or comparable):
            ends = own_times(clock, stamps)
        timed = at_times(self.model, records, table, clock, ends, np.array([now]), self._exact)
        assert timed.ends is not None
        beyond = (timed.steps != records.steps) | ((timed.ends > now) & (timed.steps >= 0))
        if self._exact and beyond.any():
            first, last = clock.labels(np.array([clock.start, now]))
            raise InputError(
                f"With timing=exact, record {beyond.argmax() + 1} and any duration of it must lie "
                f"within this step, from {first} to {last}. Take longer steps, or use assimilate, "
                "which knows of a span before it begins."
            )
        return timed

    def _nearest(self, stamps: Stamps) -> tuple[Tracker, Clock, float]:
        """Return the tracker, the clock and the analysis time of some records."""
        tracker, clock = self._started(None, stamps)
        clock, counts = cycles(self.model, stamps, clock, self._exact)
        first, last = clock.regular(self.model.dt, np.array([counts.min(), counts.max()])).tolist()
        if first != last or first < tracker.state.time:
            own, a, b = clock.labels(np.array([tracker.state.time, first, last]))
            raise InputError(
                f"The records belong to the analysis times {a} to {b}, and the filter is at {own}. "
                "Give each time's records in turn, or give time to assimilate them all then."
            )
        return tracker, clock, first

    @torch.inference_mode(False)
    def smoothed(self) -> xr.Dataset:
        """Return the smoothed estimates that `step` has yet to give, from the readings so far.

        They are those of the last `smooth` steps. Asking changes nothing.
        """
        if self._lag is None:
            raise InputError("This filter does not smooth. Make it with a lag, such as smooth=10.")
        coords = {"variable": [*self.model.names], "quantile": LEVELS}
        tracker, rows = self._tracker, []
        if self._window and tracker is not None and tracker.chain is not None:
            sensors, chain = self.model.sensors if self.model.sensors.fixed else None, tracker.chain
            rows = [chain.describe(state, tracker.state, sensors) for state in chain.walk()]
        variables = {
            name: (("time", *AXES.get(name, ())), np.stack([row[name] for row in rows[::-1]]))
            for name in (rows[0] if rows else ())
        }
        return xr.Dataset(variables, {"time": [*map(_label, self._window)], **coords})

    @torch.inference_mode(False)
    @torch.no_grad()
    def sample(self, count: int) -> np.ndarray:
        """Return (count, dim) draws of the current density."""
        check_draws(self.model, checks.whole("count", count))
        return self.filter.sample(self.model, self.state, count, self._looking).cpu().numpy()

    @torch.inference_mode(False)
    @torch.no_grad()
    def forecast(
        self, times: int | Iterable[Any], controls: Any = None, state: State | None = None
    ) -> xr.Dataset:
        """Return `mean`, `std` and `quantiles` ahead, without moving the filter.

        Args:
            times: A list of later times, or a number of observation intervals.
            controls: (times, inputs) the control input up to each time.
            state: Where to start; unset, the current density.
        """
        if isinstance(times, Integral):
            check_memory(self.model, self.filter, checks.whole("times", times))
            times = [None] * int(times)
        ahead = list(times) if isinstance(times, Iterable) and not isinstance(times, str) else []
        if not ahead:
            raise InputError(f"times must be a list of times or a whole number, not {times!r:.60}.")
        inputs: Any = [None] * len(ahead)
        if isinstance(controls, pd.DataFrame):
            given = (row for _, row in controls.iterrows())
            inputs = [read_row("controls", row, self._labels["control"])[0] for row in given]
        elif controls is not None:
            inputs = as_numbers("controls", controls)
        if len(inputs) != len(ahead):
            raise InputError(
                f"controls has {len(inputs)} rows, but needs {len(ahead)}, one a time."
            )
        tracker, clock = self._started(ahead[0])
        state, rows, reached, lost = state or tracker.state, [], [], 0
        for time, control in zip(ahead, inputs, strict=True):
            clock, now = self._later(clock, state.time, time)
            model = self._controlled(state.time, now, control, None)
            state = self.filter.predict(model, state, now, self._looking)
            density = marginals(self.filter, state, model.bounds)
            lost += state.memory.get("blown_up", 0)
            rows.append((density.mean, density.std, density.quantiles()))
            label = clock.labels(np.array([now]), None if time is None else stamp("time", time))
            reached.append((now, label[0]))
        if lost:
            warn(f"{lost} forecast samples blew up and were replaced. Use shorter steps.")
        mean, std, quantiles = (np.stack(column) for column in zip(*rows, strict=True))
        axes = ("time", "variable")
        numbers, labels = zip(*reached, strict=True)
        # A calendar may have dates that NumPy lacks, and one axis cannot mix dates and numbers.
        labels = labels if len(set(map(type, labels))) == 1 else numbers
        return xr.Dataset(
            {
                "mean": (axes, mean),
                "std": (axes, std),
                "quantiles": ((*axes, "quantile"), quantiles),
            },
            {"time": np.array(labels), "variable": [*self.model.names], "quantile": LEVELS},
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that is needed to go on, atomically."""
        contents = {
            "describes": description(self.model, self.filter),
            "tuning": tuning(self.model),
            "seed": self.seed,
            "log_likelihood": self.log_likelihood,
            "looking": self._looking.get_state(),
            "clock": self._clock and dict(vars(self._clock)),
            "labels": self._labels,
            "smooth": self._lag,
            "exact": self._exact,
            "window": self._window,
            "control": dict(vars(self._control)),
            "tracker": self._tracker and self._tracker.snapshot(),
        }
        try:
            archive.save(Path(path), "online filter", contents)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            raise InputError(f"{path} must name a file in a directory that exists.") from None

    @classmethod
    @torch.inference_mode(False)
    def load(
        cls,
        path: str | os.PathLike[str],
        model: Model,
        filter: Filter,
        device: torch.device | str = "cpu",
    ) -> "OnlineFilter":
        """Go on from `save`. The file holds no code, so give the same model and filter again."""
        saved = archive.load(Path(path), "online filter")
        lag = saved.get("smooth")
        online = cls(model, filter, saved["seed"], device, smooth=False if lag is None else lag)
        online._window, online._exact = saved.get("window", []), saved.get("exact", False)
        online._control = Control(**saved.get("control", {}))
        given = description(model, filter)
        # A setting that only one version of the filter has cannot be compared.
        changed = [f"{k} was {v}" for k, v in saved["describes"].items() if given.get(k, v) != v]
        if changed:
            raise InputError(f"{path} is of another model or filter: {', '.join(changed[:4])}.")
        now = tuning(model)
        if changed := [k for k, v in saved.get("tuning", {}).items() if now.get(k, v) != v]:
            warn(f"The model's {', '.join(changed)} changed since {path} was saved.")
        online.log_likelihood = saved["log_likelihood"]
        online._labels = saved.get("labels", online._labels)
        if len(saved["looking"]) == len(online._looking.get_state()):
            online._looking.set_state(saved["looking"])
        elif saved["tracker"] is not None:
            # Each kind of device has its own generator, whose state means nothing to another.
            warn(f"{path} was saved on another kind of device, so its random numbers start anew.")
            seed = zlib.crc32(saved["tracker"]["generator"].numpy().tobytes())
            saved["tracker"]["generator"] = stream(seed, 0, "filter", device).get_state()
            if "chain" in saved["tracker"]:
                fresh = stream(seed, 0, "smoother", device)
                saved["tracker"]["chain"]["generator"] = fresh.get_state()
        if saved["tracker"] is not None:
            online._clock = Clock.restored(saved["clock"])
            tracker = apply_to_collection(saved["tracker"], Tensor, Tensor.to, online._device)
            online._tracker = online._resumed(model, tracker)
        return online

    def _resumed(self, model: Model, snapshot: dict[str, Any]) -> Tracker:
        smoothing = None if self._lag is None else Generator(self._device)
        return Tracker(model, self.filter, Generator(self._device), snapshot, smoothing)

    @torch.inference_mode(False)
    def _started(self, time: Any, records: Stamps | None = None) -> tuple[Tracker, Clock]:
        """Return the tracker; before any step, a new one for a first observation at `time`."""
        if self._tracker is not None and self._clock is not None:
            return self._tracker, self._clock
        first = records if time is None else stamp("time", time)
        clock = Clock.of(self.model, first) if records is None else cycles(self.model, records)[0]
        # One time cannot show how far apart the observations are, unless it is a period.
        period = first and first.dated and first.unit and self.model.dt == 1
        counted = clock.origin is not None or (first and first.elapsed)
        if counted and not period and self.model.time_unit is None:
            raise InputError(f"The times are dates or durations. {unit_advice('day')}")
        self.filter.check(self.model)
        generator = stream(self.seed, 0, "filter", self._device)
        smoothing = None if self._lag is None else stream(self.seed, 0, "smoother", self._device)
        return Tracker(self.model, self.filter, generator, clock.start, smoothing), clock

    def _later(self, clock: Clock, last: float, time: Any) -> tuple[Clock, float]:
        """Return the clock that has seen `time`, and the model's t then."""
        if time is None:
            return clock, clock.after(last, self.model.dt)
        given = stamp("time", time)
        clock = clock.meeting(given, self.model.dt)
        now = float(clock.numbers(given, "The time given")[0])
        if now < last:
            own = clock.labels(np.array([last]))[0]
            raise InputError(f"The time {time} is before the filter's, {own}. Give times in order.")
        return clock, now

    def _controlled(self, start: float, end: float, control: Any, sensors: Sensors | None) -> Model:
        """Return the model for one gap, checked if this is the first that ends in a reading."""
        model = self.model.replace(scenario=Scenario(), device=self._device)
        if control is not None:
            values = as_numbers("control", control)
            if values.ndim != 1 or not np.isfinite(values).all():
                raise InputError(f"control must be a row of finite numbers, not {control!r:.60}.")
            model = model.with_controls(np.array([math.inf]), values[None])
        if sensors is not None and not self._checked:
            check(model.observing(sensors), self.filter, start, end)
            self._checked = True
        return model


def going_on(run: Assimilation) -> OnlineFilter:
    """Return the filter that goes on from the end of a run, without its smoother."""
    assert run.tracker is not None
    online = OnlineFilter(run.problem.model, run.filter, run.seed, run.device)
    steps = len(run.problem.times)
    online._clock, online._control = run.problem.clock, run.control
    online._exact = run.problem.exact
    online._tracker = online._resumed(online.model, run.tracker.snapshot())
    if (terms := run.recorder.arrays.get("log_likelihood")) is not None:
        online.log_likelihood = float(np.nansum(terms[-steps:]))
    if (names := run.problem.sensor_names) is not None:
        online._labels["y"] = {"names": list(names)}
    return online


def _label(time: float | str) -> Any:
    return np.datetime64(time) if isinstance(time, str) else time
