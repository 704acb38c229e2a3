"""A filtering problem: a model, its observation times and, unless simulated, the data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from scorefilter.errors import InputError
from scorefilter.numerics import checks
from scorefilter.observations.sources import Fixed, Records, Source
from scorefilter.run.axes import Axes, check_shape
from scorefilter.run.clock import Clock
from scorefilter.run.table import Table
from scorefilter.run.truth import aligned, laid_out

if TYPE_CHECKING:
    from scorefilter.models.model import Model

MAX_STEPS = 10_000_000


@dataclass(frozen=True)
class Problem:
    """Everything that a run needs but the filter.

    Attributes:
        times: (steps,) the model's t at each observation.
        labels: (steps,) the same times as the user gave them: numbers, or dates without a zone.
        observations: (steps, sensors) or (records,), or None for a twin experiment.
        source: Which of these belong to each step, and what their sensors are.
        truth: (steps, dim) with NaN where unknown, or None.
        sensor_axes, truth_axes: The labelled layouts of a row of each, where they have one.
    """

    model: "Model"
    clock: Clock
    times: np.ndarray
    labels: np.ndarray
    observations: np.ndarray | None = None
    truth: np.ndarray | None = None
    source: Source = field(default_factory=Fixed)
    sensor_axes: Axes | None = None
    truth_axes: Axes | None = None

    @property
    def start(self) -> float:
        """The t at which the prior holds."""
        return self.clock.start

    @property
    def sensor_names(self) -> Sequence[str] | None:
        return self.source.names if isinstance(self.source, Fixed) else None

    @property
    def records(self) -> Records | None:
        return self.source if isinstance(self.source, Records) else None

    @property
    def exact(self) -> bool:
        """Whether records are compared with the forecast at their own times."""
        return self.records is not None and self.records.begins is not None

    def typical_model(self) -> "Model":
        """Return the model with the sensors of its most demanding time, for the checks of a run."""
        records, instruments = self.records, self.model.sensors.instruments
        if records is None or instruments is None:
            return self.model
        placed = records.steps >= 0
        weights = 1 + len(placed) * instruments.lawful[records.kinds[placed]]
        step = int(np.bincount(records.steps[placed], weights, 1).argmax())
        return self.model.observing(records.sensors(self.model.sensors, step))

    @classmethod
    def of(
        cls,
        model: "Model",
        observations: Table | None = None,
        truth: Table | None = None,
        controls: Table | None = None,
        steps: int | None = None,
    ) -> "Problem":
        """Line the tables up in time, and check that the model can cross every gap."""
        check_steps(steps)
        if observations is not None and (steps or 0) > len(observations.values):
            raise InputError(
                f"steps={steps}, but {observations.source} has {len(observations.values)} rows. "
                "Leave steps out to use them all."
            )
        given = None if observations is None else observations.when
        clock = Clock.of(model, given)
        if given is None:
            rows = len(observations.values) if observations else model.scenario.steps
            times = clock.regular(model.dt, np.arange(1, (steps or rows) + 1))
            labels = clock.labels(times)
        else:
            # A local clock may be put back between two rows, but the model's time cannot.
            times = np.maximum.accumulate(clock.numbers(given[:steps], "A time"))
            labels = clock.labels(times, given[:steps])
            if times[0] < clock.start:
                raise InputError(
                    f"start_time {model.start_time} is after the first observation, at "
                    f"{labels[0]}. Set it to that time or earlier."
                )
        if observations is not None:
            truth, controls = (
                table and _beside(observations, table) for table in (truth, controls)
            )
        if controls is not None:
            model = _controlled(model, controls, clock, times)
        if controls is not None or (observations and observations.times is not None):
            _check_gaps(model, clock.start, times)
        if observations is None:
            return cls(model, clock, times, labels)
        if observations.axes is not None:
            check_shape(observations.axes.shape, model, observations.source)
        truth = truth and laid_out(model, truth, observations.axes)
        known = None if truth is None else aligned(model, truth, clock, times)
        values = observations.values[:steps]
        axes = (observations.axes, truth.axes if truth else None)
        return cls(model, clock, times, labels, values, known, Fixed(observations.names), *axes)

    @classmethod
    def of_records(
        cls,
        model: "Model",
        records: Records,
        clock: Clock,
        times: np.ndarray,
        truth: Table | None,
        controls: Table | None,
    ) -> "Problem":
        """Do the same for records, whose analysis times are known."""
        rows = Table(np.empty((len(times), 0)))
        truth, controls = (table and _beside(rows, table) for table in (truth, controls))
        if controls is not None:
            model = _controlled(model, controls, clock, times)
            _check_gaps(model, clock.start, times)
        truth = truth and laid_out(model, truth, None)
        known = None if truth is None else aligned(model, truth, clock, times)
        values = records.values() if "value" in records.frame else None
        axes = (truth and truth.axes) or None
        return cls(model, clock, times, clock.labels(times), values, known, records, None, axes)


def check_steps(steps: int | None) -> None:
    if steps is not None and checks.whole("steps", steps) > MAX_STEPS:
        raise InputError(f"steps={steps} is over the limit of {MAX_STEPS:,}. Use fewer.")


def _beside(observations: Table, table: Table) -> Table:
    """Return a truth or controls whose rows, if they have no times, follow the observations'."""
    if table.times is not None:
        same = table.times[1:] == table.times[:-1]
        a, b = table.values[1:][same], table.values[:-1][same]
        if (differ := ~np.isclose(a, b, equal_nan=True).all(1)).any():
            raise InputError(
                f"{table.source} has two different rows at the time "
                f"{table.times[1:][same][differ][0]}. Keep one."
            )
        return table
    count, needed, order = len(table.values), len(observations.values), observations.rows
    if count > needed or (order is not None and count < needed):
        raise InputError(
            f"{table.source} has {count} rows for {needed} observations. "
            "Give it a time column, or one row for each observation."
        )
    return table if order is None else replace(table, values=table.values[order])


def _controlled(model: "Model", table: Table, clock: Clock, times: np.ndarray) -> "Model":
    if np.isnan(table.values).any():
        row = np.isnan(table.values).any(1).argmax() + 1
        raise InputError(f"{table.source} lacks a value in data row {row}. Controls have no gaps.")
    if (own := table.when) is not None:
        return model.with_controls(clock.numbers(own, table.source), table.values)
    if len(table.values) < len(times):
        raise InputError(
            f"{table.source} has no time column, so it needs a row for each of the {len(times)} "
            f"observations, but has {len(table.values)}."
        )
    return model.with_controls(times, table.values[: len(times)])


def _check_gaps(model: "Model", start: float, times: np.ndarray) -> None:
    """Try one gap of each length. Control inputs cut the gaps at their own times."""
    dynamics, edges = model.dynamics, np.concatenate([[start], times])
    if dynamics.controls is not None:
        pieces = dynamics.pieces(start, float(times[-1]))
        cuts = np.array([end for _, end, _ in pieces])
        # A control that changes within rounding of an observation changes at the observation.
        nearest = times[
            np.searchsorted(times, cuts - 1e-6 * dynamics.step).clip(max=len(times) - 1)
        ]
        apart = np.abs(nearest - cuts) > 1e-6 * dynamics.step
        edges = np.union1d(edges, cuts[apart])
    lengths = (np.diff(edges) / dynamics.step).round(6)
    for k in np.sort(np.unique(lengths, return_index=True)[1]):
        dynamics.divide(float(edges[k]), float(edges[k + 1]))
