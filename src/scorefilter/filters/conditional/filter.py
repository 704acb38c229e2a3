"""The conditional score filter: the hybrid EnKF, corrected by a diffusion model of what it misses.

Members are carried from simulated readings to the real one, as by the transport filters of
Spantini, Baptista and Marzouk (2022).
"""

import copy
import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal

import torch
from lightning_utilities import apply_to_collection
from torch import Generator, Tensor

from scorefilter.errors import InputError, warn
from scorefilter.filters.base import Info, State
from scorefilter.filters.conditional import importance, pretrained
from scorefilter.filters.conditional.correction import corrected
from scorefilter.filters.conditional.features import Features, update_climate
from scorefilter.filters.conditional.layout import Layout
from scorefilter.filters.conditional.memory import Memory
from scorefilter.filters.conditional.pairs import Pairs, Simulated, local_radius
from scorefilter.filters.conditional.training import RATE, train
from scorefilter.filters.conditional.transport import Transport
from scorefilter.filters.covariance.training import Teacher
from scorefilter.filters.ensemble.hybrid import HybridEnKF
from scorefilter.filters.ensemble.inflation import check_rotate
from scorefilter.filters.ensemble.local import require_positions
from scorefilter.filters.learned import LearnedFilter, grid_of
from scorefilter.filters.moments import moderated
from scorefilter.filters.widening import widening
from scorefilter.geometry.windows import warn_if_short
from scorefilter.models import cellwise
from scorefilter.models.model import Model
from scorefilter.networks.choice import Network
from scorefilter.networks.gated import Gated
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.numerics import checks
from scorefilter.numerics.random import smoothed
from scorefilter.observations.likelihood import Likelihood
from scorefilter.training.skill import MIN_GAIN

# After this many steps without promise, the network is run at one step in so many.
GRACE, WAIT = 40, 8
# With this many members for each variable, there is no sampling error to mend.
AMPLE = 16
# Where importance weights do the work, the forecast gets noise of one of these times its spread, if
# that gains this many nats.
WIDTHS, SURPRISE = (0.5, 1, 2, 4, 8, 16), 4.0

# What version 0.1 kept of its own network.
RETIRED = {"averaged", "carried", "climate", "fits", "learning", "replay", "weighting"}


