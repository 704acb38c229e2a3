"""The one time loop."""

import math
import time as clock
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.filters.base import Filter, State
from scorefilter.filters.kalman import KalmanFilter
from scorefilter.filters.moments import warn_of_moments
from scorefilter.metrics.quadrature import QuadratureFilter
from scorefilter.metrics.scores import Ensemble, against_truth, marginals
from scorefilter.models.dynamics import counting_runs
from scorefilter.models.model import Model, Scenario
from scorefilter.models.support import check_readings
from scorefilter.models.twin import Twin
from scorefilter.numerics import checks
from scorefilter.numerics.random import stream
from scorefilter.run.monitor import Monitor
from scorefilter.run.problem import Problem
from scorefilter.run.recording import RESERVED, Recorder
from scorefilter.run.resources import check_memory


class Tracker:
    """One filter on one model, stepped an observation at a time in constant memory."""

    def __init__(
        self, model: Model, filter: Filter, generator: Generator, start: float | dict[str, Any]
    ) -> None:
        """Start from the prior at time `start`, or go on from a snapshot."""
        self.model, self.filter = model.replace(scenario=Scenario()), filter
        self.generator = generator
        filter.prepare()
        if isinstance(start, dict):
            generator.set_state(start["generator"].cpu())
            self.state, self.monitor = State(**start["state"]), Monitor(**start["monitor"])
        else:
            with torch.no_grad():
                self.state, self.monitor = (
                    filter.start(self.model, start, generator),
                    Monitor.of(model),
                )

    @torch.no_grad()
    def step(self, y: Tensor, time: float) -> dict[str, Any]:
        """Predict to `time` and update on y (sensors,). Return the estimate and diagnostics."""
        began = clock.perf_counter()
        with counting_runs() as runs:
            forecast = self.filter.predict(self.model, self.state, time, self.generator)
            self.state, info = self.filter.update(self.model, forecast, y, self.generator)
        record: dict[str, Any] = {"seconds": clock.perf_counter() - began, "forecasts": sum(runs)}
        self.width: Tensor | None = info.pop("width", None)
        record |= {name: _diagnostic(name, value) for name, value in info.items()}
        for name in ("innovation", "predicted"):
            record.setdefault(name, np.full(len(y), np.nan))
        self.marginals = marginals(self.filter, self.state, self.model.bounds)
        mean, std = self.marginals.mean, self.marginals.std
        record |= {"mean": mean, "std": std, "quantiles": self.marginals.quantiles()}
        record["spread"] = math.sqrt(np.square(std).sum() / len(std))
        return record | self.monitor.look(self.model, time, y.cpu().numpy(), record)

    def snapshot(self) -> dict[str, Any]:
        """Return all that is needed to go on, as tensors and plain values."""
        state, generator = dict(vars(self.state)), self.generator.get_state()
        return {"state": state, "generator": generator, "monitor": asdict(self.monitor)}


