"""The state equation X' = f(X, ω), stepped across any gap in time."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.models.bounds import Bounds
from scorefilter.models.functions import UserFunction
from scorefilter.models.integrators import INTEGRATORS, Integrator
from scorefilter.models.transforms import Transforms
from scorefilter.numerics.chunks import by_rows
from scorefilter.numerics.noise import Noise
from scorefilter.numerics.signatures import split_state

# Given the states (samples, dim) and a number of columns, returns the N(0, I) noise ω.
Draw = Callable[[Tensor, int], Tensor]

# Times in files are rounded, so a gap this close to a whole number of steps counts as one.
STEP_TOLERANCE = 1e-3
MAX_STEPS_IN_A_GAP = 1_000_000


_runs: ContextVar[dict[str, float] | None] = ContextVar("runs", default=None)


@contextmanager
def counting_runs() -> Iterator[dict[str, float]]:
    """Yield tallies that gain, for each forecast made, its members times its intervals."""
    runs: dict[str, float] = {"forecasts": 0}
    token = _runs.set(runs)
    try:
        yield runs
    finally:
        _runs.reset(token)


@dataclass(frozen=True)
class Controls:
    """Control inputs: row k applies from times[k − 1] up to times[k].

    Shapes: `times` is (rows,), and `values` is (rows, inputs).
    """

    times: np.ndarray
    values: np.ndarray

    def pieces(self, start: float, end: float, slack: float) -> Iterator[tuple[float, float, Any]]:
        """Cut the span at the rows' times, and yield (start, end, control) for each piece."""
        first, last = np.searchsorted(self.times, [start + slack, end - slack])
        if last >= len(self.times):
            raise InputError(
                f"The controls end at time {self.times[-1]:g}, but are needed up to {end:g}. "
                "Add rows: each applies from the time of the row before up to its own."
            )
        first = min(first, last)
        edges = [start, *self.times[first:last].tolist(), end]
        for row, (a, b) in enumerate(pairwise(edges), first):
            yield a, b, torch.from_numpy(self.values[row].copy())


