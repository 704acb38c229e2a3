"""Twin experiments: a simulated truth, and noisy observations of it."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from scorefilter.errors import FilterError
from scorefilter.models.model import Model, Scenario
from scorefilter.models.watch import Watch
from scorefilter.numerics.covariance import Covariance, as_vector
from scorefilter.numerics.random import normal
from scorefilter.observations.sensors import Sensors, wrap
from scorefilter.observations.sources import Spans


class Twin:
    """One simulated truth, advanced a step at a time.

    It is kept and drawn on the CPU, and the model's functions get it on the model's device.

    Attributes:
        model: What the filter may know: the model without its scenario.
        x: (1, dim) the true state, without any estimated parameters.
        earlier: As in `Watch`.
    """

    def __init__(self, model: Model, generator: Generator) -> None:
        self.generator, self.scenario = generator, model.scenario
        self.dynamics = replace(model.dynamics, free={})
        self.sensors = replace(model.sensors, free={})
        self.constants = [float(model.dynamics.parameters[name]) for name in model.dynamics.free]
        dim = model.dim - len(self.constants)
        if self.scenario.start is None:
            self.x = model.draw_prior(1, generator)[:, :dim]
        else:
            self.x = model.confine(self.scenario.start(generator))
        self.earlier: dict[str, Tensor] | None = None
        self.model = model.replace(scenario=Scenario())
        if self.scenario.prior_std is not None:
            mean, std = model.prior_mean.clone(), model.prior.std.clone()
            if model.prior.correlation is None:
                std[:dim] = as_vector("prior_std", self.scenario.prior_std, dim)
            prior = Covariance(std, model.prior.correlation)
            mean[:dim] = self.x[0] + prior.colour(normal((1, model.dim), generator))[0, :dim]
            self.model = self.model.replace(prior_mean=mean, prior=prior)

    def snapshot(self) -> dict[str, Any]:
        """Return all that is needed to go on, as tensors and plain values."""
        return {"x": self.x, "generator": self.generator.get_state(), "earlier": self.earlier}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        self.x, self.earlier = snapshot["x"], snapshot.get("earlier")
        self.generator.set_state(snapshot["generator"])

    def step(
        self,
        number: int,
        start: float,
        end: float,
        sensors: Sensors | None = None,
        spans: Spans | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the truth (dim,) and observation (sensors,) at `end`, step `number` from 1.

        `sensors` are those of that time's records, if the model's own are not used. With
        `spans`, each record is simulated at its own time.
        """
        generator, device = self.generator, self.model.device
        sensors = self.sensors if sensors is None or sensors.fixed else replace(sensors, free={})
        dynamics, watch = self.dynamics, None
        if spans is not None:
            spans = replace(spans, sensors=replace(spans.sensors, free={}))
            watch = Watch.of(dynamics, self.model.discrete, spans, (start, end), 1, self.earlier)
            dynamics = watch.on(dynamics)
        try:
            x = dynamics.advance(
                self.x.to(device), start, end, lambda z, n: normal((1, n), generator).to(z)
            ).cpu()
        except FilterError as error:
            # An executor's error speaks of a member, which here is not one of the filter's.
            raise FilterError(f"The simulated truth failed at step {number}. {error}") from error
        if self.scenario.jump is not None:
            x = self.dynamics.confine(self.scenario.jump(x, number, generator))
        self.x = x
        noise = sensors.noise.at(end, x.device, silent := sensors.silent(end))
        if sensors.gaussian:
            y = sensors.read(x.to(device), end).cpu() + noise.colour(
                normal((1, sensors.size), generator)
            )
        else:
            y = sensors.simulate(x.to(device), end, generator).cpu().masked_fill(silent, 0)
            if x.isfinite().all() and y.isnan().any():
                raise FilterError(
                    f"At step {number} the simulated truth gives the likelihood an impossible "
                    "parameter, such as a scale of zero. Keep it inside its range, or give bounds."
                )
        self.earlier = None if watch is None else watch.unfinished()
        if watch is not None:
            shift = watch.then[:, : sensors.size] - sensors.read(x.to(device), end)
            y = y + torch.where(watch.lags > 0, shift, 0).cpu()
        if not math.isfinite(self.x.sum().item() + y.sum().item()):
            raise FilterError(
                f"The simulated truth diverged at step {number}. Use less noise or a shorter step."
            )
        if sensors.angles is not None:
            y = torch.where(sensors.angles, wrap(y), y)
        truth = (
            torch.cat([self.x[0], x.new_tensor(self.constants)]) if self.constants else self.x[0]
        )
        return truth, y[0] if sensors.stations is None else y[0].masked_fill(silent, torch.nan)
