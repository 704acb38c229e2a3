"""The likelihood's gradient, for samplers that may pass outside the model's bounds."""

from torch import Tensor

from scorefilter.errors import warn
from scorefilter.models.model import Model
from scorefilter.observations.likelihood import Likelihood


def slope_at(model: Model, likelihood: Likelihood, z: Tensor) -> Tensor:
    """Return ∇ log p(y | ·) at the nearest state within the bounds."""
    if model.bounds is None:
        return likelihood.gradient(z)
    inside = model.confine(z)
    gradient = likelihood.gradient(inside)
    # On a bound g may have no finite slope, as a square root at zero. The prior alone then moves z.
    return gradient.masked_fill_((inside != z) & ~gradient.isfinite(), 0)


def warn_of_unobserved(name: str, model: Model) -> None:
    """Warn if a filter that only follows that gradient cannot reach some variables."""
    sites = model.sensors.sites
    hidden = model.dim - (model.sensors.size if sites is None else len(sites.unique()))
    if hidden > 0:
        warn(
            f"{name} never corrects unobserved variables, and this model has {hidden}. "
            "Use conditional, letkf or enkf."
        )