@dataclass(kw_only=True)
class ConditionalFilter(LearnedFilter):
    """Learn p(x | y) from members that play the truth, and carry each to the real reading.

    It needs only `samples`. The base analysis is that of `HybridEnKF`, with a network's term in its
    covariance. A second network corrects it, once left-out members and real readings show that it
    does better.

    Args:
        samples: The number of members, at least 8.
        train_steps: The most optimiser steps in one filtering step. With 0, a `pretrained` network
            is used as it is, and otherwise there is none.
        pretrained: Start from the network of a finished run's folder, or of a file of
            `OnlineFilter.save`. A grid may have another size.
        flow: Learn the shape of the posterior by a diffusion, and not only its mean and spread.
        importance: Resample by the likelihood at steps where that beats the EnKF and leaves enough
            samples. It applies only without localisation.
        radius: The localisation radius, in the geometry's units. Unset, it is fitted.
        inflation: A fixed factor on the anomalies after each update. At 1, inflation adapts.
        surrogates, rotate: As for `HybridEnKF`.
    """

    samples: int = 400
    train_steps: int = 5
    learning_rate: float | None = RATE
    pretrained: str | os.PathLike[str] | None = None
    flow: bool = True
    importance: bool = True
    radius: float | None = None
    inflation: float = 1.0
    rotate: bool | Literal["auto"] = "auto"

    uses_paths: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        # A quarter of them are held out, and a standard error takes two.
        checks.whole("samples", self.samples, 8)
        checks.flag("flow", self.flow)
        checks.flag("importance", self.importance)
        if self.radius is not None:
            checks.number("radius", self.radius, 0, strict=True)
        checks.number("inflation", self.inflation, 1)
        check_rotate(self.rotate)
        if self.pretrained is not None and not isinstance(self.pretrained, str | os.PathLike):
            raise InputError(f"pretrained must be a path, not {self.pretrained!r:.60}.")
        if self.pretrained is not None and self.train_steps and not self.warm_start:
            raise InputError("warm_start=false would discard the pretrained network. Turn it on.")

    @cached_property
    def _stored(self) -> Memory:
        return Memory() if self.pretrained is None else pretrained.read(self.pretrained)

    def check(self, model: Model) -> None:
        super().check(model)
        if self.radius is not None:
            require_positions(model)
            warn_if_short(self.radius, model.geometry)
        elif (
            model.geometry
            and not cellwise.placed(model).sensors.placed
            and self.samples < model.dim
        ):
            warn(
                "The sensors have no positions, so conditional cannot localise, and "
                f"{self.samples} members for {model.dim} variables may be too sure of a poor "
                "estimate. Place the sensors with observed or stations."
            )
        if self._stored.averaged:
            network = self.network_for(model, torch.device("cpu"))
            pretrained.require_shapes(self.pretrained, self._stored.averaged, network)
        if self._stored.covariance and model.geometry is not None:
            network = self.localisation_for(model, torch.device("cpu"))
            pretrained.require_shapes(self.pretrained, self._stored.covariance["weights"], network)

    def start(self, model: Model, time: float, generator: Generator) -> State:
        state = super().start(model, time, generator)
        stored = apply_to_collection(self._stored.stored(), Tensor, Tensor.to, generator.device)
        if (learned := stored["covariance"]) and model.geometry is not None:
            carried = {"weights": learned["weights"]}
            state = state.remember(covariance={"carried": carried, "fits": 0})
        return state.remember(conditional=stored)

    def sample(self, model: Model, state: State, count: int, generator: Generator) -> Tensor:
        return smoothed(state.samples, checks.whole("count", count), generator)

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        # A state of version 0.1 has no such entry, and starts to learn anew from its samples.
        memory = Memory.read(state.memory.get("conditional", {}))
        x, info = state.samples, {"learned": 0.0, "weighted": 0.0, "train_steps": 0.0}
        if not likelihood.ensemble_residual(x).sum().isfinite():
            return replace(state, samples=x * math.nan), info
        if not likelihood.gaussian:
            # The network's correction is bounded, and could not undo a linear update gone far.
            likelihood = moderated(likelihood, x)
        elif memory.weighted:
            # Resampling can leave the samples on a thin sheet that misses the truth.
            found = widening(model, x, likelihood, generator, WIDTHS, SURPRISE, likelihood.size)
            x = x if found is None else model.confine(x + found.noise)

        # The network and the importance weights go by the model as it was stated.
        placed, likelihood = cellwise.placed(model), copy.copy(likelihood)
        likelihood.sensors = likelihood.sensors if placed is model else placed.sensors
        kept = {name: value for name, value in state.memory.items() if name not in RETIRED}
        forecast = State(state.time, x, None, kept)
        memory.idle += 1
        awake = memory.idle <= GRACE or memory.idle % WAIT == 0
        simulated = None
        if awake and (self.train_steps or memory.averaged):
            simulated = Simulated.of(x, likelihood, generator)
        teacher, asked = self.teacher(placed, x.device), simulated and simulated.departures
        base = self._base(placed).respond(placed, forecast, likelihood, generator, teacher, asked)
        state, tuned, increments = base
        info |= {name: tuned[name] for name in tuned if name.endswith(("radius", "weight"))}
        # Members that agree at every sensor have taught the covariance nothing yet.
        if "network_weight" in tuned and "carried" in state.memory["covariance"]:
            weights = state.memory["covariance"]["carried"]["weights"]
            memory.covariance = {"width": self.width, "weights": weights}
        resampled = self._resampled(model, x, likelihood, memory, generator)
        if simulated is not None:
            radius = self.radius
            if radius is None and placed.geometry is not None and placed.sensors.placed:
                radius = local_radius(placed.geometry, likelihood.size, tuned["radius"])
            pairs = Pairs.of(x, likelihood, simulated, increments, radius)
            transport, trained = self._learn(model, pairs, memory, generator)
            state, judged = corrected(state, increments, transport, memory, self.inflation)
            info |= trained | judged
            if resampled is None and (judged["learned"] or memory.learning.exceeds(MIN_GAIN, 0)):
                memory.idle //= 2
        if resampled is not None:
            state, info["weighted"] = replace(state, samples=resampled), 1.0
        return state.remember(conditional=memory.stored()), info

    def teacher(self, model: Model, device: torch.device) -> Teacher | None:
        if self._stored.covariance and model.geometry is not None and not self.train_steps:
            return Teacher(self.localisation_for(model, device), None)
        return super().teacher(model, device)

    @property
    def width(self) -> int | None:
        return self._stored.covariance.get("width", super().width)

    def _base(self, model: Model) -> HybridEnKF:
        """Return the filter whose analysis the network corrects."""
        ample, fixed = self.samples >= AMPLE * (model.dim + 1), self.inflation > 1
        radius = self.radius if model.sensors.placed else math.inf
        return HybridEnKF(
            samples=self.samples,
            surrogates=self.surrogates,
            radius=radius,
            archive_radius=radius,
            archive=0 if ample else None,
            inflation=self.inflation if ample or fixed else "auto",
            rotate=self.rotate,
        )

    def _resampled(
        self, model: Model, x: Tensor, likelihood: Likelihood, memory: Memory, generator: Generator
    ) -> Tensor | None:
        """Return the forecast x resampled by its likelihood, if that is shown to beat the EnKF."""
        few = self.samples <= importance.MIN_EFFECTIVE * model.dim
        if few or not self.importance or model.sensors.placed:
            return None
        if likelihood.gaussian:
            gains = importance.weighting_gain(x, likelihood, generator)
            memory.weighting = memory.weighting.add(gains)
        # Under any other law, the EnKF is not exact even on a linear model.
        memory.weighted = not likelihood.gaussian or memory.weighting.exceeds(MIN_GAIN)
        return importance.resample(x, likelihood, generator) if memory.weighted else None

    def _learn(
        self, model: Model, pairs: Pairs, memory: Memory, generator: Generator
    ) -> tuple[Transport, Info]:
        """Train on this step's pairs, and return the averaged network's laws for them."""
        layout, info = self._layout(model), Info()
        if memory.averaged:
            # Weights keep the spacing that they were learned with, here or in another run.
            layout = replace(layout, dilation=Layout(**memory.layout).dilation)
        memory.layout, network = layout.stored(), self.network_for(model, generator.device)
        if isinstance(network, Gated):
            network.dilate(layout.dilation)
        memory.climate = update_climate(memory.climate, pairs, layout)
        features = Features(pairs, layout, memory.climate, generator)
        grid = grid_of(model) if layout.kind == "conv" else None
        if self.train_steps:
            info = train(self, network, features, grid, memory, generator)
        network.load(memory.averaged)
        return Transport(network, features, grid, self.autocast), info

    def _layout(self, model: Model) -> Layout:
        layout = Layout.of(model, self.network, self.flow)
        if not self._stored.averaged:
            return layout
        stored, spec = Layout(**self._stored.layout), self.network
        sized = {"width": spec.width, "depth": spec.depth} if isinstance(spec, Network) else {}
        pretrained.require_fit(self.pretrained, stored, layout, sized)
        return replace(layout, width=stored.width, depth=stored.depth, kernel=stored.kernel)

    def build(self, model: Model) -> ScoreNetwork:
        return self._layout(model).build(
            None if isinstance(self.network, Network) else self.network
        )
