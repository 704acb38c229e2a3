"""The observation equation Y = g(X) + N(0, Σ), or Y ~ any law of X."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.geometry.base import Geometry
from scorefilter.geometry.windows import NODE_GAP, Windows
from scorefilter.numerics.covariance import Covariance
from scorefilter.numerics.noise import Noise
from scorefilter.numerics.random import borrowed
from scorefilter.numerics.signatures import split_state
from scorefilter.observations.late import Late
from scorefilter.observations.law import Law
from scorefilter.observations.operators import Instruments
from scorefilter.observations.stations import Stations

# A filter may use several radii at once.
MAX_KEPT_WINDOWS = 8


def wrap(angle: Tensor) -> Tensor:
    """Return the same angle in [−π, π)."""
    return (angle + math.pi) % (2 * math.pi) - math.pi


class Operator(Protocol):
    """g, as a function of (samples, inputs) and of the values in `context` that it `wants`."""

    wants: tuple[str, ...]

    def __call__(self, x: Tensor, context: dict[str, Any], columns: int | None) -> Tensor:
        """Return the readings (samples, columns)."""

    def laws(self, x: Tensor, context: dict[str, Any], columns: int | None) -> list[Law]:
        """Return their law, in pieces of consecutive samples."""


class Coordinates(Protocol):
    """A change of some variables of the states (samples, dim), one value at a time."""

    def back(self, z: Tensor) -> Tensor:
        """Return the states in their own values."""

    def touches(self, variables: Tensor) -> bool:
        """Return whether it changes any of these variables."""


@dataclass(frozen=True, eq=False)
class Sensors:
    """What is measured.

    Attributes:
        function: g, or None for the identity. Unless `gaussian`, it returns the readings' law.
        noise: Σ, which means nothing unless `gaussian`.
        sites: (sensors,) the variable that each sensor reads, where g is element-wise.
        angles: (sensors,) which readings wrap at ±π, or None if none does.
        linear: Whether g is known to be linear.
        stations: Where the sensors are, if not in the cells of their `sites`.
        instruments: How records are read, or None if the model names sensors and so takes none.
        records: If these are the sensors of one time's records, their "positions", "kinds" and
            "errors". The next time then has others.
        names: What to call each sensor in messages, if not by its number.
        coordinates: Those in which the sensors are given states. The last is undone first.
        late: How records from before the analysis time depart from g, or None if there are none.
    """

    function: Operator | None
    sites: Tensor | None
    size: int
    noise: Noise
    angles: Tensor | None
    parameters: Mapping[str, Any]
    linear: bool
    geometry: Geometry | None = None
    stations: Stations | None = None
    free: Mapping[str, float] = field(default_factory=dict)
    gaussian: bool = True
    instruments: Instruments | None = None
    records: dict[str, Tensor] | None = None
    names: np.ndarray | None = None
    coordinates: tuple[Coordinates, ...] = ()
    late: Late | None = None
    _windows: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def awaiting(cls, instruments: Instruments, parameters: Mapping[str, Any]) -> "Sensors":
        """Return the sensors of a model that has none until records bring them."""
        geometry, noise = instruments.geometry, Noise("obs", 1, None, 0, {})
        blank = cls(None, None, 0, noise, None, parameters, True, geometry, instruments=instruments)
        none = {"kinds": np.zeros(0, int), "errors": np.zeros(0)}
        return blank.of_records({"positions": np.zeros((0, geometry.axes)), **none})

    def of_records(self, records: Mapping[str, Any], names: np.ndarray | None = None) -> "Sensors":
        """Return the sensors that made one time's records, all of which are in the domain."""
        assert self.instruments is not None and self.geometry is not None
        records = {name: torch.as_tensor(values).cpu() for name, values in records.items()}
        positions, kinds, errors = (
            records[name].numpy() for name in ("positions", "kinds", "errors")
        )
        function = self.instruments.operator(positions, kinds, errors)
        sensors = replace(
            self,
            function=function,
            sites=None,
            size=len(kinds),
            noise=Noise("obs", errors, None, len(kinds), {}),
            angles=None,
            linear=function is None,
            stations=Stations.inside(self.geometry, positions, None if function else kinds),
            gaussian=not self.instruments.lawful[kinds].any(),
            records=records,
            names=names,
            late=None,
        )
        return sensors.through() if self.coordinates else sensors

    def but(self, **changes: Any) -> "Sensors":
        """Return a copy that is in the same places, and so shares their searched neighbours."""
        sensors = copy.copy(self)
        vars(sensors).update(changes)
        return sensors

    def through(self, *more: Coordinates) -> "Sensors":
        """Return the sensors of states that are in these further coordinates."""
        sensors = self.but(coordinates=(*self.coordinates, *more))
        return sensors.but(linear=False) if sensors.bent else sensors

    @property
    def bent(self) -> bool:
        """Whether the sensors may read a variable that is in other `coordinates` than its own."""
        if not self.coordinates:
            return False
        if self.sites is not None:
            return any(own.touches(self.sites) for own in self.coordinates)
        if self.geometry is None or (self.fixed and not self.interpolates):
            return True
        fields = np.unique(self.kinds).tolist()
        if self.instruments is not None and not self.fixed:
            fields = [f for k in fields for f in self.instruments.kinds[k].fields.values()]
        firsts = torch.tensor([self.geometry.slices[f].start for f in fields], device="cpu")
        return any(own.touches(firsts) for own in self.coordinates)

    def restored(self, z: Tensor) -> Tensor:
        """Return states (samples, dim) in their own values, as far as the sensors read them."""
        for own in reversed(self.coordinates) if self.bent else ():
            z = own.back(z)
        return z

    @property
    def fixed(self) -> bool:
        """Whether the sensors are the same ones at every time."""
        return self.records is None

    @property
    def steady(self) -> bool:
        """Whether they also have the same Gaussian noise at every time."""
        return self.fixed and self.gaussian and not self.noise.varies

    def label(self, index: int) -> str:
        """Return what to call one of the sensors in a message."""
        if self.names is not None and self.names[index]:
            return f"station {self.names[index]!s:.40}"
        if self.fixed:
            return f"sensor {index + 1}"
        return f"the record at ({', '.join(f'{x:g}' for x in self.positions(0)[index])})"

    @cached_property
    def kinds(self) -> np.ndarray:
        """(sensors,) the field that each reads, or all 0 if that is unknown.

        The operators of records are numbered after the fields.
        """
        if self.records is not None:
            return self.records["kinds"].numpy()
        if self.stations is not None and self.stations.fields is not None:
            return self.stations.fields
        if self.geometry is not None and self.sites is not None:
            return self.geometry.field_of(self.sites.numpy())
        return np.zeros(self.size, int)

    @property
    def direct(self) -> bool:
        """Whether each sensor reads the value of one variable."""
        return self.function is None and self.sites is not None

    @cached_property
    def in_order(self) -> bool:
        """Whether sensor i reads variable i, so that slicing can replace indexing."""
        sites = self.sites
        return sites is not None and torch.equal(sites, torch.arange(len(sites), device="cpu"))

    @property
    def elementwise(self) -> bool:
        """Whether each reading depends on one variable of the state alone."""
        return self.sites is not None and not self.reads_parameters

    @property
    def reads_parameters(self) -> bool:
        """Whether the readings depend on an estimated parameter."""
        return self.function is not None and bool(set(self.function.wants) & set(self.free))

    @property
    def placed(self) -> bool:
        """Whether each sensor has a position, as localisation needs."""
        return self.geometry is not None and (self.sites is not None or self.stations is not None)

    @property
    def interpolates(self) -> bool:
        """Whether the sensors read the field by linear interpolation to the stations."""
        return self.stations is not None and self.stations.fields is not None

    def inputs(
        self, x: Tensor, time: float, sites: Tensor | None = None
    ) -> tuple[Tensor, dict[str, Any]]:
        """Return what `function` gets of the states x, and the values that it may ask for."""
        x, parameters = split_state(self.restored(x), self.parameters, self.free)
        if self.stations is not None and self.interpolates:
            x = self.stations.footprints(time).read(x, bracketed=self.function is not None)
        elif self.sites is not None:
            index = self.sites.to(x.device) if sites is None else sites
            x = x[:, : self.size] if self.in_order else x[:, index]
        return x, {**parameters, "t": time}

    def read(self, x: Tensor, time: float, sites: Tensor | None = None) -> Tensor:
        """Return g(x), or the law's mean: (samples, dim) gives (samples, sensors).

        `sites` may be a device's copy.
        """
        if not self.gaussian:
            return self.ask(x, time, Law.mean)
        x, context = self.inputs(x, time, sites)
        return x if self.function is None else self.function(x, context, self.size)

    def laws(self, x: Tensor, time: float) -> list[Law]:
        """Return the readings' law given x, in pieces of consecutive samples."""
        assert self.function is not None and not self.gaussian
        return self.function.laws(*self.inputs(x, time), self.size)

    def ask(self, x: Tensor, time: float, question: Callable[[Law], Tensor]) -> Tensor:
        """Return (..., samples, sensors) what `question` finds in the readings' law given x."""
        answers = [question(law) for law in self.laws(x, time)]
        return answers[0] if len(answers) == 1 else torch.cat(answers, -2)

    def simulate(self, x: Tensor, time: float, generator: Generator) -> Tensor:
        """Return (samples, sensors) one draw of the law for each sample, unless `gaussian`."""
        with borrowed(generator, x.device):
            return self.ask(x, time, lambda law: law.sample())

    def noise_at(self, time: float, missing: Tensor) -> Covariance:
        """Return Σ, after checking that it and the position are known for each reading present."""
        if self.stations is not None:
            lost = self.silent(time).numpy() & ~missing.cpu().numpy()
            if lost.any():
                raise InputError(
                    f"Station {lost.argmax() + 1} has a reading at t = {time:g}, but its position "
                    "is NaN. Give the position, or blank the reading."
                )
        return self.noise.at(time, missing.device, missing)

    def silent(self, time: float) -> Tensor:
        """Return (sensors,) which stations have no position, and so give no reading."""
        if self.stations is None:
            return torch.zeros(self.size, dtype=torch.bool, device="cpu")
        positions = self.stations.at(time)
        if self.instruments is not None and not self.fixed:
            return torch.from_numpy(self.instruments.unplaced(positions))
        return torch.from_numpy(np.isnan(positions).any(1))

    def positions(self, time: float) -> np.ndarray:
        """Return (sensors, axes) where the sensors are, if they are `placed`."""
        return self._at_sites if self.stations is None else self.stations.at(time)

    @cached_property
    def _at_sites(self) -> np.ndarray:
        assert self.geometry is not None and self.sites is not None
        return self.geometry.coordinates[self.sites.numpy() % self.geometry.cells]

    def windows(
        self, time: float, radius: float, device: torch.device, gap: float = NODE_GAP
    ) -> Windows:
        """Return the sensors near each node of the geometry."""
        assert self.geometry is not None
        positions, key = self.positions(time), (radius, device, gap)
        before, windows = self._windows.pop(key, (None, None))
        if before is not positions and (before is None or not np.array_equal(before, positions)):
            windows = Windows(self.geometry, positions, radius, device, gap)
        self._windows[key] = positions, windows
        if len(self._windows) > MAX_KEPT_WINDOWS:
            del self._windows[next(iter(self._windows))]
        assert windows is not None
        return windows
