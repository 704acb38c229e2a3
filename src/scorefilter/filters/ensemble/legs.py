"""Legs: forecasts from one step to the next, recorded so that they can be run again."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from scorefilter.models.dynamics import Controls, Draw, Dynamics
from scorefilter.models.model import Model

# Two runs of one member that differ by this share of the spread show that the model is random.
REPEATABLE = 1e-4


class Leg(TypedDict):
    """One forecast. It is a plain dictionary, since it goes into checkpoints.

    Attributes:
        members: (samples, dim) at `start`.
        observed: Whether anything was read at `start`, or the prior holds there.
        controls: The end and the value of each control that applied, if the model has any.
        noise: Each draw (samples, columns) of N(0, I) noise in turn, or None if the leg cannot be
            run again.
    """

    start: float
    end: float
    members: Tensor
    observed: bool
    controls: list[list[Any]] | None
    noise: list[Tensor] | None


class Recording:
    """Stands in for the dynamics in one forecast, and keeps its noise.

    Attributes:
        noise: As in `Leg`. It is given up once it has more than `room` numbers.
        random: Whether a second run of the first member, with the same noise, ended elsewhere.
    """

    def __init__(self, dynamics: Dynamics, room: int) -> None:
        self.dynamics, self.room, self.random = dynamics, room, False
        self.noise: list[Tensor] | None = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.dynamics, name)

    def advance(self, x: Tensor, start: float, end: float, draw: Draw | None) -> Tensor:
        """Return `Dynamics.advance`."""
        if draw is None:
            return self.dynamics.advance(x, start, end, None)

        def kept(z: Tensor, columns: int) -> Tensor:
            noise = draw(z[:-1], columns)
            self.room -= noise.numel()
            if self.noise is not None and self.room >= 0:
                self.noise.append(noise)
            else:
                self.noise = None
            return torch.cat([noise, noise[:1]])

        x, twin = self.dynamics.advance(torch.cat([x, x[:1]]), start, end, kept).split(len(x))
        self.random = bool(((twin - x[0]).abs() > REPEATABLE * x.std(0) + 1e-12 * x[0].abs()).any())
        return x


def controls_of(dynamics: Dynamics, start: float, end: float) -> list[list[Any]] | None:
    """Return a leg's `controls`. An online filter's model knows only the latest."""
    pieces = [[b, u.tolist()] for _, b, u in dynamics.pieces(start, end) if u is not None]
    return pieces or None


def rerun(model: Model, legs: Iterable[Leg], x: Tensor, noise: Iterable[Tensor]) -> list[Tensor]:
    """Return x (samples, dim) at the end of each leg, with these draws as the legs' noise."""
    path, draws = [], iter(noise)
    for leg in legs:
        dynamics = model.dynamics
        if leg["controls"] is not None:
            times, values = map(np.array, zip(*leg["controls"], strict=True))
            dynamics = replace(dynamics, controls=Controls(times, values))
        # The copy lets the model's function work in place.
        x = dynamics.advance(x, leg["start"], leg["end"], lambda *_: next(draws).clone())
        path.append(x := model.unwrap(x, None))
    return path


def latest(legs: list[Leg], lag: int, room: int, most: int) -> list[Leg]:
    """Return the legs since the `lag`-th latest time with readings, and at least one.

    Rows without readings and repeated times do not count, so however a record is laid out the same
    span is kept, as long as it has at most `most` legs and `room` numbers.
    """
    count, waiting = 0, False
    for leg in reversed(legs[-most:]):
        room -= sum(x.numel() for x in [leg["members"], *(leg["noise"] or ())])
        if count and (lag <= 0 or room < 0):
            break
        count, waiting = count + 1, waiting or leg["end"] > leg["start"]
        if waiting and leg["observed"]:
            lag, waiting = lag - 1, False
    return legs[-count:]


def cut(legs: list[Leg]) -> list[Leg]:
    """Return the legs, none of which is to be run again."""
    return [{**leg, "noise": None} for leg in legs]
