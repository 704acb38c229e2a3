"""What the filters that train a network have in common."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.filters.base import Info
from scorefilter.filters.covariance.denoising import Denoising
from scorefilter.filters.covariance.flow import FlowNetwork
from scorefilter.filters.covariance.localisation import Localisation
from scorefilter.filters.covariance.surrogates import WithSurrogates
from scorefilter.filters.covariance.training import Carried, Teacher
from scorefilter.geometry.canvas import Canvas
from scorefilter.models.model import Model
from scorefilter.networks.choice import Network
from scorefilter.networks.layers import ScoreNetwork
from scorefilter.networks.own import Builder
from scorefilter.numerics import checks

if TYPE_CHECKING:
    from scorefilter.training.learner import Learner
    from scorefilter.training.module import Task

PRECISIONS = ("32-true", "64-true", "bf16-mixed")


def grid_of(model: Model) -> Canvas | None:
    """Return the grid on which a network can convolve the model's state, if it has one."""
    return model.geometry.canvas if model.geometry and model.geometry.canvas.regular else None


@dataclass(kw_only=True)
class LearnedFilter(WithSurrogates):
    """A filter whose network a Lightning Trainer retrains at every step.

    Args:
        network: A `Network` that sets its kind and size, or a function `(inputs, outputs, shape)`
            that builds an `nn.Module` from (batch, inputs, *shape) to (batch, outputs, *shape).
        train_steps: The most optimiser steps in one filtering step; 0 leaves the network out.
        batch_size: Samples in one optimiser step; unset, the filter chooses.
        learning_rate: Unset, the one that suits the network.
        warm_start: Start each fit from the last one's weights and optimiser state.
        precision: The network's, as Lightning names it. Samples are always float64.
        callbacks: Lightning callbacks. Each filtering step's training is one `fit`, in which a
            batch is one optimiser step.
    """

    network: Network | Builder = field(default_factory=Network)
    train_steps: int = 30
    batch_size: int | None = None
    learning_rate: float | None = None
    warm_start: bool = True
    precision: str = "32-true"
    callbacks: Sequence[Any] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        built = isinstance(self.network, torch.nn.Module)
        if built or not (isinstance(self.network, Network) or callable(self.network)):
            raise InputError(
                "network must be a scorefilter.Network, or a function (inputs, outputs, shape) "
                f"that builds a new nn.Module, not {self.network!r:.60}."
            )
        if not isinstance(self.callbacks, list | tuple):
            raise InputError(f"callbacks must be a list, not {self.callbacks!r:.60}.")
        if self.callbacks:
            from scorefilter.training.callbacks import check_callbacks

            check_callbacks(self.callbacks)
        checks.whole("train_steps", self.train_steps, 0)
        if self.batch_size is not None:
            checks.whole("batch_size", self.batch_size)
        if self.learning_rate is not None:
            checks.number("learning_rate", self.learning_rate, 0, strict=True)
        checks.flag("warm_start", self.warm_start)
        checks.choice("precision", self.precision, PRECISIONS)
        # Reusable machinery alone: everything learned is in the state.
        self._networks: dict[Any, ScoreNetwork] = {}
        self._learners: dict[Any, Learner] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_networks": {}, "_learners": {}}

    def check(self, model: Model) -> None:
        super().check(model)
        if isinstance(self.network, Network):
            self.network.convolves(grid_of(model) is not None, preferred=False)
        else:
            self.network_for(model, torch.device("cpu"))

    def prepare(self) -> None:
        if self.train_steps:
            import scorefilter.training.learner  # noqa: F401

    @abstractmethod
    def build(self, model: Model) -> ScoreNetwork:
        """Return a new network for this model."""

    def network_for(
        self, model: Model, device: torch.device, weights: list[Tensor] | None = None
    ) -> ScoreNetwork:
        """Return the filter's network for this model, holding `weights` if they are given."""
        network = self._cached("score", model, device, self.build)
        if weights is not None:
            network.load(weights)
        return network

    def teacher(self, model: Model, device: torch.device) -> Teacher | None:
        """Return the covariance with its network, and Lightning to train it; None without one."""
        if not self.train_steps or model.geometry is None:
            return None

        def fit(task: Denoising, carried: Carried, steps: int, rate: float) -> Carried:
            learner = self._learner(task.localisation, device, ())
            return learner.fit(task, carried, task.generator, steps, rate)[0]

        return Teacher(self.localisation_for(model, device), fit)

    def localisation_for(self, model: Model, device: torch.device) -> Localisation:
        """Return the learned part of the covariance, for a model with a geometry."""

        def build(model: Model) -> Localisation:
            assert model.geometry is not None
            flow = FlowNetwork(model.geometry.canvas, self.width)
            return Localisation(model.geometry.fields, flow)

        found = self._cached("covariance", model, device, build)
        assert isinstance(found, Localisation)
        return found

    @property
    def width(self) -> int | None:
        """The width of the covariance's network, or None for the usual one."""
        return self.network.width if isinstance(self.network, Network) else None

    def _cached(
        self, role: str, model: Model, device: torch.device, build: Callable[[Model], ScoreNetwork]
    ) -> ScoreNetwork:
        sensors, geometry = model.sensors, model.geometry
        # Two masks of one size differ in their canvas, and only its identity is cheap to compare.
        mask = geometry if geometry is not None and geometry.canvas.masked else None
        layout = (model.dim, repr(geometry), mask, sensors.size * sensors.fixed)
        reading = (sensors.placed, sensors.reads_parameters)
        key = (role, *layout, *reading, device, self.network, self.precision)
        if key not in self._networks:
            dtype = torch.float64 if self.precision == "64-true" else torch.float32
            with torch.inference_mode(False):
                self._networks[key] = build(model).to(device, dtype).eval()
        return self._networks[key]

    def fit(
        self,
        network: ScoreNetwork,
        task: "Task",
        carried: dict[str, Any],
        generator: Generator,
        budget: int,
        patience: int | None = None,
        learning_rate: float | None = None,
    ) -> tuple[dict[str, Any], Info]:
        """Train `network` on `task`, and return what to carry forward and the diagnostics."""
        learner = self._learner(network, generator.device, self.callbacks)
        rate = learning_rate or self.learning_rate or network.learning_rate
        return learner.fit(task, carried, generator, budget, rate, patience)

    def _learner(
        self, network: ScoreNetwork, device: torch.device, callbacks: Sequence[Any]
    ) -> "Learner":
        from scorefilter.training.learner import Learner

        key = (network, self.warm_start, *map(id, callbacks))
        if key not in self._learners:
            options = (self.precision, self.warm_start, callbacks)
            self._learners[key] = Learner(network, device, *options)
        return self._learners[key]

    def autocast(self, device: torch.device) -> AbstractContextManager[Any]:
        """Return the context in which the network runs outside the Trainer."""
        return torch.autocast(device.type, torch.bfloat16, enabled=self.precision == "bf16-mixed")
