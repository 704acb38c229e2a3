"""Where each time's observations come from: a model's fixed sensors, or a table of records."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.geometry.base import Geometry
from scorefilter.numerics.names import fold, in_natural_order
from scorefilter.observations.operators import Instruments
from scorefilter.observations.quality import MISSING, OUTSIDE, USED, Control
from scorefilter.observations.sensors import Sensors

# Records are located this many at a time, which bounds the memory that it takes.
LOCATED = 50_000


@dataclass(frozen=True)
class Spans:
    """The records that one forecast must predict on its way, under `timing=exact`.

    Attributes:
        rows: (records,) their places in the table.
        begins, ends: (records,) the model's t, which is the same in both for an instant.
        due: So many of the first are analysed at the forecast's end. The others end later.
    """

    sensors: Sensors
    rows: np.ndarray
    begins: np.ndarray
    ends: np.ndarray
    due: int


@dataclass(frozen=True)
class Observations:
    """One time's observations.

    Attributes:
        y: (sensors,) their values, with NaN where one is missing.
        withheld: (sensors,) which are only to be predicted, or None if no station ever is.
        reject: The limit of the background check, which is infinite for none.
        spans: What the forecast must predict before this time, if anything.
        moved: (sensors,) how far each record's own time is from this one, if that is ignored.
        lasting: Whether any has a duration that is ignored.
    """

    sensors: Sensors
    y: Tensor
    time: float
    withheld: np.ndarray | None = None
    reject: float = np.inf
    spans: Spans | None = None
    moved: np.ndarray | None = None
    lasting: bool = False


@dataclass(frozen=True)
class Fixed:
    """The model's own sensors. Their values are an array (steps, sensors)."""

    names: Sequence[str] | None = None

    def rows(self, step: int) -> Any:
        """Return where a step's values are in that array."""
        return step

    def sensors(self, own: Sensors, step: int) -> Sensors:
        """Return a step's sensors, given the model's."""
        return own

    def timing(self, sensors: Sensors, step: int, time: float) -> dict[str, Any]:
        """Return what `Observations` says of times other than the step's `time`."""
        return {}

    def stations(self, own: Sensors) -> list[str]:
        return list(self.names or (f"y{i + 1}" for i in range(own.size)))

    def withheld(
        self, own: Sensors, control: Control, steps: int, whole: bool = True
    ) -> np.ndarray | None:
        """Return which values are withheld, in the shape of the values."""
        if not control.withhold:
            return None
        return np.broadcast_to(control.withheld(self.stations(own)), (steps, own.size))


