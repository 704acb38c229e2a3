"""One analysis: a forecast, one time's observations, and the memory that the forecast carries."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.filters.base import Filter, Info, State
from scorefilter.filters.innovations import compare
from scorefilter.models.model import Model
from scorefilter.observations.likelihood import Likelihood
from scorefilter.observations.quality import MISSING, REJECTED, USED, WITHHELD, rejected
from scorefilter.observations.sensors import Sensors
from scorefilter.observations.sources import Observations


@dataclass(frozen=True)
class Analysis:
    """What an analysis found.

    Attributes:
        info: The diagnostics. Those of the sensors cover the observations that were set aside too.
        y: (sensors,) what the filter was given: NaN where a value is missing or was set aside.
    """

    state: State
    info: Info
    y: Tensor


def analyse(
    filter: Filter, model: Model, forecast: State, observations: Observations, generator: Generator
) -> Analysis:
    """Set aside the observations that are withheld or fail the background check, and update.

    The model lends its geometry and bounds. Its own sensors play no part.
    """
    sensors, y, info = observations.sensors, observations.y, Info()
    if not sensors.fixed or observations.withheld is not None or observations.reject < math.inf:
        forecast, status, info = screened(filter, forecast, observations, generator)
        y = y.masked_fill(torch.from_numpy(status != USED).to(y.device), math.nan)
        info["observation_status"] = status
    if filter.guard and not sensors.fixed:
        # The guard knows the sensor that it last left out by its place in the row, which changes.
        labels = (
            map(sensors.label, range(sensors.size))
            if forecast.memory.get("suspect", -1) >= 0
            else ()
        )
        same = (
            k for k, label in enumerate(labels) if label == forecast.memory.get("suspect_label")
        )
        forecast = forecast.remember(suspect=next(same, -1))
    told, values = _as_told(filter, sensors, y)
    state, found = filter.update(model.observing(told), forecast, values, generator)
    if filter.guard and (left_out := state.memory.get("suspect", -1)) >= 0 and not y.isnan().all():
        state = state if sensors.fixed else state.remember(suspect_label=sensors.label(left_out))
        if "observation_status" in info:
            info["observation_status"][left_out] = REJECTED
        else:
            info["guard_left_out"] = left_out
    return Analysis(state, found | info, y)


def _as_told(filter: Filter, sensors: Sensors, y: Tensor) -> tuple[Sensors, Tensor]:
    """Return the sensors and values that a filter gets.

    One that knows only of states at the analysis time gets earlier records moved to that time.
    """
    ours = type(filter).analyse.__module__.startswith("scorefilter.")
    if sensors.late is None or (filter.uses_paths and ours and sensors.gaussian):
        return sensors, y
    assert sensors.records is not None
    like = sensors.late.slope
    y, errors = sensors.late.moved(y.to(like), sensors.records["errors"].to(like))
    return sensors.of_records(sensors.records | {"errors": errors}, sensors.names), y


def screened(
    filter: Filter, forecast: State, observations: Observations, generator: Generator
) -> tuple[State, np.ndarray, Info]:
    """Return the forecast with its memory of the check, each status, and the comparison."""
    sensors, time, y = observations.sensors, observations.time, observations.y.cpu().numpy()
    withheld = np.zeros(len(y), bool) if observations.withheld is None else observations.withheld
    status = np.select([np.isnan(y), withheld], [MISSING, WITHHELD], USED)
    if np.isnan(y).all():
        return forecast, status, {}
    x = filter.typical(forecast)
    info = compare(x, Likelihood(sensors, observations.y.to(x), time, x), generator)[2]
    if observations.reject < math.inf:
        predicted, innovation = (info[name].cpu().numpy() for name in ("predicted", "innovation"))
        failed, learned = rejected(
            sensors,
            time,
            y - predicted,
            np.where(status == USED, innovation, np.nan),
            observations.reject,
            forecast.memory,
        )
        status[failed] = REJECTED
        forecast = forecast.remember(**learned)
    return forecast, status, info
