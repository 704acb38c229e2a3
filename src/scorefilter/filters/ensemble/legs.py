"""Legs: forecasts from one step to the next, recorded so that they can be run again."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

import numpy as np
import torch
from torch import Tensor

from scorefilter.models.dynamics import Controls, Draw, Dynamics
from scorefilter.models.model import Model
from scorefilter.numerics.covariance import Covariance
from scorefilter.numerics.noise import Noise

# Two runs of one member that differ by this share of the spread show that the model is random.
REPEATABLE = 1e-4
# A model is linear if it keeps a point between two members there, to this share of the spread.
STRAIGHT = 1e-5


class Leg(TypedDict):
    """One forecast. It is a plain dictionary, since it goes into checkpoints.

    Attributes:
        members: (samples, dim) at `start`.
        observed: Whether anything was read at `start`, or the prior holds there.
        controls: The end and the value of each control that applied, if the model has any.
        noise: Each draw (samples, columns) of N(0, I) noise in turn, or None if the leg cannot be
            run again.
        in_place: Whether the dynamics were made `in_place`.
        stops: Those of its dynamics.
    """

    start: float
    end: float
    members: Tensor
    observed: bool
    controls: list[list[Any]] | None
    noise: list[Tensor] | None
    in_place: NotRequired[bool]
    stops: NotRequired[list[float]]


class _InPlace(Noise):
    def __init__(self, noise: Noise) -> None:
        vars(self).update(vars(noise))

    def at(self, time: float, device: torch.device, missing: Tensor | None = None) -> Covariance:
        return super().at(time, device, missing).in_place


def in_place(dynamics: Dynamics) -> Dynamics:
    """Return the same dynamics, in which each column of correlated noise acts where it lies.

    A local analysis corrects column j by the readings near variable j. With the usual root, that
    column is the weight of an eigenvector, which spans the whole field.
    """
    return replace(dynamics, noise=_InPlace(dynamics.noise))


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


def rerun(
    model: Model, legs: Sequence[Leg], x: Tensor, noise: Iterable[Tensor], watch: Any = None
) -> list[Tensor]:
    """Return x (samples, dim) at the end of each leg, with these draws as the legs' noise.

    Any `watch` is shown the last leg.
    """
    path, draws = [], iter(noise)
    for leg in legs:
        dynamics = in_place(model.dynamics) if leg.get("in_place") else model.dynamics
        own = watch if leg is legs[-1] else None
        dynamics = replace(dynamics, stops=tuple(leg.get("stops", ())), watch=own)
        if leg["controls"] is not None:
            times, values = map(np.array, zip(*leg["controls"], strict=True))
            dynamics = replace(dynamics, controls=Controls(times, values))
        # The copy lets the model's function work in place.
        x = dynamics.advance(x, leg["start"], leg["end"], lambda *_: next(draws).clone())
        path.append(x := model.unwrap(x, None))
    return path


def is_linear(model: Model, leg: Leg, forecast: Tensor) -> bool:
    """Return whether blends of two members and of their noise end as those blends of forecasts."""

    def blend(x: Tensor) -> Tensor:
        return x[:2].lerp(x[:2].flip(0), 0.3)

    ahead = rerun(model, [leg], blend(leg["members"]), map(blend, leg["noise"] or ()))[0]
    slack = STRAIGHT * forecast.std(0) + 1e-12 * ahead.abs()
    return bool(((ahead - blend(forecast)).abs() <= slack).all())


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