@dataclass(frozen=True, eq=False)
class Records:
    """A table with a row an observation. Their values are an array (records,), in its order.

    Attributes:
        frame: The table. That of a twin experiment has no column `value`.
        positions, kinds: (records, axes) and (records,), as `Instruments` takes them.
        steps: (records,) the step that each belongs to, or −1 if it cannot be predicted.
        status: (records,) USED, or what keeps a record out whatever the forecast.
        ends: (records,) the model's t of each, if they have times.
        begins: (records,) where the span of each begins. It is None unless the timing is exact.
        lasting: (records,) which state a duration that is ignored, or None.
    """

    frame: pd.DataFrame
    positions: np.ndarray
    kinds: np.ndarray
    steps: np.ndarray
    status: np.ndarray
    ends: np.ndarray | None = None
    begins: np.ndarray | None = None
    lasting: np.ndarray | None = None

    @classmethod
    def of(
        cls, instruments: Instruments, frame: pd.DataFrame, steps: np.ndarray, source: str
    ) -> "Records":
        """Place the records. Those whose step is negative are outside the run's times."""
        kinds, geometry = _kinds(instruments, frame, source), instruments.geometry
        axes = [names[0] for names in geometry.axis_names]
        given = frame.reindex(columns=axes).to_numpy(float)
        positions = instruments.completed(given, kinds)
        unplaced = instruments.unplaced(positions)
        for axis, lacking in zip(axes, np.isnan(positions[unplaced]).any(0), strict=True):
            if lacking and axis not in frame:
                raise InputError(
                    f"{source} has no column {axis}, which places its records in the geometry. "
                    f"{geometry.advice(axis)}"
                )
        outside = steps < 0
        for start in range(0, len(kinds), LOCATED):
            part = slice(start, start + LOCATED)
            outside[part] |= instruments.outside(positions[part], kinds[part])
        errors = _errors(instruments, frame, kinds, source)
        blank = np.isnan(errors) & ~instruments.lawful[kinds]
        blank |= frame["value"].isna().to_numpy() if "value" in frame else False
        status = np.select([unplaced, outside, blank], [MISSING, OUTSIDE, MISSING], USED)
        return cls(frame, positions, kinds, np.where(outside, -1, steps), status)

    def require_use(self, geometry: Geometry, source: str) -> None:
        """Raise `InputError`, with the reason, unless some record can be assimilated."""
        if (self.status == USED).any():
            return
        reasons = [f"{source} has {len(self.status):,} records, and none can be used."]
        if (outside := self.status == OUTSIDE).any():
            place = ", ".join(f"{x:g}" for x in self.positions[outside.argmax()])
            reasons += [
                f"{outside.sum():,} are outside the run's times or its domain, which is "
                f"{geometry.describe()}; the first is at ({place}). Check start_time, "
                "and the coordinates' names, units and signs."
            ]
        if (missing := self.status == MISSING).any():
            reasons += [
                f"{missing.sum():,} are missing their value, error or position. Fill them in."
            ]
        raise InputError(" ".join(reasons))

    @cached_property
    def _stations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each record's station, as its place among their names in natural order."""
        given = (
            self.frame["station"] if "station" in self.frame else pd.Series("", self.frame.index)
        )
        return in_natural_order(*pd.factorize(given.fillna("")))

    @cached_property
    def _numbers(self) -> np.ndarray:
        return self.frame.reindex(columns=["value", "error"]).to_numpy(float)

    @cached_property
    def _order(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the records in an order that owes nothing to the table's, and their steps."""
        keys = (
            *(() if self.begins is None or self.ends is None else (self.begins, self.ends)),
            *self._numbers.T,
            *self.positions.T[::-1],
            self.kinds,
            self._stations[0],
            self.steps,
        )
        order = np.lexsort(keys)
        return order, self.steps[order]

    def rows(self, step: int) -> Any:
        order, steps = self._order
        return order[slice(*np.searchsorted(steps, [step, step + 1]))]

    def errors(self, own: Sensors, rows: Any = slice(None)) -> np.ndarray:
        """Return the records' errors, with the model's `obs_std` for those that state none."""
        assert own.instruments is not None
        return _filled(own.instruments, self._numbers[rows, 1], self.kinds[rows])

    def sensors(self, own: Sensors, step: int) -> Sensors:
        return self._sensors(own, self.rows(step))

    def timing(self, sensors: Sensors, step: int, time: float) -> dict[str, Any]:
        due = self.rows(step)
        if self.begins is None or self.ends is None:
            moved = None if self.ends is None else self.ends[due] - time
            return {"moved": moved, "lasting": self.lasting is not None and self.lasting[due].any()}
        later = self._lasting
        rows = np.r_[due, later[(self.steps[later] > step) & (self.begins[later] < time)]]
        if (self.begins[rows] == time).all():
            return {}
        watched = sensors if len(rows) == len(due) else self._sensors(sensors, rows)
        return {"spans": Spans(watched, rows, self.begins[rows], self.ends[rows], len(due))}

    @cached_property
    def _lasting(self) -> np.ndarray:
        """Return the records whose spans are used, in their usual order."""
        assert self.begins is not None and self.ends is not None
        order = self._order[0]
        return order[(self.begins < self.ends)[order]]

    def _sensors(self, own: Sensors, rows: np.ndarray) -> Sensors:
        codes, names = self._stations
        # Where a record's law or its missing value leaves the error unused, any will do.
        errors = np.where((errors := self.errors(own, rows)) > 0, errors, 1.0)
        parts = {"positions": self.positions[rows], "kinds": self.kinds[rows], "errors": errors}
        return own.of_records(parts, names[codes[rows]])

    def values(self) -> np.ndarray:
        """Return (records,) the values, with NaN for those that cannot be used."""
        return np.where(self.status == USED, self.frame["value"], np.nan)

    def withheld(
        self, own: Sensors, control: Control, steps: int, whole: bool = True
    ) -> np.ndarray | None:
        if not control.withhold:
            return None
        codes, names = self._stations
        if not any(names):
            if isinstance(control.withhold, tuple) and whole:
                raise InputError(
                    "withhold names stations, but the records have none. Give a share."
                )
            # A record without a station belongs to its place.
            assert own.geometry is not None
            flat = own.geometry.columns(self.positions)
            places, codes = np.unique(np.nan_to_num(flat), axis=0, return_inverse=True)
            names = np.array([*map(str, places.tolist())], object)
        # A share is of the stations that can be used.
        usable = np.isin(np.arange(len(names)), codes[self.status == USED])
        usable |= isinstance(control.withhold, tuple)
        chosen = np.zeros(len(names), bool)
        chosen[usable] = control.withheld(names[usable].tolist(), whole)
        return chosen[codes]


Source = Fixed | Records


def _kinds(instruments: Instruments, frame: pd.DataFrame, source: str) -> np.ndarray:
    """Return the kind that each record's `field` names."""
    names = instruments.names
    if "field" not in frame:
        if len(names) > 1 and len(frame):
            raise InputError(
                f"{source} does not say which of {', '.join(names)} each record reads. Add a "
                "column field, or name it as in columns={'field': 'NAME'}."
            )
        return np.zeros(len(frame), int)
    codes, labels = pd.factorize(frame["field"].fillna(""))
    known = {fold(name): k for k, name in enumerate(names)} | {
        name: k for k, name in enumerate(names)
    }
    found = [known.get(label, known.get(fold(label), -1)) for label in map(str, labels)]
    unknown = [str(label) for label, kind in zip(labels, found, strict=True) if kind < 0]
    # The one field of a Grid or of Points has no name, so it answers to any one.
    nameless = names == ("0",) and len(labels) == 1
    if unknown and not nameless:
        raise InputError(
            f"{source} has records of {', '.join(map(repr, unknown))!s:.100}, and the model reads "
            f"{', '.join(names)}. Rename or drop them with fields (read.fields on the command "
            "line), or say how to read them in the model's operators."
        )
    return np.array(found, int).clip(min=0)[codes]


def _filled(instruments: Instruments, errors: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(errors), instruments.errors[kinds], errors)


def _errors(
    instruments: Instruments, frame: pd.DataFrame, kinds: np.ndarray, source: str
) -> np.ndarray:
    """Return each record's own error, or else the model's `obs_std` for its kind, or NaN."""
    own = frame.reindex(columns=["error"]).to_numpy(float)[:, 0]
    errors = _filled(instruments, own, kinds)
    needed = ~instruments.lawful[kinds]
    needed &= frame["value"].notna().to_numpy() if "value" in frame else True
    if "error" not in frame and np.isnan(errors[needed]).any():
        raise InputError(
            f"{source} has no column error, the standard deviation of each record. Add it, name it "
            "as in columns={'error': 'NAME'}, or give the model an obs_std."
        )
    if (wrong := needed & (errors <= 0)).any():
        raise InputError(
            f"Record {wrong.argmax() + 1} of {source} has the error {errors[wrong][0]:g}, but "
            "a standard deviation must be positive. Correct it, or give its code as missing."
        )
    return errors
