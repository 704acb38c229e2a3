"""One filter, stepped an observation at a time."""

import math
import time as clock
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.filters.analysis import Analysis, analyse
from scorefilter.filters.base import Filter, State
from scorefilter.filters.free import FreeRun
from scorefilter.filters.innovations import forecast_readings
from scorefilter.filters.particle.lineage import tracing
from scorefilter.models.dynamics import counting_runs
from scorefilter.models.model import Model, Scenario
from scorefilter.models.watch import Watch
from scorefilter.observations.likelihood import Likelihood
from scorefilter.observations.sources import Observations
from scorefilter.run.hindsight import carried, revised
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
        # The parts of means that have begun, as in `Watch`.
        self.earlier = start.get("earlier") if isinstance(start, dict) else None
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
            before, (model, watch) = self.state, self._watched(observations)
            forecast = self.filter.predict(model, before, time, self.generator)
            self.monitor.question_transforms(model, forecast)
            if watch is not None:
                if watch.finished and forecast.memory.get("blown_up"):
                    watch.take(forecast.memory["origins"])
                observations = replace(observations, sensors=sensors.but(late=watch.late()))
                prior = forecast.samples.clone()
            if kept is not None:
                # A user's filter may update its samples in place.
                kept.append(replace(forecast, samples=forecast.samples.clone()))
            found = analyse(self.filter, model, forecast, observations, self.generator)
            self.earlier = None
            revision = 0 if watch is None else self._look_back(watch, observations, prior, found)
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
            linear = self.state.samples.new_tensor(mean[None]) if sensors.linear else None
            x = self.filter.typical(self.state) if linear is None else linear
            expected = forecast_readings(observations.sensors, x, time) + revision
            record["predicted_analysis"] = expected.cpu().numpy()
        y, seen = self.y.cpu().numpy(), record
        if "observation_status" in record:
            seen = record | {"innovation": np.where(np.isnan(y), np.nan, record["innovation"])}
            self.monitor.name_rejected(observations, record)
        self.monitor.question_timing(observations, self.filter, before, record)
        checked = observations.reject < math.inf
        return record | self.monitor.look(self.model.observing(sensors), time, y, seen, checked)

    def _watched(self, observations: Observations) -> tuple[Model, Watch | None]:
        """Return the model whose next forecast predicts the records on its way, if it must."""
        model, spans, gap = self.model, observations.spans, (self.state.time, observations.time)
        if spans is None:
            return model, None
        members = len(self.state.samples)
        watch = Watch.of(model.dynamics, model.discrete, spans, gap, members, self.earlier)
        return model.replace(dynamics=watch.on(model.dynamics)), watch

    def _look_back(self, watch: Watch, given: Observations, x: Tensor, found: Analysis) -> Any:
        """Take unfinished means through the analysis of the forecast x. Return `revised`, or 0."""
        self.earlier, geometry = watch.unfinished(), self.model.geometry
        assert geometry is not None
        if self.earlier is not None:
            positions = watch.spans.sensors.positions(0)[watch.spans.due :]
            sums = carried(self.earlier["values"], positions, geometry, x, found.state.samples)
            self.earlier["values"] = sums
        if given.sensors.late is None or found.y.isnan().all() or isinstance(self.filter, FreeRun):
            return 0
        radius = found.info.get("radius", getattr(self.filter, "radius", None))
        likelihood = Likelihood(given.sensors, found.y.to(x), given.time, x)
        return revised(x, likelihood, None if radius == math.inf else radius)

    def snapshot(self) -> dict[str, Any]:
        """Return all that is needed to go on, as tensors and plain values."""
        state, generator = dict(vars(self.state)), self.generator.get_state()
        chain = {} if self.chain is None else {"chain": self.chain.snapshot()}
        own = {"state": state, "generator": generator, "monitor": asdict(self.monitor)}
        return own | chain | ({} if self.earlier is None else {"earlier": self.earlier})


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
