"""One filter, stepped an observation at a time."""

import math
import time as clock
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.filters.analysis import analyse
from scorefilter.filters.base import Filter, State
from scorefilter.filters.innovations import forecast_readings
from scorefilter.filters.particle.lineage import tracing
from scorefilter.models.dynamics import counting_runs
from scorefilter.models.model import Model, Scenario
from scorefilter.observations.sources import Observations
from scorefilter.run.monitor import Monitor
from scorefilter.run.recording import RESERVED
from scorefilter.smoothers.base import Passage
from scorefilter.smoothers.chain import Chain
from scorefilter.verification.scores import field_spread, marginals


class Tracker:
    """One filter on one model, stepped an observation at a time in constant memory."""

    def __init__(
        self,
        model: Model,
        filter: Filter,
        generator: Generator,
        start: float | dict[str, Any],
        smoothing: Generator | None = None,
    ) -> None:
        """Start from the prior at time `start`, or go on from a snapshot.

        With a generator for `smoothing`, a smoother follows the filter, as `chain`.
        """
        self.model = model.replace(scenario=Scenario(), device=generator.device)
        self.filter = filter
        self.generator = generator
        filter.prepare()
        self.chain: Chain | None = None
        if smoothing is not None:
            saved = start["chain"] if isinstance(start, dict) else None
            self.chain = Chain(self.model, filter, smoothing, saved)
        if isinstance(start, dict):
            generator.set_state(start["generator"].cpu())
            self.state, self.monitor = State(**start["state"]), Monitor(**start["monitor"])
        else:
            with torch.no_grad():
                self.state = filter.start(self.model, start, generator)
                self.monitor = Monitor.of(model)

    @torch.no_grad()
    def step(self, observations: Observations, kept: list[State] | None = None) -> dict[str, Any]:
        """Predict to the observations' time and update. Return the estimate and diagnostics.

        The forecast is added to `kept`, if that is given.
        """
        began, sensors, time = clock.perf_counter(), observations.sensors, observations.time
        with counting_runs() as runs, tracing(self.chain is not None) as moves:
            forecast = self.filter.predict(self.model, self.state, time, self.generator)
            if kept is not None:
                # A user's filter may update its samples in place.
                kept.append(replace(forecast, samples=forecast.samples.clone()))
            found = analyse(self.filter, self.model, forecast, observations, self.generator)
        record: dict[str, Any] = {"seconds": clock.perf_counter() - began, **runs}
        self.state, self.y = found.state, found.y
        self.width: Tensor | None = found.info.pop("width", None)
        if self.chain is not None:
            self.chain.add(Passage(forecast, self.state, sensors, self.y, self.width, moves))
        record |= {name: _diagnostic(name, value) for name, value in found.info.items()}
        if "predicted_std" not in record:  # There were no readings.
            names = ["innovation", "predicted", "predicted_std", "observation_std"]
            record = {
                n: np.full(sensors.size, np.nan) for n in names[: 4 - sensors.steady]
            } | record
        self.marginals = marginals(self.filter, self.state, self.model.bounds)
        mean, std = self.marginals.mean, self.marginals.std
        record |= {"mean": mean, "std": std, "quantiles": self.marginals.quantiles()}
        record["spread"] = math.sqrt(np.square(std).sum() / len(std))
        record |= field_spread(self.model.geometry, std)
        if not sensors.direct:
            x = (
                self.state.samples.new_tensor(mean[None])
                if sensors.linear
                else self.filter.typical(self.state)
            )
            record["predicted_analysis"] = forecast_readings(sensors, x, time).cpu().numpy()
        y, seen = self.y.cpu().numpy(), record
        if "observation_status" in record:
            seen = record | {"innovation": np.where(np.isnan(y), np.nan, record["innovation"])}
            self.monitor.name_rejected(observations, record)
        checked = observations.reject < math.inf
        return record | self.monitor.look(self.model.observing(sensors), time, y, seen, checked)

    def snapshot(self) -> dict[str, Any]:
        """Return all that is needed to go on, as tensors and plain values."""
        state, generator = dict(vars(self.state)), self.generator.get_state()
        chain = {} if self.chain is None else {"chain": self.chain.snapshot()}
        return {"state": state, "generator": generator, "monitor": asdict(self.monitor), **chain}


def _diagnostic(name: str, value: Any) -> Any:
    """Return a filter's diagnostic as a number or a vector."""
    if name in RESERVED:
        raise InputError(f"The results already have {name!r}. Rename the filter's diagnostic.")
    if isinstance(value, int | float):
        return value
    array = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
    if array.dtype.kind not in "biuf" or array.ndim > 1:
        raise InputError(
            f"The diagnostic {name!r} must be a number or a vector, not {value!r:.60}."
        )
    return array if array.ndim else float(array)
