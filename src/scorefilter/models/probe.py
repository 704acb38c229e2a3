"""Trial calls of a model's functions, so that a fault shows before any work starts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from scorefilter.errors import InputError, warn
from scorefilter.models.dynamics import Dynamics
from scorefilter.models.sensors import Likelihood, Sensors

NUMPY_ADVICE = "Index variables as x[:, i], and wrap NumPy code in scorefilter.from_numpy"
# An adaptive solver that takes all samples at once couples them, but by less than this share.
MAX_COUPLING = 0.01


@contextmanager
def probing(role: str, x: Tensor, time: float, advice: str = NUMPY_ADVICE) -> Iterator[None]:
    """Turn a failure in the first call of a user's function into an error that explains it."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"{role} failed at t = {time:g} on a float64 tensor of shape {tuple(x.shape)}, one row "
            f"a sample ({type(error).__name__}: {cause}). {advice}."
        ) from error


@torch.no_grad()
def check_dynamics(dynamics: Dynamics, x: Tensor, start: float, end: float) -> None:
    """Step the states x (samples, dim) from `start` to `end`."""

    def increment(z: Tensor) -> Tensor:
        return dynamics.advance(z, start, end, lambda w, n: w.new_zeros(len(w), n)) - z

    with probing(dynamics.function.role, x, start):
        _check_rows(dynamics.function.role, increment, x)


@torch.no_grad()
def check_sensors(sensors: Sensors, x: Tensor, time: float, gradient: bool) -> None:
    """Observe the states x (samples, dim), and differentiate the likelihood if `gradient`."""
    with probing("observe", x, time):
        read = _check_rows("observe", lambda z: sensors.read(z, time), x)
        likelihood = Likelihood(sensors, torch.zeros_like(read[0]), time)
        if gradient:
            likelihood.gradient(x)
        if sensors.sites is None or sensors.function is None:
            return
        first, x = sensors.sites[0], x.clone()
        x[:, first] = x[:, first].flip(0)
        others = sensors.sites != first
        changed = sensors.read(x, time)[:, others]
        if not torch.allclose(changed, read[:, others], rtol=1e-12, equal_nan=True):
            raise InputError(
                "observe mixes variables, but observed declares it element-wise. "
                "Leave observed out, and observe gets the whole state."
            )


def _check_rows(role: str, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Return function(x), and warn if changing one row of x changes the others' results."""
    value = function(x)
    change = (function(torch.cat([x[1:2], x[1:]])) - value).abs()
    mixed = change[1:] > MAX_COUPLING * change[0] + 1e-6 * value[1:].abs() + 1e-12 * x.abs().max()
    # A simulator with its own random numbers changes every row at every call.
    if mixed.any() and torch.equal(function(x), value):
        warn(
            f"{role} mixes samples: its result for one row of x depends on the others. "
            "Give roll, sum, mean or norm the axis of the variables, which is 1."
        )
    return value
