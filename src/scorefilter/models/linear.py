"""Linear Gaussian models, which the Kalman filter solves exactly."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorefilter.errors import InputError
from scorefilter.models.dynamics import STEP_TOLERANCE, Draw, Dynamics
from scorefilter.models.model import Model, diffusion, infer_dim
from scorefilter.numerics import checks
from scorefilter.numerics.covariance import as_matrix, square_root

MAX_DIM = 10_000


@dataclass(frozen=True, kw_only=True)
class LinearDynamics(Dynamics):
    """X' = A X + N(0, Q) over each unit of time."""

    matrix: Callable[[float], Tensor]

    def divide(self, start: float, end: float) -> tuple[int, float]:
        """Return the number of whole steps in a gap, and the fraction of a step left over."""
        gap = end - start
        count = int(gap + STEP_TOLERANCE)
        super().divide(start, start + count)
        rest = 0.0 if count and gap - count < STEP_TOLERANCE else gap - count
        if rest:
            self._over(start + count, rest)
        return count, rest

    def factors(
        self, start: float, end: float, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield A and Q^½, each (dim, dim), for every step from `start` to `end`."""
        count, rest = self.divide(start, end)
        eye = torch.eye(self.noise.size, dtype=torch.float64, device=device)
        for k in range(count):
            yield self.matrix(start + k).to(device), self.noise.at(start + k, device).colour(eye).T
        if rest:
            matrix, root = self._over(start + count, rest)
            yield matrix.to(device), root.to(device)

    def advance(self, x: Tensor, start: float, end: float, draw: Draw | None) -> Tensor:
        for matrix, root in self.factors(start, end, x.device):
            x = x @ matrix.T
            if draw is not None:
                x = x + draw(x, x.shape[1]) @ root.T
        return x

    def _over(self, time: float, fraction: float) -> tuple[Tensor, Tensor]:
        """Return A and Q^½ of the continuous-time model behind (A, Q), over part of a step.

        With F = log A, Q(h) = ∫₀ʰ exp(Fs) W exp(Fs)ᵀ ds is linear in W, and Q(1) = Q fixes W.
        """
        from scipy.linalg import expm, logm  # Slow to import, and rarely needed.

        a = self.matrix(time).numpy()
        q = self.noise.at(time, torch.device("cpu")).dense().numpy()
        dim = len(a)
        if np.array_equal(a, np.eye(dim)):
            return torch.from_numpy(a), square_root(torch.from_numpy(q * fraction))
        values = np.linalg.eigvals(a)
        if dim <= 20 and not ((values.imag == 0) & (values.real <= 0)).any():
            f, eye, size = logm(a).real, np.eye(dim), dim * dim
            flow = np.zeros((2 * size, 2 * size))
            flow[:size] = np.hstack([np.kron(f, eye) + np.kron(eye, f), np.eye(size)])
            density = np.linalg.lstsq(expm(flow)[:size, size:], q.ravel())[0]
            part = (expm(flow * fraction)[:size, size:] @ density).reshape(dim, dim)
            if np.linalg.eigvalsh(part)[0] >= -1e-9 * np.abs(part).max():
                return torch.from_numpy(expm(f * fraction)), square_root(torch.from_numpy(part))
        raise InputError(
            f"The gap after time {time:g} is {fraction:g} of a step, and no continuous-time model "
            "of up to 20 variables has this transition_matrix and process_cov. Use whole-number "
            "times, or write the dynamics as a Model whose transition takes dt."
        )


def _matrix_at(name: str, value: Any, rows: int | None, dim: int) -> Callable[[float], Tensor]:
    if callable(value):
        return lambda t: as_matrix(name, value(t), rows, dim)
    fixed = as_matrix(name, value, rows, dim)
    return lambda t: fixed


def linear(
    dim: int | None = None,
    beta: float = 1.0,
    transition_matrix: Any = 1.0,
    observation_matrix: Any = None,
    process_cov: Any = None,
    **settings: Any,
) -> Model:
    """Return X' = A X + N(0, Q) and Y = H X + N(0, Σ), with dt = 1.

    Args:
        beta: Gives Q = β²I where `process_cov` is unset.
        transition_matrix, observation_matrix, process_cov: A, H and Q: each a matrix, a multiple
            of the identity, or a function of t. A and Q get the time at which a step starts.
        settings: Arguments of `Model`.
    """
    if settings.get("dt", 1) != 1 or settings.get("substeps", 1) != 1:
        raise InputError("A linear model takes one step of dt=1. Give times in its steps.")
    if dim is None:
        given = [transition_matrix, observation_matrix, process_cov]
        given += [settings.get(key) for key in ("prior_mean", "prior_std", "prior_cov")]
        dim = infer_dim(*(value for value in given if not callable(value)))
    if checks.whole("dim", dim) > MAX_DIM:
        raise InputError(f"A linear model holds dim × dim matrices; keep dim to {MAX_DIM:,}.")
    if observation_matrix is not None:
        if settings.get("observed") is not None:
            raise InputError("Give either observation_matrix or observed, and not both.")
        sensors = _matrix_at("observation_matrix", observation_matrix, None, dim)
        settings["observe"] = lambda x, t: x @ sensors(t).to(x.device).T
    matrix = _matrix_at("transition_matrix", transition_matrix, dim, dim)
    model = Model(
        dim=dim,
        transition=lambda x, t: x @ matrix(t).T,
        **({"obs_std": 1.0, "process_std": diffusion(beta, 1)} | settings),
        process_cov=process_cov,
    )
    shared = {f.name: getattr(model.dynamics, f.name) for f in fields(Dynamics)}
    model.dynamics = LinearDynamics(**shared, matrix=matrix)
    if observation_matrix is not None:
        model.sensors = replace(model.sensors, linear=True)
    return model
