"""What a filter cannot do with a model's transforms or with `timing=exact`, said before a run."""

from scorefilter.errors import InputError
from scorefilter.filters.base import Filter
from scorefilter.filters.ensemble.iterative import IterativeEnKF
from scorefilter.filters.particle.auxiliary import AuxiliaryParticleFilter
from scorefilter.filters.particle.bootstrap import BootstrapFilter
from scorefilter.models.transforms import Transforms


def check_abilities(filter: Filter, transforms: Transforms | None, exact: bool = False) -> None:
    """Raise `InputError` unless the filter can take these transforms, and this timing."""
    if transforms is not None:
        _require_transformable(filter, transforms)
    if exact:
        _require_exact_timing(filter)


def _has_no_members(filter: Filter) -> bool:
    return type(filter).marginals is not Filter.marginals


def _require_transformable(filter: Filter, transforms: Transforms) -> None:
    name = type(filter).__name__
    if _has_no_members(filter):
        raise InputError(f"{name} has no members to take the {transforms} of. Use enkf or letkf.")
    if transforms.ranked is None:
        return
    others = {
        "runs the model again": isinstance(filter, IterativeEnKF | AuxiliaryParticleFilter),
        "has surrogates": getattr(filter, "surrogates", 0),
        "has a climatology": getattr(filter, "climatology", None) is not None,
    }
    for reason in (reason for reason, holds in others.items() if holds):
        raise InputError(
            f"The transform rank holds for one forecast's members alone, and this {name} {reason}. "
            "Use log or logit, or another filter."
        )


def _require_exact_timing(filter: Filter) -> None:
    if _has_no_members(filter) or isinstance(filter, BootstrapFilter):
        raise InputError(
            "timing=exact relates each record to the analysis time through equally weighted "
            f"members, which {type(filter).__name__} does not have. Use letkf, hybrid or score, or "
            "a dt so short that timing=nearest will do."
        )
