"""The iterative ensemble Kalman filter of Sakov, Oliver and Bertino (2012).

It has the lag of Bocquet and Sakov (2014), and the localisation of Bocquet (2016).
"""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from scorefilter.errors import warn
from scorefilter.filters.base import Info, State
from scorefilter.filters.ensemble.enkf import EnsembleFilter
from scorefilter.filters.ensemble.gauss_newton import Solution, minimise
from scorefilter.filters.ensemble.inflation import spread_out
from scorefilter.filters.ensemble.legs import (
    Leg,
    Recording,
    controls_of,
    cut,
    in_place,
    is_linear,
    latest,
    rerun,
)
from scorefilter.filters.ensemble.transforms import Nodes
from scorefilter.filters.widening import widening
from scorefilter.models.model import Model
from scorefilter.models.watch import Watch
from scorefilter.numerics import checks
from scorefilter.numerics.moments import centre
from scorefilter.observations.likelihood import Likelihood

# Gaps lengthen the legs that are kept, up to this many times their usual memory or this many
# numbers, and up to this many legs for each unit of lag.
STRETCH, MIN_ROOM, MAX_LEGS = 4, 2**22, 32
# After a failed search, noise of these times the forecast's spread is tried. The ensemble is
# repeated up to this many members, or this many numbers.
WIDTHS = (0.5, 1, 2, 4, 8)
MEMBERS, MAX_VALUES = 400, 2**24