@dataclass(frozen=True)
class Dynamics:
    """A map, or a drift with its integrator, plus additive noise.

    Attributes:
        interval: The observation interval, over which `noise` is stated.
        step: The longest single step.
        noise_dim: Columns of the N(0, I) argument `noise`, for a function that takes it.
        free: Parameters held in the last columns of the state, with the standard deviation of
            their random walk over one interval.
        surrogate: A cheap transition on the same state.
        tally: The name under which `counting_runs` counts its forecasts.
        bounds: Limits that hold after every step, and for every state that `function` gets.
        transforms: If set, `advance` takes and returns z = T(x), and `bounds` are those of z.
        stops: The times within the next gap at which a step must end.
        watch: Is shown the time and the states at that gap's start, at each stop and at its end.
    """

    function: UserFunction
    integrator: Integrator | None
    interval: float
    step: float
    noise: Noise
    noise_dim: int
    parameters: Mapping[str, Any]
    controls: Controls | None = None
    free: Mapping[str, float] = field(default_factory=dict)
    bounds: Bounds | None = None
    surrogate: UserFunction | None = None
    tally: str = "forecasts"
    transforms: Transforms | None = None
    stops: tuple[float, ...] = ()
    watch: Callable[[float, Tensor], None] | None = None

    def cheap(self) -> "Dynamics":
        """Return the surrogate's dynamics: whole intervals, unless it mimics a fixed step."""
        assert self.surrogate is not None
        free = self.integrator is not None or "dt" in self.surrogate.wants
        step = self.interval if free else self.step
        cheap = replace(self, function=self.surrogate, integrator=None, step=step)
        return replace(cheap, tally="surrogate_forecasts", stops=(), watch=None)

    def confine(self, x: Tensor) -> Tensor:
        """Return the states (samples, dim) within the bounds."""
        return x if self.bounds is None else self.bounds.confine(x)

    def pieces(self, start: float, end: float) -> Iterable[tuple[float, float, Tensor | None]]:
        """Return (start, end, control) for each stretch of a gap over which the control holds."""
        if self.controls is not None:
            return self.controls.pieces(start, end, 1e-6 * self.step)
        if "control" in self.function.wants:
            raise InputError(f"{self.function.role} takes a control, so controls must be given.")
        return [(start, end, None)]

    def steps(self, start: float, end: float) -> Iterator[tuple[float, float, Tensor | None]]:
        """Yield (time, length, control) for each step from `start` to `end`."""
        for a, b, control in self.pieces(start, end):
            count, length = self.divide(a, b)
            for k in range(count):
                yield a + k * length, length, control

    def divide(self, start: float, end: float) -> tuple[int, float]:
        """Return the number and length of the steps that cross a gap."""
        gap = end - start
        ratio = gap / self.step
        if ratio > MAX_STEPS_IN_A_GAP:
            raise InputError(
                f"The gap from time {start:g} to {end:g} takes {ratio:.3g} steps of {self.step:g}, "
                f"over the limit of {MAX_STEPS_IN_A_GAP:,}. Give times in the units of dt."
            )
        count = round(ratio)
        flexible = self.integrator is not None or "dt" in self.function.wants
        if ratio == 0 or (count and abs(ratio - count) < STEP_TOLERANCE):
            stretched = flexible and not is_rounding(gap - count * self.step, end, self.step)
            return count, gap / count if stretched else self.step
        if not flexible:
            raise InputError(
                f"The gap from time {start:g} to {end:g} is not a whole number of the model's "
                f"steps of {self.step:g}. Let transition take an argument dt, or change dt."
            )
        return math.ceil(ratio), gap / math.ceil(ratio)

    def count(self, members: int, start: float, end: float) -> None:
        """Add a forecast to the tally of `counting_runs`."""
        if (runs := _runs.get()) is not None:
            intervals = round((end - start) / self.interval, 6)
            runs[self.tally] = runs.get(self.tally, 0) + members * intervals

    def advance(self, x: Tensor, start: float, end: float, draw: Draw | None) -> Tensor:
        """Return the states (samples, dim) at `end`. Without `draw`, ω is zero."""
        if (transforms := self.transforms) is not None:
            plain = replace(self, transforms=None, bounds=transforms.bounds)
            own = draw and (lambda x, columns: draw(transforms.unchecked(x), columns))
            return transforms.forward(plain.advance(transforms.back(x), start, end, own))
        self.count(len(x), start, end)
        x, watch = self.confine(x), self.watch or (lambda *_: None)
        watch(start, x)
        for a, b in pairwise([start, *self.stops, end]):
            x = self.cross(x, a, b, draw)
            watch(b, x)
        return x

    def cross(self, x: Tensor, start: float, end: float, draw: Draw | None) -> Tensor:
        """Take the steps from one stop to the next."""
        for time, length, control in self.steps(start, end):
            inputs = [x]
            if "noise" in self.function.wants:
                quiet = x.new_zeros(len(x), self.noise_dim)
                inputs.append(quiet if draw is None else draw(x, self.noise_dim))
            control = None if control is None else control.to(x.device)
            move = partial(self.move, t=time, dt=length, control=control)
            x = move(*inputs) if self.function.black_box else by_rows(move, *inputs)
            if draw is not None:
                x = self._disturb(x, time, length, draw)
            x = self.confine(x)
        return x

    def move(self, x: Tensor, noise: Tensor | None = None, **context: Any) -> Tensor:
        """Take one step of `dt` from `t`, leaving out the additive noise."""
        state, parameters = split_state(x, self.parameters, self.free)
        context, dim = {**parameters, **context, "noise": noise}, state.shape[1]
        if self.integrator is None:
            moved = self.function(state, context, dim)
        else:
            moved = self.integrator(
                lambda z, t: self.function(self.confine(z), context | {"t": t}, dim),
                # The copy lets a user's integrator work in place.
                state if self.integrator in INTEGRATORS.values() else state.clone(),
                context["t"],
                context["dt"],
            )
            if not isinstance(moved, Tensor) or moved.shape != state.shape:
                raise InputError(
                    f"integrator must return a tensor of shape {tuple(state.shape)}, but returned "
                    f"{type(moved).__name__} {tuple(getattr(moved, 'shape', ()))}."
                )
        return torch.cat([moved, x[:, dim:]], 1) if self.free else moved

    def _disturb(self, x: Tensor, time: float, length: float, draw: Draw) -> Tensor:
        covariance = self.noise.at(time, x.device)
        if covariance.is_zero and not any(self.free.values()):
            return x
        white, dim = draw(x, x.shape[1]), self.noise.size
        noise = covariance.colour(white[:, :dim])
        if self.free:
            noise = torch.cat([noise, white[:, dim:] * x.new_tensor([*self.free.values()])], 1)
        return noise.mul_(math.sqrt(length / self.interval)).add_(x)


def is_rounding(difference: float, time: float, step: float) -> bool:
    """Return whether a difference between times near `time` is rounding error alone."""
    return abs(difference) <= 1e-9 * step + 4 * math.ulp(time) + (2e-12 if step > 1e-9 else 0)
