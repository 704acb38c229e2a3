"""Joining the learned estimate to the base analysis."""

import math
from dataclasses import replace

import torch

from scorefilter.errors import FilterError
from scorefilter.filters.base import Info, State
from scorefilter.filters.conditional import trust
from scorefilter.filters.conditional.memory import Memory
from scorefilter.filters.conditional.transport import Transport
from scorefilter.filters.covariance.gain import Departures
from scorefilter.filters.ensemble.inflation import USUAL, restored


def corrected(
    base: State, increments: Departures, transport: Transport, memory: Memory, inflation: float
) -> tuple[State, Info]:
    """Return as much of the learned update as is trusted, and add its evidence to the `memory`.

    The `increments` are those that the base's gains give to the simulated departures.
    """
    pairs, gains, corrections = transport.features.pairs, transport.gains(), transport.corrections()
    if not gains.isfinite().all():
        raise FilterError(f"Training diverged at time {base.time:g}. Lower learning_rate.")
    memory.learning = memory.learning.add(gains)
    variance = pairs.likelihood.noise.whiten(pairs.predicted).var(0)
    signal = float((variance / (1 + variance)).mean())
    memory.moves = replaces = trust.replaces(memory.learning, memory.real, memory.moves, signal)
    mean = base.samples.mean(0)
    if replaces:
        centre, anomalies = transport.members()
        estimates = pairs.wide.whole[:2] + corrections[:2]
        estimates = centre + (estimates - estimates[0])
    else:
        # What does not change sign with the innovation smooths the mean. That lowers this step's
        # error, and raises that of later forecasts.
        estimates = pairs.mean + pairs.wide.whole[:2] + (corrections[:2] - corrections[2:]) / 2
    response = increments.shared[1] - increments.shared[0]
    delta = estimates - torch.stack([mean, mean + response])
    nudge = pairs.innovations[:2].diff(dim=0)
    memory.real = memory.real.add(pairs.likelihood, base.samples, delta, nudge)
    weight = 1.0 if replaces else trust.weight(memory.real)
    info = {"gain": float(gains.mean()), "learned": weight}
    if not replaces:
        return replace(base, samples=base.samples + weight * delta[0]), info
    # Left-out members already hold the sampling error, so this is only for a wrong model.
    if len(increments.own):
        share = base.memory.get("calibration", [0])[0]
    else:
        share = base.memory.get("inflation", [0])[0] - 2 * USUAL / math.sqrt(len(anomalies))
    anomalies = anomalies * restored(pairs.anomalies, anomalies, max(share, 0))
    return replace(base, samples=centre + inflation * anomalies), info