@dataclass(kw_only=True)
class IterativeEnKF(EnsembleFilter):
    """The square-root EnKF, which corrects an earlier ensemble and runs the model again from it.

    The model must give the same result when it is run again over the same times.

    Args:
        lag: How many observation times back the corrected ensemble lies. With 0, only the
            observation operator is iterated.
        iterations: The most Gauss–Newton steps in an update. With 1, this is the square-root EnKF.
    """

    samples: int = 40
    lag: int = 1
    iterations: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("lag", self.lag, 0)
        checks.whole("iterations", self.iterations)

    def working_values(self, model: Model) -> int:
        return super().working_values(model) + 5 * self._usual_values(model)

    def _usual_values(self, model: Model) -> int:
        """Return how many numbers the legs hold when there are no gaps."""
        dynamics = model.dynamics
        additive = dynamics.noise.varies or any(dynamics.free.values())
        additive = additive or not dynamics.noise.at(0, torch.device("cpu")).is_zero
        columns = model.dim * additive + dynamics.noise_dim * ("noise" in dynamics.function.wants)
        substeps = round(dynamics.interval / dynamics.step)
        return max(self.lag, 1) * self.samples * (model.dim + substeps * columns)

    def predict(self, model: Model, state: State, time: float, generator: Generator) -> State:
        """Return the forecast, and remember what is needed to make it again."""
        memory, room = state.memory, max(MIN_ROOM, STRETCH * self._usual_values(model))
        random, noise, local = memory.get("random", False), None, self.radius is not None
        if random or self.lag == 0 or self.iterations == 1:
            forecast = super().predict(model, state, time, generator)
        else:
            recording = Recording(in_place(model.dynamics) if local else model.dynamics, room)
            forecast = super().predict(model.replace(dynamics=recording), state, time, generator)
            if random := recording.random:
                warn(
                    f"The model draws random numbers of its own (seen before time {time:g}), so "
                    "ienkf cannot run it again, and goes on as with lag=0. Let the model take an "
                    "argument noise, or give it process_std."
                )
            else:
                noise = recording.noise
        leg = Leg(
            start=state.time,
            end=time,
            members=state.samples,
            observed=memory.get("observed", True),
            controls=controls_of(model.dynamics, state.time, time),
            noise=noise,
            in_place=local,
            stops=list(model.dynamics.stops),
        )
        # The test takes two more forecasts, so a model that has failed it is not tested again.
        linear = local and memory.get("linear", True)
        linear = linear and (noise is None or is_linear(model, leg, forecast.samples))
        earlier = memory.get("legs", [])
        legs = [*(cut(earlier) if noise is None else earlier), leg]
        legs = latest(legs, self.lag, room, MAX_LEGS * max(self.lag, 1))
        if forecast.memory["blown_up"]:
            # The copies that replace such members do not follow from their own rows.
            legs = []
        steps = memory.get("steps", 0) + 1
        return forecast.remember(
            legs=legs, random=random, linear=linear, observed=False, steps=steps
        )

    def widen(self, state: State, width: Tensor, generator: Generator) -> State:
        """Widen the forecast. No run of the model from before a shock could reach the readings."""
        return super().widen(state, width, generator).remember(legs=cut(_legs(state)))

    def analyse(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> tuple[State, Info]:
        legs, x = _legs(state), state.samples
        nodes = Nodes(likelihood, self.radius, x)
        if state.memory.get("linear") and nodes.tapered:
            # Each node takes its neighbours' corrections for its own. On a linear model that is
            # all that a second run could show, and to follow it would do harm.
            legs = cut(legs)
        watch = model.dynamics.watch
        if isinstance(watch, Watch) and watch.earlier is not None:
            # Part of a mean lies before this forecast, and would not follow another run of it.
            legs = cut(legs)
        solution = self._solve(model, legs, x, nodes)
        runs, failed, freedom = solution.runs, solution.failed, solution.freedom
        if failed:
            wide = self._recover(model, state, likelihood, generator)
            solution, legs = self._solve(model, [], wide, nodes), cut(legs)
            # The repeated members share out what chance correlations remove.
            found, freedom = solution.path[-1], solution.freedom * (len(x) - 1) / (len(wide) - 1)
            x = found[: len(x)] - centre(found[: len(x)]) + centre(found)
            parts = [*(leg["members"] for leg in legs), x]
            state = replace(state, samples=wide[: len(x)])
        else:
            draws = sum(len(leg["noise"] or ()) for leg in legs)
            earlier, noise = _split(solution.inputs, draws)
            parts = [*earlier[: len(legs) + 1 - len(solution.path)], *solution.path, *noise]
        factor, state, info = self.factors(state, parts[len(legs)], likelihood, freedom)
        info |= {"iterations": runs + 1, "recovered": int(failed)}
        if self.radius is None:
            covariance = likelihood.noise
            constant = covariance.log_det() + len(covariance.std) * math.log(2 * math.pi)
            info["log_likelihood"] = -float(solution.deviance + constant) / 2
        parts = _spread_out(parts, factor, self.rotates(model.mixable), generator)
        fresh = iter(parts[len(legs) + 1 :])
        legs = [
            {
                **leg,
                "members": members,
                "noise": leg["noise"] and [next(fresh) for _ in leg["noise"]],
            }
            for leg, members in zip(legs, parts, strict=False)
        ]
        state = replace(state, samples=parts[len(legs)])
        return state.remember(legs=legs, observed=True, failed=failed), info

    def _recover(
        self, model: Model, state: State, likelihood: Likelihood, generator: Generator
    ) -> Tensor:
        """Return the forecast, with noise if it has missed the readings. The members come first.

        Chance correlations in the noise would spoil the update. Without localisation each member
        is therefore repeated with other noise, which costs no model runs. With it, that would be
        slow, and the noise is halved instead.
        """
        x, free = state.samples, len(model.dynamics.free)
        if not state.memory.get("failed"):
            # At a first failure, the worst reading may be an outlier.
            if likelihood.size == 1:
                return x
            variance, d = torch.var_mean(likelihood.ensemble_residual(x), 0)
            surprise = d.square() / (variance + likelihood.noise.std.square())
            likelihood = likelihood.without(likelihood.scatter(surprise, -1).argmax())
        many, share = x, 0.5
        if self.radius is None:
            many, share = x.repeat(max(1, min(MEMBERS // len(x), MAX_VALUES // x.numel())), 1), 1
        if (found := widening(model, many, likelihood, generator, WIDTHS, 0)) is None:
            return x
        if free:
            # A parameter that is thrown beyond its prior may make the model blow up.
            most = model.prior.std[-free:].to(x)
            found.noise[:, -free:] *= (most / found.width[-free:]).nan_to_num(1).clamp(max=1)
        return model.confine(many + share * found.noise)

    def _solve(self, model: Model, legs: list[Leg], x: Tensor, nodes: Nodes) -> Solution:
        """Correct the members where the legs that can be run again begin, and those legs' noise.

        The inputs are the members up to that time, and then the noise. The path is what follows.
        """
        likelihood, watch = nodes.likelihood, model.dynamics.watch
        watch = watch if isinstance(watch, Watch) and likelihood.late is not None else None
        live = [leg for leg in legs if leg["noise"] is not None]
        states, first = [*(leg["members"] for leg in legs), x], len(legs) - len(live) + 1
        inputs = [*states[:first], *(draw for leg in live for draw in leg["noise"] or ())]

        def run(inputs: list[Tensor]) -> list[Tensor]:
            start = model.confine(inputs[first - 1])
            again = watch and replace(watch)
            path = rerun(model, live, start, inputs[first:], again) or [start]
            if again is not None:
                nodes.likelihood = likelihood.with_late(again.late())
            return path

        nonlinear = not likelihood.sensors.linear and likelihood.late is None
        iterations = self.iterations if live or nonlinear else 1
        nodes = copy.copy(nodes)
        return minimise(nodes, inputs, states[first:] or [x], run, iterations)

    def trajectory(self, state: State) -> list[Tensor]:
        """Return the members (samples, dim) at the last few steps, given all readings so far.

        There is one entry a step, the oldest first and `state.samples` last. Row j of each is the
        forecast of row j of the one before, to first order in the last correction and the rotation,
        which are applied to the whole path by regression.
        """
        path = [*(leg["members"] for leg in _legs(state)), state.samples]
        return path[-max(state.memory.get("steps", 0), 1) :]


def _legs(state: State) -> list[Leg]:
    return state.memory.get("legs", [])


def _split(items: list[Tensor], tail: int) -> tuple[list[Tensor], list[Tensor]]:
    return items[: len(items) - tail], items[len(items) - tail :]


def _spread_out(
    parts: list[Tensor], factor: Tensor | float, rotate: bool, generator: Generator
) -> list[Tensor]:
    """Inflate and rotate states and noise as one ensemble, which keeps their joint moments."""
    widths = [part.shape[1] for part in parts]
    if isinstance(factor, Tensor):
        each = factor
        factor = torch.cat([each if n == len(each) else each.mean().expand(n) for n in widths])
    joint = spread_out(torch.cat(parts, 1), factor, rotate, generator)
    return [part.contiguous() for part in joint.split(widths, 1)]
