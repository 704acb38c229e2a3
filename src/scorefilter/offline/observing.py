"""One cycle's records: where they are, what became of them, and the warnings that they raise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from scorefilter.errors import InputError, warn
from scorefilter.filters.base import Info
from scorefilter.geometry.fields import Fields
from scorefilter.io.records import load_records
from scorefilter.io.records.durations import lasting
from scorefilter.models.model import Model
from scorefilter.observations.operators import Instruments
from scorefilter.observations.quality import OUTSIDE, USED, Control
from scorefilter.observations.sensors import Sensors
from scorefilter.observations.sources import Observations, Records
from scorefilter.offline.gaps import idle_variables
from scorefilter.offline.members import Member
from scorefilter.offline.outline import Outline, Trace
from scorefilter.offline.predicted import predicted_values
from scorefilter.offline.whole import no_forecast
from scorefilter.run.monitor import Monitor
from scorefilter.run.observed import in_table_order


class Direct(Instruments):
    """Records of the fields and of operators. One that reads an `idle` variable is outside."""

    def __init__(
        self, geometry: Fields, operators: Mapping[str, Any], idle: np.ndarray | None
    ) -> None:
        one = torch.ones((), dtype=torch.float64, device="cpu")
        super().__init__(geometry, operators, {}, lambda: one.expand(3, geometry.dim), 0)
        if "t" in self.wants:
            raise InputError("An operator takes t, but analyse has no clock. Leave that out.")
        self.idle = idle

    def outside(self, positions: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        outside = super().outside(positions, kinds)
        if self.idle is None:
            return outside
        for _, rows, footprints in self._groups(positions, kinds):
            for variables, weights in (part.on(torch.device("cpu")) for part in footprints):
                outside[rows] |= (self.idle[variables.numpy()] & (weights.numpy() > 0)).any(1)
        return outside


class Predicted(Instruments):
    """Records of any kind, whose values the user has predicted. They need no field."""

    def __init__(self, geometry: Fields, frame: pd.DataFrame, local: bool) -> None:
        labels = frame["field"].fillna("").astype(str) if "field" in frame else ["0"]
        self.geometry, self.names, self.local = geometry, tuple(sorted(set(labels))), local
        self.lawful, self.errors = np.zeros(len(self.names), bool), np.full(len(self.names), np.nan)

    def completed(self, positions: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        optional = self.geometry.upright() | (not self.local)
        return np.where(np.isnan(positions) & optional, self.geometry.surface, positions)

    def unplaced(self, positions: np.ndarray) -> np.ndarray:
        # A record with no place at all, such as a basin's discharge, reaches every cell.
        lacking = np.isnan(positions[:, ~self.geometry.upright()])
        return lacking.any(1) & ~lacking.all(1)

    def outside(self, positions: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        return np.isinf(positions).any(1)

    def operator(self, positions: np.ndarray, kinds: np.ndarray, errors: np.ndarray) -> None:
        return None


class Observing:
    """The records, placed in the geometry.

    Attributes:
        observations: Those inside it, in an order that owes nothing to the table's.
        predicted: (members, those) the user's own values, or None.
        identity: Arrays that tell these records from any others.
    """

    def __init__(
        self,
        source: Any,
        control: Control,
        options: Mapping[str, Any],
        predicted: Any,
        operators: Mapping[str, Any],
        members: Sequence[Member],
        local: bool,
        fields: Fields,
        outline: Outline,
    ) -> None:
        geometry = fields.placed
        table = load_records(source, positions=geometry.axis_names, **options)
        assert table is not None
        # The user's own predictions are in the records' units.
        frame = table.in_units_of(geometry, values=predicted is None)
        steps = np.zeros(len(frame), int)
        if predicted is None and lasting(frame).any():
            warn(
                f"The duration of records in {table.source} is ignored, since the members are of "
                "one time. Write the mean into them as a field, or give it as predicted."
            )
        if "error" not in frame and not operators:
            raise InputError(
                f"{table.source} has no column error, the standard deviation of each record. Add "
                "it, or name it as in columns={'error': 'NAME'}."
            )
        instruments: Instruments
        if predicted is None:
            instruments = Direct(geometry, operators, idle_variables(geometry, outline))
        else:
            predicted = predicted_values(predicted, members, frame, source)
            instruments = Predicted(geometry, frame, local)
            steps[~np.isfinite(predicted).all(0)] = -1
        self.records = records = Records.of(instruments, frame, steps, table.source)
        if predicted is not None:
            records.steps[instruments.unplaced(records.positions)] = -1
            axes = [names[0] for names in geometry.axis_names]
            if np.isnan(records.positions).any() and frame.columns.intersection(axes).empty:
                warn(
                    f"{table.source} has no column {' or '.join(axes)}, so its records reach every "
                    "cell, whatever the radius. If they have places, name those in columns."
                )
        if len(frame) and not (records.status == USED).any():
            outside = (records.status == OUTSIDE).sum()
            warn(
                f"None of the {len(frame):,} records of {table.source} can be used, so the members "
                f"stay as they are. {len(frame) - outside:,} lack a value, an error or a position, "
                f"and {outside:,} are outside {geometry.describe()}."
            )
        self.own, rows = Sensors.awaiting(instruments, {}), records.rows(0)
        sensors, y = records.sensors(self.own, 0), records.values()[rows]
        # A station's lot must be the same in every cycle, whichever others report.
        withheld = records.withheld(sensors, control, 1, whole=False)
        withheld = None if withheld is None else withheld[rows]
        self.observations = Observations(
            sensors, torch.from_numpy(y), 0, withheld, control.limit(sensors)
        )
        self.predicted = None if predicted is None else predicted[:, rows]
        times = np.array(
            sorted(map(str, frame["time"].unique())) if "time" in frame else [], "<U40"
        )
        self.identity = [y.astype("<f8"), sensors.positions(0).astype("<f8"), times]

    def feedback(self, record: Info) -> pd.DataFrame:
        """Return the records in their order, each with its forecast, analysis and status."""
        found = in_table_order(record, self.records, self.own, np.zeros(1))["feedback"]
        return found.drop(columns="analysis_time")

    def watch(self, monitor: Monitor, record: Info, traces: Sequence[Trace], time: int) -> None:
        """Issue the warnings of a run. Each field counts as one variable, of its mean variance."""
        given, geometry = self.observations, self.observations.sensors.geometry
        if "innovation" not in record or geometry is None:
            return
        fields = [np.stack([t.samples[k] for t in traces]) for k in range(geometry.fields)]
        mean, std = (
            np.array([np.sqrt(moment(x).sum() / max(1, x.shape[1])) for x in fields])
            for moment in (lambda x: x[0] ** 2, lambda x: x.var(0, ddof=1))
        )
        model = Model(names=geometry.names, transition=no_forecast, obs_std=1, prior_std=0)
        used = record["observation_status"] == USED
        y, innovation = (np.where(used, v, np.nan) for v in (given.y, record["innovation"]))
        step = {"blown_up": 0, "guard": 0.0} | record
        step |= {"mean": mean, "std": std, "innovation": innovation}
        # Each cycle is a command of its own, and names its rejections afresh.
        Monitor().name_rejected(replace(given, time=time), record)
        monitor.look(model.observing(given.sensors), time, y, step, given.reject < np.inf)
