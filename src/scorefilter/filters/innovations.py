"""How the readings compare with their forecast. Nothing here needs the truth."""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from scorefilter.numerics.random import seed_from, stream, uniform
from scorefilter.observations.likelihood import Likelihood
from scorefilter.observations.sensors import Sensors, wrap
from scorefilter.observations.support import check_support

# Ranks among the samples cannot tell innovations apart beyond about this size.
RANK_REACH = 3.0


def compare(
    x: Tensor, likelihood: Likelihood, generator: Generator
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Return the sound forecast samples, the innovations (m,), and the results (sensors,).

    Shapes: x is (samples, dim), equally weighted. The generator is left as it was.
    """
    residual = likelihood.ensemble_residual(x)
    if not math.isfinite(residual.sum()):
        # A particle filter goes on without the samples that are outside the domain of g.
        sound = x[likelihood.residual(x).isfinite().all(1)]
        if len(sound) > 1:
            x, residual = sound, likelihood.ensemble_residual(sound)
    variance, mean = torch.var_mean(residual, 0)
    results = {
        "predicted": likelihood.scatter(likelihood.y - mean, math.nan),
        "predicted_std": likelihood.scatter(variance.sqrt(), math.nan),
    }
    innovation = mean / variance.add_(likelihood.noise.std.square()).sqrt_()
    if not likelihood.sensors.steady:
        results["observation_std"] = likelihood.scatter(likelihood.noise.std, math.nan)
    if likelihood.seen is not None:
        absent = forecast_readings(likelihood.sensors, x, likelihood.time)
        results["predicted"] = torch.where(likelihood.row.isnan(), absent, results["predicted"])
    if not likelihood.gaussian:
        scores = _normal_scores(x, likelihood, innovation, _aside(generator, likelihood.time))
        late = likelihood.late
        innovation = scores if late is None else torch.where(late.lags > 0, innovation, scores)
        results["pit"] = likelihood.scatter(torch.special.ndtr(innovation), math.nan)
    return x, innovation, results | {"innovation": likelihood.scatter(innovation, math.nan)}


def unobserved(sensors: Sensors, x: Tensor, time: float) -> dict[str, Tensor]:
    """Return the results (sensors,) of a time with no readings."""
    predicted = forecast_readings(sensors, x, time)
    blank = {} if sensors.gaussian else {"pit": torch.full_like(predicted, math.nan)}
    return {"predicted": predicted, **blank}


def forecast_readings(sensors: Sensors, x: Tensor, time: float) -> Tensor:
    """Return (sensors,) the mean of g over the samples, or NaN where g is undefined at `time`."""
    try:
        with np.errstate(all="ignore"):
            values = sensors.read(x, time)
        silent = None if sensors.stations is None else sensors.silent(time).to(x.device)
    except Exception:  # Without a reading, a user's function need not work, and may fail anyhow.
        return x.new_full((sensors.size,), math.nan)
    if sensors.late is not None:
        values = sensors.late.offset + sensors.late.slope * values
    mean = values.sum(0) / len(values)
    if not math.isfinite(mean.sum()):
        values = values.nan_to_num(math.nan, math.nan, math.nan)
        mean = values.nanmean(0)
    if sensors.angles is not None:
        direction = torch.atan2(values.sin().nanmean(0), values.cos().nanmean(0))
        mean = torch.where(sensors.angles.to(x.device), direction, mean)
    return mean if silent is None else mean.masked_fill(silent, math.nan)


def _aside(generator: Generator, time: float) -> Generator:
    """Return a new generator that follows from this one's state, and does not advance it."""
    twin = Generator(generator.device)
    twin.set_state(generator.get_state())
    return stream(seed_from(twin), 0, f"pit {time!r}", generator.device)


def _normal_scores(
    x: Tensor, likelihood: Likelihood, by_moments: Tensor, generator: Generator
) -> Tensor:
    """Return (m,) Φ⁻¹(u), where u is each reading's probability integral transform.

    Each sample simulates a reading, and u is the rank of the real one among them, with ties broken
    and the rank spread over its interval at random. If the forecast is right, u is then exactly
    uniform, for a discrete law and for few samples too. Far beyond all the simulated readings, the
    law's density says how far: with r from `Law.scores`, by mean(r)/√(1 + var(r)).
    """
    y, sensors = likelihood.y, likelihood.sensors
    gaps = y - likelihood.simulate(x, generator)
    if sensors.angles is not None:
        centre = y - likelihood.ensemble_residual(x).mean(0)
        angles = sensors.angles.to(x.device)[~likelihood.row.isnan()]
        gaps = torch.where(angles, wrap(y - centre) - wrap(y - gaps - centre), gaps)
    # A count of 3 scaled by 0.2 misses the reading 0.6 in the last digit.
    gaps = gaps.masked_fill(gaps.abs() < 1e-14 * y.abs(), 0)
    below, tied, count = (gaps > 0).sum(0), (gaps == 0).sum(0), gaps.isfinite().sum(0)
    offset = uniform((len(y),), generator).clamp_(min=1e-12)
    scores = torch.special.ndtri((below + offset * (tied + 1)) / (count + 1))
    beyond = (tied == 0) & ((below == 0) | (below == count))
    variance, mean = torch.var_mean(likelihood.scores(x)[0].abs(), 0)
    far = mean / (1 + variance).sqrt()
    if not far.isfinite().all():
        where = f"at time {likelihood.time:g}"
        row = likelihood.row[None]
        check_support(sensors, x, [likelihood.time], row, lambda _, k: f"of sensor {k + 1} {where}")
        far = torch.where(far.isfinite(), far, by_moments.abs())
    outside = beyond & (far > RANK_REACH) & (far > scores.abs())
    return torch.where(outside, torch.where(below == 0, -far, far), scores)
