"""The analysis times of records, which are one interval apart, and the one that each goes to."""

from dataclasses import replace

import numpy as np

from scorefilter.errors import InputError
from scorefilter.models.dynamics import STEP_TOLERANCE
from scorefilter.models.model import Model
from scorefilter.run.clock import Clock, unit_advice
from scorefilter.run.problem import MAX_STEPS
from scorefilter.times.stamps import DAY, MICROSECONDS, MONTHS, Stamps


def cycles(model: Model, stamps: Stamps, clock: Clock | None = None) -> tuple[Clock, np.ndarray]:
    """Return the clock, and the whole number of intervals from the prior that is nearest each time.

    Without a `start_time` or an earlier clock, the first analysis is at the first record if all are
    whole intervals from it. Otherwise it is at the nearest multiple of dt, from 0 or from midnight.
    """
    _, first, which = np.unique(stamps.values, return_index=True, return_inverse=True)
    times, free = stamps[first], clock is None and model.start_time is None
    clock = Clock.of(model, times) if clock is None else clock.meeting(times, model.dt)
    counts = (clock.numbers(times, "A time") - clock.start) / model.dt
    if free and np.abs(counts - counts.round()).max() > STEP_TOLERANCE:
        if clock.origin is None:
            clock = replace(clock, start=float(np.floor(clock.start / model.dt + 0.5) * model.dt))
        elif clock.unit is not None and clock.unit not in MONTHS:
            interval, hour = model.dt * MICROSECONDS[clock.unit], clock.origin % DAY
            shift = np.floor(hour / interval + 0.5) * interval - hour
            clock = replace(clock, origin=clock.origin + round(shift))
        counts = (clock.numbers(times, "A time") - clock.start) / model.dt
    # A record half-way between two analyses goes to the later, however its time was rounded.
    return clock, np.floor(counts + 0.5 + 1e-9).astype(np.int64)[which]


def analysis_times(
    model: Model, clock: Clock, counts: np.ndarray, steps: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the t of each analysis, and each record's step, or −1 if it is outside them."""
    first = 0 if (counts == 0).any() else 1
    steps = steps or max(1, int(counts.max(initial=0)) + 1 - first)
    if steps > MAX_STEPS:
        raise InputError(
            f"The records span {steps:,} intervals of dt={model.dt:g}, over the limit of "
            f"{MAX_STEPS:,}. Give times in the units of dt. {unit_advice('day')}"
        )
    step = counts - first
    times = clock.regular(model.dt, np.arange(first, first + steps))
    return times, np.where((step >= 0) & (step < steps), step, -1)
