"""The conditional score filter: the EnKF, corrected by a diffusion model of what it leaves out."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from scorefilter.errors import FilterError
from scorefilter.filters.base import Info, State
from scorefilter.filters.conditional import importance
from scorefilter.filters.conditional.features import (
    FEATURES,
    SENSOR_FEATURES,
    describe,
    update_climate,
)
from scorefilter.filters.conditional.flow import ConditionalMatching, Law, outputs
from scorefilter.filters.conditional.pairs import Pairs
from scorefilter.filters.conditional.skill import Skill
from scorefilter.filters.ensemble.analysis import global_analysis
from scorefilter.filters.ensemble.inflation import spread_out
from scorefilter.filters.ensemble.local import local_analysis, require_positions
from scorefilter.filters.learned import LearnedFilter
from scorefilter.models.likelihood import Likelihood
from scorefilter.models.model import Model
from scorefilter.networks.choice import MAX_DENSE, Network
from scorefilter.networks.gated import GatedConv, GatedDense
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.numerics import checks
from scorefilter.numerics.chunks import rows_per_chunk
from scorefilter.numerics.random import MAX_BALANCED_COLUMNS, normal

# The replay keeps this many values from each of this many steps: 10 MB in half precision.
REPLAY_VALUES, REPLAY_STEPS = 160_000, 32
# Longer rings are trained on in patches of this many sites.
PATCH = 48
# Unless it is set, a batch has this many values of the state, and at least this many samples.
BATCH_VALUES, MIN_BATCH_ROWS = 1600, 16
# The learning rate has halved after this many fits.
HALVING_FITS = 100
# The share of the averaged weights that one optimiser step keeps.
AVERAGING = 0.93
# The least held-out gain, in nats for each variable, for which the network is used.
MIN_GAIN = 0.005


@dataclass(kw_only=True)
class ConditionalFilter(LearnedFilter):
    """Learn p(x | y) from simulated observations, and carry each sample to the real one's.

    The result is the EnKF's until held-out samples show that the network does better.

    Args:
        train_steps: Optimiser steps in one filtering step; 0 leaves the network out.
        warm_start: Carry the weights, the optimiser state and a replay of recent pairs forward.
        importance: Resample by the likelihood at steps where that is shown to beat the EnKF and
            leaves enough samples. It applies only without localisation.
        radius: Gaspari–Cohn localisation radius in sites, for a model on a ring. Unset, it is
            samples/20 there, and at least 7.
        inflation: Factor on the anomalies after each update.
    """

    samples: int = 400
    train_steps: int = 5
    learning_rate: float = 5e-3
    importance: bool = True
    radius: float | None = None
    inflation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        # A quarter of them are held out, and a standard error takes two.
        checks.whole("samples", self.samples, 8)
        checks.flag("importance", self.importance)
        if self.radius is not None:
            checks.number("radius", self.radius, 0, strict=True)
        checks.number("inflation", self.inflation, 1)

    def check(self, model: Model) -> None:
        super().check(model)
        if self.radius is not None:
            require_positions(model)

    def sample(self, model: Model, state: State, count: int, generator: Generator) -> Tensor:
        """Return (count, dim) new draws from the samples, smoothed so as to keep two moments."""
        x, mean = state.samples, state.samples.mean(0)
        width = len(x) ** (-1 / (model.dim + 4)) / 2
        draws = (super().sample(model, state, count, generator) - mean) * math.sqrt(1 - width**2)
        # Random multiples of other samples have the ensemble's covariance, without its matrix.
        for factor in normal((4, count, 1), generator):
            draws += width / 2 * factor * (super().sample(model, state, count, generator) - mean)
        return mean + draws

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        x, radius = state.samples, self._radius(model)
        noise = self.noise(len(x), likelihood.size, generator, x)
        analysis = _kalman(x, likelihood, radius, noise)
        if not analysis.sum().isfinite():
            return replace(state, samples=analysis), {}
        decorrelate = not self._convolves(model) and len(x) > 4 * model.dim
        pairs = Pairs.of(x, analysis, likelihood, noise, decorrelate, generator)
        info: Info = {"learned": 0.0, "weighted": 0.0}
        posterior, law = None, None
        if self.train_steps:
            state, context, found = self._learn(model, state, pairs, generator)
            network = self.network_for(model, x.device, state.memory["averaged"])
            held = len(x) - len(x) // 4
            latent, gains = self._to_noise(network, context[held:-1], pairs.u[held:])
            skill = Skill(*state.memory.get("learning", ())).add(gains)
            state = state.remember(learning=list(skill))
            info |= {"loss": found["loss"], "train_steps": found["train_steps"]}
            info["gain"] = float(gains.mean())
            if not math.isfinite(info["gain"]):
                raise FilterError(f"Training diverged at time {state.time:g}. Lower learning_rate.")
            # Perturbed observations cost a small ensemble more than a small gain repays.
            if skill.exceeds(max(MIN_GAIN, 2 / len(x))):
                law, info["learned"] = self._law(network, context[-1:]), 1.0
        if self.importance and radius is None:
            gains = importance.weighting_gain(pairs)
            skill = Skill(*state.memory.get("weighting", ())).add(gains)
            state = state.remember(weighting=list(skill))
            if skill.exceeds(MIN_GAIN):
                posterior = importance.resample(pairs, law, generator)
                info["weighted"] = float(posterior is not None)
        if posterior is None and law is not None:
            rest = self._to_noise(network, context[:held], pairs.u[:held])[0]
            parts = torch.cat([rest, latent]).split(_rows(model.dim, x.device))
            u = torch.cat([law.from_noise(part) for part in parts])
            posterior = analysis + pairs.frame.outward(u - pairs.u)
        # Where the perturbations' moments are not exact, the square-root form is the better EnKF.
        columns = model.dim + likelihood.size
        noisy = columns > MAX_BALANCED_COLUMNS or len(x) < 4 * (columns + 1)
        rotate = posterior is None and noisy
        if posterior is None:
            posterior = _kalman(x, likelihood, radius, None) if noisy else analysis
        return replace(
            state, samples=spread_out(posterior, self.inflation, rotate, generator)
        ), info

    def _learn(
        self, model: Model, state: State, pairs: Pairs, generator: Generator
    ) -> tuple[State, Tensor, Info]:
        """Train on the replay and on three quarters of the pairs, and return their context."""
        memory = state.memory if self.warm_start else {}
        local, network = self._convolves(model), self.network_for(model, generator.device)
        climate = update_climate(state.memory.get("climate"), pairs.forecast, local)
        context = describe(pairs, climate, local)
        held = len(pairs.u) - len(pairs.u) // 4
        fresh = _examples(pairs.u[:held], context[:held], network.reach, generator)
        replay = [*memory.get("replay", [])[1 - REPLAY_STEPS :], fresh]
        u, contexts = (torch.cat(parts) for parts in zip(*replay, strict=True))
        rows = self.batch_size or max(MIN_BATCH_ROWS, BATCH_VALUES // u.shape[1])
        task = ConditionalMatching(network, u, contexts, u.shape[1] < model.dim, rows, generator)
        fits = memory.get("fits", 0)
        # The floor keeps the network able to follow a system that changes.
        rate = self.learning_rate * max(0.1, 1 / (1 + fits / HALVING_FITS))
        carried, info = self.fit(
            network, task, memory.get("carried", {}), generator, self.train_steps, None, rate
        )
        weights = carried["weights"]
        pairs_of_weights = zip(weights, memory.get("averaged", weights), strict=True)
        kept: dict[str, Any] = {
            "climate": climate,
            "averaged": [a.lerp(b, AVERAGING**self.train_steps) for a, b in pairs_of_weights],
        }
        if self.warm_start:
            kept |= {"carried": carried, "replay": replay, "fits": fits + 1}
        return state.remember(**kept), context, info

    def _law(self, network: ScoreNetwork, context: Tensor) -> Law:
        if network.reach:
            dim = context.shape[1]
            sites = torch.arange(-network.reach, dim + network.reach, device=context.device)
            context = context.index_select(1, sites % dim)
        with torch.no_grad(), self.autocast(context.device):
            return Law.given(network, context)

    def _to_noise(self, network: ScoreNetwork, context: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return each sample carried to noise under its own context, and its gain there."""
        rows, latent, gains = _rows(u.shape[1], u.device), [], []
        for own, part in zip(context.split(rows), u.split(rows), strict=True):
            law = self._law(network, own)
            latent.append(law.to_noise(part))
            gains.append(law.gain(part))
        return torch.cat(latent), torch.cat(gains)

    def _radius(self, model: Model) -> float | None:
        if self.radius is None and model.ring and model.sensors.sites is not None:
            return max(7.0, self.samples / 20)
        return self.radius

    def _convolves(self, model: Model) -> bool:
        # A convolution sees the readings themselves only if it knows where they are.
        preferred = model.sensors.sites is not None or model.dim > MAX_DENSE
        assert isinstance(self.network, Network)
        return self.network.convolves(model.ring, preferred)

    def build(self, model: Model) -> ScoreNetwork:
        spec, dim, local = self.network, model.dim, self._convolves(model)
        assert isinstance(spec, Network)
        size = outputs(dim, local)
        if local:
            inputs = FEATURES + SENSOR_FEATURES
            return GatedConv(inputs, size, spec.width or 32, spec.depth or 4, spec.kernel)
        inputs = dim * FEATURES + model.sensors.size * SENSOR_FEATURES
        return GatedDense(dim, inputs, size, spec.width or 64, spec.depth or 3)


