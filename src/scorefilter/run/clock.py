"""From the numbers, durations or dates in users' tables to the model's time t, and back."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from scorefilter.errors import InputError, warn
from scorefilter.times.months import EqualDays, Months
from scorefilter.times.stamps import (
    DAY,
    GREGORIAN,
    MICROSECONDS,
    MONTHS,
    Stamps,
    as_datetime64,
    stamp,
)

if TYPE_CHECKING:
    from scorefilter.models.model import Model

HOUR = MICROSECONDS["hour"]


def unit_advice(unit: str) -> str:
    """Return the sentence that says how to set `time_unit`."""
    return (
        f'Say what one unit of the model\'s time is, as in time_unit="{unit}" among its arguments '
        f"(model.time_unit={unit} on the command line)."
    )


@dataclass(frozen=True)
class Clock:
    """Turns times into the model's t. Dates are held as ticks: microseconds since 1970.

    What the first date leaves open is settled by the first later one that tells, and never
    changes an earlier t. So a table gives the same t as its rows given one by one.

    Attributes:
        start: The t at which the prior holds.
        origin: For dates, the local date that stands at t = `offset`.
        unit: What one unit of t is, if known.
        counted: For numbers, what the observations' own count, and `epoch` from when.
        days: The days of the month that may mark whole months. The first is used.
        zone: (UTC, offset from it) of the first and last observations, and round each change.
        wall: Whether a day is a turn of the local clock, which daylight saving makes 23 or 25
            hours long. It is None until the offset first changes.
        daily: Whether the model and the observations go by days or longer.
        month_ends: Set only for a filter stored in the first format, whose t so far is in
            `EqualDays` and must go on in them.
    """

    start: float
    origin: int | None = None
    offset: float = 0.0
    unit: str | None = None
    calendar: str = GREGORIAN
    counted: str | None = None
    epoch: int | None = None
    days: tuple[int, ...] = ()
    zone: tuple[tuple[int, int], ...] = ()
    wall: bool | None = None
    daily: bool = False
    month_ends: bool | None = None

    @classmethod
    def of(cls, model: "Model", times: Stamps | None) -> "Clock":
        """Return the clock for observations at `times`. With dates, the prior stands at t = 0."""
        given = None if model.start_time is None else stamp("start_time", model.start_time)
        first = times or given
        if first is None:
            return cls(0.0, unit=model.time_unit)
        if given is not None and given.dated != first.dated and (first.dated or not first.epoch):
            raise InputError(
                f"start_time is {model.start_time}, and the first observation is at "
                f"{first.values[0]}. Give both as dates, or both as numbers."
            )
        unit = model.time_unit or _implied_unit(first, model.dt)
        # Numbers that count from an epoch stay numbers for a model that works in their unit.
        converted = first.epoch is not None and unit != first.unit
        if not (given.dated if given else first.dated or converted):
            clock = cls(0.0, unit=unit, calendar=first.calendar)
            if given is not None:
                clock = replace(clock, start=float(clock.numbers(given, "start_time")[0]))
            else:
                clock = replace(clock, start=float(clock.numbers(first[:1], "")[0]) - model.dt)
            zero = replace(first, values=np.zeros(1))
            epoch = None if first.epoch is None else int(zero.ticks(first.calendar)[0])
            return replace(clock, counted=None if first.elapsed else first.unit, epoch=epoch)

        assert unit is not None
        utc = int(first[:1].ticks(first.calendar)[0])
        lead = 0 if first.offsets is None else int(first.offsets[0])
        clock = cls(
            start=0.0,
            origin=utc + lead,
            offset=model.dt,
            unit=unit,
            calendar=first.calendar,
            days=Months(utc + lead, first.calendar).days() if unit in MONTHS else (),
            zone=() if first.offsets is None else ((utc, lead),),
            wall=None if MICROSECONDS[unit] >= DAY else False,
            daily=MICROSECONDS[unit] * max(model.dt, 1) >= DAY,
        )
        return (clock if given is None else clock._starting(given)).meeting(first, model.dt)

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Clock":
        """Return the clock whose `vars` were stored, in either of the layouts that files have."""
        if not isinstance(saved["origin"], str):
            return cls(**saved)
        if saved["origin"] == "None":
            return cls(saved["start"])
        origin = int(np.datetime64(saved["origin"], "us").astype(np.int64))
        return replace(cls(**saved), origin=origin, days=(1,), zone=((origin, 0),))

    def _starting(self, given: Stamps) -> "Clock":
        """Return the clock on which the date `given` is t = 0."""
        ticks = self._ticks(given, "start_time")
        # Months are counted from the first observation, so that monthly rows stay whole.
        days = sorted(self.days, key=lambda day: bool(self._months.count(ticks, day)[0] % 1))
        clock = replace(self, offset=0.0, days=tuple(days))
        return replace(clock, offset=0.0 - float(clock._count(ticks)[0]))

    def meeting(self, times: Stamps, dt: float) -> "Clock":
        """Return the clock that has also seen observations at these later times."""
        clock = self
        if self.zone and times.offsets is not None:
            assert self.unit is not None
            rows = np.vstack([self.zone, np.c_[times.ticks(self.calendar), times.offsets]])
            gaps, jumps = np.diff(rows[len(self.zone) - 1 :], axis=0).T
            wall, step = self.wall, dt * MICROSECONDS[self.unit]
            if wall is None and jumps.any():
                real, shown = next((g, g + j) for g, j in zip(gaps, jumps, strict=True) if j)
                wall = not _whole(real / step) and (_whole(shown / DAY) or _whole(shown / step))
            changes = np.diff(rows[:, 1]) != 0
            edges = rows[np.r_[True, changes] | np.r_[changes, True]].tolist()
            daily = self.daily and not ((gaps > 0) & (gaps < 20 * HOUR)).any()
            clock = replace(self, zone=tuple(map(tuple, edges)), wall=wall, daily=daily)
        if len(self.days) > 1 and (times.dated or times.epoch):
            ticks = clock._ticks(times, "A time")
            whole = [self._months.count(ticks, day) % 1 == 0 for day in self.days]
            fitted = np.cumprod(whole, axis=1).sum(axis=1)
            days = tuple(d for d, n in zip(self.days, fitted, strict=True) if n == fitted.max())
            clock = replace(clock, days=days if fitted.max() == len(ticks) else days[:1])
        return clock

    def regular(self, dt: float, counts: np.ndarray) -> np.ndarray:
        """Return t after these numbers of intervals, with 3 × 0.1 as 0.3, as users expect."""
        times = self.start + dt * counts
        return np.where((dt > 1e-4) & (np.abs(times) < 1e3), times.round(12), times)

    def after(self, last: float, dt: float) -> float:
        """Return t one interval after `last`, without the drift of repeated addition."""
        count = round((last - self.start) / dt)
        here, then = self.regular(dt, np.array([count, count + 1])).tolist()
        return then if here == last or last == self.start else last + dt

    def numbers(self, times: Stamps, source: str) -> np.ndarray:
        """Return t for each of the times."""
        if times.dated or times.epoch is not None:
            if self.origin is not None:
                return self._count(self._ticks(times, source))
            if self.epoch is not None and self.unit is not None:
                return (times.ticks(self.calendar) - self.epoch) / MICROSECONDS[self.unit]
        if times.dated or self.origin is not None:
            raise InputError(
                f"{source} and the observations must both have dates, or both numbers."
            )
        values, own = times.values.astype(np.float64), times.unit or self.counted
        if own is None or self.unit is None or own == self.unit:
            return values
        return values * MICROSECONDS[own] / MICROSECONDS[self.unit]

    def labels(self, t: np.ndarray, given: Stamps | None = None) -> np.ndarray:
        """Return what to call the times t in results: numbers, or datetime64 without a zone."""
        if self.origin is None or self.unit is None:
            return t if given is None or given.elapsed else given.values
        local = self.wall or self.daily
        if given is not None and given.values.dtype.kind == "M":
            shift = given.offsets if local else None
            return given.values if shift is None else given.values + shift.astype("m8[us]")
        if given is not None:
            ticks = given.ticks(self.calendar)
        elif self.unit in MONTHS:
            ticks = self._months.ticks((t - self.offset) * MONTHS[self.unit], self.days[0])
        else:
            ticks = self.origin + np.rint((t - self.offset) * MICROSECONDS[self.unit]).astype(int)
        if self.zone and not local:
            ticks = ticks - self.zone[0][1]
        dates = as_datetime64(ticks, self.calendar)
        if dates is not None:
            return dates
        return t if given is None or given.dated else given.values

    @property
    def _months(self) -> Months | EqualDays:
        assert self.origin is not None
        if self.month_ends is not None:
            return EqualDays(self.origin, self.month_ends)
        return Months(self.origin, self.calendar)

    def _count(self, ticks: np.ndarray) -> np.ndarray:
        assert self.origin is not None and self.unit is not None
        if self.unit in MONTHS:
            return self.offset + self._months.count(ticks, self.days[0]) / MONTHS[self.unit]
        return self.offset + (ticks - self.origin) / MICROSECONDS[self.unit]

    def _ticks(self, times: Stamps, source: str) -> np.ndarray:
        """Return the dates as the observations' local clock shows them."""
        assert self.origin is not None
        ticks = times.ticks(self.calendar)
        instants, leads = np.array(self.zone or [(0, 0)]).T
        if times.offsets is None and leads.any():
            if (self.daily or self.wall) and (ticks[0] - self.origin) % DAY == 0:
                return ticks
            if not self.daily or (ticks[0] - instants[0]) % DAY:
                warn(f"{source} has no time zone, so it is read as UTC. Give it a zone to be sure.")
        elif times.offsets is not None and times.offsets.any() and not self.zone:
            warn(f"{source} has a time zone, so the observations are read as UTC. Give them one.")
        if self.wall is False or not self.zone:
            return ticks + leads[0]
        lead = leads[(np.searchsorted(instants, ticks, "right") - 1).clip(min=0)]
        if times.offsets is not None:
            # Where the observations do not show when the offset changed, a date's own may.
            following = leads[np.searchsorted(instants, ticks).clip(max=len(leads) - 1)]
            unknown = (lead != following) | (ticks < instants[0]) | (ticks > instants[-1])
            same_hour = (ticks + times.offsets - self.origin) % DAY == 0
            near = np.abs(times.offsets - lead) <= HOUR
            lead = np.where(unknown & same_hour & near, times.offsets, lead)
        return ticks + lead


