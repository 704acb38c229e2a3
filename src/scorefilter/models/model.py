"""The state-space model that every filter works on."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.models.dynamics import Controls, Dynamics
from scorefilter.models.functions import Noise, UserFunction
from scorefilter.models.integrators import INTEGRATORS, Integrator
from scorefilter.models.probe import NUMPY_ADVICE, check_dynamics, check_sensors, probing
from scorefilter.models.sensors import Sensors, wrap
from scorefilter.numerics import checks
from scorefilter.numerics.covariance import Covariance, as_tensor, as_vector
from scorefilter.numerics.random import normal, stream

MAX_DIM = 20_000_000
TIME_UNITS = ("second", "minute", "hour", "day", "week", "month", "year")
SUPPLIED = ("t", "dt", "control", "noise")


@dataclass(frozen=True)
class Scenario:
    """How the truth of a twin experiment departs from the model. No filter is shown it.

    Attributes:
        steps: The usual number of observation times.
        start: Draws the first state (1, dim). None draws it from the prior.
        jump: Gives the state (1, dim) after the unmodelled jump, if any, of a step counted from 1.
        prior_std: If set, the filter's prior has this spread round an equally noisy copy of the
            first state.
    """

    steps: int = 100
    start: Callable[[Generator], Tensor] | None = None
    jump: Callable[[Tensor, int, Generator], Tensor] | None = None
    prior_std: Any = None


class Model:
    """X' = f(X, ω) and Y = g(X) + N(0, Σ), with a Gaussian prior at the start.

    Each function takes the states x, a float64 tensor (samples, dim), and then any of these by
    name: the time `t` and every key of `parameters`; for dynamics also the step's length `dt`, the
    `control` (inputs,), and `noise`, N(0, I) draws of shape (samples, noise_dim).

    Args:
        dim: Number of variables. Unset, it is taken from `names` or the prior.
        dt: The observation interval.
        transition: Returns the states one step later. Give this or `drift`.
        drift: Returns dx/dt.
        integrator: "rk4", "euler", or a function (f, x, t, dt) that calls f(x, t).
        substeps: Steps in one observation interval.
        process_std, process_cov: Additive noise over one interval, or a function of t giving it.
        noise_dim: Columns of `noise`; unset, `dim`.
        observe: g. Unset, the observed variables are read directly.
        observed: Indices from 0 of the variables that are read, or "all". It declares that
            `observe` is element-wise, and `observe` then gets these columns alone.
        obs_dim: Columns that `observe` returns; unset, a trial call finds out.
        obs_std, obs_cov: Observation noise, or a function of t giving it.
        angles: Indices of the readings that wrap at ±π.
        periodic: Indices of the variables that are angles, and so mean the same after a turn.
        prior_mean, prior_std, prior_cov: The prior. A matrix replaces the standard deviation.
        parameters: Named constants, which `estimate_parameters` can move into the state.
        names: The variables' names; unset, x1, x2, ...
        ring: Whether the variables are like quantities on a periodic row, which allows
            localisation and convolutional networks.
        start_time: When the prior holds; unset, one interval before the first observation.
        time_unit: What one unit of t is, when observations have dates; unset, a day.
    """

    # Autograd cannot use tensors that were made in the caller's inference mode.
    @torch.inference_mode(False)
    def __init__(
        self,
        *,
        dim: int | None = None,
        dt: float = 1.0,
        transition: Callable[..., Any] | None = None,
        drift: Callable[..., Any] | None = None,
        integrator: str | Integrator = "rk4",
        substeps: int = 1,
        process_std: Any = 0.0,
        process_cov: Any = None,
        noise_dim: int | None = None,
        observe: Callable[..., Any] | None = None,
        observed: Sequence[int] | str | None = None,
        obs_dim: int | None = None,
        obs_std: Any = None,
        obs_cov: Any = None,
        angles: Sequence[int] | None = None,
        periodic: Sequence[int] | None = None,
        prior_mean: Any = 0.0,
        prior_std: Any = 1.0,
        prior_cov: Any = None,
        parameters: Mapping[str, Any] | None = None,
        names: Sequence[str] | None = None,
        ring: bool = False,
        start_time: Any = None,
        time_unit: str | None = None,
    ) -> None:
        if dim is None:
            given = (prior_mean, prior_std, prior_cov, process_std, process_cov)
            dim = infer_dim(*given) if names is None else len(names)
        self.dim = check_dim(dim)
        self.dt = checks.number("dt", dt, 0, strict=True)
        self.ring = checks.flag("ring", ring)
        self.start_time = start_time
        self.time_unit = time_unit and checks.choice("time_unit", time_unit, TIME_UNITS)
        self.prior_mean = as_vector("prior_mean", prior_mean, dim)
        self.prior = Covariance.of("prior", prior_std, prior_cov, dim)
        none = periodic is None or not np.size(periodic)
        self.periodic = None if none else _indices("periodic", periodic, dim)
        self.scenario = Scenario()
        # Set on models whose variables are independent and stay in this range, so that an exact
        # filter on a grid can judge the others.
        self.quadrature_range: tuple[float, float] | None = None
        if names is not None:
            if len(names) != dim or len(set(names)) != dim:
                raise InputError(f"names must be {dim} different names, not {list(names)!r:.60}.")
            self.names = tuple(map(str, names))

        constants = dict(parameters or {})
        for name in constants.keys() & SUPPLIED:
            raise InputError(f"The model itself supplies {name!r}. Rename that parameter.")
        if (transition is None) == (drift is None):
            raise InputError("Give the dynamics as either transition or drift, and not both.")
        if not callable(integrator):
            integrator = INTEGRATORS[checks.choice("integrator", integrator, INTEGRATORS)]
        role, function = ("drift", drift) if transition is None else ("transition", transition)
        assert function is not None
        self.dynamics = Dynamics(
            function=UserFunction(role, function, [*SUPPLIED, *constants]),
            integrator=integrator if transition is None else None,
            interval=self.dt,
            step=self.dt / checks.whole("substeps", substeps),
            noise=Noise("process", process_std, process_cov, dim),
            noise_dim=dim if noise_dim is None else checks.whole("noise_dim", noise_dim),
            parameters=constants,
        )
        self.sensors = self._sensors(observe, observed, obs_dim, obs_std, obs_cov, angles)

    def _sensors(
        self, observe: Any, observed: Any, size: int | None, std: Any, cov: Any, angles: Any
    ) -> Sensors:
        constants = self.dynamics.parameters
        if std is None and cov is None:
            raise InputError("Give the observation noise as obs_std or obs_cov.")
        if (observed == "all") if isinstance(observed, str) else (observed is observe is None):
            observed = np.arange(self.dim)
        sites = None if observed is None else _indices("observed", observed, self.dim)
        function = None if observe is None else UserFunction("observe", observe, ["t", *constants])
        if size is not None:
            size = checks.whole("obs_dim", size)
        if sites is not None:
            if size not in (None, len(sites)):
                raise InputError(f"obs_dim is {size}, but {len(sites)} variables are observed.")
            size = len(sites)
        elif size is None:
            assert function is not None
            size = self._count_readings(function)
        wraps = None
        if angles is not None and len(np.atleast_1d(angles)):
            wraps = torch.zeros(size, dtype=torch.bool, device="cpu")
            wraps[_indices("angles", angles, size)] = True
        noise = Noise("obs", std, cov, size, definite=True)
        if self.periodic is not None and function is None and sites is not None:
            direct = torch.isin(sites, self.periodic)
            wraps = (direct if wraps is None else wraps | direct) if direct.any() else wraps
        return Sensors(function, sites, size, noise, wraps, constants, linear=function is None)

    def _count_readings(self, observe: UserFunction) -> int:
        x = self._probe()
        time = self.dt + (self.start_time if isinstance(self.start_time, int | float) else 0)
        timed = f"If it is defined at the observation times alone, give obs_dim. {NUMPY_ADVICE}"
        with probing("observe", x, time, timed if "t" in observe.wants else NUMPY_ADVICE):
            return observe(x, {**self.dynamics.parameters, "t": time}, None).shape[1]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The variables' names."""
        return tuple(f"x{i + 1}" for i in range(self.dim))

    def _probe(self) -> Tensor:
        """Return a few prior samples, in a number that no other axis can be mistaken for."""
        count = 7 if self.dim <= 5 else 3
        return self.from_prior(normal((count, self.dim), stream(0, 0, "probe")))

    def from_prior(self, noise: Tensor) -> Tensor:
        return self.prior.to(noise.device).colour(noise).add_(self.prior_mean.to(noise.device))

    def unwrap(self, x: Tensor, log_weights: Tensor | None) -> Tensor:
        """Return x (samples, dim) with each periodic variable within half a turn of its mean."""
        if self.periodic is None:
            return x
        index = self.periodic.to(x.device)
        weights = x.new_full((len(x),), 1 / len(x)) if log_weights is None else log_weights.exp()
        angles = x[:, index]
        plain = weights @ angles
        centre = torch.atan2(weights @ angles.sin(), weights @ angles.cos())
        turns = (plain + wrap(centre - plain) - angles).div_(2 * math.pi).round_()
        return x.index_add(1, index, turns, alpha=2 * math.pi)

    def nearest_turn(self, truth: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the truth (dim,) with each periodic variable within half a turn of `mean`."""
        if self.periodic is None:
            return truth
        index, truth = self.periodic.numpy(), truth.copy()
        truth[index] += 2 * math.pi * np.round((mean[index] - truth[index]) / (2 * math.pi))
        return truth

    def try_out(self, start: float, end: float, gradient: bool) -> None:
        """Try the model on its first gap, which ends at the first observation."""
        x = self._probe()
        check_dynamics(self.dynamics, x, start, start + min(end - start or self.dt, self.dt))
        check_sensors(self.sensors, x, end, gradient)

    def replace(self, **attributes: Any) -> "Model":
        """Return a copy with some attributes replaced."""
        model = copy.copy(self)
        vars(model).update(attributes)
        return model

    def with_controls(self, times: np.ndarray, values: np.ndarray) -> "Model":
        if "control" not in self.dynamics.function.wants:
            raise InputError("controls are given, but the dynamics take no argument named control.")
        return self.replace(dynamics=replace(self.dynamics, controls=Controls(times, values)))


def infer_dim(*settings: Any) -> int:
    """Return the length of the longest vector or matrix among the settings, or 1."""
    given = (as_tensor("A setting", s) for s in settings if s is not None and not callable(s))
    return max((value.shape[-1] for value in given if value.ndim), default=1)


def check_dim(dim: int, name: str = "A model", least: int = 1) -> int:
    """Return `dim`, after checking it before anything of that size is made."""
    if not least <= checks.whole("dim", dim) <= MAX_DIM:
        raise InputError(
            f"{name} needs at least {least} variables and at most {MAX_DIM:,}, "
            f"so dim={dim} cannot be used."
        )
    return int(dim)


def built_in(defaults: Mapping[str, Any], beta: float, settings: Mapping[str, Any]) -> Model:
    """Return the model with noise β dW, and with the user's `settings` in place of `defaults`."""
    merged, known = {**defaults, **settings}, defaults.get("parameters", {})
    for name in settings.keys() - inspect.signature(Model).parameters:
        raise InputError(f"This model has no setting {name!r}. Check the spelling.")
    if known and "parameters" in settings:
        merged["parameters"] = {**known, **settings["parameters"]}
        for name in merged["parameters"].keys() - known:
            raise InputError(f"The model has no parameter {name!r}; it has: {', '.join(known)}.")
    dt = checks.number("dt", merged.get("dt", 1.0), 0, strict=True)
    return Model(**{"process_std": checks.number("beta", beta, 0) * dt**0.5, **merged})


def fixed_dim(name: str, dim: int | None, size: int) -> int:
    """Return `size`, after checking that `dim` asks for no other."""
    if dim is not None and dim != size:
        raise InputError(
            f"{name} has {size} variables, so dim={dim} cannot be used. Leave dim out."
        )
    return size


def _indices(name: str, values: Any, size: int) -> Tensor:
    index = np.atleast_1d(np.asarray(values))
    valid = index.ndim == 1 and index.dtype.kind in "iu" and len(index)
    if not valid or index.min() < 0 or index.max() >= size:
        raise InputError(f"{name} must list indices from 0 to {size - 1}, not {values!r:.60}.")
    return torch.from_numpy(index.astype(np.int64))
