"""The one time loop."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.filters.base import Filter, State
from scorefilter.filters.kalman import KalmanFilter
from scorefilter.filters.moments import warn_of_moments
from scorefilter.models.model import Model
from scorefilter.models.twin import Twin
from scorefilter.numerics import checks
from scorefilter.numerics.random import stream
from scorefilter.observations.quality import REJECTED, USED, Control
from scorefilter.observations.sources import Observations, Records
from scorefilter.observations.support import check_readings, check_support
from scorefilter.run.abilities import check_abilities
from scorefilter.run.problem import Problem
from scorefilter.run.recording import Recorder
from scorefilter.run.resources import check_disk, check_memory
from scorefilter.run.smoothing import Smoothing
from scorefilter.run.tracker import Tracker
from scorefilter.smoothers.chain import lag_of, smoother_for
from scorefilter.verification.leads import Leads
from scorefilter.verification.quadrature import QuadratureFilter
from scorefilter.verification.scores import Ensemble, against_truth


@dataclass(frozen=True)
class Step:
    """What the loop reports after each observation.

    Attributes:
        index: The observation's place in its repeat, from 0.
        record: The step's row of each variable in the results.
        state: The filter's density.
    """

    repeat: int
    index: int
    record: dict[str, Any]
    state: State


class Assimilation:
    """Every repeat of one filter on one problem. It can stop after any step, and go on exactly."""

    def __init__(
        self,
        problem: Problem,
        filter: Filter,
        repeats: int = 1,
        seed: int = 0,
        device: torch.device | str = "cpu",
        folder: Path | None = None,
        smooth: bool | int = False,
        reject: Any = "auto",
        withhold: Any = None,
        leads: Any = None,
        lead_every: int = 1,
    ) -> None:
        """Check the run without starting it. Large results are streamed to `folder`, if given."""
        problem = replace(problem, model=problem.model.replace(device=torch.device(device)))
        self.problem, self.filter, self.device = problem, filter, torch.device(device)
        self.repeats, self.seed = checks.whole("repeats", repeats), checks.whole("seed", seed, 0)
        self.recorder = Recorder(problem, repeats, folder)
        first = float(problem.times[0])
        lag, rows, streamed = lag_of(smooth), self.recorder.rows, folder is not None
        self.smoothing = None if lag is None else Smoothing(lag, self.recorder, folder)
        lag = None if self.smoothing is None else self.smoothing.lag
        model, self.control = problem.typical_model(), Control.of(reject, withhold, self.seed)
        self.withheld = problem.source.withheld(model.sensors, self.control, len(problem.times))
        self.leads = Leads.of(leads, lead_every, len(problem.times))
        forecasts = 0 if self.leads is None else self.leads.most_running
        check(model, filter, problem.start, first, rows, streamed, lag, forecasts, problem.exact)
        _check_sensors(problem)
        if self.leads is not None and problem.exact:
            _check_leads(problem)
        self.quadrature = QuadratureFilter.of(model)
        self.tracker: Tracker | None = None
        self.twin: Twin | None = None
        self.exact: Tensor | None = None

    def check_disk(self, folder: Path | None) -> None:
        """Raise `InputError` unless smoothing has room in `folder`, or else for temporary files."""
        if self.smoothing is not None:
            model, whole = self.problem.model, self.smoothing.lag == math.inf
            # A job keeps a repeat's links for as long as a checkpoint may need them.
            steps = len(self.problem.times) * min(self.repeats, 1 if folder is None else 2)
            links = whole * steps * smoother_for(model, self.filter).link_values()
            check_disk(folder, model, links, 0 if folder is None else self.recorder.rows)

    @property
    def finished(self) -> bool:
        """Whether every step has been filtered and, if that was asked, smoothed."""
        pending = self.smoothing is not None and self.smoothing.pending > 0
        return self.recorder.count == self.recorder.rows and not pending

    def __iter__(self) -> Iterator[Step]:
        """Take the remaining steps, and yield after each."""
        return (step for step in self.work() if step is not None)

    def work(self) -> Iterator[Step | None]:
        """Do the same, and also yield None after each step of a smoother's way back."""
        while not self.finished:
            if self.smoothing is not None and self.smoothing.turning:
                assert self.tracker is not None
                yield from self.smoothing.go_back(self.tracker)
                continue
            repeat, index = divmod(self.recorder.count, len(self.problem.times))
            if index == 0:
                self.begin(repeat, self.problem.start)
            assert self.tracker is not None
            record = self._step(self.tracker, repeat, index)
            self.recorder.add(record)
            if self.smoothing is not None:
                self.smoothing.follow(self.tracker)
            yield Step(repeat, index, record, self.tracker.state)

    def close(self) -> None:
        """Delete any temporary files."""
        if self.smoothing is not None:
            self.smoothing.spool.close()

    def begin(self, repeat: int, start: float | dict[str, Any]) -> None:
        model = self.problem.model
        if self.problem.observations is None:
            self.twin = Twin(model, stream(self.seed, repeat, "truth"))
            model = self.twin.model
        generator = stream(self.seed, repeat, "filter", self.device)
        smoothing = stream(self.seed, repeat, "smoother", self.device) if self.smoothing else None
        self.tracker = Tracker(model, self.filter, generator, start, smoothing)
        self.exact = None if self.quadrature is None else self.quadrature.start()

    def _step(self, tracker: Tracker, repeat: int, index: int) -> dict[str, Any]:
        problem, start, end = self.problem, tracker.state.time, float(self.problem.times[index])
        source, rows = problem.source, problem.source.rows(index)
        sensors = source.sensors(tracker.model.sensors, index)
        timing = source.timing(sensors, index, end)
        if problem.observations is None:
            assert self.twin is not None
            with torch.no_grad():
                x, y = self.twin.step(index + 1, start, end, sensors, timing.get("spans"))
            truth: np.ndarray | None = x.numpy()
            if problem.records is not None:
                y[problem.records.status[rows] != USED] = math.nan
        else:
            y = torch.from_numpy(problem.observations[rows].copy())
            truth = None if problem.truth is None else problem.truth[index]
        withheld = None if self.withheld is None else self.withheld[rows]
        limit = self.control.limit(sensors)
        observations = Observations(sensors, y, end, withheld, limit, **timing)
        kept: list[State] | None = None if self.leads is None else []
        record = tracker.step(observations, kept) | {"observations": y.numpy()}
        if self.leads is not None and kept:
            rejected = torch.as_tensor(record.get("observation_status", USED) == REJECTED)
            if (spans := observations.spans) is not None:
                rejected = rejected | torch.from_numpy(spans.begins[: spans.due] < end)
            passed = replace(observations, y=y.masked_fill(rejected, math.nan))
            key, against = (self.seed, repeat, index), passed if truth is None else truth
            record |= self.leads.step(self.filter, tracker.model, key, kept[0], against)
        if index == len(problem.times) - 1:
            tracker.monitor.finish(end)

        if truth is not None:
            record["truth"] = truth = problem.model.nearest_turn(truth, record["mean"])
            record |= against_truth(
                tracker.marginals, record["quantiles"], truth, problem.model.geometry
            )
        if self.quadrature and self.exact is not None and isinstance(tracker.marginals, Ensemble):
            self.exact = self.quadrature.step(self.exact, start, end, tracker.y, tracker.width)
            record["grid_distance"] = self.quadrature.distance(self.exact, tracker.marginals)
        return record

    def snapshot(self) -> dict[str, Any]:
        """Return the run after its latest step, as tensors and plain values."""
        assert self.tracker is not None
        twin = self.twin and self.twin.snapshot()
        recorder, tracker = self.recorder.snapshot(), self.tracker.snapshot()
        parts: dict[str, Any] = {
            "recorder": recorder,
            "tracker": tracker,
            "twin": twin,
            "exact": self.exact,
        }
        if self.leads is not None:
            parts["leads"] = {k: dict(vars(state)) for k, state in self.leads.running.items()}
        return parts | ({"smoothing": self.smoothing.snapshot()} if self.smoothing else {})

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot of the same run."""
        self.recorder.restore(snapshot["recorder"])
        repeat, index = divmod(self.recorder.count - 1, len(self.problem.times))
        tracker = apply_to_collection(snapshot["tracker"], Tensor, Tensor.to, self.device)
        # The first format counted fractions of a month differently, so its t may not be today's.
        tracker["state"]["time"] = float(self.problem.times[index])
        self.begin(repeat, tracker)
        self.exact = snapshot["exact"]
        if self.leads is not None:
            running = apply_to_collection(snapshot["leads"], Tensor, Tensor.to, self.device)
            self.leads.running = {origin: State(**state) for origin, state in running.items()}
        if self.smoothing is not None:
            self.smoothing.restore(snapshot["smoothing"], self.device)
        if self.twin is not None:
            self.twin.restore(snapshot["twin"])


def _check_sensors(problem: Problem) -> None:
    """Try the noise, the stations and the law on every row, so that no row stops the run."""
    sensors, y = problem.model.sensors, problem.observations
    if (records := problem.records) is not None:
        return _check_records(problem, records)
    if sensors.noise.varies or (sensors.stations is not None and sensors.stations.moves):
        for row, time in enumerate(problem.times.tolist()):
            missing = sensors.silent(time) if y is None else torch.from_numpy(np.isnan(y[row]))
            if not missing.all():
                sensors.noise_at(time, missing)
    if y is not None and not sensors.gaussian:
        x = problem.model.scattered()
        check_readings(sensors, x, problem.times, y, problem.labels, problem.sensor_names)


def _check_leads(problem: Problem) -> None:
    """Forecasts for `leads` end at analysis times, and so can be scored only on records there."""
    records = problem.records
    assert records is not None
    punctual = (records.begins == problem.times[records.steps]) & (records.status == USED)
    if problem.observations is not None and problem.truth is None and not punctual.any():
        raise InputError(
            "With timing=exact, leads are scored on the records that lie on analysis times, and "
            "there are none. Give a truth, or leave leads out."
        )


def _check_records(problem: Problem, records: Records) -> None:
    """Try each operator's law on its records."""
    sensors, y = problem.model.sensors, problem.observations
    assert sensors.instruments is not None
    lawful = sensors.instruments.lawful[records.kinds] & (records.status == USED)
    if y is None or not lawful.any():
        return
    x = problem.model.scattered()
    for step in np.unique(records.steps[lawful]).tolist():
        rows, time = records.rows(step), float(problem.times[step])
        own, values = records.sensors(sensors, step), torch.from_numpy(y[rows])[None]
        check_support(own, x, [time], values, partial(_of_record, rows))


def _of_record(rows: np.ndarray, _: int, sensor: int) -> str:
    return f"of record {rows[sensor] + 1}"


def check(
    model: Model,
    filter: Filter,
    start: float,
    end: float,
    rows: int = 0,
    streamed: bool = False,
    lag: float | None = None,
    forecasts: int = 0,
    exact: bool = False,
) -> None:
    """Raise `InputError` unless the filter can run on the model, and store `rows` steps."""
    if not isinstance(filter, Filter):
        raise InputError(f"filter must be a filter such as scorefilter.EnKF(), not {filter!r:.60}.")
    check_memory(model, filter, rows, streamed, lag, forecasts)
    check_abilities(filter, model.transforms, exact)
    filter.check(model)
    if model.transforms is not None and (fixed := model.transforms.fixed) is not None:
        fixed.forward(model.probe())
    if model.prior_samples is not None and not isinstance(filter, KalmanFilter):
        model.prior_samples.require(filter.samples)
    model.try_out(start, end, filter.needs_gradient)
    if filter.uses_moments and not model.sensors.gaussian:
        warn_of_moments(model, type(filter).__name__, end)