def _whole(count: float) -> bool:
    return bool(round(count) > 0 and abs(count - round(count)) < 1e-6)


def _implied_unit(times: Stamps, dt: float) -> str | None:
    """Return the unit of t for a model that states none.

    That is a day, or else a netCDF file's own unit, if it puts the rows about dt apart.
    """
    if times.dated and times.unit is not None and times.epoch is None and dt == 1:
        return times.unit  # a period, such as a quarter
    if times.dated:
        gaps = np.diff(times.ticks(times.calendar))
    elif times.unit is not None and (times.elapsed or times.epoch is not None):
        gaps = np.diff(times.values) * MICROSECONDS[times.unit]
    else:
        return times.unit
    if not gaps.any():
        return "day" if times.dated else times.unit
    gap = gaps[gaps > 0].min()
    for unit in ("day", times.epoch and times.unit):
        if unit and 0.5 < gap / MICROSECONDS[unit] / dt < 2:
            return unit
    usable = [unit for unit in MICROSECONDS if MICROSECONDS[unit] >= MICROSECONDS["second"]]
    advice = unit_advice(min(usable, key=lambda unit: abs(np.log(gap / dt / MICROSECONDS[unit]))))
    if times.dated:
        raise InputError(
            f"The observations have dates, at least {gap / DAY:g} days apart, and the model's dt "
            f"is {dt:g}. {advice}"
        )
    assert times.unit is not None
    count = gap / MICROSECONDS[times.unit]
    if times.unit != "day" and count >= 6 * max(dt, 1):
        warn(
            f"The times were read as {times.unit}s, which puts the rows at least {count / dt:g} "
            f"times the model's dt apart. {advice}"
        )
    return times.unit
