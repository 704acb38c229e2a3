"""The Kalman analysis of an ensemble, global or local, which several filters share."""

import math

import torch
from torch import Generator, Tensor

from scorefilter.errors import InputError
from scorefilter.geometry import ring
from scorefilter.models.model import Model
from scorefilter.models.sensors import Likelihood
from scorefilter.numerics.chunks import by_rows
from scorefilter.numerics.random import normal, orthonormal


def require_ring(model: Model, what: str) -> None:
    """Raise `InputError` unless the model says where its variables and sensors are."""
    if not model.ring or model.sensors.sites is None:
        raise InputError(
            f"{what} needs a model on a ring with element-wise sensors (ring=True, and observed). "
            "For this model, use enkf with no radius."
        )


def global_analysis(
    x: Tensor, likelihood: Likelihood, perturbations: Tensor | None
) -> tuple[Tensor, float]:
    """Return the analysis ensemble, and log p(y) under a Gaussian fitted to the forecast.

    With whitened `perturbations` (samples, m), each member moves by K(y + ε − g(x)). Without,
    the anomalies are scaled by the symmetric root (I + SSᵀ)^−½. Shapes: x is (samples, dim).
    """
    white = likelihood.noise.whiten(likelihood.ensemble_residual(x))
    root, mean = math.sqrt(len(x) - 1), white.mean(0)
    u, s, vh = torch.linalg.svd((mean - white) / root, full_matrices=False)
    seen, total = u.T @ (x - x.mean(0)), 1 + s.square()
    along = vh @ mean
    if perturbations is None:
        weights = along * s / total / root + u * (total.rsqrt() - 1)
    else:
        weights = (white + perturbations) @ vh.T * (s / total / root)
    misfit = (mean - along @ vh).square().sum() + (along.square() / total).sum()
    log_det = total.log().sum() + likelihood.noise.log_det() + len(mean) * math.log(2 * math.pi)
    return x + weights @ seen, -float(misfit + log_det) / 2


def local_analysis(
    x: Tensor, likelihood: Likelihood, radius: float, perturbations: Tensor | None
) -> Tensor:
    """Return `global_analysis` done for each block of a ring, on the tapered readings near it."""
    windows = likelihood.sensors.windows(x.shape[1], radius, x.device)
    noise, root = likelihood.noise, math.sqrt(len(x) - 1)
    # One row a sensor. A missing reading is a row of zeros, which moves nothing.
    scaled = likelihood.scatter(likelihood.ensemble_residual(x) / noise.std, 0).T.contiguous()
    if perturbations is not None:
        if noise.correlation is not None:
            perturbations = perturbations @ torch.linalg.cholesky(noise.correlation).T
        perturbations = likelihood.scatter(perturbations, 0).T
    correlation = None
    if noise.correlation is not None:
        correlation = likelihood.scatter(likelihood.scatter(noise.correlation, 0).T, 0).clone()
        correlation.fill_diagonal_(1)

    def near(values: Tensor, sensors: Tensor, weight: Tensor) -> Tensor:
        local = values[sensors] * weight[..., None]
        if correlation is None:
            return local
        factor = torch.linalg.cholesky(correlation[sensors[..., None], sensors[:, None]])
        return torch.linalg.solve_triangular(factor, local, upper=False)

    def analyse(_: Tensor, anomalies: Tensor, sensors: Tensor, weight: Tensor) -> Tensor:
        white = near(scaled, sensors, weight)
        mean = white.mean(2, keepdim=True)
        pulls = mean if perturbations is None else white + near(perturbations, sensors, weight)
        return _increments((mean - white).div_(root), pulls / root, anomalies, pulls is mean)

    # The first argument only sizes the chunks: a window's worth of values for each block.
    sizes = x.new_empty(()).expand(*windows.sensors.shape, len(x))
    anomalies = ring.to_blocks(x - x.mean(0), windows.block)
    shifts = by_rows(analyse, sizes, anomalies, windows.sensors, windows.root_weight)
    return x + ring.from_blocks(shifts, x.shape[1])


def _increments(s: Tensor, pulls: Tensor, anomalies: Tensor, square_root: bool) -> Tensor:
    """Return each member's move, solving in the smaller of ensemble and observation space.

    Shapes: S is (blocks, window, samples), pulls (blocks, window, samples or 1), and the
    anomalies and the result (blocks, samples, block).
    """
    in_ensemble_space = s.shape[2] <= s.shape[1]
    values, vectors = torch.linalg.eigh(s.mT @ s if in_ensemble_space else s @ s.mT)
    total = values.clamp_(min=0).add_(1)[..., None]
    if in_ensemble_space:
        basis, along = vectors, pulls.mT @ s @ vectors
    else:
        basis, along = s.mT @ vectors, pulls.mT @ vectors
    seen = basis.mT @ anomalies
    shift = along @ (seen / total)
    if not square_root:
        return shift
    scale = total.sqrt()
    shrink = 1 / scale - 1 if in_ensemble_space else -1 / (total + scale)
    return shift + basis @ (seen * shrink)


def spread_out(x: Tensor, inflation: float, rotate: bool, generator: Generator) -> Tensor:
    """Inflate the anomalies and, if `rotate`, mix them by a random rotation that keeps the moments.

    Without it, a square-root filter on a nonlinear model grows a few outlying members.
    """
    if inflation == 1 and not rotate:
        return x
    mean = x.mean(0)
    anomalies = x - mean
    if rotate:
        rank = min(len(x) - 1, x.shape[1])
        if rank < len(x) - 1:
            anomalies = torch.linalg.qr(anomalies, mode="r").R
        else:
            # A Householder reflection gives coordinates on the plane where anomalies sum to zero.
            anomalies = anomalies[1:] + anomalies[0] / (math.sqrt(len(x)) - 1)
        frame = normal((len(x), rank), generator)
        anomalies = orthonormal(frame - frame.mean(0)) @ anomalies
    return mean.add(anomalies, alpha=inflation)
