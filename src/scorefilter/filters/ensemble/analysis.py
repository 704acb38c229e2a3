"""The Kalman analysis of a whole ensemble at once."""

import math

import torch
from torch import Tensor

from scorefilter.numerics.moments import centre
from scorefilter.observations.likelihood import Likelihood

# The eigenvalues of SᵀS are rounded by about 10⁻¹⁶ of the largest, and are then added to 1. Beyond
# this size that leaves under half the digits, and S itself must be decomposed, which is slower.
STIFF = 1e8


def singular(s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return U, s and Vᵀ of whitened anomalies (..., rows, columns), with rounding taken out.

    Very precise readings that disagree would otherwise pull the members along that rounding error.
    """
    u, values, vh = torch.linalg.svd(s, full_matrices=False)
    if not values.numel() or values.max().item() <= STIFF**0.5:
        return u, values, vh
    top = values[..., :1]
    if top.square().isinf().any():
        # The gain would come out as 0, as if the sharpest observation said nothing.
        raise torch.linalg.LinAlgError("An observation's error is too small to square.")
    return u, values.masked_fill((values < 1e-14 * top) & (top.square() > STIFF), 0), vh


def global_analysis(
    x: Tensor, likelihood: Likelihood, perturbations: Tensor | None
) -> tuple[Tensor, float, float]:
    """Return the analysis ensemble, its degrees of freedom for signal, and a Gaussian's log p(y).

    With whitened `perturbations` (samples, m), each member moves by K(y + ε − g(x)). Without, the
    anomalies X are scaled by the symmetric root (I + SSᵀ)^−½, where S = U diag(s) Vᵀ holds the
    whitened anomalies of g(x) over √(samples − 1). Shapes: x is (samples, dim).
    """
    white = likelihood.noise.whiten(likelihood.ensemble_residual(x))
    root, d = math.sqrt(len(x) - 1), white.mean(0)
    u, s, vh = singular((d - white) / root)
    ut_x, vh_d, variance = u.T @ (x - centre(x)), vh @ d, 1 + s.square()
    if perturbations is None:
        weights = vh_d * s / variance / root + u * (variance.rsqrt() - 1)
    else:
        weights = (white + perturbations) @ vh.T * (s / variance / root)
    misfit = (d - vh_d @ vh).square().sum() + (vh_d.square() / variance).sum()
    log_det = variance.log().sum() + likelihood.noise.log_det() + len(d) * math.log(2 * math.pi)
    return x + weights @ ut_x, float((1 - 1 / variance).sum()), -float(misfit + log_det) / 2


def global_response(x: Tensor, likelihood: Likelihood, nudges: Tensor) -> Tensor:
    """Return (k, dim) how far that analysis's mean moves when y moves by `nudges` (k, m)."""
    white, root = likelihood.noise.whiten(likelihood.ensemble_residual(x)), math.sqrt(len(x) - 1)
    u, s, vh = singular((white.mean(0) - white) / root)
    weights = likelihood.noise.whiten(nudges) @ vh.T * (s / (1 + s.square()) / root)
    return weights @ (u.T @ (x - centre(x)))