def _kalman(
    x: Tensor, likelihood: Likelihood, radius: float | None, noise: Tensor | None
) -> Tensor:
    """Return the EnKF's analysis, in which sample j sees y + colour(noiseⱼ) if there is noise."""
    if noise is not None and likelihood.noise.correlation is not None:
        # Under a correlated Σ, whiten undoes colour only up to a rotation.
        noise = likelihood.noise.whiten(likelihood.noise.colour(noise))
    if radius is not None:
        return local_analysis(x, likelihood, radius, noise)[0]
    return global_analysis(x, likelihood, noise)[0]


def _rows(dim: int, device: torch.device) -> int:
    """Return how many samples go through the network at once."""
    return rows_per_chunk(32 * dim, device)


def _examples(u: Tensor, context: Tensor, reach: int, generator: Generator) -> list[Tensor]:
    """Return one step's share of the replay: whole samples, or patches with `reach` to spare."""
    (samples, dim), device = u.shape, u.device
    sites = min(dim, PATCH)
    size = (sites + 2 * reach) * context.shape[2] if reach else context.shape[1]
    count = min(samples, max(MIN_BATCH_ROWS, REPLAY_VALUES // size))
    rows = torch.randperm(samples, generator=generator, device=device)[:count]
    if not reach:
        return [u[rows].half(), context[rows].half()]
    starts = torch.randint(dim, (count, 1), generator=generator, device=device)
    index = (starts + torch.arange(-reach, sites + reach, device=device)) % dim
    return [u[rows[:, None], index[:, reach:-reach]].half(), context[rows[:, None], index].half()]
