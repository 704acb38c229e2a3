"""A log-likelihood together with its linearisation, which exact and implicit steps need."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol, cast

import torch
from torch import Tensor

from scorefilter.diffusion.guidance.base import LogLikelihood


class Misfit(Protocol):
    """log p(y | z) = −‖r‖²/2 + constant, with r = Σ^−½(y − g(z)) and H = −∂r/∂z.

    Shapes: z is (samples, dim), and m is the number of observations.
    """

    @property
    def separable(self) -> bool:
        """Whether HᵀH is diagonal."""

    @property
    def linear(self) -> bool:
        """Whether H is constant."""

    @property
    def lumped(self) -> bool:
        """Whether a diagonal bound stands in for HᵀH, so that one step is not exact."""

    def __call__(self, z: Tensor) -> Tensor:
        """Return log p(y | z), (samples,)."""

    def linearise(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return r (samples, m) and H (samples or 1, m, dim)."""

    def diagonal(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return Hᵀr and diag(HᵀH), each (samples, dim), if `separable`."""


@dataclass(frozen=True)
class Quadratic:
    """Any function as a misfit: Hᵀr is its gradient, and HᵀH the concave part of its Hessian."""

    function: LogLikelihood
    separable: ClassVar[bool] = False
    linear: ClassVar[bool] = False
    lumped: ClassVar[bool] = False

    def linearise(self, z: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = z.detach().clone().requires_grad_()
            slope = torch.autograd.grad(self.function(leaf).sum(), leaf, create_graph=True)[0]
            rows = [torch.autograd.grad(-s.sum(), leaf, retain_graph=True)[0] for s in slope.T]
        curvature, vectors = torch.linalg.eigh(torch.stack(rows, 1).nan_to_num(0))
        root = curvature.clamp(min=1e-12).sqrt()
        return (slope.detach()[:, None] @ vectors)[:, 0] / root, root[..., None] * vectors.mT


def misfit_of(log_likelihood: LogLikelihood) -> Misfit:
    """Return the filter's likelihood as it is, and linearise any other function by autograd."""
    known = hasattr(log_likelihood, "linearise")
    return cast(Misfit, log_likelihood if known else Quadratic(log_likelihood))


def solve(jacobian: Tensor, residual: Tensor, gain: Callable[[Tensor], Tensor]) -> Tensor:
    """Return gain(HᵀH) Hᵀr, (samples, dim), at the cost of the smaller of H's two dimensions."""
    jacobian = jacobian.nan_to_num(0, 0, 0)
    if jacobian.shape[1] == 1:
        return jacobian[:, 0] * (gain(jacobian.square().sum(2)) * residual)
    u, s, vh = torch.linalg.svd(jacobian, full_matrices=False)
    return ((residual[:, None] @ u * (s * gain(s.square()))[:, None]) @ vh)[:, 0]