def _diagnostic(name: str, value: Any) -> Any:
    """Return a filter's diagnostic as a number or a vector."""
    if name in RESERVED:
        raise InputError(f"The results already have {name!r}. Rename the filter's diagnostic.")
    if isinstance(value, int | float):
        return value
    array = np.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value)
    if array.dtype.kind not in "biuf" or array.ndim > 1:
        raise InputError(
            f"The diagnostic {name!r} must be a number or a vector, not {value!r:.60}."
        )
    return array if array.ndim else float(array)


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
    ) -> None:
        """Check the run without starting it. Large results are streamed to `folder`, if given."""
        self.problem, self.filter, self.device = problem, filter, torch.device(device)
        self.repeats, self.seed = checks.whole("repeats", repeats), checks.whole("seed", seed, 0)
        self.recorder = Recorder(problem, repeats, folder)
        first = float(problem.times[0])
        check(problem.model, filter, problem.start, first, self.recorder.rows, folder is not None)
        _check_sensors(problem)
        self.quadrature = QuadratureFilter.of(problem.model)
        self.tracker: Tracker | None = None
        self.twin: Twin | None = None
        self.exact: Tensor | None = None

    def __iter__(self) -> Iterator[Step]:
        """Take the remaining steps, and yield after each."""
        while self.recorder.count < self.recorder.rows:
            repeat, index = divmod(self.recorder.count, len(self.problem.times))
            if index == 0:
                self.begin(repeat, self.problem.start)
            assert self.tracker is not None
            record = self._step(self.tracker, index)
            self.recorder.add(record)
            yield Step(repeat, index, record, self.tracker.state)

    def begin(self, repeat: int, start: float | dict[str, Any]) -> None:
        model = self.problem.model
        if self.problem.observations is None:
            self.twin = Twin(model, stream(self.seed, repeat, "truth"))
            model = self.twin.model
        generator = stream(self.seed, repeat, "filter", self.device)
        self.tracker = Tracker(model, self.filter, generator, start)
        self.exact = None if self.quadrature is None else self.quadrature.start()

    def _step(self, tracker: Tracker, index: int) -> dict[str, Any]:
        problem, start, end = self.problem, tracker.state.time, float(self.problem.times[index])
        if problem.observations is None:
            assert self.twin is not None
            with torch.no_grad():
                x, y = self.twin.step(index + 1, start, end)
            truth: np.ndarray | None = x.numpy()
        else:
            y = torch.from_numpy(problem.observations[index].copy())
            truth = None if problem.truth is None else problem.truth[index]

        record = tracker.step(y, end) | {"observations": y.numpy()}
        if index == len(problem.times) - 1:
            tracker.monitor.finish(end)

        if truth is not None:
            record["truth"] = truth = problem.model.nearest_turn(truth, record["mean"])
            record |= against_truth(tracker.marginals, record["quantiles"], truth)
        if self.quadrature and self.exact is not None and isinstance(tracker.marginals, Ensemble):
            self.exact = self.quadrature.step(self.exact, start, end, y, tracker.width)
            record["grid_distance"] = self.quadrature.distance(self.exact, tracker.marginals)
        return record

    def snapshot(self) -> dict[str, Any]:
        """Return the run after its latest step, as tensors and plain values."""
        assert self.tracker is not None
        twin = self.twin and {"x": self.twin.x, "generator": self.twin.generator.get_state()}
        recorder, tracker = self.recorder.snapshot(), self.tracker.snapshot()
        return {"recorder": recorder, "tracker": tracker, "twin": twin, "exact": self.exact}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot of the same run."""
        self.recorder.restore(snapshot["recorder"])
        repeat = (self.recorder.count - 1) // len(self.problem.times)
        self.begin(repeat, to_device(snapshot["tracker"], self.device))
        self.exact = snapshot["exact"]
        if self.twin is not None:
            self.twin.x = snapshot["twin"]["x"]
            self.twin.generator.set_state(snapshot["twin"]["generator"])


def _check_sensors(problem: Problem) -> None:
    """Try the noise, the stations and the law on every row, so that no row stops the run."""
    sensors, y = problem.model.sensors, problem.observations
    if sensors.noise.varies or (sensors.stations is not None and sensors.stations.moves):
        for row, time in enumerate(problem.times.tolist()):
            missing = sensors.silent(time) if y is None else torch.from_numpy(np.isnan(y[row]))
            if not missing.all():
                sensors.noise_at(time, missing)
    if y is not None and not sensors.gaussian:
        check_readings(problem.model, problem.times, y, problem.labels, problem.sensor_names)


def to_device(tree: Any, device: torch.device) -> Any:
    """Return nested dictionaries and lists with every tensor in them on `device`."""
    if isinstance(tree, dict):
        return {key: to_device(value, device) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return type(tree)(to_device(value, device) for value in tree)
    return tree.to(device) if isinstance(tree, Tensor) else tree


def check(
    model: Model, filter: Filter, start: float, end: float, rows: int = 0, streamed: bool = False
) -> None:
    """Raise `InputError` unless the filter can run on the model, and store `rows` steps."""
    if not isinstance(filter, Filter):
        raise InputError(f"filter must be a filter such as scorefilter.EnKF(), not {filter!r:.60}.")
    check_memory(model, filter, rows, streamed)
    filter.check(model)
    if model.prior_samples is not None and not isinstance(filter, KalmanFilter):
        model.prior_samples.require(filter.samples)
    model.try_out(start, end, filter.needs_gradient)
    if filter.uses_moments and not model.sensors.gaussian:
        warn_of_moments(model, type(filter).__name__, end)
