"""What to tell the user of a filter that replaces the readings' law by a Gaussian."""

import torch

from scorefilter.errors import warn
from scorefilter.models.law import DRAWS, Law
from scorefilter.models.model import Model


@torch.no_grad()
def warn_of_moments(model: Model, name: str, time: float) -> None:
    """Say that the filter `name` uses two moments of the law, and whether it has any to use."""
    x, sensors = model.scattered(), model.sensors
    law, advice = sensors.laws(x, time)[0], "Use conditional, score or a particle filter"
    mean, variance = sensors.read(x, time), sensors.ask(x, time, Law.variance)
    # A mean with no closed form is simulated, and varies by chance.
    chance = 3 * variance.nanmean(0) / DRAWS if law.stated("mean") is None else 0
    flat = (mean - mean.nanmean(0)).square().nanmean(0) <= chance + (1e-14 * mean[0]).square()
    log_probs = sensors.ask(x, time, lambda part: part.log_probs(part.possible()))
    blind = flat & (log_probs != log_probs[0]).any(0)
    if blind.any():
        warn(
            f"{name} uses only the mean and variance of the likelihood, and the mean of sensor "
            f"{int(blind.nonzero()[0]) + 1} does not depend on the state, so its readings teach "
            f"this filter nothing. {advice}."
        )
    elif (stated := law.stated("variance")) is not None and law.unbounded(stated).any():
        warn(
            f"{name} uses only the mean and variance of the likelihood, and this {law.name} has no "
            "finite variance. A Gaussian with the same quartiles stands in, so an outlier will "
            f"pull the estimate far. {advice}."
        )
    else:
        warn(
            f"{name} uses only the mean and variance of the likelihood, as if {law.name} were "
            f"Gaussian. {advice} for the law itself."
        )
